"""The route into a continuous env: set it to a node of the grid, step it, and round."""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Env, Floats, Ints
from lowrank_rl.grids import classic
from lowrank_rl.grids.decoder import Decoder, encode
from lowrank_rl.grids.grid import Grid
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.simulators import action_masks
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.routes.route import Draw, Route, until_failure
from lowrank_rl.simulators.runner import EnvRunner, SetState, Step
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.problem import Spaces

_ROUNDING = 1e-4  # of an axis
_PROBES_PER_AXIS = 4
_OUTSIDE = 0.02  # of an axis
_TOO_OFTEN = 0.05


class GridRoute(Route):
    """Samples by the env's own `step`. Probes reset the env but never step it.

    Attributes:
        grid: The states.
        actions: The raw action for each index.
        decoder: From raw observations to states.
    """

    reaches_any_state = True
    noise: Noise

    def __init__(
        self,
        env: Env,
        grid: Grid,
        actions: Floats,
        access: tuple[Callable[[Any], Any], SetState],
        decoder: Decoder,
        known: classic.Layout | None,
    ) -> None:
        self.env = env
        self.grid = grid
        self.actions = actions
        self.decoder = decoder
        self._get, self._set = access
        self._inner = env.unwrapped
        self._direct = bool(known and known.own_step and not wrappers.active_wrappers(env))
        # The bounds of a known env were chosen so that nothing worth learning lies beyond them.
        self._covers = bool(
            known and (grid.low <= known.low).all() and (grid.high >= known.high).all()
        )
        spaces = Spaces(
            Codec.of(env.observation_space, "observation"), Codec.of(env.action_space, "action")
        )
        super().__init__(EnvRunner(env, spaces, *access))
        self._shown = False
        masked = self.runner.masks.present
        with self.noise.borrowed(rng := np.random.default_rng(0)):
            self.runner.reset()
            kind = np.asarray(self._get(self._inner)).dtype
            nodes = (grid.high - grid.low) / (grid.counts - 1 + grid.periodic), grid.low
            whole = np.issubdtype(env.observation_space.dtype, np.integer) and kind.kind in "iu"
            self._whole = kind if whole and not np.any(np.mod(nodes, 1)) else None
            self._observes_state = self._probe(rng)
        self.warnings = [] if self._observes_state else [self._misread()]
        self.warnings += [action_masks.off_grid(env)] * masked
        self.noise.study(lambda: self._begin(self.state_at(0)))

    def _probe(self, rng: np.random.Generator) -> bool:
        """Check the getter and setter, and tell whether observations can be turned into states."""
        inner = self._inner
        grid = self.grid
        angles = self.decoder.angles
        points = grid.points(rng.integers(grid.size, size=_PROBES_PER_AXIS * (len(grid.low) + 2)))
        seen = []
        states = []
        plain = True
        for point in points:
            seen.append(np.array(self.runner.reset()[0], float))
            states.append(self._state())
            if states[-1].shape != point.shape:
                raise ValueError(
                    f"get_state gave {len(states[-1])} numbers but the grid has {len(point)} "
                    "axes; pass bounds=(low, high) of the state."
                )
            plain = plain and self._decodes(Decoder(angles), [inner.reset()[0]], [self._state()])
            self._set(inner, self._typed(point))
            if self.offset(found := self._state(), point).any():
                raise ValueError(
                    f"After set_state({point}), get_state gave {found}; make set_state write "
                    "to the env that it is given."
                )
        # Resets show little of the space, so wrappers are also shown states from all over it.
        if plain and wrappers.active_wrappers(self.env):
            self._shown = wrappers.watch_resets(self.env)
            seen += [np.array(self._reset_into(self._typed(point)), float) for point in points]
            states += list(points)
            if self.decoder.to_state is None and not self._decodes(self.decoder, seen, states):
                unwrapped = np.array([encode(state, angles) for state in states])
                self.decoder = self.decoder.unwrapping(np.array(seen), unwrapped)
        return self._decodes(self.decoder, seen, states)

    def _decodes(self, decoder: Decoder, observations: Any, states: Any) -> bool:
        decoded = decoder(np.array(observations, float))
        if decoded.shape != np.shape(states):
            return False
        kind = self.env.observation_space.dtype
        precision = float(np.finfo(kind).eps) if kind and kind.kind == "f" else 0
        return not (np.abs(self.offset(decoded, np.array(states))) > precision).any()

    def require_decoder(self) -> None:
        """Raise if observations cannot be turned into states."""
        if not self._observes_state:
            raise ValueError(_warnings.sentence(self._misread()))

    def _misread(self) -> str:
        layers = ", ".join(type(layer).__name__ for layer in wrappers.active_wrappers(self.env))
        name = wrappers.name_of(self.env) + (f" under {layers}" if layers else "")
        what = (
            "the result of to_state on an observation"
            if self.decoder.to_state
            else "the observation"
        )
        return (
            f"{what} of {name} is not its state, so no controller can drive it; pass "
            "Discretize(..., to_state=f), where f maps an observation to the state"
        )

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Draw:
        """See `Route`."""
        if self._direct:
            return self._draw(states, actions, rng)
        return Draw.within(self.noise, rng, lambda: self._draw(states, actions, rng))

    def _draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Draw:
        made: list[tuple[Any, Any, Any]] = []
        points = self.grid.points(states)
        moves = self.actions[actions]
        steps = (
            self._directly(points, moves, rng)
            if self._direct
            else self._after_resets(points, moves)
        )
        error = until_failure(steps, made, states, actions)
        flat = list(itertools.chain.from_iterable(made))
        reached = np.array(flat[1::3]).reshape(len(made), len(self.grid.low)).astype(float)
        rewards = np.ravel(np.array(flat[::3], float))
        ended = np.array(flat[2::3], bool)
        return Draw(
            rewards, self.grid.round(reached, rng), ended, error, self.grid.positions(reached)
        )

    def _directly(self, points: Floats, moves: Floats, rng: np.random.Generator) -> Iterator[Any]:
        inner: Any = copy.copy(self._inner)  # so that a running episode is left alone
        inner.render_mode = None
        inner.np_random = rng
        step = inner.step
        for state, move in zip(zip(*points.T.tolist(), strict=True), moves, strict=True):
            inner.state = state
            inner.steps_beyond_terminated = None  # CartPole pays less once this is set
            result = step(move)
            yield result[1], inner.state, result[2]

    def _after_resets(self, points: Floats, moves: Floats) -> Iterator[Any]:
        env = self.env
        inner = self._inner
        for point, move in zip(points, moves if moves.ndim > 1 else moves.tolist(), strict=True):
            self._place(point)
            _, reward, terminated, _, _ = env.step(move)
            try:
                reached = np.array(self._get(inner), float).reshape(point.shape)
            except (TypeError, ValueError, LookupError, AttributeError):
                if not terminated:  # after the end, the env need have no state
                    raise
                reached = point
            yield reward, reached, terminated

    def first_states(self, count: int, rng: np.random.Generator) -> Ints:
        """The env's own first states, rounded."""
        with self.noise.borrowed(rng):
            return self.grid.round(np.array([self.start() for _ in range(count)]), rng)

    def _state(self) -> Floats:
        return np.array(self._get(self._inner), float).ravel()

    def _place(self, point: Floats) -> None:
        self._begin(point)
        self.noise.refresh()

    def _typed(self, point: Floats) -> Floats:
        """A copy, of whole numbers if the env's state holds those."""
        return np.rint(point).astype(self._whole) if self._whole is not None else point.copy()

    def _begin(self, point: Floats) -> None:
        point = self._typed(point) if self._whole is not None else point
        if self._shown:
            self._reset_into(point)
        else:
            self.runner.reset()
            self._set(self._inner, point)

    def _reset_into(self, point: Floats) -> Any:
        space: Any = self._inner.observation_space
        seen = encode(point, self.decoder.angles).astype(space.dtype).reshape(space.shape)
        self.runner.resets += 1
        return wrappers.reset_into(self.env, self._set, point, seen)[0]

    def place(self, state: Floats) -> None:
        """See `Route`."""
        self._place(state.copy())

    def start(self) -> Floats:
        """See `Route`."""
        self.runner.reset()
        return self._state()

    def play(self, action: int) -> Step:
        """See `Route`."""
        move = self.actions[action].copy()
        seen, reward, ended, cut, _ = self.env.step(move if move.ndim else move.item())
        return Step(
            np.asarray(reward, float).item(),
            self._state(),
            bool(ended),
            bool(cut),
            np.array(seen, float),
        )

    def state_at(self, index: int) -> Floats:
        """See `Route`."""
        return np.asarray(self.grid.points(np.array([index]))[0])

    def goes_on_from(self, state: Floats, limits: Limits) -> bool:
        """See `Route`."""
        return bool(np.isfinite(state).all())

    def offset(self, first: Floats, second: Floats) -> Floats:
        """See `Route`."""
        shares = (first - second) / (self.grid.high - self.grid.low)
        shares = np.where(self.grid.periodic, (shares + 0.5) % 1 - 0.5, shares)
        return np.where(np.abs(shares) <= _ROUNDING, 0, shares)

    def review(self, episodes: list[list[Step]], limits: Limits) -> list[str]:
        """Whether observations are states, and whether episodes stay on the grid."""
        steps = [step for episode in episodes for step in episode if not step.terminated]
        steps = [step for step in steps if np.isfinite(step.state).all()]
        if not steps:
            return []
        found = []
        grid = self.grid
        states = np.array([step.state for step in steps])
        if self._observes_state and not self._decodes(
            self.decoder, [s.observation for s in steps], states
        ):
            self._observes_state = False
            found.append(self._misread())
        shares = (states - grid.low) / (grid.high - grid.low)
        outside = (np.abs(shares - 0.5) > 0.5 + _OUTSIDE) & ~grid.periodic
        if not self._covers and (often := outside.any(axis=1).mean()) > _TOO_OFTEN:
            axis = outside.sum(axis=0).argmax()
            found.append(
                f"{often:.0%} of real steps leave the grid, where they are clipped: axis {axis} "
                f"runs from {states[:, axis].min():.4g} to {states[:, axis].max():.4g}, against "
                f"bounds of {grid.low[axis]:.4g} and {grid.high[axis]:.4g}; widen bounds=, or list "
                "the axis in periodic= if it wraps round"
            )
        return found
