"""Matrix estimation, with no reinforcement learning in it. The names here are public."""

from lowrank_rl.estimation import theory
from lowrank_rl.estimation.baselines.skeleton import FixedAnchors, OracleLeverage, UniformAnchors
from lowrank_rl.estimation.baselines.whole_matrix import (
    FullMatrix,
    NuclearNorm,
    TruncatedSVD,
    TwoPhase,
)
from lowrank_rl.estimation.interface import Estimate, Estimator
from lowrank_rl.estimation.paper.algorithm import LME, lme
from lowrank_rl.estimation.paper.assumptions import Diagnostics, diagnostics
from lowrank_rl.numerics.factored_matrix import FactoredMatrix

__all__ = [
    "LME",
    "Diagnostics",
    "Estimate",
    "Estimator",
    "FactoredMatrix",
    "FixedAnchors",
    "FullMatrix",
    "NuclearNorm",
    "OracleLeverage",
    "TruncatedSVD",
    "TwoPhase",
    "UniformAnchors",
    "diagnostics",
    "lme",
    "theory",
]
