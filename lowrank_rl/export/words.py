"""Show a simple policy as what it is: a constant, a linear rule or a table."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.policies.plain import ConstantAction
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.table import table_of
from lowrank_rl.regression.functions import Scale
from lowrank_rl.representation.encoding import Encoding

_LONGEST_CONSTANT = 400  # characters
_MOST_LINES = 30  # of a table
_TOLERANCE = 1e-3  # of an action's range: the most that rounding a printed rule may change it by
_FEWEST_DIGITS = 4
_FAR = (
    100  # times its own range from 0, where an input is written as its distance from a round number
)


def rule(policy: Policy, states: SpaceColumns, actions: SpaceColumns, masked: bool) -> str | None:
    """In the user's own names, or `None` for a policy that is not simple.

    `masked` tells whether the env forbids some actions as it goes.
    """
    states = _as_predict_has_them(states)
    actions = _as_predict_has_them(actions)
    if isinstance(policy, ConstantAction) and policy.task.mask is None:
        found: str | None = f"always {_shown(actions, policy.action)}"
    elif isinstance(policy, ActorCritic) and not states.codec.numbered:
        found = _linear(policy, states, actions)
    elif states.codec.numbered and policy.kind not in ("baseline", "rule", "random"):
        return _table(policy, states, actions) if not policy.task.periods else None
    else:
        return None
    if not (found and masked):
        return found
    is_one_choice = isinstance(policy, ActorCritic) and any(
        len(choice.values) == actions.codec.count for choice in policy.actions.choices
    )
    instead = "the allowed one of the highest score" if is_one_choice else "the nearest allowed one"
    return f"{found}\nwhere that action is forbidden, {instead}"


def action(actions: SpaceColumns, value: Any) -> str:
    """A constant action, which is in the learner's form."""
    if np.size(value) > 3 and not np.ptp(value) and not any(actions.texts):
        return f"always {value[0]:.4g} on every axis"
    shown = _shown(_as_predict_has_them(actions), value)
    if len(shown) > _LONGEST_CONSTANT:
        shown = f"{shown[:_LONGEST_CONSTANT].rpartition(', ')[0]}, and so on"
    return f"always {shown}"


def _as_predict_has_them(side: SpaceColumns) -> SpaceColumns:
    """With the space's own whole numbers, even where a log counts from 0."""
    return replace(side, naming=replace(side.naming, elements=True))


def _shown(side: SpaceColumns, value: Any) -> str:
    cells = [each[0] for each in side.columns(np.array([value])).values()]
    names = [side.role] if side.labels and side.codec.width > 1 else side.names
    tolerances = _TOLERANCE * (side.codec.high - side.codec.low)
    return ", ".join(
        f"{name} = {_number(cell, tolerance) if isinstance(cell, float) else cell}"
        for name, cell, tolerance in zip(names, cells, tolerances, strict=False)
    )


def _number(value: float, tolerance: float) -> str:
    """With four digits, or as many more as it takes to be within the tolerance."""
    texts = (f"{value:.{digits}g}" for digits in range(_FEWEST_DIGITS, 18))
    shortest = next(text for text in texts if abs(float(text) - value) <= tolerance)
    return np.format_float_positional(float(shortest), trim="-") if "e+" in shortest else shortest


def _table(policy: Policy, states: SpaceColumns, actions: SpaceColumns) -> str | None:
    """Along one axis of numbers, states with the same action share a line."""
    table = table_of(policy)
    live = np.ones(states.codec.count, bool)
    live[list(policy.task.spaces.terminal)] = False
    if len(np.unique(table[live])) == 1:
        return f"always {_shown(actions, table[live][0])}"
    ordered = states.codec.width == 1 and not (states.labels or states.texts[0])
    firsts = np.flatnonzero((np.diff(table, prepend=-1) != 0) if ordered else live)
    if len(firsts) > _MOST_LINES:
        return None
    lasts = np.append(firsts[1:], len(table)) - 1
    lines = []
    for first, last in zip(firsts, lasts if ordered else firsts, strict=True):
        until = f" to {last + states.offset:.0f}" if last > first else ""
        lines.append(f"{_shown(states, first)}{until}: {_shown(actions, table[first])}")
    return "\n".join(lines)


