"""Choose the policy to follow with no simulator, where held-out logged episodes must decide."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowrank_rl._findings import Finding
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.evaluation.feasibility import TrackRecord
from lowrank_rl.evaluation.offline import THIN, OfflineVerdict
from lowrank_rl.evaluation.standing import LEARNED, Standing
from lowrank_rl.evaluation.statistics import standard_error, student_quantile
from lowrank_rl.evaluation.tuning import Tuning
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.off_policy import GainEstimate, episode_numbers
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.learners.vectors import counterfactual
from lowrank_rl.optimizers.rollouts import LONGEST_EPISODE
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.rule import Rule
from lowrank_rl.policies.user import TunedRule
from lowrank_rl.rules.in_model import RuleSimulator
from lowrank_rl.rules.tuner import Tuner
from lowrank_rl.spaces.constraints import Constraints

Estimator = Callable[[Holdout], GainEstimate | None]
"""Gives one policy's gain on the behaviour in some held-out episodes."""

_KEPT = Finding(
    "kept", "the held-out episodes do not favour the new fit, so the policy stays as it was", False
)


def record_of(
    verdict: OfflineVerdict, estimator: Estimator, held: Holdout, constraints: Constraints
) -> TrackRecord:
    """Estimate each signal's total as the return was: with that signal in place of the reward.

    The slack for what the log does not show is taken as two more standard errors.
    """
    numbers = episode_numbers(held.episodes)
    estimates = [verdict.estimate]
    logged = [verdict.returns]
    for place in range(len(constraints)):
        episodes = held.episodes.of_signal(place)
        estimate = estimator(
            held._replace(episodes=episodes, answers=held.answers.of_signal(place))
        )
        assert estimate is not None
        estimates.append(estimate)
        logged.append(np.bincount(numbers, episodes.rewards).tolist())
    pairs = list(zip(logged, estimates, strict=True))
    means = np.array([np.mean(totals) + each.gain for totals, each in pairs])
    errors = np.array([math.hypot(standard_error(k), x.error) + x.slack[1] / 2 for k, x in pairs])
    return TrackRecord.estimated(means, errors, len(verdict.returns), constraints)


def behaviours_record(held: Holdout, constraints: Constraints) -> TrackRecord:
    """Sum up what the held-out episodes themselves did."""
    steps = held.episodes
    columns = np.column_stack([steps.rewards, steps.known("signals")]).T
    totals = [np.bincount(episode_numbers(steps), each).tolist() for each in columns]
    errors = np.array([standard_error(each) for each in totals])
    return TrackRecord.estimated(np.mean(totals, axis=1), errors, len(totals[0]), constraints)


