"""Work out the spaces of a problem from its log."""

import difflib
import math
import re
from collections import Counter
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks, _warnings
from lowrank_rl._types import Floats
from lowrank_rl.data import cells
from lowrank_rl.data.sheet import Sheet

_CELLS_PER_ROW = 10  # in a table of states; a larger one is learned as vectors
_PAIRS = 1000  # states times actions for each row, likewise
_MISSING = "", "na", "nan", "null", "unknown", "missing"
_CODE = re.compile(r"-?99+(\.9+)?|-?3276[78]|65535|-?214748364[78]")
_FAR = 3  # times the range of the other values, for such a number to be a code
_RARE = 20  # times rarer than a label that it is much like, and it may be a slip
_COMMON = 20  # labels, with which the others are compared


class _Range(NamedTuple):
    heading: str
    low: float
    high: float
    whole: bool
    labels: list[str]

    def __str__(self) -> str:
        if math.isnan(self.low):
            return f"{self.heading} (blank so far)"
        if self.labels:
            return f"{self.heading} (one of {', '.join(self.labels):.80})"
        return f"{self.heading} ({'whole numbers, ' * self.whole}{self.low:g} to {self.high:g})"


class Inferred(NamedTuple):
    """The spaces, each axis's text labels by role, and each space in words."""

    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]
    texts: dict[str, list[list[str]]]
    words: tuple[str, str]


def spaces(sheets: list[Sheet], prefers_vectors: bool) -> Inferred:
    """Actions keep to the range that was logged. States with blanks, or many, are any vector.

    With `prefers_vectors`, so are those with text or several columns.
    """
    seen = _axes(sheets, "state", "next_state")
    rows = sum(map(len, sheets))
    actions = [_as_amount(each, rows) for each in _axes(sheets, "action")]
    if "entity" in sheets[0].columns:
        return _of_fleet(len(sheets[0].levels("entity")), seen, actions)
    states = [x._replace(low=0) if x.whole and 0 < 2 * x.low <= x.high else x for x in seen]
    count = math.prod(x.high - x.low + 1 if x.whole else math.inf for x in states)
    pairs = count * math.prod(x.high - x.low + 1 for x in actions)
    is_table = count <= min(_CELLS_PER_ROW * rows, _checks.MAX_SIDE) and pairs <= _PAIRS * rows
    is_finite = all(each.whole for each in actions)
    observations: gym.Space[Any] = gym.spaces.Box(-np.inf, np.inf, (len(states),), np.float64)
    has_blanks = any(x.missing(key).any() for x in sheets for key in x.keys("state"))
    suits_decisions = is_finite and (len(states) > 1 or bool(states[0].labels))
    if is_table and not has_blanks and not (prefers_vectors and suits_decisions):
        observations = _space(states)
    else:
        states = seen
    texts = {"state": [x.labels for x in states], "action": [x.labels for x in actions]}
    words = f"States: {', '.join(map(str, states))}.", f"Actions: {', '.join(map(str, actions))}."
    return Inferred(observations, _space(actions), texts, words)


def _of_fleet(count: int, states: list[_Range], actions: list[_Range]) -> Inferred:
    """Both spaces get a row for each entity."""
    low, high = np.tile(np.array([(x.low, x.high) for x in actions], float).T[:, None], (count, 1))
    dtype = np.int64 if all(each.whole for each in actions) else np.float64
    seen = gym.spaces.Box(-np.inf, np.inf, (count, len(states)), np.float64)
    taken = gym.spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)
    words = (
        f"States of each of {count:,} entities: {', '.join(map(str, states))}.",
        f"Actions: {', '.join(map(str, actions))}.",
    )
    return Inferred(seen, taken, {}, words)


def _as_amount(axis: _Range, rows: int) -> _Range:
    """Take whole amounts as continuous where their range is too wide to be numbered."""
    is_fine = not axis.labels and axis.high - axis.low > max(rows, _checks.MAX_SIDE)
    return axis._replace(whole=False) if is_fine else axis