def _linear(policy: ActorCritic, states: SpaceColumns, actions: SpaceColumns) -> str | None:
    has_factors = not all(each.has_flags for each in policy.state_map.encoding.categories)
    if policy.line is None or has_factors:
        return None
    codec = actions.codec
    names = _input_names(policy, states, actions)
    scale = policy.function.scale
    lines = []
    for place, (axis, middle, half) in enumerate(
        zip(policy.actions.amounts, *policy.actions.range, strict=True)
    ):
        tolerance = _TOLERANCE * (min(2 * half, 1) if codec.whole[axis] else 2 * half)
        line = half * policy.line[:, place]
        line[0] += middle
        low, high = (_number(end[axis], tolerance / 10) for end in (codec.low, codec.high))
        limits = f"{'rounded and ' if codec.whole[axis] else ''}kept within {low} to {high}"
        lines.append(f"{actions.names[axis]} = {_sum(line, scale, names, tolerance)}, {limits}")
    for choice, part in zip(policy.actions.choices, policy.actions.parts, strict=True):
        if choice.factors.size or len(choice.axes) > 1:
            return None
        labels = actions.texts[choice.axes[0]]
        scores = policy.line[:, part]
        tolerance = _TOLERANCE * np.ptp(scores, axis=1).max()
        lines.append(f"{actions.names[choice.axes[0]]} is the one with the highest score:")
        for place, value in enumerate(choice.values[:, 0]):
            label = labels[place] if place < len(labels) else f"{value:.0f}"
            lines.append(f"  {label}: {_sum(scores[:, place], scale, names, tolerance)}")
    return "\n".join(lines)


def _sum(line: Floats, scale: Scale, names: list[str], tolerance: float) -> str:
    """Write out line[0] + line[1:] · scale(x), within the tolerance on the range that was seen.

    Each number, and each term that is left out, may use an equal part of the tolerance.
    """
    tolerance /= len(line)
    constant = line[0]
    terms = []
    for place, name in enumerate(names):
        slope = line[1 + place] * scale.factor[place]
        centre = scale.centre[place]
        reach = max(scale.high[place] - centre, centre - scale.low[place])
        if abs(slope) * reach <= tolerance:
            continue
        origin = 0.0
        if abs(centre) > _FAR * reach:
            origin = float(_number(centre, reach))
            name = f"({name} {'-' if origin > 0 else '+'} {_number(abs(origin), 0)})"
        size = _number(abs(slope), tolerance / reach)
        constant -= np.copysign(float(size), slope) * (centre - origin)
        terms.append(f" {'-' if slope < 0 else '+'} {size} * {name}")
    return _number(constant, tolerance) + "".join(terms)


def _encoded_names(encoding: Encoding, states: SpaceColumns) -> list[str]:
    """A flag is 1 at its level and 0 at the others, less the share of the samples that had it."""
    names = [states.names[axis] for axis in encoding.numbers]
    for category in encoding.categories:
        name = states.names[category.axis]
        labels = states.texts[category.axis]
        first = states.codec.low[category.axis] if states.codec.whole[category.axis] else 0
        for place, level in enumerate(category.levels):
            label = labels[int(level - first)] if labels else f"{level:.0f}"
            share = 1 - category.codes[place, place]
            names.append(f"([{name} = {label}] - {share:.6g})")
    return names


def _input_names(policy: ActorCritic, states: SpaceColumns, actions: SpaceColumns) -> list[str]:
    """Of `policy_inputs`."""
    state_map = policy.state_map
    names = _encoded_names(state_map.encoding, states)
    core = [names[axis] for axis in state_map.plain_axes]
    core += [f"the angle of {names[x]} and {names[y]}" for x, y in state_map.circles.T]
    acted = [f"{actions.names[axis]}, scaled to ±1," for axis in policy.actions.amounts]
    for choice in policy.actions.choices:
        acted += [
            f"code {i} of {actions.names[choice.axes[0]]}" for i in range(len(choice.inputs.T))
        ]
    found = [name for axis, name in enumerate(core) if axis not in state_map.angles]
    found += [
        f"(change of {x} over {k + 1} steps)" for k in range(state_map.memory[0]) for x in core
    ]
    found += [f"({x} {k + 1} steps ago)" for k in range(state_map.memory[1]) for x in acted]
    turns = [f"{2 * np.pi / state_map.periods[x]:.10g} * {core[x]}" for x in state_map.angles]
    found += [f"{f}({each.removeprefix('1 * ')})" for f in ("cos", "sin") for each in turns]
    return found + (["sqrt(periods left)"] if policy.task.periods else [])
