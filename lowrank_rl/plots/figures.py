"""Figures that need no pyplot."""

from typing import TYPE_CHECKING, Any

from lowrank_rl._files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def with_panels(count: int) -> tuple["Figure", list[Any]]:
    """A figure, and that many axes."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need Matplotlib; pip install 'lowrank-rl[plot]'.") from None
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(0.6 + 4 * columns, 0.4 + 3 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
    return figure, panels


def saved(figure: "Figure", path: PathLike | None) -> "Figure":
    """The figure, written to `path` if there is one."""
    if path is not None:
        figure.savefig(path, dpi=110)
    return figure
