"""Models of a simulator with vectors for states."""

from lowrank_rl.models.model import Model
from lowrank_rl.models.network.model import NetworkModel
from lowrank_rl.models.sparse.model import SparseModel

MODELS: tuple[type[Model], ...] = (SparseModel, NetworkModel)
"""The simplest first. Each optimizer works in the last that has been fitted and that suits it."""
