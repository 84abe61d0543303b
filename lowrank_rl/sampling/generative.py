"""The wrapper that turns an env into a generative model."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Env, Ints, Transitions
from lowrank_rl.envs import salvage
from lowrank_rl.envs.indexed import checked_pairs
from lowrank_rl.envs.stepping import Setter, Stepper
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.numbering import Numbering
from lowrank_rl.mdp import env_tables
from lowrank_rl.sampling import chunks

_SMALLEST_BATCHED_CHUNK = 512
_SMALLEST_STEPPED_CHUNK = 32


class GenerativeModel(gym.Wrapper[Any, Any, Any, Any]):
    """Samples a transition from any (state, action) pair, and counts every one.

    It takes the fastest route that gives the same samples as `step`: the unwrapped env's
    `sample_transitions(states, actions, rng)`, a toy-text env's table, or `reset` and `step`
    through all wrappers. `reset` and `reset_to` speak the env's own observations and actions;
    `sample` speaks their indices, which for `Discrete(n)` are the same.

    Args:
        env: An env with `Discrete`, `MultiDiscrete` or `Tuple` spaces.
        set_state: `set_state(env.unwrapped, state)`, called after a reset, for an env that
            ignores `reset(options={"state": s})`.
        terminal_states: Indices of states that the env refuses to step from. Sampling one
            ends the episode with no reward.
        action_mask: (S, A) flags of the allowed actions. Defaults to the env's own array
            `action_mask`, if it has one.
        n_jobs: Workers that share each batch, through joblib; −1 uses all.
        seed: Seeds `sample`. An agent seeds the model itself.

    Attributes:
        n_states: S.
        n_actions: A.
        action_mask: (S, A) flags, or `None` when every action is allowed.
        num_timesteps: Transitions taken so far, by `sample`, `reset_to` or `step`.
    """

    action_mask: Bools | None
    _set_state: Setter | None
    _terminal: Ints
    _passive = True

    def __init__(
        self,
        env: Env,
        *,
        set_state: Setter | None = None,
        terminal_states: Any = (),
        action_mask: Any = None,
        n_jobs: int = 1,
        seed: int | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"Expected a single Gymnasium env, got {type(env).__name__}; "
                "pass gym.make(...), Discretize(...) or SimulatorEnv(...)."
            )
        super().__init__(env)
        if below := _model_below(env):
            set_state = set_state or (None if wrappers.active_wrappers(env) else below._set_state)
            action_mask = below.action_mask if action_mask is None else action_mask
            terminal_states = [*terminal_states, *below._terminal]
        self._states = Numbering.of(env.observation_space, "observation")
        self._actions = Numbering.of(env.action_space, "action")
        self.n_states, self.n_actions = self._states.size, self._actions.size
        self.action_mask = self._find_mask(action_mask)
        self.num_timesteps = 0
        self._terminal = _checks.indices("terminal_states", list(terminal_states), self.n_states)
        self._n_jobs = _checks.workers(n_jobs)
        self._rng = _checks.generator(seed)
        self._on_progress: Callable[[int], object] | None = None
        self._set_state = set_state
        self._stepper: Stepper | None = None
        self._source, self._smallest_chunk = self._choose_source()

    def _find_mask(self, mask: Any) -> Bools | None:
        own: Any = getattr(self.env.unwrapped, "action_mask", None)
        if mask is None and not callable(own) and np.ndim(own) == 2:
            for layer in wrappers.active_wrappers(self.env):
                if isinstance(layer, gym.ActionWrapper | gym.ObservationWrapper):
                    raise ValueError(
                        f"{type(layer).__name__} may renumber the env's action_mask; pass "
                        "GenerativeModel(env, action_mask=...) as seen through the wrapper."
                    )
            mask = own
        return _checks.action_mask(mask, (self.n_states, self.n_actions))

    def _choose_source(self) -> tuple[chunks.Source, int]:
        inner: Any = self.env.unwrapped
        if self._set_state is None and not wrappers.active_wrappers(self.env):
            if _has_current_hook(inner):
                stepped = getattr(inner, "_one_at_a_time", False)
                smallest = _SMALLEST_STEPPED_CHUNK if stepped else _SMALLEST_BATCHED_CHUNK
                return inner.sample_transitions, smallest
            if wrappers.follows_table(self.env):
                return env_tables.read(self.env)[0].sample, _SMALLEST_BATCHED_CHUNK
        return self._stepping(), _SMALLEST_STEPPED_CHUNK

    def _stepping(self) -> Stepper:
        if self._stepper is None:
            self._stepper = Stepper(self.env, self._states, self._actions, self._set_state)
        return self._stepper

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, from `options["state"]` if it is given. A seed also seeds `sample`."""
        if seed is not None:
            self._rng = _checks.generator(seed).spawn(1)[0]
        if not options or "state" not in options:
            return self.env.reset(seed=seed, options=options)
        index = int(self._states.index(options["state"]))
        others = {name: value for name, value in options.items() if name != "state"}
        info = self._stepping().place(index, seed=seed, **({"options": others} if others else {}))
        return self._states.element(index), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Take and count one transition."""
        result = self.env.step(action)
        self.num_timesteps += 1
        return result

    def reset_to(self, state: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Start an episode in `state` and take `action`. Returns what `step` returns."""
        pair = np.ravel(self._states.index(state)), np.ravel(self._actions.index(action))
        checked_pairs(*pair, (self.n_states, self.n_actions), self.action_mask)
        observation, info = self.reset(options={"state": state})
        if pair[0][0] in self._terminal:
            self.num_timesteps += 1
            return observation, 0.0, True, False, info
        return self.step(action)

    def sample(self, states: Any, actions: Any) -> Transitions:
        """Draw one transition from each pair.

        Args:
            states: State indices, (n,).
            actions: Action indices, (n,).

        Returns:
            `(rewards, next_states, terminated)`, each (n,). Truncation is not termination.
        """
        shape = self.n_states, self.n_actions
        states, actions = checked_pairs(states, actions, shape, self.action_mask)
        count = len(states)
        results = np.empty(count), np.empty(count, np.intp), np.empty(count, bool)
        usable = np.zeros(count, bool)
        source = (
            _WithTerminals(self._source, self._terminal) if self._terminal.size else self._source
        )
        failure = None
        try:
            for chunk in chunks.run(
                source, states, actions, shape[0], self._rng, self._smallest_chunk, self._n_jobs
            ):
                part = slice(chunk.start, chunk.start + len(chunk.valid))
                self.num_timesteps += len(chunk.valid)
                for result, values in zip(results, chunk.transitions, strict=True):
                    result[part] = values
                usable[part] = chunk.valid
                failure = failure or chunk.error
                if self._on_progress:
                    self._on_progress(len(chunk.valid))
            if failure:
                raise failure
        except BaseException as error:
            salvage.attach(error, tuple(array[usable] for array in (states, actions, *results)))
            raise
        return results


