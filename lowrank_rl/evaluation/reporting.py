"""An agent's report: the figures of its last episodes, and what happened in words."""

import math
from dataclasses import replace

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._findings import Finding
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.store import EPISODES, Transitions, TransitionStore
from lowrank_rl.evaluation import contenders, limits
from lowrank_rl.evaluation.blind_spots import possible_returns, steps_of, worst_long_episode
from lowrank_rl.evaluation.losses import missed_losses
from lowrank_rl.evaluation.matches import Match
from lowrank_rl.evaluation.plan import Allowances
from lowrank_rl.evaluation.report import NAMES, POLICY, Report, report_of, rival_in
from lowrank_rl.evaluation.standing import Standing
from lowrank_rl.evaluation.statistics import confidence_in_gain, interval, standard_error
from lowrank_rl.export import words
from lowrank_rl.policies.plain import ConstantAction
from lowrank_rl.rules.tuner import Tuner

_WORTH_SAYING = 0.05  # a gain of the last policy, as a share of the advantage


Sides = tuple[SpaceColumns, SpaceColumns]


def report(
    allowances: Allowances, store: TransitionStore, tuner: Tuner | None, sides: Sides | None
) -> Report:
    """Report on the policy that is followed. `sides` name the states and the actions."""
    standing = allowances.standing
    constraints = standing.learned.task.constraints
    verdict = standing.logged.get(standing.following) if standing.following else standing.offline
    record = standing.records.get(standing.followed_name)
    prices = record.prices if record else []
    if tuner and standing.following == "rule":
        prices = tuner.prices
    if verdict and not len(standing.match):
        found = (
            verdict.report([each.text for each in standing.findings], sides) if sides else Report()
        )
        found = limits.of_log(found, record, standing.records.get("behaviour"), constraints, prices)
        shown = contenders.in_log(standing)
    else:
        found, is_in_doubt = _of_episodes(allowances, store, sides)
        largest = (
            store.all("signals").known("signals").max(axis=0, initial=0) if constraints else []
        )
        found = limits.of_match(found, standing.match, constraints, prices, largest)
        if is_in_doubt and found.verdict == "better":
            found = replace(found, verdict="unclear")
        if standing.has_other_baseline and standing.following in ("baseline", "rule"):
            found = replace(found, feasible=None)
        shown = contenders.in_match(standing)
    if tuner is None:
        return found
    said = tuple(map(_warnings.capitalised, _of_tuning(tuner)))
    parameters = tuner.tuned_rule.parameters
    return replace(found, parameters=parameters, contenders=shown, findings=found.findings + said)


def _of_tuning(tuner: Tuner) -> list[str]:
    said = []
    if failures := np.count_nonzero(~tuner.played.has_worked):
        said.append(
            f"{failures:,} of the {tuner.played.size:,} settings that were played failed, and were "
            f"passed over. The first was {tuner.failure}; narrow the bounds to leave them out"
        )
    pairs = zip(tuner.space.parameters.items(), tuner.best, tuner.space.today, strict=True)
    at_bounds = [k for (k, x), best, today in pairs if best != today and best in (x.low, x.high)]
    if at_bounds:
        said.append(f"the tuned {' and '.join(at_bounds)} ended on a bound; wider ones may pay")
    return said


def _of_episodes(
    allowances: Allowances, store: TransitionStore, sides: Sides | None
) -> tuple[Report, bool]:
    """Give the report before any limits, and whether its episodes may not speak for the policy."""
    standing = allowances.standing
    match = standing.match
    rival = rival_in(match)
    gains = match.gains(POLICY, rival) if rival else []
    episodes = match.episodes.get(POLICY, [])
    played = store.of(EPISODES)
    losses = missed_losses(store, standing.followed, episodes, gains)
    has_ties = len(set(match.returns(POLICY))) == 1 or len(set(gains)) == 1
    possible = possible_returns(played) if has_ties else None
    found = report_of(match, unseen_loss=losses.expected if losses else 0, possible=possible)
    said = [each.text for each in findings(standing, "unclear")]
    if losses:
        said.append(losses.finding())
    if long_episode := worst_long_episode(played, standing.followed, episodes):
        said.append(long_episode.finding())
    if standing.has_other_baseline:
        said.append(_OTHER_BASELINE)
    if rival and found.verdict == "worse":
        discounted = match.gains(POLICY, rival, discounted=True)
        if allowances.plan.is_table and interval(discounted)[1] >= 0:
            found = replace(found, verdict="unclear")
            said.append(_gamma_is_short(rival, standing.learned.task.discount))
        elif not standing.learned.task.constraints:
            said.append(_WORSE.text)
    if rival:
        said += _spread_over_entities(played, match, rival)
    said += _remarks(allowances, found)
    constant = standing.alternatives.get("constant")
    if sides and rival == "constant" and isinstance(constant, ConstantAction):
        found = replace(found, constant=words.action(sides[1], constant.action))
    found = replace(found, findings=(*map(_warnings.capitalised, said), *found.findings))
    return found, bool(long_episode or standing.has_other_baseline)


_STOPPED_EARLY = (
    "the call of learn has not reached its last episodes, from which the verdict comes; learn with "
    "the rest of its budget, or use lowrank_rl.evaluate"
)
_BASELINE_IS_MISSING = (
    "your baseline did not play, as files do not hold it; pass it with load(path, baseline=...) "
    "and learn on"
)
_OTHER_BASELINE = (
    "the figures are from the baseline that the agent had when it was saved, and the one passed to "
    "load acts otherwise; learn on, or pass the new one to lowrank_rl.evaluate"
)
_WORSE = Finding(
    "worse",
    "the policy earned less than the alternative on the report's episodes. Those never choose a "
    "policy, so the agent still follows it; learn on, which weighs the two again",
    spoils=True,
)


