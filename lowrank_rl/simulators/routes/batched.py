"""Routes that take many pairs at once: a known table, a user's function, an env's hook."""

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np

from lowrank_rl._types import Ints, Sampled
from lowrank_rl.interop import env_tables, wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.simulators.routes.route import BATCHED_CHUNK, STEPPED_CHUNK, Draw, Route
from lowrank_rl.simulators.runner import EnvRunner, Step

Batched: TypeAlias = Callable[[Ints, Ints, np.random.Generator], Sampled]


class TableRoute(Route):
    """Draws from an exact model, with Gaussian noise on its rewards. The env's `step` does too."""

    reaches_any_state = True
    smallest_chunk = BATCHED_CHUNK

    def __init__(self, sample: Batched, reward_noise: float = 0.0) -> None:
        self._sample = sample
        self._reward_noise = reward_noise

    @classmethod
    def of(cls, runner: EnvRunner) -> Route | None:
        """For Gymnasium's toy-text envs."""
        if _is_bare(runner) and wrappers.follows_table(runner.env):
            return cls(env_tables.read(runner.env).sample)
        return None

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Draw:
        """See `Route`."""
        made = Draw.at_once(lambda: self._sample(states, actions, rng), len(states))
        if self._reward_noise:
            made.rewards[:] += self._reward_noise * rng.standard_normal(len(made.rewards))
        return made


class FunctionRoute(Route):
    """Calls `simulate(state, action, rng)`, on one pair or on arrays of them."""

    reaches_any_state = True
    noise: Noise

    def __init__(self, simulate: Callable[[Any, Any, np.random.Generator], Any], batched: bool):
        self._simulate = simulate
        self._batched = batched
        self.smallest_chunk = BATCHED_CHUNK if batched else STEPPED_CHUNK
        self.noise = Noise(self)

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Draw:
        """See `Route`."""
        return Draw.within(self.noise, rng, lambda: self._call(states, actions, rng))

    def _call(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Draw:
        if self._batched:
            return Draw.at_once(lambda: _three(self._simulate(states, actions, rng)), len(states))
        return Draw.one_by_one(lambda s, a: self._one(s, a, rng), states, actions)

    def _one(self, state: int, action: int, rng: np.random.Generator) -> tuple[float, float, bool]:
        reward, next_state, terminated = result = _three(self._simulate(state, action, rng))
        try:
            lost = terminated and not isinstance(next_state, Real)
            return float(reward), -1.0 if lost else float(next_state), bool(terminated)
        except (TypeError, ValueError):
            raise TypeError(f"The simulator returned {result!r}; return plain numbers.") from None


class SampleTransitions(FunctionRoute):
    """Calls the env's `sample_transitions(states, actions, rng)`, on indices or on vectors."""

    name = "sample_transitions"
    coupled = False

    def __init__(self, runner: EnvRunner) -> None:
        self._inner = cast(Any, runner.env.unwrapped)
        if wrappers.has_episodes(runner.env):
            self.runner = runner
        super().__init__(self._inner.sample_transitions, True)

    @classmethod
    def of(cls, runner: EnvRunner) -> Route | None:
        """For an env that has the method."""
        return cls(runner) if _is_bare(runner) and has_current_hook(runner.env.unwrapped) else None

    def restore(self, snapshot: Any) -> None:
        """See `Route`. The env itself stays where it is."""
        self._state = snapshot

    def step(self, action: Any) -> Step:
        """See `Route`."""
        pair = np.array([self._state]), np.array([action])
        result = _three(self._simulate(*pair, self._inner.np_random))
        if self.runner.spaces.numbered:
            return Step(*(part.item() for part in Draw.at_once(lambda: result, 1).whole()))
        self._state = np.array(result[1], float).ravel()
        return Step(float(np.ravel(result[0])[0]), self._state, bool(np.any(result[2])))


def _is_bare(runner: EnvRunner) -> bool:
    """Whether neither a wrapper nor the user's setter stands between the env and its samples."""
    return runner.set_state is None and not wrappers.active_wrappers(runner.env)


def has_current_hook(inner: Any) -> bool:
    """Whether the env has the hook, and no subclass has changed `step` behind its back."""
    for kind in type(inner).__mro__:
        if "sample_transitions" in vars(inner) or "sample_transitions" in vars(kind):
            return True
        if "step" in vars(kind) and hasattr(super(kind, inner), "sample_transitions"):
            return False
    return False


def _three(result: Any) -> tuple[Any, Any, Any]:
    if not (isinstance(result, tuple | list) and len(result) in (2, 3)):
        raise TypeError(
            f"The simulator returned {result!r:.80}; "
            "return (reward, next_state) or (reward, next_state, terminated)."
        )
    return result[0], result[1], result[2] if len(result) == 3 else False
