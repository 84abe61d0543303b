"""A log with a row for each entity and step, as the transitions of the whole fleet."""

import numpy as np

from lowrank_rl._types import Ints
from lowrank_rl.data import cells, logs, ordering
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.naming import Naming
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import Transitions
from lowrank_rl.spaces.codec import Codec


def of_sheet(
    sheet: Sheet, states: Codec, actions: Codec, is_one_decision: bool
) -> tuple[Transitions, Sheet]:
    """The transitions, which are not checked yet, and the first entity's row in each.

    The entities take the rows of the space in the natural order of their labels.
    """
    labels, codes = sheet.labels("entity")
    sheet.refuse(sheet.empty("entity"), "entity", "say which entity the row is about")
    order = sorted(np.unique(codes), key=lambda code: cells.natural_order(str(labels[code])))
    sides = [
        _row_columns(sheet, x, role, len(order))
        for x, role in ((states, "state"), (actions, "action"))
    ]
    read = logs.of_decisions if is_one_decision else logs.of_sheet
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    first, first_sheet = read(sheet.rows(rows[order[0]]), *sides)
    marks = _marks(first, first_sheet)
    parts = [first]
    for code in order[1:]:
        steps, own_sheet = read(sheet.rows(rows[code]), *sides)
        if not np.array_equal(_marks(steps, own_sheet), marks):
            raise ValueError(
                f"{sheet.name}: {str(labels[code])!r} has other steps than "
                f"{str(labels[order[0]])!r}; give every entity a row in every step, with zeros "
                "where a slot is empty."
            )
        parts.append(steps)
    shares = np.column_stack([each.rewards for each in parts])
    whole = first._replace(
        states=np.hstack([each.states for each in parts]),
        actions=np.hstack([each.actions for each in parts]),
        rewards=shares.sum(axis=1),
        next_states=np.hstack([each.next_states for each in parts]),
        terminated=np.all([each.terminated for each in parts], axis=0),
        entity_rewards=shares.astype(np.float32),
    )
    return whole, first_sheet


def _marks(steps: Transitions, sheet: Sheet) -> Ints:
    """What tells one step from another: its episode and step as written, or else its place."""
    places = ordering.places(sheet)
    return np.asarray(steps.known("steps") if places is None else places)


def _row_columns(sheet: Sheet, codec: Codec, role: str, count: int) -> SpaceColumns:
    """How one entity's state or action is written."""
    width = len(sheet.keys(role))
    shapes = [[(count, width)], [(count,)]] if width == 1 else [[(count, width)]]
    if codec.numbered or codec.shapes not in shapes:
        raise ValueError(
            f"{sheet.name} has {count:,} entities, each with {width} columns for its {role}, but "
            f"the {codec.name} space is {codec!s:.100}; give it the shape ({count}, {width})."
        )
    row = codec.reshaped([(width,)], codec.low[:width], codec.high[:width])
    return SpaceColumns(row, role, None, Naming(elements=True), takes_blanks=role == "state")
