"""A tabular view of a continuous env, sampled by the env's own `step`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks, _warnings
from lowrank_rl._types import Env, Floats, Ints
from lowrank_rl.envs.indexed import IndexedEnv
from lowrank_rl.grids import classic
from lowrank_rl.grids.controller import Controller
from lowrank_rl.grids.decoder import Decoder, ToState
from lowrank_rl.grids.grid import Grid
from lowrank_rl.grids.route import GridRoute
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.numerics.coordinates import Coordinates
from lowrank_rl.simulators.runner import SetState
from lowrank_rl.spaces import limits
from lowrank_rl.spaces.problem import spaces_of

_STATES_PER_AXIS = 50
_MOST_DEFAULT_STATES = 20_000
_DEFAULT_ACTIONS = 1000


class Discretize(IndexedEnv):
    """Puts a Box env on a grid, as an env over indices that can be sampled anywhere.

    The next state is clipped to the bounds. `LoRaPI` learns from it as it is; for `step` and for
    other agents it goes to a corner of its cell at random, without bias. Episodes start and
    time out as the raw env's do. Gymnasium's five classic-control envs need no argument after
    `actions`.

    Args:
        env: An env with a continuous state, and Box or finite actions.
        states: Nodes per axis: one number, or one for each axis. Defaults to 50, or to about
            20,000 states in all beyond two axes. An integer Box gets no more nodes than values.
        actions: The same for Box actions. Defaults to about 1000 in all.
        bounds: `(low, high)` of the state. Defaults to the observation space's.
        periodic: The axes that wrap round, such as angles.
        get_state: `get_state(env.unwrapped)` returns the state as a vector.
        set_state: `set_state(env.unwrapped, state)` writes it; it is called after a reset.
        to_state: Maps an observation to the state, if they differ. Only controllers need it.
        action_bounds: `(low, high)` of the actions. Defaults to the action space's.

    Attributes:
        env: The raw env.
    """

    _route: GridRoute

    def __init__(
        self,
        env: Env,
        *,
        states: int | Sequence[int] | None = None,
        actions: int | Sequence[int] | None = None,
        bounds: tuple[Any, Any] | None = None,
        periodic: Sequence[int] | None = None,
        get_state: Callable[[Any], Any] | None = None,
        set_state: SetState | None = None,
        to_state: ToState | None = None,
        action_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        old_api.require_env(env)
        if not isinstance(env.observation_space, gym.spaces.Box):
            raise TypeError(
                f"Discretize needs one env with Box observations, got {env}; "
                "an env with finite spaces goes to the agent as it is."
            )
        if memory := wrappers.memory(env):
            raise ValueError(memory)
        own_access = get_state is None and set_state is None
        known = classic.layout_of(env.unwrapped) if own_access else None
        if known is None and (get_state is None or set_state is None):
            old_api.resets_plainly(env)
            raise ValueError(
                f"Cannot read and set the state of {wrappers.name_of(env)}; pass "
                'get_state=lambda e: e.state and set_state=lambda e, s: setattr(e, "state", s), '
                "or the like for your env."
            )
        self.env = env
        low, high = _bounds("bounds", bounds, known or env.observation_space)
        usual = max(2, min(_STATES_PER_AXIS, round(_MOST_DEFAULT_STATES ** (1 / np.size(low)))))
        whole = np.issubdtype(env.observation_space.dtype, np.integer) and to_state is None
        states = _counts("states", states, usual, low, high, whole)
        if periodic is None:
            circles = np.flatnonzero(np.isclose(np.ravel(high) - np.ravel(low), 2 * np.pi, 0.02))
            periodic = [a for a in circles.tolist() if known and a < known.angles]
        grid = Grid.of("states", states, low, high, periodic, "bounds")
        table, sides = _action_table(env.action_space, actions, action_bounds)
        access = get_state or classic.get_state, set_state or classic.set_state
        decoder = Decoder(known.angles if known else 0, to_state)
        super().__init__(GridRoute(env, grid, table, access, decoder, known), grid.size, len(table))
        self.gamma = getattr(env.unwrapped, "gamma", None)  # an agent checks it, and warns
        self._time_limit = wrappers.time_limit(env)
        ends = grid.counts, grid.low, grid.high, table[0], table[-1]
        coordinates = (
            Coordinates(tuple(grid.counts.tolist()), tuple(np.flatnonzero(grid.periodic).tolist())),
            Coordinates(sides),
        )
        self._spaces = replace(
            self._spaces, coordinates=coordinates, layout=[np.ravel(part).tolist() for part in ends]
        )
        for warning in self._route.warnings:
            _warnings.warn(warning)

    def controller(self, agent: Any) -> Controller:
        """A controller for the raw env, from the Q that `agent` has learned on this grid so far."""
        shape = getattr(getattr(agent, "q", None), "shape", None)
        if shape != (self.n_states, self.n_actions):
            raise ValueError(
                f"The agent's Q has shape {shape} but this grid has "
                f"{self.n_states, self.n_actions}; pass an agent that learned on it."
            )
        if agent.periods is not None:
            raise ValueError(
                f"A controller cannot count periods, and this agent has {agent.periods}; "
                "give the raw env to LoRaPI(env, periods=...), which needs no grid."
            )
        spaces_of(agent).check(self)
        route = self._route
        route.require_decoder()
        observed = tuple(self.env.observation_space.shape or ())
        return Controller(route.grid, agent.q, route.actions, observed, route.decoder)

    def _first_states(self, count: int, rng: np.random.Generator) -> Ints:
        return self._route.first_states(count, rng)

    def close(self) -> None:
        """Close the raw env."""
        self.env.close()


def _bounds(name: str, given: Any, default: Any) -> tuple[Any, Any]:
    if given is None:
        return default.low, default.high
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
        raise ValueError(
            f"{name}={given!r} is not a pair; pass (low, high), each with one value per axis."
        )
    return given[0], given[1]


def _counts(name: str, given: Any, usual: int, low: Any, high: Any, whole: bool) -> Any:
    """The nodes on each axis. Where the values are whole numbers, none lies between two."""
    values = np.ravel(high).astype(float) - np.ravel(low) + 1
    if (
        whole
        and given is not None
        and np.size(given) in (1, len(values))
        and (given > values).any()
    ):
        raise ValueError(
            f"{name}={given} would put nodes between the whole numbers of the space; pass at most "
            f"{values.astype(int).tolist()}, or leave it out."
        )
    if given is not None:
        return given
    return np.clip(values, 2, usual).astype(int).tolist() if whole else usual


def _action_table(
    space: gym.Space[Any], counts: Any, bounds: Any
) -> tuple[Floats, tuple[int, ...]]:
    """The raw action for each action index, and the sides of the actions' axes."""
    if not isinstance(space, gym.spaces.Box):
        numbering = limits.numbered(space, "action")
        if counts is not None and np.prod(counts) != numbering.count:
            raise ValueError(
                f"actions={counts} does not fit {space}, which is finite; leave it out."
            )
        elements = numbering.decode(np.arange(numbering.count))
        table = np.column_stack(elements) if isinstance(elements, tuple) else np.asarray(elements)
        return table, numbering.sides
    low, high = (
        np.broadcast_to(side, space.shape) for side in _bounds("action_bounds", bounds, space)
    )
    if np.issubdtype(space.dtype, np.floating):  # 0.7 lies outside a float32 bound of 0.7
        low = low.astype(space.dtype)
        high = high.astype(space.dtype)
    if (low < space.low).any() or (high > space.high).any():
        raise ValueError(f"action_bounds={bounds} reach outside {space}; narrow them.")
    if counts is None:
        usual = max(2, round(_DEFAULT_ACTIONS ** (1 / low.size)))
        counts = _counts("actions", None, usual, low, high, np.issubdtype(space.dtype, np.integer))
    grid = Grid.of("actions", counts, low, high, (), "action_bounds")
    _checks.fits("The table of actions", grid.size, low.size)
    points = grid.points(np.arange(grid.size)).reshape(-1, *space.shape)
    points = points.round() if np.issubdtype(space.dtype, np.integer) else points
    return points.astype(space.dtype), tuple(grid.counts.tolist())
