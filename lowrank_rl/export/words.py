"""Show a simple policy as what it is: a constant, a linear rule or a table."""

from typing import Any

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.algorithms.model_based.policy import ActorCritic
from lowrank_rl.algorithms.policies import ConstantAction, Policy
from lowrank_rl.algorithms.tables import table_of
from lowrank_rl.data.columns import SpaceColumns

_MOST_LINES = 30  # of a table
_NEGLIGIBLE = 1e-3  # of the largest term of a rule, over the states that were seen


def rule(policy: Policy, states: SpaceColumns, actions: SpaceColumns) -> str | None:
    """In the user's own names, or `None` for a policy that is not simple."""
    if isinstance(policy, ConstantAction):
        return f"always {_shown(actions, policy.action)}"
    if isinstance(policy, ActorCritic) and not states.codec.numbered:
        return _linear(policy, states, actions)
    if states.codec.numbered and policy.kind not in ("baseline", "random"):
        return _table(policy, states, actions) if not policy.task.periods else None
    return None


def _shown(side: SpaceColumns, value: Any) -> str:
    cells = (each[0] for each in side.columns(np.array([value])).values())
    names = [side.role] if side.labels and side.codec.width > 1 else side.names
    pairs = zip(names, cells, strict=False)
    return ", ".join(
        f"{name} = {x:.4g}" if isinstance(x, float) else f"{name} = {x}" for name, x in pairs
    )


def _table(policy: Policy, states: SpaceColumns, actions: SpaceColumns) -> str | None:
    """Along one axis of numbers, states with the same action share a line."""
    table, live = table_of(policy), np.ones(states.codec.count, bool)
    live[list(policy.task.spaces.terminal)] = False
    if len(np.unique(table[live])) == 1:
        return f"always {_shown(actions, table[live][0])}"
    ordered = states.codec.width == 1 and not (states.labels or states.texts[0])
    firsts = np.flatnonzero((np.diff(table, prepend=-1) != 0) if ordered else live)
    if len(firsts) > _MOST_LINES:
        return None
    lasts, lines = np.append(firsts[1:], len(table)) - 1, []
    for first, last in zip(firsts, lasts if ordered else firsts, strict=True):
        until = f" to {last + states.offset:.0f}" * bool(last > first)
        lines.append(f"{_shown(states, first)}{until}: {_shown(actions, table[first])}")
    return "\n".join(lines)


def _linear(policy: ActorCritic, states: SpaceColumns, actions: SpaceColumns) -> str | None:
    line, scale, codec = policy.line, policy.function.scale, actions.codec
    if line is None:
        return None
    names = _input_names(policy, states, actions)
    slopes = line[1:] * scale.factor[:, None]
    slopes *= np.abs(line[1:]) > _NEGLIGIBLE * np.abs(line[1:]).max(axis=0)
    table, lines = np.vstack([line[0] - scale.centre @ slopes, slopes]), []
    middle, half = policy.actions.range
    for place, axis in enumerate(policy.actions.amounts):
        terms = half[place] * table[:, place] + middle[place] * (np.arange(len(table)) == 0)
        limits = f"{'rounded and ' * bool(codec.whole[axis])}kept within {codec.low[axis]:g} to"
        lines.append(f"{actions.names[axis]} = {_sum(terms, names)}, {limits} {codec.high[axis]:g}")
    for choice, part in zip(policy.actions.choices, policy.actions.parts, strict=True):
        if choice.factors.size or len(choice.axes) > 1:
            return None
        name, labels = actions.names[choice.axes[0]], actions.texts[choice.axes[0]]
        lines.append(f"{name} is the one with the highest score:")
        for place, (value, terms) in enumerate(zip(choice.values, table[:, part].T, strict=True)):
            label = labels[place] if place < len(labels) else f"{value[0]:g}"
            lines.append(f"  {label}: {_sum(terms, names)}")
    return "\n".join(lines)


def _sum(terms: Floats, names: list[str]) -> str:
    pairs = zip(terms[1:], names, strict=True)
    signed = (f" {'-' if x < 0 else '+'} {abs(x):.4g} * {name}" for x, name in pairs if x)
    return f"{terms[0]:.4g}{''.join(signed)}"


def _input_names(policy: ActorCritic, states: SpaceColumns, actions: SpaceColumns) -> list[str]:
    """Of `policy_inputs`."""
    state_map, names = policy.state_map, states.names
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
    turns = [f"{2 * np.pi / state_map.periods[x]:.4g} * {core[x]}" for x in state_map.angles]
    found += [f"{f}({each.removeprefix('1 * ')})" for f in ("cos", "sin") for each in turns]
    return found + ["sqrt(periods left)"] * bool(policy.task.periods)
