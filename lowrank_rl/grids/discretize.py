"""A tabular view of a continuous env, sampled by the env's own `step`."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Env, Floats, Ints, Transitions
from lowrank_rl.envs import salvage
from lowrank_rl.envs.indexed import TabularEnv
from lowrank_rl.envs.stepping import Setter, borrowed_generator
from lowrank_rl.grids import classic
from lowrank_rl.grids.controller import Controller, ToState, to_states
from lowrank_rl.grids.grid import Grid
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.numbering import Numbering

_STATES_PER_AXIS = 50
_MOST_DEFAULT_STATES = 20_000
_DEFAULT_ACTIONS = 1000
_PROBES = 4


class Discretize(TabularEnv):
    """Puts a Box env on a grid, as an env over indices that can be sampled anywhere.

    The next state goes to a corner of its cell at random, without bias, and is clipped to the
    bounds. Episodes start and time out as the raw env's do.
    Gymnasium's five classic-control envs need no argument after `actions`.

    Args:
        env: An env with a continuous state, and Box or finite actions.
        states: Nodes per axis: one number, or one for each axis. Defaults to 50, or to about
            20,000 states in all beyond two axes.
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

    _one_at_a_time = True

    def __init__(
        self,
        env: Env,
        *,
        states: int | Sequence[int] | None = None,
        actions: int | Sequence[int] | None = None,
        bounds: tuple[Any, Any] | None = None,
        periodic: Sequence[int] | None = None,
        get_state: Callable[[Any], Any] | None = None,
        set_state: Setter | None = None,
        to_state: ToState | None = None,
        action_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        if not isinstance(env, gym.Env) or not isinstance(env.observation_space, gym.spaces.Box):
            raise TypeError(
                f"Discretize needs one env with Box observations, got {env}; "
                "an env with finite spaces goes to the agent as it is."
            )
        wrappers.refuse_memory(env)
        own_access = get_state is None and set_state is None
        known = classic.layout_of(env.unwrapped) if own_access else None
        if known is None and (get_state is None or set_state is None):
            raise ValueError(
                f"Cannot read and set the state of {wrappers.name_of(env)}; pass "
                'get_state=lambda e: e.state and set_state=lambda e, s: setattr(e, "state", s), '
                "or the like for your env."
            )
        self.env = env
        self._get, self._set = get_state or classic.get_state, set_state or classic.set_state
        self._direct = bool(known and known.own_step and not wrappers.active_wrappers(env))
        self._decoder = to_state or (known.angles if known else 0)

        low, high = _bounds("bounds", bounds, known or env.observation_space)
        if states is None:
            states = max(
                2, min(_STATES_PER_AXIS, round(_MOST_DEFAULT_STATES ** (1 / np.size(low))))
            )
        if periodic is None:
            circles = np.flatnonzero(np.isclose(np.ravel(high) - np.ravel(low), 2 * np.pi, 0.02))
            periodic = [a for a in circles.tolist() if known and a < known.angles]
        self._grid = Grid.of("states", states, low, high, periodic, "bounds")
        self._actions = _action_table(env.action_space, actions, action_bounds)
        super().__init__(self._grid.size, len(self._actions), getattr(env.unwrapped, "gamma", None))
        self._time_limit = env.spec.max_episode_steps if env.spec else None
        ends = [self._grid.low, self._grid.high, self._actions[0], self._actions[-1]]
        self._layout = [np.ravel(part).tolist() for part in (self._grid.counts, *ends)]
        self._observes_state = self._probe()

    def _probe(self) -> bool:
        """Check the getter and setter, and tell whether observations can be turned into states."""
        inner, grid, rng, agree = self.env.unwrapped, self._grid, np.random.default_rng(0), True
        tolerance = 1e-4 * (grid.high - grid.low)
        with borrowed_generator(self.env, rng):
            for point in grid.points(rng.integers(grid.size, size=_PROBES)):
                observation = np.array(self.env.reset()[0], float)
                state = np.array(self._get(inner), float).ravel()
                if state.shape != point.shape:
                    raise ValueError(
                        f"get_state gave {len(state)} numbers but the grid has {len(point)} axes; "
                        "pass bounds=(low, high) of the state."
                    )
                decoded = to_states(observation[None], self._decoder)[0]
                agree &= decoded.shape == state.shape and self._near(decoded, state, tolerance)
                self._set(inner, point.copy())
                if not self._near(found := np.ravel(self._get(inner)), point, tolerance):
                    raise ValueError(
                        f"After set_state({point}), get_state gave {found}; make set_state write "
                        "to the env that it is given."
                    )
        return agree

    def _near(self, first: Floats, second: Floats, tolerance: Floats) -> bool:
        distance, span = np.abs(first - second), self._grid.high - self._grid.low
        wrapped = np.abs((distance + span / 2) % span - span / 2)
        return bool((np.where(self._grid.periodic, wrapped, distance) <= tolerance).all())

    def controller(self, agent: Any) -> Controller:
        """A controller for the raw env, from the Q that `agent` has learned on this grid so far."""
        shape = getattr(getattr(agent, "q", None), "shape", None)
        if shape != (self.n_states, self.n_actions):
            raise ValueError(
                f"The agent's Q has shape {shape} but this grid has "
                f"{self.n_states, self.n_actions}; pass an agent that learned on it."
            )
        agent._check_spaces(self)
        if not self._observes_state:
            raise ValueError(
                f"The observation of {wrappers.name_of(self.env)} is not its state; pass "
                "Discretize(..., to_state=f), where f maps an observation to the state."
            )
        observed = tuple(self.env.observation_space.shape or ())
        return Controller(self._grid, agent.q, self._actions, observed, self._decoder)

    def _sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Transitions:
        made: list[Any] = []  # reward, state and end of each step in turn; flat, for speed
        run = self._step_directly if self._direct else self._step_after_resets
        try:
            with borrowed_generator(self.env, rng):
                run(self._grid.points(states), self._actions[actions], made)
        except BaseException as error:
            salvage.attach(error, self._rounded(made, rng))
            raise
        return self._rounded(made, rng)

    def _step_directly(self, points: Floats, moves: Floats, made: list[Any]) -> None:
        inner: Any = copy.copy(self.env.unwrapped)  # so that a running episode is left alone
        inner.render_mode, step = None, inner.step
        for state, move in zip(zip(*points.T.tolist(), strict=True), moves, strict=True):
            inner.state = state
            inner.steps_beyond_terminated = None  # CartPole pays less once this is set
            result = step(move)
            made += result[1], inner.state, result[2]

    def _step_after_resets(self, points: Floats, moves: Floats, made: list[Any]) -> None:
        env, inner = self.env, self.env.unwrapped
        for point, move in zip(points, moves if moves.ndim > 1 else moves.tolist(), strict=True):
            env.reset()
            self._set(inner, point)
            _, reward, terminated, _, _ = env.step(move)
            made += reward, np.array(self._get(inner), float), terminated

    def _rounded(self, made: list[Any], rng: np.random.Generator) -> Transitions:
        reached = np.array(made[1::3]).reshape(len(made) // 3, len(self._grid.low))
        next_states = self._grid.round(reached.astype(float), rng)
        return np.ravel(np.array(made[::3], float)), next_states, np.array(made[2::3], bool)

    def _first_states(self, count: int, rng: np.random.Generator) -> Ints:
        points = []
        with borrowed_generator(self.env, rng):
            for _ in range(count):
                self.env.reset()
                points.append(np.array(self._get(self.env.unwrapped), float).ravel())
        return self._grid.round(np.array(points), rng)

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


def _action_table(space: gym.Space[Any], counts: Any, bounds: Any) -> Floats:
    """The raw action for each action index."""
    if not isinstance(space, gym.spaces.Box):
        numbering = Numbering.of(space, "action")
        if counts is not None and np.prod(counts) != numbering.size:
            raise ValueError(
                f"actions={counts} does not fit {space}, which is finite; leave it out."
            )
        elements = numbering.element(np.arange(numbering.size))
        return np.column_stack(elements) if isinstance(elements, tuple) else np.asarray(elements)
    low, high = (
        np.broadcast_to(side, space.shape) for side in _bounds("action_bounds", bounds, space)
    )
    if (low < space.low).any() or (high > space.high).any():
        raise ValueError(f"action_bounds={bounds} reach outside {space}; narrow them.")
    if counts is None:
        counts = max(2, round(_DEFAULT_ACTIONS ** (1 / low.size)))
    grid = Grid.of("actions", counts, low, high, (), "action_bounds")
    _checks.fits("The table of actions", grid.size, low.size)
    points = grid.points(np.arange(grid.size)).reshape(-1, *space.shape)
    return (points.round() if np.issubdtype(space.dtype, np.integer) else points).astype(
        space.dtype
    )