def _model_below(env: Env) -> GenerativeModel | None:
    """A model under further wrappers, as `gym.make` leaves one; its settings still hold."""
    renumbering = None
    while isinstance(env, gym.Wrapper):
        if isinstance(env, GenerativeModel):
            if renumbering and (env.action_mask is not None or env._terminal.size):
                raise ValueError(
                    f"{renumbering} may renumber the action_mask or terminal_states of the "
                    "GenerativeModel inside it; make GenerativeModel the outer wrapper."
                )
            return env
        if isinstance(env, gym.ActionWrapper | gym.ObservationWrapper):
            renumbering = type(env).__name__
        env = env.env
    return None


def _has_current_hook(inner: Any) -> bool:
    """Whether the env has the hook, and no subclass has changed `step` behind its back."""
    for kind in type(inner).__mro__:
        if "sample_transitions" in vars(inner) or "sample_transitions" in vars(kind):
            return True
        if "step" in vars(kind) and hasattr(super(kind, inner), "sample_transitions"):
            return False
    return False


class _WithTerminals:
    """A source that answers for terminal states itself."""

    def __init__(self, source: chunks.Source, terminal: Ints) -> None:
        self._source, self._terminal = source, terminal

    def __call__(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Transitions:
        live = np.flatnonzero(~np.isin(states, self._terminal))

        def merged(made: Transitions) -> Transitions:
            done = len(made[0])
            count = len(states) if done == len(live) else live[done]
            results = np.zeros(count), states[:count].astype(float), np.ones(count, bool)
            for result, values in zip(results, made, strict=True):
                result[live[:done]] = values
            return results

        try:
            made = self._source(states[live], actions[live], rng)
        except BaseException as error:
            if (paid := salvage.detach(error)) is not None:
                salvage.attach(error, merged(paid))
            raise
        return merged(chunks.as_transitions(made, len(live)))