@dataclass(frozen=True)
class LogChooser:
    """Changes the standing that it is given.

    Attributes:
        learner: Whose store holds all but the held-out episodes.
        standing: The evaluator's.
        held: Those episodes, if the log has enough.
    """

    learner: ReplayLearner
    standing: Standing
    held: Holdout | None

    def weigh(self, summary: Summary) -> None:
        """Take the learner's first choice, unless logged episodes that it has not seen say no."""
        standing = self.standing
        held = self.held
        findings = list(summary.findings)
        if not held:
            standing.adopt_from_log(summary.candidates[0], len(self.learner.store), None, findings)
            return
        tried, estimates = zip(*self.learner.estimates(summary.candidates, held), strict=True)
        place, verdict = OfflineVerdict.chosen(list(estimates), held)
        policy = tried[place]
        holder = self.learner.estimate(standing.learned, held) if standing.adopted_at else None
        if holder is not None and holder.sure_gain > verdict.estimate.sure_gain:
            imitates = isinstance(standing.offline, OfflineVerdict) and standing.offline.imitates
            findings.append(_KEPT)
            verdict = replace(verdict, estimate=holder, imitates=imitates)
            policy = standing.learned
        standing.adopt_from_log(policy, len(self.learner.store), verdict, findings)

    def weigh_at_prices(self, learn: Callable[[], Summary]) -> Summary:
        """Call `learn` at several prices, and keep the best feasible policy. Give its summary."""
        standing = self.standing
        task = self.learner.task
        settings = task.configuration.limits
        assert self.held is not None
        standing.records = {"behaviour": behaviours_record(self.held, task.constraints)}
        if standing.adopted_at:
            self._weigh_within_limits(standing.learned, [], [_KEPT])
        for _ in range(settings.log_rounds):
            summary = learn()
            if not summary.candidates:
                break
            prices = list(standing.prices.values)
            record = self._weigh_within_limits(summary.candidates[0], prices, summary.findings)
            if record is None:
                break
            margin = student_quantile(record.episodes) / math.sqrt(record.episodes)
            standing.prices.adjust(record, task.constraints, margin, settings)
            if standing.prices.values == prices:
                break
        return summary

    def _weigh_within_limits(
        self, policy: Policy, prices: list[float], findings: Sequence[Finding]
    ) -> TrackRecord | None:
        standing = self.standing
        constraints = self.learner.task.constraints
        verdict, record = self._judged(functools.partial(self.learner.estimate, policy))
        if record is None:
            return None
        record = record._replace(prices=prices)
        holder = standing.records.get(LEARNED)
        if holder is None or record.beats(holder, constraints, np.array(standing.prices.units)):
            standing.adopt_from_log(policy, len(self.learner.store), verdict, list(findings))
            standing.records[LEARNED] = record
        return record

    def _judged(self, estimator: Estimator) -> tuple[OfflineVerdict | None, TrackRecord | None]:
        """Give a policy's verdict, and its record if there are limits."""
        constraints = self.learner.task.constraints
        if self.held is None or (estimate := estimator(self.held)) is None:
            return None, None
        verdict = OfflineVerdict.chosen([estimate], self.held)[1]
        return verdict, record_of(
            verdict, estimator, self.held, constraints
        ) if constraints else None

    def weigh_rules(self, tuner: Tuner) -> None:
        """Tune the rule in a model of the log, and follow the best of the contenders."""
        standing = self.standing
        store = self.learner.store
        steps = self.held.episodes if self.held else store.all("steps")
        length = int(steps.known("steps").max()) + 1 or round(tuner.task.horizon)
        tuning = Tuning(tuner, self.learner, min(length, LONGEST_EPISODE))
        simulator = tuning.search_in_model(has_only_logs=True)
        if simulator is None or (surrogate := tuner.surrogate()) is None:
            return
        tuner.conclude(surrogate, tuning.works)
        standing.take_tuned_rule(tuner)
        rules = {"baseline": tuner.space.rule, "rule": tuner.tuned_rule}
        if self.held and tuner.task.constraints:
            standing.records["behaviour"] = behaviours_record(self.held, tuner.task.constraints)
        for name in filter(standing.can_play, rules):
            verdict, record = self._judged(self._estimator(rules[name], simulator))
            standing.logged |= {name: verdict} if verdict else {}
            standing.records |= {name: record} if record else {}
        if verdicts := standing.verdicts_of_log:
            best = _best_of(verdicts, standing.records)
            standing.follow(None if best == LEARNED else best)

    def _estimator(self, rule: Rule, simulator: RuleSimulator) -> Estimator:
        task = self.learner.task
        if task.spaces.numbered:
            return functools.partial(self.learner.estimate, TunedRule.of(task, rule))
        store = self.learner.store
        entities = simulator.samples.entities
        players = [simulator.player([rule])]
        return lambda held: counterfactual.held_out(players, held, store, entities)[0]


def _best_of(verdicts: dict[str, OfflineVerdict], records: dict[str, TrackRecord]) -> str:
    """Choose among some policies. Each must be clearly better than those before it.

    With limits, only the feasible ones take part, or else the one that is likeliest to be.
    """
    names = list(verdicts)
    if recorded := [name for name in names if name in records]:
        feasible = [name for name in recorded if records[name].is_feasible]
        names = feasible or [max(recorded, key=lambda name: records[name].confidence)]
    best = names[0]
    for name in names[1:]:
        estimate = verdicts[name].estimate
        holder = verdicts[best].estimate
        is_ahead = estimate.sure_gain - holder.sure_gain > math.hypot(estimate.error, holder.error)
        if is_ahead and estimate.thin <= max(THIN, holder.thin):
            best = name
    return best
