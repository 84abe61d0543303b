"""Read a model from a table with one row per transition."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import cells, episodes, headings, reading
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.mdp.labels import Labels
from lowrank_rl.numerics.outcomes import SUM_TOLERANCE, Outcomes, tabulate

_ROLES = "state", "action", "next_state", "probability", "reward", "cost", "terminated", "truncated"
_NEEDS = ("state",), ("action",), ("next_state",), ("reward", "cost")
_SPARSEST = 20  # pairs in the S×A table for each that is listed, where states share their actions


def read(table: Any, columns: Any) -> tuple[Outcomes, Labels]:
    """See `FiniteMDP.from_table`."""
    wanted = headings.Wanted(_ROLES, _NEEDS, headings.checked(columns, _ROLES))
    sheet = _with_joint_labels(reading.read(table, wanted))
    state_names, (states, reached) = _numbered(sheet, "state", "next_state")
    action_names, (actions,) = _numbered(sheet, "action")
    for name, codes in (("state", states), ("action", actions)):
        sheet.refuse(codes < 0, name, "fill it in on every row")
    n_states = _checks.whole("number of states", len(state_names), most=_checks.MAX_SIDE)
    terminal = np.bincount(states, minlength=n_states) == 0
    _refuse_misspelt(sheet, state_names, terminal, reached)
    listed, members = np.unique(states * len(action_names) + actions, return_inverse=True)
    chances = _chances(sheet, members)
    rewards, costs = sheet.payoffs()

    slots = None
    n_actions = len(action_names)
    if n_states * n_actions > _SPARSEST * len(listed) + 10**6:
        owners = listed // n_actions
        places = np.arange(len(listed)) - np.searchsorted(owners, owners)
        _checks.fits(
            "The table of state-action pairs", n_states, n_actions := int(places.max()) + 1
        )
        slots = np.zeros((n_states, n_actions), np.int32)
        actions = places[members]
        slots[owners, places] = listed % len(action_names)
    _checks.fits("The table of state-action pairs", n_states, n_actions)
    pairs = states * n_actions + actions
    allowed = np.zeros((n_states, n_actions), bool)
    allowed.flat[pairs] = True
    ended = episodes.ends(sheet)[0] | (reached < 0)
    reached = np.where(reached < 0, states, reached)
    outcomes = tabulate(allowed.shape, pairs, chances, reached, rewards, ended, allowed, terminal)
    return outcomes, Labels(tuple(state_names), tuple(action_names), slots, terminal, costs)


def _with_joint_labels(sheet: Sheet) -> Sheet:
    """Where a role has several columns, each row's label is the tuple of its cells."""
    import pandas as pd

    columns = dict(sheet.columns)
    for role in (x for x in _ROLES[:3] if x not in columns):
        labels, codes = zip(*map(sheet.labels, sheet.keys(role)), strict=True)
        rows, places = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        parts = ([its[code] for its, code in zip(labels, row, strict=True)] for row in rows)
        joint = [None if None in each else tuple(map(_plain_label, each)) for each in parts]
        heading = ", ".join(sheet.headings(role))
        columns[role] = pd.Series(joint, dtype=object, name=heading).iloc[places.ravel()]
    return replace(sheet, columns=columns)


def _plain_label(label: Any) -> Any:
    text = cells.canonical(label)
    return int(text) if re.fullmatch(r"-?(0|[1-9]\d*)", text) else label


def _numbered(sheet: Sheet, *names: str) -> tuple[list[Any], list[Ints]]:
    """The labels of some columns, and each column as places among them, with −1 for a blank.

    Numbers are sorted, so that neighbours are alike. Other labels keep the order of the table.
    """
    columns = [sheet.labels(name) for name in names]
    found = dict.fromkeys(each for labels, _ in columns for each in labels if each is not None)
    wholes = {each: cells.canonical(each) for each in found if isinstance(each, str)}
    same = {each: whole for each, whole in wholes.items() if whole != each and whole in found}
    labels = [each for each in found if each not in same]
    if levels := sheet.ordered_levels(names[0]):
        ranks = {level: rank for rank, level in enumerate(levels)}
        labels.sort(key=lambda each: ranks.get(cells.canonical(each), len(ranks)))
    sizes = {each: _size(each) for each in labels}
    if not levels and 2 * sum(np.isfinite(list(sizes.values()))) > len(labels):
        labels.sort(key=sizes.__getitem__)
    place = {each: index for index, each in enumerate(labels)} | {None: -1}
    return labels, [
        np.array([place[same.get(each, each)] for each in its])[codes] for its, codes in columns
    ]


def _size(label: Any) -> float:
    try:
        size = float(label.replace(",", ".") if isinstance(label, str) else label)
    except (TypeError, ValueError, OverflowError):
        return np.inf
    return np.inf if np.isnan(size) else size


def _refuse_misspelt(sheet: Sheet, names: list[Any], terminal: Bools, reached: Ints) -> None:
    """A next state with no rows is terminal, unless it looks like a slip for one that has some."""
    if not terminal.any():
        return
    plain = [re.sub(r"[\s_]+", "", str(name).casefold()) for name in names]
    live = {plain[index]: names[index] for index in np.flatnonzero(~terminal)}
    for index in np.flatnonzero(terminal):
        if plain[index] in live:
            fix = f"it has no rows, but {live[plain[index]]!r} has; spell them alike"
            sheet.refuse(reached == index, "next_state", fix)


def _chances(sheet: Sheet, members: Ints) -> Floats:
    """With no column of them, every transition is certain."""
    given = "probability" in sheet.columns
    chances = sheet.numbers("probability") if given else np.ones(len(sheet))
    if given:
        outside = (chances < 0) | (chances > 1 + SUM_TOLERANCE)
        sheet.refuse(outside, "probability", "write 0 to 1, or a percentage with its % sign")
    totals = np.bincount(members, chances)[members]
    if (wrong := np.abs(totals - 1) > SUM_TOLERANCE).any():
        row = wrong.argmax()
        state, action = (labels[codes[row]] for labels, codes in map(sheet.labels, _ROLES[:2]))
        lines = ", ".join(map(str, sheet.lines[members == members[row]][:10]))
        fix = "make them sum to 1" if given else "add a column named probability"
        raise sheet.error(
            row,
            f"the probabilities of state {state!r}, action {action!r} ({sheet.unit}s {lines}) "
            f"sum to {totals[row]:.6g}; {fix}",
        )
    return chances
