"""Each function draws one panel of a figure."""

from typing import Any

from lowrank_rl._types import Floats
from lowrank_rl.plots.views import View


def literal(name: str) -> str:
    """A name that Matplotlib will not read as maths."""
    return name.replace("$", r"\$")


def layer(axes: Any, view: View, name: str, values: Floats, colours: str) -> None:
    """A curve over one axis of the state, or a map over two."""
    if len(view.ticks) == 1:
        axes.plot(view.ticks[0], values)
        axes.set(ylabel=literal(name))
    else:
        mesh = axes.pcolormesh(*view.ticks, values.T, cmap=colours, shading="nearest")
        axes.figure.colorbar(mesh, label=literal(name))
        axes.set(ylabel=literal(view.names[1]))
        axes.grid(False)
    axes.set(xlabel=literal(view.names[0]))
    axes.set_title(
        literal(view.title if len(view.title) < 60 else "the other axes at their middle")
    )
    axes.title.set_fontsize("small")


def predictions(axes: Any, name: str, pairs: Floats) -> None:
    """A perfect model of a simulator with no noise would lie on the diagonal."""
    axes.set(xlabel=f"predicted {name}", ylabel=f"real {name}")
    if pairs.size:
        axes.plot(*pairs, ".", markersize=3, alpha=0.6)
        axes.axline((pairs[0, 0],) * 2, slope=1, color="0.4", linewidth=0.8)
    else:
        say(axes, "too few samples to tell")


def say(axes: Any, text: str) -> None:
    """Write a line in the middle of a panel that has nothing to draw."""
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