def _space(axes: list[_Range]) -> gym.Space[Any]:
    low, high = np.array([(each.low, each.high) for each in axes], float).T
    if not any(each.whole for each in axes):
        return gym.spaces.Box(low, high, dtype=np.float64)
    if not all(each.whole for each in axes):
        return gym.spaces.Tuple([_space([each]) for each in axes])
    sides = (high - low + 1).astype(int)
    starts = low.astype(int)
    if len(axes) == 1:
        return gym.spaces.Discrete(sides[0], start=starts[0])
    return gym.spaces.MultiDiscrete(sides, start=starts)


def _axes(sheets: list[Sheet], *roles: str) -> list[_Range]:
    if not sheets[0].keys(roles[0]):
        raise ValueError(
            f"{sheets[0].name} has no column {roles[0]}, so its space cannot be inferred; name it "
            f"with --columns {roles[0]}=HEADING, or use the agent's file that ask saved."
        )
    found = []
    for axis, first in enumerate(sheets[0].keys(roles[0])):
        columns = [(x, key) for x in sheets for r in roles for key in x.keys(r)[axis : axis + 1]]
        heading = sheets[0].heading(first)
        if sheets[0].is_category(first):
            every = sum((sheet.texts(key) for sheet, key in columns), Counter[str]())
            _warn_of_slips(every, f"{sheets[0].name}: {heading}")
            ordered = sheets[0].ordered_levels(first) or []
            labels = list(dict.fromkeys(ordered + sorted(every, key=cells.natural_order)))
            found.append(_Range(heading, 0, len(labels) - 1, True, labels))
            continue
        filled = [(sheet.rows(~sheet.missing(key)), key) for sheet, key in columns]
        values = np.concatenate([sheet.numbers(key) for sheet, key in filled])
        if not values.size and roles[0] == "state":
            found.append(_Range(heading, np.nan, np.nan, False, []))
            continue
        if not values.size:
            sheets[0].refuse(sheets[0].empty(first), first, "fill it in")
        _refuse_codes(values, filled)
        whole = bool((values == np.floor(values)).all() and np.abs(values).max() < 2**31)
        found.append(_Range(heading, values.min(), values.max(), whole, []))
    return found


def _refuse_codes(values: Floats, columns: list[tuple[Sheet, str]]) -> None:
    """A number such as −9999, far from all the others, is a logger's code for a missing value."""
    distinct = np.unique(values)
    for code, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        if len(others) < 2 or not _CODE.fullmatch(f"{code:.10g}"):
            continue
        if np.abs(others - code).min() > _FAR * np.ptp(others):
            fix = (
                f"the others run from {others[0]:g} to {others[-1]:g}, so it looks like a code for "
                "a missing value; remove such rows, or give the space with --states and --actions"
            )
            for sheet, key in columns:
                sheet.refuse(sheet.numbers(key) == code, key, fix)


def _warn_of_slips(counts: Counter[str], column: str) -> None:
    """Each label becomes a state or an action of its own, and so would a mistyped one."""
    plain = {label: re.sub(r"[\s./?-]", "", label.casefold()) for label in counts}
    common = {plain[label]: label for label, _ in counts.most_common(_COMMON)[::-1]}

    def is_slip(label: str, word: str) -> bool:
        others = [x for x, its in common.items() if counts[its] >= _RARE * counts[label]]
        near = word.isalpha() and difflib.get_close_matches(word, others, 1, 0.7)
        return bool(word in _MISSING or common.get(word, label) != label or near)

    if slips := [label for label, word in plain.items() if is_slip(label, word)]:
        _warnings.warn(
            f"{column} has {', '.join(map(repr, slips)):.200}, which may be mistyped or stand for "
            "a missing value; each is taken as a label of its own, so mend any slip and start again"
        )
