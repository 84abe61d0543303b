"""What a report says of each limit, and what the limits make of its verdict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._findings import Finding
from lowrank_rl.evaluation.feasibility import TrackRecord, outcomes_of
from lowrank_rl.evaluation.matches import Match, PlayedEpisode
from lowrank_rl.evaluation.report import NAMES, POLICY, Limit, Report, known_interval, rival_in
from lowrank_rl.evaluation.statistics import student_quantile
from lowrank_rl.spaces.constraints import Constraints


def limits_in(
    episodes: Sequence[PlayedEpisode],
    constraints: Constraints,
    prices: Sequence[float] = (),
    largest_steps: Any = (),
) -> dict[str, Limit]:
    """Set each signal's mean total in one or more episodes beside its limit.

    Totals that all tie may have missed a rare event, unless nothing in the episodes is random. It
    would add as much as the `largest_steps` that any policy has shown, or else 1, as a flag does.
    """
    returns, *columns = outcomes_of(episodes, constraints).T
    found = {}
    for place, (name, limit) in enumerate(constraints.as_dict().items()):
        totals = columns[place]
        may_hide_event = np.ptp(returns) and totals[0] < limit
        event = largest_steps[place] if len(largest_steps) else 0
        room = (event or 1) if may_hide_event else 0
        ends = known_interval(totals.tolist(), room=(0, float(room)))
        found[name] = Limit(limit, float(totals.mean()), ends, prices[place] if prices else None)
    return found


def feasibility(limits: dict[str, Limit]) -> bool | None:
    """Tell whether every interval is within its limit, or else whether one is wholly beyond."""
    kept = [each.is_kept for each in limits.values()]
    return False if False in kept else None if None in kept or not kept else True


def of_match(
    report: Report,
    match: Match,
    constraints: Constraints,
    prices: Sequence[float] = (),
    largest_steps: Any = (),
) -> Report:
    """Add the limits to the report of a match.

    Without `largest_steps`, the least total above 0 stands in for the size of a rare event.
    """
    if not (constraints and match.episodes.get(POLICY)):
        return report
    if not len(largest_steps):
        totals = np.vstack([outcomes_of(x, constraints)[:, 1:] for x in match.episodes.values()])
        largest_steps = [min(each[each > 0], default=0) for each in totals.T]
    own = limits_in(match.episodes[POLICY], constraints, prices, largest_steps)
    rival = rival_in(match)
    return judged(report, own, limits_in(match.episodes[rival], constraints) if rival else {})


def of_log(
    report: Report,
    record: TrackRecord | None,
    behaviour: TrackRecord | None,
    constraints: Constraints,
    prices: Sequence[float],
) -> Report:
    """Add the limits to a report from held-out logged episodes."""
    if record is None or behaviour is None:
        return report
    return judged(report, estimated(record, constraints, prices), estimated(behaviour, constraints))


def estimated(
    record: TrackRecord, constraints: Constraints, prices: Sequence[float] = ()
) -> dict[str, Limit]:
    """Set each signal's estimate from a log beside its limit."""
    found = {}
    for place, (name, limit) in enumerate(constraints.as_dict().items()):
        mean = record.means[1 + place]
        margin = student_quantile(record.episodes) * record.errors[1 + place]
        ends = mean - margin, mean + margin
        found[name] = Limit(limit, mean, ends, prices[place] if prices else None)
    return found


def judged(report: Report, own: dict[str, Limit], rivals: dict[str, Limit]) -> Report:
    """Only a feasible policy can be better, and it is better than any rival that is infeasible."""
    is_feasible = feasibility(own)
    is_rival_feasible = feasibility(rivals)
    verdict = report.verdict
    if is_feasible and is_rival_feasible is False:
        verdict = "better"
    elif is_feasible is False and is_rival_feasible:
        verdict = "worse"
    elif not (is_feasible if verdict == "better" else is_rival_feasible):
        verdict = "unclear"
    said = [each.text for each in findings(own)]
    if report.against and is_rival_feasible is False:
        said.append(f"a limit is passed by {NAMES[report.against]}: {_passed(rivals)}")
    sentences = *map(_warnings.capitalised, said), *report.findings
    return replace(report, limits=own, feasible=is_feasible, verdict=verdict, findings=sentences)


def findings(limits: dict[str, Limit]) -> list[Finding]:
    """Say what is wrong, unless the policy is sure to keep to these limits."""
    if not limits or feasibility(limits):
        return []
    if passed := _passed(limits):
        text = (
            f"no feasible policy was found, and the one that is followed passes a limit: {passed}. "
            "Learn on, or check that any policy can keep to it"
        )
        return [Finding("infeasible", text, True)]
    text = (
        "the policy kept to the limits on average, but the episodes are too few to be sure that it "
        "is feasible; learn on, or play more with lowrank_rl.evaluate"
    )
    return [Finding("unconfirmed", text, False)]


def _passed(limits: dict[str, Limit]) -> str:
    over = {name: each for name, each in limits.items() if each.mean > each.limit}
    return ", ".join(f"{name} is {x.mean:.4g}, above {x.limit:g}" for name, x in over.items())
