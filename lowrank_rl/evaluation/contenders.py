"""Today's rule, the tuned rule and the learned policy, side by side."""

import math

import numpy as np

from lowrank_rl.evaluation import limits
from lowrank_rl.evaluation.report import CONTENDERS, POLICY, Contender, known_interval
from lowrank_rl.evaluation.standing import Standing
from lowrank_rl.evaluation.statistics import student_quantile


def in_match(standing: Standing) -> dict[str, Contender]:
    """Compare those that have played the report's episodes, if today's rule and another have."""
    match = standing.match
    constraints = standing.learned.task.constraints
    players = {name: POLICY if name == standing.followed_name else name for name in CONTENDERS}
    players = {name: player for name, player in players.items() if match.episodes.get(player)}
    if "baseline" not in players or len(players) == 1:
        return {}
    found = {}
    for name, player in players.items():
        gains = match.gains(player, players["baseline"])
        found[name] = Contender(
            mean_return=float(np.mean(match.returns(player))),
            gain=float(np.mean(gains)),
            gain_interval=known_interval(gains),
            feasible=limits.feasibility(limits.limits_in(match.episodes[player], constraints)),
            is_followed=player == POLICY,
        )
    return found


def in_log(standing: Standing) -> dict[str, Contender]:
    """Compare them by their estimates on held-out logged episodes."""
    verdicts = standing.verdicts_of_log
    if "baseline" not in verdicts or len(verdicts) == 1:
        return {}
    constraints = standing.learned.task.constraints
    today = verdicts["baseline"].estimate
    found = {}
    for name, verdict in verdicts.items():
        estimate = verdict.estimate
        gain = float(estimate.gain - today.gain)
        margin = student_quantile(len(verdict.returns)) * math.hypot(estimate.error, today.error)
        margin = float(margin + max(estimate.slack) + max(today.slack))
        record = standing.records.get(name)
        found[name] = Contender(
            mean_return=float(np.mean(verdict.returns) + estimate.gain),
            gain=gain,
            gain_interval=(0.0, 0.0) if name == "baseline" else (gain - margin, gain + margin),
            feasible=limits.feasibility(limits.estimated(record, constraints)) if record else None,
            is_followed=name == standing.followed_name,
        )
    return found
