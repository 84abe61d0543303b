"""`predict`: from observations, and the `state` that the caller carries, to the env's actions."""

import math
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.agents.rules import Baseline
from lowrank_rl.algorithms.policies import Observed, Policy
from lowrank_rl.simulators import action_masks
from lowrank_rl.spaces.problem import Spaces


def predict(
    policy: Policy, observation: Any, state: Any, episode_start: Any, masks: Any
) -> tuple[Any, Any]:
    """See `Agent.predict`."""
    task, spaces = policy.task, policy.task.spaces
    states = spaces.states.encode(observation)
    shape = states.shape if spaces.numbered else states.shape[:-1]
    count = math.prod(shape)
    states, masks = states.reshape(count, *states.shape[len(shape) :]), _masks(masks, spaces, count)
    if isinstance(policy, Baseline):
        chosen, state = _of_baseline(
            policy, states, state, _each("episode_start", episode_start, shape), masks
        )
    elif policy.lags or task.periods:
        observed = _remembered(
            policy, states, state, _each("episode_start", episode_start, shape), shape
        )
        steps = np.minimum(observed.steps, (task.periods or 1) - 1)
        chosen = policy.act(observed._replace(steps=steps, masks=masks))
        state = _carried(observed, chosen, shape)
    else:
        chosen = policy.act(Observed(states, np.zeros(count, int), masks))
    action = spaces.actions.decode(chosen.reshape((*shape, *chosen.shape[1:])))
    if episode_start is not None and isinstance(action, tuple | dict) and shape:
        action = np.fromiter(map(spaces.actions.decode, chosen), object)
    return action, state


def _each(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    if np.size(given) not in (1, math.prod(shape)):
        raise ValueError(f"{name} has shape {np.shape(given)}; pass one per observation, {shape}.")
    return np.resize(0 if given is None else given, math.prod(shape))


def _masks(given: Any, spaces: Spaces, count: int) -> Bools | None:
    if given is None:
        return None
    masks = action_masks.flags(given, spaces.actions, count)
    if not masks.any(axis=1).all():
        raise ValueError("action_masks allows no action for some observation; allow at least one.")
    return masks


def _remembered(
    policy: Policy, states: Floats, state: Any, starts: Ints, shape: tuple[int, ...]
) -> Observed:
    """With memory, a row of `state` is the step, and then each past observation and its action."""
    observed, going = Observed.first(states, policy.lags, policy.task.spaces.actions), starts == 0
    if observed.past is None or state is None or np.asarray(state).dtype.kind in "iu":
        steps = _checks.indices("state", _each("state", state, shape), _checks.MAX_BUDGET)
        return observed._replace(steps=steps * going)
    if np.size(state) != len(states) + observed.past.size:
        raise ValueError(
            f"state has shape {np.shape(state)}; pass back what predict returned, or None at the "
            "start of an episode."
        )
    rows = np.reshape(state, (len(states), -1))
    past = np.where(going[:, None, None], rows[:, 1:].reshape(observed.past.shape), observed.past)
    return observed._replace(steps=rows[:, 0].astype(int) * going, past=past)


def _carried(observed: Observed, chosen: Floats, shape: tuple[int, ...]) -> Any:
    steps = observed.steps + 1
    if observed.past is None:
        return steps.reshape(shape) if shape else int(steps[0])
    older = observed.past[:, :-1].reshape(len(steps), -1)
    return np.column_stack([steps, observed.states, chosen, older]).reshape(*shape, -1)


def _of_baseline(
    policy: Baseline, states: Any, state: Any, starts: Ints, masks: Bools | None
) -> tuple[Any, Any]:
    """It takes one observation at a time. A rule with a state of its own has it kept in a list."""
    memories = (
        state if isinstance(state, list) and len(state) == len(states) else [None] * len(states)
    )
    found = [
        policy.step(
            x,
            None if start else memory,
            bool(start) or memory is None,
            None if masks is None else masks[i],
        )
        for i, (x, memory, start) in enumerate(zip(states, memories, starts, strict=True))
    ]
    chosen, memories = np.array([each[0] for each in found]), [each[1] for each in found]
    return chosen, memories if any(each is not None for each in memories) else state
