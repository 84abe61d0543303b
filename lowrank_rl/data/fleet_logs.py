"""A log with a row for each entity and step, as the transitions of the whole fleet."""

from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.data import blanks, cells, logs, ordering, reading
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.naming import Naming
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import Transitions, joined
from lowrank_rl.spaces.codec import Codec


class FleetTable(NamedTuple):
    """A table of states with a row for each entity.

    Attributes:
        sheet: As it was read.
        rows: Its numbers, with NaN for a blank.
        places: Where each entity stood among those that were told, or −1 if it is new. It is `None`
            if the table does not name them.
    """

    sheet: Sheet
    rows: Floats
    places: Ints | None


def labels_in(sheet: Sheet, naming: Naming) -> list[str]:
    """The entities of a log, in the order of the space's rows. They must be those told before."""
    sheet.refuse(sheet.empty("entity"), "entity", "say which entity the row is about")
    labels = sorted(sheet.texts("entity"), key=cells.natural_order)
    known = naming.entities
    if known and (odd := sorted({*labels} ^ {*known})):
        raise ValueError(
            f"{sheet.name} has other entities than the earlier logs: {', '.join(odd):.200} are in "
            "only one of them. Tell the same entities, or start a new agent."
        )
    return known or labels


def table_of(table: Any, naming: Naming) -> FleetTable:
    """Read one observation of a fleet by the headings that were told."""
    state, entity = ({role: naming.columns[role]} for role in ("state", "entity"))
    sheet = reading.read(
        table, Wanted(["state", "entity"], [["state"]], state, entity, warns=False)
    )
    is_blank = [sheet.missing(key) for key in sheet.keys("state")]
    columns = map(sheet.numbers, sheet.keys("state"), is_blank)
    rows = np.where(is_blank, np.nan, list(columns)).T
    if "entity" not in sheet.columns:
        return FleetTable(sheet, rows, None)
    _, firsts = np.unique(sheet.labels("entity")[1], return_index=True)
    is_repeated = ~np.isin(np.arange(len(sheet)), firsts)
    sheet.refuse(is_repeated, "entity", "an earlier row has it too; give the rows of one step")
    return FleetTable(sheet, rows, _places(sheet, naming.entities))


def _places(sheet: Sheet, known: list[str]) -> Ints:
    index = {cells.canonical(label): place for place, label in enumerate(known)}
    labels, codes = sheet.labels("entity")
    return np.asarray(np.array([index.get(cells.canonical(each), -1) for each in labels])[codes])


def of_sheet(
    sheet: Sheet, labels: list[str], states: Codec, actions: Codec, is_one_decision: bool
) -> tuple[Transitions, Sheet]:
    """The transitions, and the first entity's row in each. `labels` are those of `labels_in`."""
    places = _places(sheet, labels)
    state_columns = _row_columns(sheet, states, "state", len(labels))
    action_columns = _row_columns(sheet, actions, "action", len(labels))
    read = logs.of_decisions if is_one_decision else logs.of_sheet
    parts = []
    sheets = []
    for rows in np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places))[:-1]):
        steps, own_sheet = read(sheet.rows(rows), state_columns, action_columns)
        is_wrong, fix = action_columns.invalid(steps.actions)
        if is_wrong.any():
            raise own_sheet.error(is_wrong.argmax(), f"the action is not valid; {fix}")
        parts.append(steps._replace(signals=logs.signals_in(own_sheet)))
        sheets.append(own_sheet)
    marks = list(map(_marks, parts, sheets))
    for label, own_marks in zip(labels, marks, strict=True):
        if not np.array_equal(own_marks, marks[0]):
            raise ValueError(
                f"{sheet.name}: {label!r} has other steps than {labels[0]!r}, or more or fewer; "
                "give every entity a row in every step, with zeros where a slot is empty."
            )
    seen, reached = _without_blanks(joined(parts), len(parts))
    shares = np.column_stack([each.rewards for each in parts])
    whole = parts[0]._replace(
        states=seen,
        actions=np.hstack([each.actions for each in parts]),
        rewards=shares.sum(axis=1),
        next_states=reached,
        terminated=np.all([each.terminated for each in parts], axis=0),
        entity_rewards=shares.astype(np.float32),
    )
    if whole.signals is not None:
        whole = whole._replace(signals=np.sum([each.known("signals") for each in parts], axis=0))
    return whole, sheets[0]


def _without_blanks(rows: Transitions, count: int) -> list[Floats]:
    """The fleet's states and next states, from one entity's rows after another's.

    One regression for all the entities fills any blanks.
    """
    sides = rows.states, rows.next_states
    if any(np.isnan(each).any() for each in sides):
        others = np.column_stack([rows.actions, rows.rewards])
        sides = blanks.filled(*sides, others, np.zeros(0, int))
    return [np.hstack(np.split(each, count)) for each in sides]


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
    row = codec.reshaped(
        [(width,)],
        codec.low.reshape(count, -1).min(axis=0),
        codec.high.reshape(count, -1).max(axis=0),
    )
    return SpaceColumns(row, role, None, Naming(elements=True), takes_blanks=role == "state")
