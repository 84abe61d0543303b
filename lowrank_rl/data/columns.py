"""How states, or actions, are written outside the agent: in arrays, in columns and in episodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.data import cells
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.spaces.codec import Codec


@dataclass(frozen=True)
class SpaceColumns:
    """Inside the agent, n elements are indices, (n,), or vectors, (n, width).

    Outside, a numbered element is its label, its index, or its place from 0 along each axis.
    """

    codec: Codec
    labels: Sequence[str] | None = None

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
        return np.atleast_1d(array)

    def _from_axes(self, values: Floats) -> Floats:
        if not self.codec.numbered:
            return values
        if self.codec.width == 1:
            return values[:, 0]
        found = self.codec.indices(values + self.codec.low)
        return np.where(found < 0, np.nan, found)

    def from_elements(self, elements: Any) -> Floats:
        """From a batch of the space's own elements."""
        if self.codec.numbered:
            return np.asarray(self.codec.encode(elements))
        return np.atleast_2d(self.codec.vectors(elements))

    def from_sheet(self, sheet: Sheet, name: str, skipped: Bools) -> Floats:
        """From the columns called `name`, of which the `skipped` rows may hold anything."""
        if not (self.codec.numbered and name in sheet.columns):
            return self._from_axes(_by_axis(sheet, name, self.codec.width, skipped))
        if self.labels is None:
            return sheet.numbers(name, skipped)
        index = {cells.label(label): place for place, label in enumerate(self.labels)}
        labels, codes = sheet.labels(name)
        found = np.array([index.get(str(label), -1) for label in labels])[codes]
        fix = f"use a label of the model, such as {self.labels[0]!r}"
        sheet.refuse((found < 0) & ~skipped, name, fix)
        return np.asarray(found)

    def invalid(self, values: Floats) -> tuple[Bools, str]:
        """Those that are not in the space, and the fix. Observations may pass a Box's bounds."""
        space, fine = self.codec, np.isfinite(values)
        if space.numbered:
            fix = f"use a whole number from 0 to {space.count - 1}"
            fix += f", or one from 0 on each of the axes {space.sides}" * (space.width > 1)
            return ~((values >= 0) & (values < space.count) & (values == np.floor(values))), fix
        if space.name == "observation":
            return np.asarray(~fine.all(axis=1)), "use finite numbers"
        margin = 1e-5 * (space.high - space.low)
        fine &= (values >= space.low - margin) & (values <= space.high + margin)
        fine &= ~space.whole | (values == np.floor(values))
        fix = f"use {'whole ' * bool(space.whole.all())}numbers from {space.low} to {space.high}"
        return np.asarray(~fine.all(axis=1)), fix

    def columns(self, name: str, values: Floats) -> dict[str, list[Any]]:
        """As a table has them."""
        if self.labels is not None:
            return {name: [self.labels[index] for index in values]}
        space = self.codec
        axes = (space.vectors_at(values) - space.low if space.numbered else values).T
        return {
            f"{name}_{axis}" if len(axes) > 1 else name: each.astype(
                int if whole else float
            ).tolist()
            for axis, (each, whole) in enumerate(zip(axes, space.whole, strict=True))
        }

    def for_user(self, values: Floats) -> Any:
        """As `ask` returns them."""
        return values.astype(np.intp) if self.codec.numbered else self.codec.element(values)

    def shown(self, value: Any) -> str:
        """One of them, for a message."""
        return ", ".join(repr(each[0]) for each in self.columns("", np.array([value])).values())


def _by_axis(sheet: Sheet, name: str, count: int, skipped: Bools) -> Floats:
    """The columns name_0, name_1, ..., which may also be numbered from 1."""
    names = [key for key in sheet.columns if key.removeprefix(f"{name}_").isdigit()]
    names = sorted(names, key=lambda key: int(key.rpartition("_")[2])) or [name]
    if len(names) != count:
        raise ValueError(
            f"{sheet.name} has the columns {', '.join(names)}, but a {name} holds {count} numbers; "
            f"give each a column, {name}_0 to {name}_{count - 1}."
        )
    return np.column_stack([sheet.numbers(key, skipped) for key in names])
