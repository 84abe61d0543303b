"""Each function draws one panel of a figure."""

from typing import Any

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.agents.agent import Agent
from lowrank_rl.agents.report import NAMES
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


def returns(axes: Any, agent: Agent, alternatives: dict[str, list[float]]) -> None:
    """The return after each round, the report's interval, and a line for each alternative."""
    played = [(x.num_timesteps, x.mean_return) for x in agent.history if x.mean_return is not None]
    found = agent.report()
    axes.set(xlabel="samples", ylabel="return of an episode")
    if not played and found.mean_return is not None:  # it is an estimate from a log
        played = [(agent.num_timesteps, found.mean_return)]
    if played:
        axes.plot(*zip(*played, strict=True), "o-", markersize=3, label="policy")
    if found.return_interval:
        axes.vlines(agent.num_timesteps, *found.return_interval, linewidth=5, alpha=0.4)
    for colour, (name, totals) in enumerate(alternatives.items(), 1):
        if totals:
            axes.axhline(np.mean(totals), linestyle="--", color=f"C{colour}", label=NAMES[name])
    if axes.lines:
        axes.set_xlim(left=0) if agent.num_timesteps else axes.set(xticks=[], xlabel="logs alone")
        axes.legend(fontsize="small")
    else:
        _say(axes, "no whole episode was played")


def predictions(axes: Any, name: str, pairs: Floats) -> None:
    """A perfect model of a simulator with no noise would lie on the diagonal."""
    axes.set(xlabel=f"predicted {name}", ylabel=f"real {name}")
    if pairs.size:
        axes.plot(*pairs, ".", markersize=3, alpha=0.6)
        axes.axline((pairs[0, 0],) * 2, slope=1, color="0.4", linewidth=0.8)
    else:
        _say(axes, "too few samples to tell")


def _say(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
