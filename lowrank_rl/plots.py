"""One-call plots. Each returns a Matplotlib figure, and saves it if given a path.

They need the `plot` extra, and touch no global Matplotlib state.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._files import PathLike
from lowrank_rl.agents.agent import Agent, learner_of
from lowrank_rl.estimation import Estimate, FactoredMatrix, diagnostics
from lowrank_rl.estimation.paper import assumptions, spectral
from lowrank_rl.estimation.paper.anchors import leverage_scores
from lowrank_rl.experiments import tables
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.grids.route import GridRoute
from lowrank_rl.sampling.routes.route import own_route

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["learning_curves", "leverage", "policy", "spectrum"]

_SHOWN_VALUES = 30


def spectrum(source: Any, path: PathLike | None = None) -> "Figure":
    """The leading singular values of an agent's Q, an `Estimate` or a matrix."""
    matrix = _matrix_of(source)
    if isinstance(matrix, FactoredMatrix):
        values = spectral.factored_svd(matrix)[1]
    else:
        values = diagnostics(matrix).singular_values[:_SHOWN_VALUES]
    figure, (axes,) = _panels(1)
    axes.semilogy(np.arange(1, len(values) + 1), values, "o-")
    axes.set(xlabel="index", ylabel="singular value")
    axes.locator_params(axis="x", integer=True)
    return _saved(figure, path)


def leverage(source: Any, path: PathLike | None = None) -> "Figure":
    """The leverage scores of an agent's Q, an `Estimate` or a matrix, with its anchors marked."""
    matrix = _matrix_of(source)
    found = learner_of(source).belief() if isinstance(source, Agent) else source
    if isinstance(source, Estimate) and source.row_scores is not None:
        scores = [source.row_scores, source.column_scores]
    elif isinstance(matrix, FactoredMatrix):
        scores = [leverage_scores(side) for side in spectral.factored_svd(matrix)[::2]]
    else:
        described = diagnostics(matrix)
        scores = [described.row_scores, described.column_scores]
    figure, panels = _panels(2)
    for axes, side, name, label in zip(
        panels, scores, ("row", "column"), ("state", "action"), strict=True
    ):
        values = np.asarray(side)
        axes.semilogy(values, ".", markersize=3, color="0.55")
        anchors = getattr(found, f"{name}_anchors", None)
        if anchors is not None and len(anchors):
            axes.plot(anchors, values[anchors], "o", fillstyle="none", color="C3", label="anchors")
            axes.legend()
        axes.set(xlabel=label, ylabel="leverage score")
    return _saved(figure, path)


def policy(
    agent: Agent, path: PathLike | None = None, *, grid: Discretize | None = None
) -> "Figure":
    """The action in each state; with a two-axis `grid`, as a map over the raw state."""
    figure, (axes,) = _panels(1)
    if grid is None:
        axes.plot(agent.policy, ".", markersize=3)
        axes.set(xlabel="state", ylabel="action")
        return _saved(figure, path)
    route = own_route(grid)
    if not isinstance(route, GridRoute):
        raise TypeError(f"grid is a {type(grid).__name__}; pass the Discretize that it learned on.")
    nodes = route.grid
    if len(nodes.counts) != 2 or agent.q.shape != (grid.n_states, grid.n_actions):
        raise ValueError(
            f"A map needs the agent's own grid, with two axes, but this one has {nodes.counts}; "
            "leave grid out."
        )
    table = route.actions.reshape(grid.n_actions, -1)
    actions, label = (
        (table[agent.policy, 0], "action")
        if table.shape[1] == 1
        else (agent.policy, "action index")
    )
    x, y = nodes.points(np.arange(nodes.size)).T.reshape(2, *nodes.counts)
    figure.colorbar(axes.pcolormesh(x, y, actions.reshape(x.shape), cmap="RdBu_r"), label=label)
    axes.set(xlabel="state axis 0", ylabel="state axis 1")
    axes.grid(False)
    return _saved(figure, path)


def learning_curves(rows: list[dict[str, Any]], path: PathLike | None = None) -> "Figure":
    """Gap, or else return, against samples for the rows of `compare`: median and range of seeds."""
    done = [row for row in rows if row["num_timesteps"] is not None]
    if not done:
        raise ValueError("No run finished, so there is nothing to draw; see each row's note.")
    problems = tables.grouped(done, "env")
    colours = {name: f"C{i}" for i, (name,) in enumerate(tables.grouped(done, "agent"))}
    figure, panels = _panels(len(problems))
    handles = {}
    for axes, ((problem,), own) in zip(panels, problems.items(), strict=True):
        metric = "mean_return" if own[0]["gap"] is None else "gap"
        for (agent,), runs in tables.grouped(own, "agent").items():
            budgets = sorted({run["budget"] for run in runs})
            values = [
                [run[metric] for run in runs if run["budget"] == budget] for budget in budgets
            ]
            low, middle, high = np.transpose([np.quantile(each, [0, 0.5, 1]) for each in values])
            (handles[_literal(agent)],) = axes.plot(
                budgets, middle, "o-", markersize=3, color=colours[agent]
            )
            axes.fill_between(budgets, low, high, alpha=0.2, color=colours[agent], linewidth=0)
        axes.set(
            title=_literal(problem), xscale="log", xlabel="samples", ylabel=metric.replace("_", " ")
        )
        if metric == "gap" and min(run["gap"] for run in own) > 1e-6:
            axes.set_yscale("log")
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=min(4, 2 * len(problems))
    )
    return _saved(figure, path)


def _literal(name: str) -> str:
    return name.replace("$", r"\$")


def _matrix_of(source: Any) -> Any:
    """The low-rank part if there is one; otherwise the dense matrix."""
    if isinstance(source, Agent | Estimate):
        matrix = source.q if isinstance(source, Agent) else source.matrix
        if source.rank:
            return matrix
        source = matrix
    if isinstance(source, FactoredMatrix):
        if source.correction is None and source.left.shape[1]:
            return source
        source = FactoredMatrix(source.left, source.right, source.correction)
    assumptions.check_size(_checks.shape(source))
    return _checks.matrix("source", source)


def _panels(count: int) -> tuple["Figure", list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need Matplotlib; pip install 'lowrank-rl[plot]'.") from None
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(0.6 + 4 * columns, 0.4 + 3 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
    return figure, panels


def _saved(figure: "Figure", path: PathLike | None) -> "Figure":
    if path is not None:
        figure.savefig(path, dpi=110)
    return figure
