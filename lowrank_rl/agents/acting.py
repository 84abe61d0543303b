"""`predict`: from observations, and the `state` that the caller carries, to the env's actions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import fleet_logs
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.headings import are_alike, key_of, role_of
from lowrank_rl.data.naming import Naming
from lowrank_rl.data.sources import Reader
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.user import Baseline, Prompt
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators import action_masks
from lowrank_rl.spaces import resizing
from lowrank_rl.spaces.problem import Spaces


def for_entities_in(observation: Any, policy: Policy, naming: Naming) -> tuple[Any, Policy]:
    """The observation, and the policy for the entities that it holds.

    After a log of a fleet, a table with a row for each entity is one observation.
    """
    places = None
    is_table = hasattr(observation, "columns") or isinstance(observation, Mapping)
    if is_table and naming.entities:
        _, observation, places = fleet_logs.table_of(observation, naming)
    return observation, policy_for(observation, places, policy)


def policy_for(observation: Any, places: Ints | None, policy: Policy) -> Policy:
    """See `FleetTable` for the `places`. With none, another number of rows are all new."""
    states = policy.task.spaces.states
    shared = policy if isinstance(policy, NetworkPolicy) and len(policy.traits) > 1 else None
    known = len(shared.traits) if shared else resizing.row_count(states)
    if not known:
        return policy
    if places is None:
        count = resizing.count_in(observation, states, known)
        if count == known:
            return policy
        places = np.full(count, -1)
    if np.array_equal(places, np.arange(known)):
        return policy
    if shared:
        return shared.for_entities(places)
    raise ValueError(
        f"The observation has {len(places):,} rows, or its entities in another order, but the "
        f"agent follows a policy that its {known:,} rows do not share (see its report); pass those "
        "rows in their own order, or learn on."
    )


def states_in(observation: Any, policy: Policy, reader: Callable[[], Reader]) -> Any:
    """One observation, a batch or a table, in the learner's form."""
    codec = policy.task.spaces.states

    def from_table(table: Any) -> Any:
        return replace(reader(), takes_blanks=policy.takes_blanks).observations(table)

    if _is_one_row(observation) and _has_headings(observation.index, reader().states):
        observation = dict(observation.items())
    if isinstance(observation, Mapping) and not _is_element(observation, reader().states):
        if all(np.ndim(cell) == 0 for cell in observation.values()):
            return from_table({key: [x] for key, x in observation.items()})[0]
        return from_table(observation)
    if hasattr(observation, "columns") and _has_headings(observation.columns, reader().states):
        return from_table(observation)
    if policy.takes_blanks:
        vectors = codec.vectors(observation)
        codec.encode(codec.element(np.where(np.isnan(vectors), 0, vectors)))  # it checks the rest
        return vectors
    return codec.encode(observation)


def _is_one_row(observation: Any) -> bool:
    """Whether it is a row of a data frame, whose index holds the headings."""
    is_series = hasattr(observation, "iloc") and not hasattr(observation, "columns")
    return is_series and all(isinstance(each, str) for each in observation.index)


def _is_element(observation: Mapping[Any, Any], states: SpaceColumns) -> bool:
    """Whether a dict is of a `Dict` space, and holds no labels."""
    keys = states.codec.description.get("keys")
    has_text = any(np.asarray(each).dtype.kind in "UO" for each in observation.values())
    return bool(keys) and not (has_text and any(states.texts))


def _has_headings(headings: Any, states: SpaceColumns) -> bool:
    """Whether any heading is the state's. A frame with none of them is read by position."""
    known = states.naming.columns.get("state") or states.keys
    if known:
        return any(are_alike([name], [each]) for name in known for each in headings)
    return any(role_of(key_of(each) or "") == "state" for each in headings)


def predict(
    policy: Policy, observation: Any, states: Any, state: Any, episode_start: Any, given_masks: Any
) -> tuple[Any, Any]:
    """See `Agent.predict`. `states` are the observations in the learner's form."""
    task = policy.task
    spaces = policy.task.spaces
    shape = states.shape if spaces.numbered else states.shape[:-1]
    count = math.prod(shape)
    states = states.reshape(count, *states.shape[len(shape) :])
    masks = _masks(given_masks, spaces, count)
    if isinstance(policy, Baseline):
        if shape:
            rows = [None] * count if masks is None else masks
            prompts = [
                Prompt(spaces.states.decode(x), mask=m) for x, m in zip(states, rows, strict=True)
            ]
        else:
            prompts = [Prompt(_as_env_gives(observation, states[0], spaces), mask=given_masks)]
        starts = _each("episode_start", episode_start, shape)
        chosen, state = _of_baseline(policy, prompts, states, masks, starts, state)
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
    action_masks.warn_if_ambiguous(given, spaces.actions)
    masks = action_masks.flags(given, spaces.actions, count)
    if not masks.any(axis=1).all():
        raise ValueError("action_masks allows no action for some observation; allow at least one.")
    return masks


def _remembered(
    policy: Policy, states: Floats, state: Any, starts: Ints, shape: tuple[int, ...]
) -> Observed:
    """With memory, a row of `state` is the step, and then each past observation and its action."""
    observed = Observed.first(states, policy.lags, policy.task.spaces.actions)
    going = starts == 0
    if observed.past is None or state is None or np.asarray(state).dtype.kind in "iu":
        steps = _checks.indices("state", _each("state", state, shape), _checks.MAX_BUDGET)
        return observed._replace(steps=steps * going)
    if np.size(state) != len(states) + observed.past.size:
        raise ValueError(
            f"state has shape {np.shape(state)}; pass back what predict returned, or None at the "
            "start of an episode."
        )
    rows = np.reshape(state, (len(states), -1))
    if (np.isinf(rows) if policy.takes_blanks else ~np.isfinite(rows)).any():
        raise ValueError(
            "state holds a number that is not finite; pass back what predict returned."
        )
    past = np.where(going[:, None, None], rows[:, 1:].reshape(observed.past.shape), observed.past)
    return observed._replace(steps=rows[:, 0].astype(int) * going, past=past)


def _carried(observed: Observed, chosen: Floats, shape: tuple[int, ...]) -> Any:
    steps = observed.steps + 1
    if observed.past is None:
        return steps.reshape(shape) if shape else int(steps[0])
    older = observed.past[:, :-1].reshape(len(steps), -1)
    return np.column_stack([steps, observed.states, chosen, older]).reshape(*shape, -1)


def _as_env_gives(observation: Any, state: Any, spaces: Spaces) -> Any:
    """An array or a dict goes to a baseline untouched. A list or a number becomes an element."""
    is_element = isinstance(observation, dict | np.ndarray)
    return observation if is_element and np.ndim(state) else spaces.states.decode(state)


def _of_baseline(
    policy: Baseline,
    prompts: list[Prompt],
    states: Any,
    masks: Bools | None,
    starts: Ints,
    state: Any,
) -> tuple[Any, Any]:
    """It takes one observation at a time. A rule with a state of its own has it kept in a list."""
    is_kept = isinstance(state, list) and len(state) == len(prompts)
    chosen = []
    memories = []
    for place, prompt in enumerate(prompts):
        memory = state[place] if is_kept and not starts[place] else None
        mask = None if masks is None else masks[place]
        prompt = prompt._replace(memory=memory, is_first=memory is None)
        action, memory = policy.step(prompt, states[place], mask)
        chosen.append(action)
        memories.append(memory)
    return np.array(chosen), memories if any(each is not None for each in memories) else state
