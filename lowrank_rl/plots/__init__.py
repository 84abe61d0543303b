"""One-call plots. Each returns a Matplotlib figure, and saves it if given a path.

They need the `plot` extra, and touch no global Matplotlib state.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._files import PathLike
from lowrank_rl.agents.agent import Agent, evaluator_of, learner_of
from lowrank_rl.estimation import Estimate, FactoredMatrix, diagnostics
from lowrank_rl.estimation.paper import assumptions, spectral
from lowrank_rl.estimation.paper.anchors import leverage_scores
from lowrank_rl.evaluation.decisions import DecisionVerdict
from lowrank_rl.experiments import tables
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.learners.tables import TableLearner
from lowrank_rl.plots import panels, reports, rules, views
from lowrank_rl.plots.figures import saved, with_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["learning_curves", "leverage", "parameters", "policy", "report", "spectrum", "values"]

_SHOWN_VALUES = 30


def spectrum(source: Any, path: PathLike | None = None) -> "Figure":
    """The leading singular values of an agent's Q, an `Estimate` or a matrix."""
    matrix = _matrix_of(source)
    if isinstance(matrix, FactoredMatrix):
        values = spectral.factored_svd(matrix)[1]
    else:
        values = diagnostics(matrix).singular_values[:_SHOWN_VALUES]
    figure, (axes,) = with_panels(1)
    axes.semilogy(np.arange(1, len(values) + 1), values, "o-")
    axes.set(xlabel="index", ylabel="singular value")
    axes.locator_params(axis="x", integer=True)
    return saved(figure, path)


def leverage(source: Any, path: PathLike | None = None) -> "Figure":
    """The leverage scores of an agent's Q, an `Estimate` or a matrix, with its anchors marked."""
    matrix = _matrix_of(source)
    found = cast(TableLearner, learner_of(source)).table() if isinstance(source, Agent) else source
    if isinstance(source, Estimate) and source.row_scores is not None:
        scores = [source.row_scores, source.column_scores]
    elif isinstance(matrix, FactoredMatrix):
        scores = [leverage_scores(side) for side in spectral.factored_svd(matrix)[::2]]
    else:
        described = diagnostics(matrix)
        scores = [described.row_scores, described.column_scores]
    figure, every = with_panels(2)
    for axes, side, name, label in zip(
        every, scores, ("row", "column"), ("state", "action"), strict=True
    ):
        values = np.asarray(side)
        axes.semilogy(values, ".", markersize=3, color="0.55")
        anchors = getattr(found, f"{name}_anchors", None)
        if anchors is not None and len(anchors):
            axes.plot(anchors, values[anchors], "o", fillstyle="none", color="C3", label="anchors")
            axes.legend()
        axes.set(xlabel=label, ylabel="leverage score")
    return saved(figure, path)


def policy(
    agent: Agent,
    path: PathLike | None = None,
    *,
    grid: Discretize | None = None,
    axes: Sequence[int] | None = None,
    period: int | None = None,
) -> "Figure":
    """The action over the problem's own axes: a curve, a map, or beyond two axes a slice.

    Args:
        agent: Any agent.
        path: Where to save the figure.
        grid: The `Discretize` that it learned on, to show the raw actions.
        axes: The one or two axes to draw. The others stay at their middle.
        period: With a deadline, the one to draw. By default a single axis is drawn against all of
            them, and more axes in the first.
    """
    view = views.of(agent, axes, period, grid)
    return _drawn(view, view.actions, "RdBu_r", path)


def values(
    agent: Agent,
    path: PathLike | None = None,
    *,
    axes: Sequence[int] | None = None,
    period: int | None = None,
) -> "Figure":
    """The agent's estimate of each state's value, drawn as `policy` draws its action."""
    view = views.of(agent, axes, period, None)
    return _drawn(view, {"value": view.values}, "viridis", path)


