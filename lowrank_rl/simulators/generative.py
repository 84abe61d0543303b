"""The wrapper that turns an env into a generative model."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Env, Sampled
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.simulators.runner import EnvRunner, GetState, SetState
from lowrank_rl.simulators.simulator import Simulator
from lowrank_rl.spaces import limits
from lowrank_rl.spaces.problem import HasSpaces, Spaces, is_finite, require_finite


class GenerativeModel(
    gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs, wrappers.Passive, HasSpaces
):
    """Samples a transition from any (state, action) pair, and counts every one.

    It takes the fastest route that gives the same samples as `step`: the unwrapped env's
    `sample_transitions(states, actions, rng)`, a toy-text env's table, or `reset` and `step`
    through all wrappers. `reset` and `reset_to` speak the env's own observations and actions;
    `sample` speaks their indices, which for `Discrete(n)` are the same.

    Args:
        env: An env. Where its states cannot be numbered or set, `sample` and `reset_to` raise, and
            the wrapper only holds these settings for `LoRaPI`, which returns to states itself.
        set_state: `set_state(env.unwrapped, state)`, called after a reset, for an env that
            ignores `reset(options={"state": s})`. With `get_state`, it takes that one's snapshot.
        get_state: `get_state(env.unwrapped)` returns a snapshot, which may be any object.
        action_bounds: `(low, high)`, the finite range of `Box` actions that is worth trying.
        terminal_states: Indices of states that the env refuses to step from. Sampling one
            ends the episode with no reward.
        action_mask: (S, A) flags of the allowed actions. Defaults to the env's own: an array
            `action_mask`, a method `action_masks()`, or `info["action_mask"]`.
        state_features: (S, p) numbers that describe the states, in any units. States with like
            features, or near each other on the space's axes, are expected to behave alike.
        action_features: (A, q), the same for actions.
        n_jobs: Workers that share each batch, through joblib; −1 uses all.
        seed: Seeds `sample`. An agent seeds the model itself.

    Attributes:
        n_states: S.
        n_actions: A.
        action_mask: (S, A) flags, or `None` when every action is allowed.
        num_timesteps: Transitions taken so far, by `sample`, `reset_to` or `step`.
    """

    action_mask: Bools | None

    def __init__(
        self,
        env: Env,
        *,
        set_state: SetState | None = None,
        get_state: GetState | None = None,
        action_bounds: tuple[Any, Any] | None = None,
        terminal_states: Any = (),
        action_mask: Any = None,
        state_features: Any = None,
        action_features: Any = None,
        n_jobs: int = 1,
        seed: int | None = None,
    ) -> None:
        old_api.require_env(env)
        terminal_states = list(terminal_states)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            set_state=set_state,
            get_state=get_state,
            action_bounds=action_bounds,
            terminal_states=terminal_states,
            action_mask=action_mask,
            state_features=state_features,
            action_features=action_features,
            n_jobs=n_jobs,
            seed=seed,
        )
        gym.Wrapper.__init__(self, env)
        self._rng = _checks.generator(seed)
        numbered = {"action_mask": action_mask, "terminal_states": terminal_states or None}
        numbered |= {"state_features": state_features, "action_features": action_features}
        if is_finite(env):
            _refuse({"action_bounds": action_bounds}, "a continuous env")
        else:
            _refuse(
                numbered | {"action_features": None},
                "numbered states, and this env's cannot be numbered",
            )
        if get_state is not None and set_state is None:
            raise ValueError("get_state needs a set_state that takes its snapshots; pass both.")
        hooks = (get_state, set_state)
        features = (state_features, action_features)
        self._simulator = simulator = _simulator(
            env, hooks, action_bounds, features, action_mask, terminal_states, n_jobs
        )
        self._spaces = simulator.spaces
        self.action_mask = simulator.limits.mask
        if self._spaces.numbered:
            self.n_states, self.n_actions = self._spaces.shape
            if not (simulator.route or get_state) and all(x is None for x in numbered.values()):
                raise simulator.refusal  # it could neither sample, nor tell an agent anything

    @property
    def num_timesteps(self) -> int:
        """Transitions taken so far."""
        return self._simulator.count

    def _index(self, state: Any) -> int:
        require_finite(self.env)
        return int(self._spaces.states.encode(state))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, from `options["state"]` if it is given. A seed also seeds `sample`."""
        if seed is not None:
            self._rng = _checks.generator(seed).spawn(1)[0]
        if not options or "state" not in options:
            return self.env.reset(seed=seed, options=options)
        index = self._index(options["state"])
        route = self._simulator.stepping
        if route is None:
            raise self._simulator.refusal
        others = {name: value for name, value in options.items() if name != "state"}
        info = route.restore(index, seed=seed, **({"options": others} if others else {}))
        return self._spaces.states.decode(index), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Take and count one transition."""
        result = self.env.step(action)
        self._simulator.count += 1
        return result

    def reset_to(self, state: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Start an episode in `state` and take `action`. Returns what `step` returns."""
        index = self._index(state)
        self._simulator.limits.checked([index], np.ravel(self._spaces.actions.encode(action)))
        observation, info = self.reset(options={"state": state})
        if index in self._simulator.limits.terminal:
            self._simulator.count += 1
            return observation, 0.0, True, False, info
        return self.step(action)

    def sample(self, states: Any, actions: Any) -> Sampled:
        """Draw one transition from each pair.

        Args:
            states: State indices, (n,).
            actions: Action indices, (n,).

        Returns:
            `(rewards, next_states, terminated)`, each (n,). Truncation is not termination.
        """
        require_finite(self.env)
        pairs = self._simulator.limits.checked(states, actions)
        batch, error = self._simulator.sample(*pairs, self._rng, None, lambda *_: None)
        if error is not None:
            raise error
        return batch.rewards, batch.next_states, batch.terminated


