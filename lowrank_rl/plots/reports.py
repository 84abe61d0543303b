"""The panels that draw a report: the returns beside the alternative's, and the totals of `info`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lowrank_rl.agents.agent import Agent, policy_of, reader_of
from lowrank_rl.agents.records import Round
from lowrank_rl.data.store import joined
from lowrank_rl.evaluation.report import NAMES, Report
from lowrank_rl.evaluation.statistics import interval
from lowrank_rl.plots.panels import literal, say
from lowrank_rl.representation.observed import Observed

_MOST_TOTALS = 8
_MOST_ACTIONS = 12
_POLICY, _RIVAL, _ADVANTAGE = "C0", "C1", "C2"  # colours


def returns(axes: Any, history: list[Round], report: Report, rival: Sequence[float]) -> None:
    """Draw the return after each round, and to the right of that the report's own episodes.

    The report sets the scale. Early rounds may be as poor as random actions, and run off it.
    """
    axes.set(xlabel="samples", ylabel="return of an episode")
    rounds = [(x.num_timesteps, x.mean_return) for x in history if x.mean_return is not None]
    if not rounds and report.mean_return is None:
        say(axes, "no whole episode was played")
        return
    end = history[-1].num_timesteps or 1
    if rounds:
        axes.plot(*zip(*rounds, strict=True), "o-", markersize=3, color=_POLICY)
    shown = _figures(axes, end, report, rival)
    if shown and np.ptp(shown):
        margin = 0.08 * np.ptp(shown)
        axes.set_ylim(min(shown) - margin, max(shown) + margin)
    axes.set_xlim(0 if rounds else end, 1.45 * end)
    axes.set_xticks([tick for tick in axes.get_xticks() if rounds and tick <= end])
    if not rounds:
        axes.set(xlabel="logs alone")
    if shown:
        axes.figure.legend(loc="outside lower center", ncols=3, fontsize="small")


def _figures(axes: Any, end: float, report: Report, rival: Sequence[float]) -> list[float]:
    """Draw the policy, its rival and the advantage. Give the heights that must show."""
    if report.mean_return is None:
        return []
    shown = _column(axes, 1.12 * end, report.returns, report.mean_return, report.return_interval)
    axes.plot([], [], "o", color=_POLICY, label="the policy: episodes, mean and interval")
    if report.worst_tenth is not None:
        label = "the mean of its worst tenth"
        axes.plot(1.12 * end, report.worst_tenth, "_", markersize=14, color="C3", label=label)
    if not (report.against and len(rival)):
        return shown
    mean = float(np.mean(rival))
    name = NAMES[report.against]
    axes.axhline(mean, linestyle="--", linewidth=1, color=_RIVAL, label=name)
    if report.advantage is not None and report.advantage_interval:
        ends = mean + report.advantage_interval[0], mean + report.advantage_interval[1]
        shown += _column(axes, 1.36 * end, (), mean + report.advantage, ends, _ADVANTAGE)
        axes.plot([], [], "o", color=_ADVANTAGE, label="the advantage on it, with its interval")
    ends = interval(rival) if len(rival) > 1 else (mean, mean)
    _column(axes, 1.24 * end, rival, mean, ends, _RIVAL)
    return [*shown, mean]


def _column(
    axes: Any,
    place: float,
    values: Sequence[float],
    mean: float,
    ends: tuple[float, float] | None,
    colour: str = _POLICY,
) -> list[float]:
    """Draw some values, their mean and its interval, one above the other. Give their heights."""
    axes.scatter(np.full(len(values), place), values, s=6, color=colour, alpha=0.5, linewidths=0)
    axes.scatter([place], [mean], s=30, color=colour, zorder=3)
    if ends:
        axes.vlines(place, *ends, linewidth=6, color=colour, alpha=0.3)
    return [*values, mean, *(ends or ())]


def decisions(axes: Any, agent: Agent, report: Report) -> None:
    """Draw, for one decision a row, the gain on the log and how often each takes each action."""
    gains, shares = axes
    _column(gains, 0, (), report.advantage or 0, report.advantage_interval, _ADVANTAGE)
    gains.axhline(0, linestyle="--", linewidth=1, color=_RIVAL)
    gains.set(xticks=[], ylabel="gain on the log, for each row")
    reader = reader_of(agent)
    codec = reader.actions.codec
    rows = joined([reader.store.of(source) for source in reader.store.sources])
    chosen = policy_of(agent).act(Observed(rows.states, rows.known("steps")))
    own, logged = (
        np.bincount(codec.indices(each), minlength=codec.count) / len(each)
        for each in (chosen, rows.actions)
    )
    shown = np.sort(np.argsort(-own - logged)[:_MOST_ACTIONS])
    places = np.arange(len(shown))
    shares.barh(places - 0.2, logged[shown], 0.4, color=_RIVAL, label="the log")
    shares.barh(places + 0.2, own[shown], 0.4, color=_POLICY, label="the policy")
    cells = zip(*reader.actions.columns(codec.vectors_at(shown)).values(), strict=True)
    shares.set_yticks(places, [literal(", ".join(map(str, each))) for each in cells])
    shares.set(xlabel="share of the rows")
    shares.invert_yaxis()
    shares.legend(fontsize="small")


def totals(axes: Any, report: Report) -> None:
    """Draw a row for each number in `info`. Their units differ, so each has a scale of its own."""
    rows = [(name, sums) for name, sums in report.totals.items() if np.isfinite(sums).all()]
    rows = rows[:_MOST_TOTALS]
    labels = []
    for row, (name, sums) in enumerate(rows):
        mean = float(np.mean(sums))
        low, high = interval(sums) if len(sums) > 1 else (mean, mean)
        left = min(*sums, low)
        width = (max(*sums, high) - left) or 1
        places = (np.array([low, high, mean, *sums]) - left) / width
        axes.hlines(row, *places[:2], linewidth=6, color=_POLICY, alpha=0.3)
        axes.scatter(places[2], row, s=30, color=_POLICY)
        axes.scatter(places[3:], np.full(len(sums), row), s=6, color=_POLICY, alpha=0.5)
        figures = f"{mean:.4g} ({low:.4g} to {high:.4g})"
        axes.annotate(figures, (0.5, row), (0, 6), textcoords="offset points", ha="center")
        labels.append(literal(name))
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xticks=[], ylim=(len(rows) - 0.5, -0.7), xlabel="total of info in an episode")
    axes.grid(False)