def report(agent: Agent, path: PathLike | None = None) -> "Figure":
    """The default agent's verdict in three panels, or four.

    They show its return against samples, beside the report's episodes and intervals; its model's
    predictions against real outcomes; its policy's first action axis; and the totals of any numbers
    in the env's `info`.
    """
    learner = learner_of(agent)
    evaluator = evaluator_of(agent)
    if evaluator is None or not isinstance(learner, ReplayLearner):
        raise TypeError(
            f"{agent!r} plays no episodes as it learns, so it has no report to draw; pass the "
            "default LoRaPI, or use lowrank_rl.evaluate."
        )
    found = agent.report()
    standing = evaluator.standing
    rival = standing.match.returns(found.against or "")
    if found.against == "behaviour" and standing.offline:
        if isinstance(standing.offline, DecisionVerdict):
            figure, axes = with_panels(2)
            reports.decisions(axes, agent, found)
            figure.suptitle(str(found).splitlines()[0])
            return saved(figure, path)
        rival = standing.offline.returns
    view = views.of(agent, None, None, None)
    figure, axes = with_panels(4 if found.totals else 3)
    reports.returns(axes[0], agent.history, found, rival)
    panels.predictions(axes[1], *learner.predictions())
    panels.layer(axes[2], view, *next(iter(view.actions.items())), "RdBu_r")
    if found.totals:
        reports.totals(axes[3], found)
    figure.suptitle(str(found).splitlines()[0])
    return saved(figure, path)


def parameters(agent: Agent, path: PathLike | None = None) -> "Figure":
    """How the return of a `Rule` depends on each parameter, with the others as tuned."""
    evaluator = evaluator_of(agent)
    tuner = evaluator.tuner if evaluator else None
    if tuner is None or (surrogate := tuner.surrogate()) is None:
        raise ValueError(
            f"{agent!r} has tuned no rule; pass baseline=lowrank_rl.Rule(...), and learn or tell."
        )
    figure, every = with_panels(len(tuner.best))
    changes = np.hstack([rules.profile(x, tuner, surrogate, i) for i, x in enumerate(every)])
    margin = 0.1 * np.ptp(changes) or 1
    for axes in every:  # one scale shows which parameters matter
        axes.set_ylim(changes.min() - margin, changes.max() + margin)
    figure.supylabel("change in the return of an episode", fontsize="medium")
    lines = {k: x for axes in every for x, k in zip(*axes.get_legend_handles_labels(), strict=True)}
    columns = 3 * min(len(every), 2)
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=columns, fontsize="small"
    )
    return saved(figure, path)


def _drawn(
    view: views.View, layers: dict[str, Any], colours: str, path: PathLike | None
) -> "Figure":
    figure, every = with_panels(len(layers))
    for axes, (name, layer) in zip(every, layers.items(), strict=True):
        panels.layer(axes, view, name, layer, colours)
    return saved(figure, path)


def learning_curves(rows: list[dict[str, Any]], path: PathLike | None = None) -> "Figure":
    """Gap, or else return, against samples for the rows of `compare`: median and range of seeds."""
    done = [row for row in rows if row["num_timesteps"] is not None]
    if not done:
        raise ValueError("No run finished, so there is nothing to draw; see each row's note.")
    problems = tables.grouped(done, "env")
    colours = {name: f"C{i}" for i, (name,) in enumerate(tables.grouped(done, "agent"))}
    figure, every = with_panels(len(problems))
    handles = {}
    for axes, ((problem,), own) in zip(every, problems.items(), strict=True):
        metric = "mean_return" if own[0]["gap"] is None else "gap"
        for (agent,), runs in tables.grouped(own, "agent").items():
            budgets = sorted({run["budget"] for run in runs})
            values = [
                [run[metric] for run in runs if run["budget"] == budget] for budget in budgets
            ]
            low, middle, high = np.transpose([np.quantile(each, [0, 0.5, 1]) for each in values])
            (handles[panels.literal(agent)],) = axes.plot(
                budgets, middle, "o-", markersize=3, color=colours[agent]
            )
            axes.fill_between(budgets, low, high, alpha=0.2, color=colours[agent], linewidth=0)
        axes.set(
            title=panels.literal(problem),
            xscale="log",
            xlabel="samples",
            ylabel=metric.replace("_", " "),
        )
        if metric == "gap" and min(run["gap"] for run in own) > 1e-6:
            axes.set_yscale("log")
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=min(4, 2 * len(problems))
    )
    return saved(figure, path)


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