def simulator_of(env: Env, bounds: Any = None) -> Simulator:
    """What draws from any env. `bounds` are those of a saved agent's actions."""
    old_api.require_env(env)
    return env._simulator if isinstance(env, GenerativeModel) else _simulator(env, bounds=bounds)


def _simulator(
    env: Env,
    hooks: tuple[Any, Any] = (None, None),
    bounds: Any = None,
    features: tuple[Any, Any] = (None, None),
    mask: Any = None,
    terminal: Any = (),
    n_jobs: int = 1,
) -> Simulator:
    """The settings of a model under further wrappers still hold."""
    wrappers.refuse_drift(env)
    if model := _model_below(env):
        below = model._simulator
        # A lone setter takes observations, which a wrapper may change. The model's reset sets them.
        if hooks[1] is None and (below.runner.get_state or not wrappers.active_wrappers(env)):
            hooks = below.runner.get_state, below.runner.set_state
        if bounds is None and env.action_space == model.action_space:
            bounds = below.spaces.actions.low, below.spaces.actions.high
        mask = below.limits.mask if mask is None else mask
        terminal = [*terminal, *below.limits.terminal]
        if features[1] is None and env.action_space == model.action_space:
            features = features[0], below.spaces.action_features
    spaces = Spaces.of(env, bounds).having(*features)
    limits.require_bounds(spaces.actions)
    terminal = _checks.indices("terminal_states", terminal, spaces.states.count).tolist()
    spaces = replace(spaces, terminal=tuple(sorted({*spaces.terminal, *terminal})))
    return Simulator(EnvRunner(env, spaces, *hooks), mask, terminal, n_jobs)


def _refuse(arguments: dict[str, Any], purpose: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} is for {purpose}; leave it out.")


def _model_below(env: Env) -> GenerativeModel | None:
    """A model under further wrappers, as `gym.make` leaves one; its settings still hold."""
    renumbering = None
    for layer in wrappers.layers(env):
        if isinstance(layer, GenerativeModel):
            if renumbering and (layer.action_mask is not None or layer._simulator.limits.terminal):
                raise ValueError(
                    f"{renumbering} may renumber the action_mask or terminal_states of the "
                    "GenerativeModel inside it; make GenerativeModel the outer wrapper."
                )
            return layer
        if isinstance(layer, gym.ActionWrapper | gym.ObservationWrapper):
            renumbering = type(layer).__name__
    return None
