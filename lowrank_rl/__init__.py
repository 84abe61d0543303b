"""Sample-efficient reinforcement learning where Q is close to low rank.

The public names are those listed here and in `lowrank_rl.estimation` and `lowrank_rl.plots`.
Every other module is private. Importing the package registers its Gymnasium envs.
"""

import importlib.metadata as _metadata
import logging as _logging

from lowrank_rl import estimation, plots
from lowrank_rl.agents.agent import Agent
from lowrank_rl.agents.baselines import LowRankQLearning, QLearning, TabularPlanner
from lowrank_rl.agents.lora import LoRaPI, LoRaVI
from lowrank_rl.agents.records import Round
from lowrank_rl.envs import models as _models
from lowrank_rl.envs.simulator import SimulatorEnv
from lowrank_rl.estimation import lme
from lowrank_rl.evaluation.report import Report
from lowrank_rl.experiments.comparison import compare
from lowrank_rl.experiments.evaluation import evaluate
from lowrank_rl.grids.controller import Controller
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.mdp.finite import FiniteMDP
from lowrank_rl.mdp.solver import policy_diagnostics, policy_values, score, solve
from lowrank_rl.paper.epochs import PaperConstants
from lowrank_rl.policies.rule import Rule
from lowrank_rl.simulators.generative import GenerativeModel

__all__ = [
    "Agent",
    "Controller",
    "Discretize",
    "FiniteMDP",
    "GenerativeModel",
    "LoRaPI",
    "LoRaVI",
    "LowRankQLearning",
    "PaperConstants",
    "QLearning",
    "Report",
    "Round",
    "Rule",
    "SimulatorEnv",
    "TabularPlanner",
    "compare",
    "estimation",
    "evaluate",
    "lme",
    "plots",
    "policy_diagnostics",
    "policy_values",
    "score",
    "solve",
]
__version__ = _metadata.version("lowrank-rl")

_logging.getLogger(__name__).addHandler(_logging.NullHandler())
_models.register()
