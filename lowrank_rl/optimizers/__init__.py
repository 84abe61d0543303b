"""The ways in which policies for vectors of numbers are found."""

from lowrank_rl.optimizers.episodes import EpisodeSearch
from lowrank_rl.optimizers.gradients.optimizer import GradientActorCritic
from lowrank_rl.optimizers.newton.optimizer import NewtonActorCritic
from lowrank_rl.optimizers.optimizer import Optimizer

OPTIMIZERS: tuple[type[Optimizer], ...] = (NewtonActorCritic, GradientActorCritic, EpisodeSearch)
"""Real episodes choose among the policies that they propose."""