def findings(standing: Standing, verdict: str) -> list[Finding]:
    """The learner's findings, and those on what the agent follows."""
    found = list(standing.findings)
    if standing.has_rule and standing.following == "baseline":
        aim = "both to keep to the limits and " if standing.learned.task.constraints else ""
        text = (
            f"nothing has been shown {aim}to beat today's rule, so the agent follows that; learn on"
        )
        found.append(Finding("following", text, False))
    elif standing.following and standing.following != "rule":
        spoils = standing.following != "baseline"
        found.append(
            Finding(
                "following",
                _fallback(standing.following, standing.contest, bool(standing.records)),
                spoils,
            )
        )
    if verdict == "worse" and not standing.learned.task.constraints:
        found.append(_WORSE)
    return found


def _spread_over_entities(played: Transitions, match: Match, rival: str) -> list[str]:
    """Say which share of a fleet gains, if the env gives each entity's reward."""
    returns = []
    for name in (POLICY, rival):
        shares = steps_of(played, match.episodes[name]).entity_rewards
        if shares is None or shares.shape[1] < 2 or not len(shares) or np.isnan(shares).any():
            return []
        returns.append(shares.sum(axis=0) / len(match.episodes[name]))
    gains = returns[0] - returns[1]
    low, median, high = np.quantile(gains, [0.1, 0.5, 0.9])
    return [
        f"in these episodes {np.count_nonzero(gains > 0):,} of the {len(gains):,} entities earned "
        f"more than with {NAMES[rival]}. The median gain in an episode was {median:.3g}, and the "
        f"middle four fifths gained {low:.3g} to {high:.3g}"
    ]


def _fallback(following: str, gains: list[float], has_limits: bool) -> str:
    """Say why an alternative is followed. `gains` are the learned policy's on it."""
    seen = ""
    if gains:
        mean = float(np.mean(gains))
        direction = "more" if mean > 0 else "less"
        seen = f" (it earned {abs(mean):.3g} {direction} an episode, on {len(gains)} shared ones)"
    if has_limits and not gains:
        return (
            f"the agent follows {NAMES[following]}, as no learned policy has been shown both to "
            "keep to the limits and to beat it; learn on"
        )
    if following == "baseline":
        return (
            f"the learned policy has not been shown to beat your baseline{seen}, so the agent "
            "follows the baseline; learn on"
        )
    return (
        f"{NAMES[following]} did clearly better than the learned policy, which has not been shown "
        f"to beat it since{seen}. So the agent follows that alternative; learn on, or see the "
        "other findings"
    )


def _gamma_is_short(rival: str, gamma: float) -> str:
    return (
        f"{NAMES[rival]} earned more over whole episodes, but not clearly once rewards are "
        f"discounted by gamma={gamma:g}, which is what the agent maximises; raise gamma if the "
        "whole episode counts, or else learn on"
    )


def _remarks(allowances: Allowances, found: Report) -> list[str]:
    """What the budget, or the simulator's failures, have left open."""
    standing = allowances.standing
    said = []
    if standing.failures:
        said.append(
            f"the simulator failed in {standing.failures:,} of the report's episodes, which the "
            "figures leave out; if failures are part of the problem, end the episode with a penalty"
        )
    if standing.candidates and allowances.plan.length and not standing.following:
        said.append(
            "the agent keeps its policy until real episodes show that a newer one is better, and "
            f"the last call had no room for them; a call of learn with {_enough(allowances):,} "
            "samples would have"
        )
    lacks_rival = not found.against and standing.following in (None, "rule")
    if found.return_interval is None or lacks_rival:
        plan = allowances.plan
        has_stopped_early = plan.size and not plan.is_reporting and allowances.has_verdict
        said.append(_STOPPED_EARLY if has_stopped_early else _too_few(allowances))
    if "baseline" in standing.alternatives and found.against in ("constant", "random"):
        said.append(_BASELINE_IS_MISSING)
    last = standing.progress[-1] if standing.progress else []
    is_rising = confidence_in_gain(last) >= CONFIDENCE.replace
    if is_rising and found.advantage and np.mean(last) > _WORTH_SAYING * abs(found.advantage):
        said.append(
            f"the return was still rising, by {np.mean(last):.3g} with the last policy; more "
            "samples should help"
        )
    return said


def _enough(allowances: Allowances) -> int:
    """The budget of a call that leaves room to spare for a verdict."""
    settings = allowances.settings
    episodes = settings.advised_episodes * settings.report_share / allowances.share
    return round(episodes) * allowances.plan.length


def _too_few(allowances: Allowances) -> str:
    if not allowances.plan.length:
        return (
            "the policy has played no real episode, and no log has enough episodes in order to "
            "stand in; tell a log with its episodes, call learn with an env, or use "
            "lowrank_rl.evaluate"
        )
    return (
        f"the budget held too few whole episodes, of about {allowances.plan.length:,} steps, to "
        f"compare the policy with anything; a call of learn with {_enough(allowances):,} samples "
        "would be enough, and so would lowrank_rl.evaluate"
    )


def likely_gain(progress: list[list[float]]) -> float:
    """Estimate what more samples could add, from the duels of the last doubling of the samples.

    Each duel counts with its mean gain and one standard error. If gains go on shrinking as one over
    the root of the samples, all later doublings add 1 / (√2 − 1) times as much as the last.
    """
    gains = [np.mean(each) + standard_error(each) for each in progress if len(each) > 1]
    return float(np.maximum(gains, 0).sum() / (math.sqrt(2) - 1)) if gains else math.inf
