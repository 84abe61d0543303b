"""Envs with an exact model, and their Gymnasium ids."""

import inspect
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Ints
from lowrank_rl.envs.indexed import TIME_LIMIT, IndexedEnv
from lowrank_rl.mdp import generators
from lowrank_rl.mdp.model import MDP, dynamics_of, first_states, labels_of
from lowrank_rl.numerics.coordinates import Coordinates
from lowrank_rl.simulators.routes.batched import TableRoute


class ModelEnv(IndexedEnv):
    """Samples a model, adding Gaussian noise to its rewards.

    Attributes:
        mdp: The model, for scoring. Agents never read it.
    """

    def __init__(
        self,
        mdp: MDP,
        reward_noise: float = 0.0,
        render_mode: str | None = None,
        axes: Coordinates | None = None,
    ) -> None:
        route = TableRoute(dynamics_of(mdp).sample)
        super().__init__(
            route, mdp.n_states, mdp.n_actions, mdp.gamma, mdp.action_mask, render_mode
        )
        self.mdp = mdp
        self.reward_noise = reward_noise
        states, actions = self._spaces.coordinates
        labels = labels_of(mdp)
        self._spaces = replace(
            self._spaces,
            coordinates=(axes or states, actions),
            labels=labels.texts(),
            terminal=() if labels.terminal is None else (*labels.terminal.nonzero()[0].tolist(),),
            costs=labels.costs,
        )

    @property
    def reward_noise(self) -> float:
        """The noise's standard deviation."""
        return self._reward_noise

    @reward_noise.setter
    def reward_noise(self, noise: float) -> None:
        self._reward_noise = _checks.real("reward_noise", noise)
        self._route = TableRoute(dynamics_of(self.mdp).sample, self._reward_noise)

    def _first_states(self, count: int, rng: np.random.Generator) -> Ints:
        return first_states(self.mdp, count, rng)


def _given(mdp: Any) -> MDP:
    if not isinstance(mdp, MDP):
        raise TypeError(
            f"FiniteMDP-v0 needs a model, got mdp={type(mdp).__name__}; "
            "pass mdp=FiniteMDP.from_arrays(P, R, gamma=...)."
        )
    return mdp


_PROBLEMS: dict[str, tuple[Any, dict[str, Any]]] = {
    "LowRankMDP-v0": (
        generators.low_rank,
        {
            "n_states": 1000,
            "n_actions": 1000,
            "rank": 4,
            "gamma": 0.9,
            "reward_noise": 0.1,
            "n_rare": 0,
            "perturbation": 0.0,
            "mdp_seed": 0,
        },
    ),
    "FiniteMDP-v0": (_given, {"mdp": None}),
    "lowrank/Pricing-v0": (generators.pricing, {"gamma": 0.97, "reward_noise": 0.3}),
    "lowrank/Inventory-v0": (generators.inventory, {"gamma": 0.95}),
    "lowrank/GridPendulum-v0": (generators.grid_pendulum, {"gamma": 0.95}),
    "lowrank/Blend-v0": (generators.blend, {"gamma": 0.9, "reward_noise": 0.3, "mdp_seed": 0}),
    "lowrank/Recommender-v0": (generators.recommender, {"gamma": 0.95, "mdp_seed": 0}),
    "lowrank/RandomMDP-v0": (
        generators.random_mdp,
        {"n_states": 200, "n_actions": 50, "gamma": 0.9, "reward_noise": 0.3, "mdp_seed": 0},
    ),
    "lowrank/Seats-v0": (generators.seats, {"gamma": 1.0}),
    "lowrank/Sepsis-v0": (generators.sepsis, {"gamma": 0.99}),
}
_TIME_LIMITS = {"lowrank/Seats-v0": 50}
_AXES = {"lowrank/GridPendulum-v0": Coordinates((50, 50), periodic=(0,))}
"""The states of these envs are numbered nodes of a grid, like those of `Discretize`."""


def make(problem: str, **arguments: Any) -> ModelEnv:
    """The entry point of every id."""
    generate, defaults = _PROBLEMS[problem]
    own = [name for name in inspect.signature(generate).parameters if name in defaults]
    for name in arguments:
        _checks.one_of(f"argument of {problem}:", name, [*own, "reward_noise", "render_mode"])
    _checks.real("reward_noise", arguments.get("reward_noise", 0.0))
    mdp = generate(**{name: arguments.pop(name) for name in own})
    return ModelEnv(mdp, axes=_AXES.get(problem), **arguments)


make.metadata = ModelEnv.metadata  # type: ignore[attr-defined]  # `gym.make` looks for it here


def register() -> None:
    """Add the ids to Gymnasium's registry."""
    if "lowrank/LostSales-v0" not in gym.registry:
        entry_point = "lowrank_rl.envs.lost_sales:LostSalesEnv"
        gym.register("lowrank/LostSales-v0", entry_point, max_episode_steps=TIME_LIMIT)
    if "lowrank/Shelves-v0" not in gym.registry:
        entry_point = "lowrank_rl.envs.shelves:ShelvesEnv"
        gym.register("lowrank/Shelves-v0", entry_point, max_episode_steps=50)
    for problem, (_, defaults) in _PROBLEMS.items():
        if problem not in gym.registry:
            gym.register(
                problem,
                entry_point="lowrank_rl.envs.models:make",
                vector_entry_point="lowrank_rl.envs.vector:ModelVectorEnv",
                max_episode_steps=_TIME_LIMITS.get(problem, TIME_LIMIT),
                kwargs={"problem": problem, **defaults},
            )
