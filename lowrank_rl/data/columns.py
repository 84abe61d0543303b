"""How states, or actions, are written outside the agent: in arrays, in columns and in episodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import cells
from lowrank_rl.data.naming import Naming
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.spaces.codec import Codec


@dataclass(frozen=True)
class SpaceColumns:
    """Inside the agent, n elements are indices, (n,), or vectors, (n, width).

    Outside, a numbered element is its label, its index, or its place from 0 along each axis.

    Attributes:
        codec: Of the space.
        role: `"state"` or `"action"`.
        labels: Of each element, for a labelled model.
        naming: The user's own headings and labels, and whether whole numbers are the space's own.
        takes_blanks: Whether a number may be missing, as NaN, and any axis may hold labels.
        grows: Whether there may be more labels than the space has room for, as it can be widened.
    """

    codec: Codec
    role: str
    labels: Sequence[str] | None
    naming: Naming
    takes_blanks: bool = False
    grows: bool = False

    @property
    def keys(self) -> list[str]:
        """The headings that a `Dict` space gives its axes."""
        return self.codec.labels if "keys" in self.codec.description else []

    @property
    def headings(self) -> list[str]:
        """Of each axis: the user's own, or else ours."""
        own = self.naming.columns.get(self.role, [])
        width = self.codec.width
        ours = [f"{self.role}_{axis}" for axis in range(width)] if width > 1 else [self.role]
        return own if len(own) == width else ours

    @property
    def names(self) -> list[str]:
        """What to call each axis in a sentence."""
        own = self.naming.columns.get(self.role, [])
        if entities := self.naming.entities:
            own = [f"{heading} of {entity}" for entity in entities for heading in own]
        return own if len(own) == self.codec.width else self.codec.labels

    @property
    def texts(self) -> list[list[str]]:
        """Each axis's labels. One of numbers has none."""
        return self.naming.texts.get(self.role) or [[] for _ in range(self.codec.width)]

    @property
    def _origin(self) -> Floats:
        """On each axis, the number in the space that the user writes as 0."""
        codec = self.codec
        counted = np.array([*map(bool, self.texts)]) | (codec.numbered and not self.naming.elements)
        return np.where(counted & codec.whole, codec.low, 0)

    @property
    def offset(self) -> float:
        """What the user adds to an index."""
        one = self.codec.numbered and self.codec.width == 1
        return float((self.codec.low - self._origin)[0]) if one else 0

    def from_array(self, name: str, given: Any) -> Floats:
        """As `tell` takes them. The values are not checked yet."""
        if not self.codec.numbered:
            flat = isinstance(given, np.ndarray) and given.shape[1:] == (self.codec.width,)
            return np.asarray(given, float) if flat else self.from_elements(given)
        try:
            array = np.asarray(given, float)
        except (TypeError, ValueError):
            array = np.zeros((0, 0))
        if array.ndim == 2 and array.shape[1] == self.codec.width:
            return self._from_axes(array)
        if array.ndim > 1:
            raise ValueError(f"{name} is {given!r:.60}; pass one index for each transition.")
        return np.asarray(np.atleast_1d(array) - self.offset)

    def _from_axes(self, values: Floats) -> Floats:
        if not self.codec.numbered:
            return np.asarray(values + self._origin)
        if self.codec.width == 1:
            return values[:, 0] - self.offset
        found = self.codec.indices(values + self._origin)
        return np.where(found < 0, np.nan, found)

    def from_elements(self, elements: Any) -> Floats:
        """From a batch of the space's own elements."""
        if self.codec.numbered:
            return np.asarray(self.codec.encode(elements))
        return np.atleast_2d(self.codec.vectors(elements))

    def texts_with(self, sheet: Sheet) -> list[list[str]]:
        """`texts`, with the new labels in a table. An axis of whole numbers may take labels."""
        found = [list(each) for each in self.texts]
        codec = self.codec
        roles = ["state", "next_state"] if self.role == "state" else [self.role]
        for role in roles if self.labels is None else ():
            keys = sheet.keys(role)
            for axis, key in enumerate(keys if len(keys) == codec.width else ()):
                if not (found[axis] or self._starts_labels(sheet, key, axis)):
                    continue
                found[axis] = list(dict.fromkeys(found[axis] + sheet.levels(key)))
                room = codec.high[axis] - codec.low[axis] + 1 if codec.whole[axis] else np.inf
                if len(found[axis]) > room and not (self.grows and self.texts[axis]):
                    raise ValueError(
                        f"{sheet.name}: {sheet.heading(key)} has {len(found[axis])} labels "
                        f"({', '.join(found[axis]):.200}), but its space has {room:g} values; "
                        "spell each label one way, or start a new agent with a larger space."
                    )
        return found

    def _starts_labels(self, sheet: Sheet, key: str, axis: int) -> bool:
        if self.codec.whole[axis]:
            return sheet.holds_text(key)
        return self.takes_blanks and sheet.is_category(key)

    def from_sheet(self, sheet: Sheet, role: str, skipped: Bools | None = None) -> Floats:
        """From the columns of a role, of which the `skipped` rows may hold anything."""
        keys = sheet.keys(role)
        codec = self.codec
        if keys == [role] and self.labels is not None:
            return _places(sheet, role, self.labels, skipped)
        if keys == [role] and codec.numbered and codec.width > 1:
            return sheet.numbers(role, skipped)
        if len(keys) != codec.width:
            raise ValueError(
                f"{sheet.name} has the columns {', '.join(sheet.headings(role))}, but a {role} "
                f"holds {codec.width} numbers; give each a column, {role}_0 to "
                f"{role}_{codec.width - 1}, or list their headings in columns=."
            )
        pairs = zip(keys, self.texts, strict=True)
        return self._from_axes(np.column_stack([self._axis(sheet, *x, skipped) for x in pairs]))

    def _axis(self, sheet: Sheet, key: str, labels: list[str], skipped: Bools | None) -> Floats:
        """Where blanks are taken, so is a label that has never been told. It reads as −1."""
        if not self.takes_blanks:
            return _places(sheet, key, labels, skipped) if labels else sheet.numbers(key, skipped)
        if labels:
            return np.where(sheet.empty(key), np.nan, _places(sheet, key, labels, True))
        is_blank = sheet.missing(key) | (False if skipped is None else skipped)
        return np.where(is_blank, np.nan, sheet.numbers(key, is_blank))

    def warn_if_shifted(self, indices: Ints) -> None:
        """Warn if places from 0 may as well be the space's own values, which start elsewhere."""
        codec = self.codec
        if not (codec.numbered and len(indices)) or self.labels or any(self.texts):
            return
        written = codec.vectors_at(indices) - codec.low
        if codec.low.any() and ((written >= codec.low) & (written <= codec.high)).all():
            _warnings.warn(
                f"the {self.role}s are read as places from 0, but all of them are also values of "
                f"{codec}; pass elements=True if they are the env's own, or else elements=False"
            )

    def invalid(self, values: Floats) -> tuple[Bools, str]:
        """Those that are not in the space, and the fix. Observations may pass a Box's bounds."""
        space = self.codec
        fine = np.isfinite(values)
        if space.numbered:
            fix = f"use a whole number from {self.offset:g} to {self.offset + space.count - 1:.0f}"
            if self.naming.elements:
                fix = f"use a value of {space}, or start a new agent with a larger space"
            else:
                if space.width > 1:
                    fix += f", or one from 0 on each of the axes {space.sides}"
                if space.low.any():
                    fix += ", or pass elements=True for the env's own values"
            return ~((values >= 0) & (values < space.count) & (values == np.floor(values))), fix
        if space.name == "observation":
            fine |= self.takes_blanks and np.isnan(values)
            return np.asarray(~fine.all(axis=1)), "use finite numbers"
        margin = 1e-5 * (space.high - space.low)
        fine &= (values >= space.low - margin) & (values <= space.high + margin)
        fine &= ~space.whole | (values == np.floor(values))
        fix = f"use {'whole ' * bool(space.whole.all())}numbers from {space.low} to {space.high}"
        return np.asarray(~fine.all(axis=1)), fix

    def columns(self, values: Floats) -> dict[str, list[Any]]:
        """As a table has them."""
        if self.labels is not None:
            heading = self.naming.columns.get(self.role, [self.role])[0]
            return {heading: [self.labels[index] for index in values]}
        space = self.codec
        found = {}
        axes = ((space.vectors_at(values) if space.numbered else values) - self._origin).T
        for axis, (heading, labels) in enumerate(zip(self.headings, self.texts, strict=True)):
            whole = space.whole[axis] or labels
            numbers = (np.rint(axes[axis]).astype(int) if whole else axes[axis]).tolist()
            found[heading] = [labels[x] if 0 <= x < len(labels) else x for x in numbers]
        return found

    def for_user(self, values: Floats) -> Any:
        """As `ask` returns them."""
        if not self.codec.numbered:
            return self.codec.element(values)
        return (values + self.offset).astype(np.intp)

    def shown(self, value: Any) -> str:
        """One of them, for a message."""
        return ", ".join(repr(each[0]) for each in self.columns(np.array([value])).values())


def _places(sheet: Sheet, key: str, known: Sequence[str], skipped: Bools | bool | None) -> Floats:
    """Where each row's label stands among the known ones."""
    exact = {cells.label(label): place for place, label in enumerate(known)}
    index = {cells.canonical(label): place for label, place in exact.items()} | exact
    labels, codes = sheet.labels(key)
    found = np.array([index.get(str(x), index.get(cells.canonical(x), -1)) for x in labels])[codes]
    wrong = (found < 0) & np.logical_not(False if skipped is None else skipped)
    sheet.refuse(wrong, key, f"use a label of the problem, such as {known[0]!r}")
    return np.asarray(found)
