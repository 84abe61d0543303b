"""Matrix estimation, with no reinforcement learning in it. The names here are public."""

from lowrank_rl.estimation import theory
from lowrank_rl.estimation.anchored import FixedAnchors, OracleLeverage, UniformAnchors
from lowrank_rl.estimation.factored import FactoredMatrix
from lowrank_rl.estimation.interface import Estimate, Estimator
from lowrank_rl.estimation.leveraged import LME, lme
from lowrank_rl.estimation.properties import Diagnostics, diagnostics
from lowrank_rl.estimation.unanchored import FullMatrix, NuclearNorm, TruncatedSVD, TwoPhase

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
