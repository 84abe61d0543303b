"""Reset and step an env in a learner's own terms: indices, or vectors of numbers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowrank_rl._types import Bools, Env
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.simulators.action_masks import MaskReader
from lowrank_rl.spaces.problem import Spaces

GetState: TypeAlias = Callable[[Any], Any]
SetState: TypeAlias = Callable[[Any, Any], object]


class Step(NamedTuple):
    """What one step gave. `state` is the next state, or `None` if that is no element at all."""

    reward: float
    state: Any
    terminated: bool
    truncated: bool = False
    observation: Any = None
    info: Any = None


class EnvRunner:
    """An env, with all that it takes to play it. A worker gets a copy. Making one resets the env.

    Attributes:
        get_state: The user's function, if there is one.
        set_state: The same.
        noise: The env's generators.
        time_limit: The step at which a wrapper cuts its episodes, if one does.
        resets: How many there have been since `take_resets`.
        resets_plainly: Whether `reset()` works with no options.
        masks: Reads the allowed actions.
    """

    def __init__(
        self,
        env: Env,
        spaces: Spaces,
        get_state: GetState | None = None,
        set_state: SetState | None = None,
    ) -> None:
        self.env = env
        self.spaces = spaces
        self.get_state = get_state
        self.set_state = set_state
        self.noise = Noise(self)
        self.time_limit = wrappers.time_limit(env)
        self.resets = 1
        with self.noise.borrowed(np.random.default_rng(0)):
            self.resets_plainly = wrappers.has_episodes(env) and old_api.resets_plainly(env)
            observation, info = self.reset() if self.resets_plainly else (None, {})
            self.masks = MaskReader(env, info)
            if self.resets_plainly:
                self.masks.warn_if_ambiguous(observation, info)
        self.noise = Noise(self)  # some generators exist only after a reset

    def take_resets(self) -> int:
        """The resets since the last call."""
        resets = self.resets
        self.resets = 0
        return resets

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        """The env's own, counted."""
        self.resets += 1
        try:
            return self.env.reset(**arguments)
        except TypeError as error:
            raise old_api.explained(error) from error.__cause__

    def start(self) -> Step:
        """Begin a real episode."""
        seen, info = self.reset()
        return Step(0.0, self.spaces.states.encode_one(seen), False, False, seen, info)

    def step(self, action: Any) -> Step:
        """Take one step. Its result is not checked yet."""
        return self.read(self.env.step(self.spaces.actions.decode(action)))

    def read(self, result: Any) -> Step:
        """From what an env's `step` returns. Anything may stand for the state after the end."""
        seen, reward, terminated, truncated, info = result
        try:
            state = self.spaces.states.encode_one(seen)
        except ValueError:
            state = None
        if type(reward) is not float and np.size(reward) == 1:
            reward = float(np.ravel(reward)[0])
        return Step(reward, state, bool(terminated), bool(truncated), seen, info)

    def mask(self, step: Step) -> Bools | None:
        """The actions that are allowed after a step or a reset, if the env says."""
        return self.masks.now(step.observation, step.info) if self.masks.present else None

    def is_valid(self, state: Any) -> bool:
        """Whether a learner could take a step from there."""
        if self.spaces.numbered:
            return bool(state >= 0)
        return state is not None and bool(np.isfinite(state).all())

    def fault(self, step: Step) -> str | None:
        """What is wrong with a step's result, and the fix."""
        if np.size(step.reward) != 1:
            return f"the reward {step.reward}; return one number, such as their weighted sum"
        if not math.isfinite(step.reward):
            return f"the reward {step.reward}; return a finite one"
        if step.terminated or self.is_valid(step.state):
            return None
        seen = f"the observation {step.observation!r:.80}"
        space = self.spaces.states
        return f"{seen}; return a finite one in {space}, or end the episode"
