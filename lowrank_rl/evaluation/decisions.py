"""Choose and evaluate a policy on a log with one decision a row, by doubly robust estimates."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from lowrank_rl import _warnings
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.configuration.decisions import SETTINGS
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.evaluation import drift_words
from lowrank_rl.evaluation.offline import THIN, experiments_in_words
from lowrank_rl.evaluation.report import Report, verdict_of
from lowrank_rl.evaluation.statistics import interval
from lowrank_rl.learners.decisions import drift, fitting
from lowrank_rl.learners.decisions.drift import RewardDrift
from lowrank_rl.learners.decisions.fitting import CrossFit
from lowrank_rl.learners.decisions.log import DecisionLog
from lowrank_rl.policies.best_effect import BestEffect
from lowrank_rl.regression.trees import Booster


class RowValues(NamedTuple):
    """What each row of a log says that a policy earns.

    Attributes:
        values: Their mean is the doubly robust estimate (Dudík, Langford and Li, 2011).
        is_thin: Where the policy's action is as good as never tried.
    """

    values: Floats
    is_thin: Bools


def row_values(fit: CrossFit, chosen: Ints) -> RowValues:
    """Take the model's reward of each chosen action, and correct it where the log took that one."""
    log = fit.log
    is_taken = log.actions == chosen
    if is_taken.all():
        return RowValues(log.rewards, ~is_taken)
    estimated = _chances_of(chosen, log)
    least = SETTINGS.thin_share / np.count_nonzero(fit.is_tried)
    chances = np.where(np.isnan(log.propensities), np.maximum(estimated, least), log.propensities)
    weights = is_taken / chances
    is_thin = estimated < least
    if weights[~is_thin].any():  # true weights have a mean of 1
        weights /= weights[~is_thin].mean()
    predicted = fit.held_out_rewards(chosen)
    return RowValues(predicted + weights * (log.rewards - predicted), is_thin)


def _chances_of(chosen: Ints, log: DecisionLog) -> Floats:
    """Estimate the chance that the log's behaviour takes each row's chosen action.

    That is one yes-or-no question, however many actions there are.
    """
    counts = np.bincount(log.actions, minlength=log.action_count)
    usual = special.logit((counts[chosen] + 0.5) / (len(chosen) + 1))
    # The trees must not see the shares by level, from which they could work out a row's own action.
    columns = np.column_stack([log.states, usual, chosen])
    for axis in np.flatnonzero(log.is_category):
        usual = _by_level(log.states[:, axis], usual, chosen, log)
    booster = Booster(columns, np.append(log.is_category, [False, True]))
    found = np.zeros(len(chosen))
    for is_held in log.held_out:
        found[is_held] = booster.held_out_chances(is_held, log.actions == chosen, usual)
    return found


def _by_level(column: Floats, log_odds: Floats, chosen: Ints, log: DecisionLog) -> Floats:
    """Move each chance towards the share of the other rows of its level that took that action.

    Trees cannot split off each of many rare levels, such as shops with habits of their own. The
    weight of the first guess, in rows, is the one that best predicts the log.
    """
    levels = np.unique(column, return_inverse=True)[1]
    is_taken = log.actions == chosen
    taken = np.sort(levels * log.action_count + log.actions)
    wanted = levels * log.action_count + chosen
    alike = np.searchsorted(taken, wanted, "right") - np.searchsorted(taken, wanted) - is_taken
    others = np.bincount(levels)[levels] - 1
    guess = special.expit(log_odds)
    tries = [guess, *((alike + rows * guess) / (others + rows) for rows in 2.0 ** np.arange(10))]
    best = max(tries, key=lambda each: np.log(np.where(is_taken, each, 1 - each)).sum())
    return np.asarray(special.logit(best))


@dataclass(frozen=True)
class DecisionVerdict:
    """Files keep its fields.

    Attributes:
        mean_return: What the policy earns in a row, and the two ends of its interval.
        advantage: The same, less what the log earned.
        rows: How many the figures rest on.
        thin: The share of them in which the policy's action is as good as never tried.
        told: How many rows had been told when the policy was fitted.
        remarks: On drift, and on a newer fit that did not take its place.
        experiments: States and actions that would be worth trying next.
    """

    mean_return: list[float]
    advantage: list[float]
    rows: int
    thin: float
    told: int
    remarks: list[str]
    experiments: tuple[Floats, Floats]

    @classmethod
    def of(cls, fit: CrossFit, found: RowValues, rows: Bools, remarks: list[str]) -> Self:
        """From some rows. Where the log is thin, the model's claim may be wrong by its own size."""
        values = found.values[rows]
        gains = values - fit.log.rewards[rows]
        claims = fit.held_out_rewards(fit.held_out_actions()) - fit.held_out_rewards(
            fit.log.actions
        )
        slack = float(np.mean(np.abs(claims * found.is_thin)[rows]))

        # Each row both judges other rows' policies and shapes them. Where the policies are all
        # noise, that doubles the variance of the mean.
        stretch = math.sqrt(1 + fit.noise_share())

        def figures(each: Floats) -> list[float]:
            mean = float(each.mean())
            low, high = (mean + stretch * (end - mean) for end in interval(each.tolist()))
            return [mean, low - slack, high + slack]

        states, actions = fit.experiments()
        experiments = states, fit.log.task.spaces.actions.vectors_at(actions)
        thin = float(found.is_thin[rows].mean())
        return cls(
            figures(values), figures(gains), len(gains), thin, len(rows), remarks, experiments
        )

    def report(self, findings: list[str], sides: tuple[SpaceColumns, SpaceColumns]) -> Report:
        """See `Report`."""
        mean, mean_low, mean_high = self.mean_return
        gain, low, high = self.advantage
        verdict = "unclear" if self.thin > THIN else verdict_of(low, high)
        said = [
            f"the figures are doubly robust estimates from {self.rows:,} rows, each judged by a "
            "fit that has not seen it. They assume that the state holds all that the logged "
            "choices went by",
            *self.remarks,
        ]
        if self.thin > THIN / 5:
            said.append(
                f"in {self.thin:.0%} of the rows the policy takes an action that the log has as "
                "good as never tried there, so only the model speaks for it"
            )
        if verdict != "better" or self.thin > THIN / 5:
            where = experiments_in_words(self.experiments, sides)
            said.append(f"an experiment would help most {where}, and ask gives it")
        sentences = tuple(map(_warnings.capitalised, said + findings))
        figures = mean, (mean_low, mean_high), gain, (low, high)
        return Report(*figures, "behaviour", verdict, self.rows, sentences)

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Its part of a file's header, and of its arrays."""
        header = {name: value for name, value in vars(self).items() if name != "experiments"}
        return header, dict(zip(("states", "actions"), self.experiments, strict=True))

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        """Undo `saved`."""
        return cls(**header, experiments=(arrays["states"], arrays["actions"]))


def decided(
    log: DecisionLog, holder: tuple[BestEffect, DecisionVerdict] | None, actions: SpaceColumns
) -> tuple[BestEffect, DecisionVerdict]:
    """Fit a log, and give the policy to follow with its verdict.

    Args:
        log: All rows that have been told.
        holder: The policy that is followed now. It stays unless the rows since its fit favour the
            new one, or the rewards have drifted since then.
        actions: Names them.
    """
    rows = np.full(len(log.rewards), True)
    fits = fitting.candidates(log, np.ones(len(rows)))
    change = _drift_in(fits[-1])
    if change:
        rows = change.is_after
        fits = fitting.candidates(log, np.where(rows, 1, change.old_weight))
    estimates = [row_values(each, each.held_out_actions()) for each in fits]
    best = int(np.argmax([each.values[rows].mean() for each in estimates]))
    fair = _chosen_by_other_folds(estimates, log, rows)
    remarks = [_drift_in_words(change, log, actions)] if change else []
    verdict = DecisionVerdict.of(fits[best], fair, rows, remarks)
    if holder is None or (change and remarks != holder[1].remarks[:1]):
        return fits[best].policy, verdict
    policy, standing = holder
    is_new = log.told_after >= standing.told
    held = row_values(fits[best], policy.best(log.states))
    if is_new.any() and np.mean((fair.values - held.values)[is_new]) >= 0:
        return fits[best].policy, verdict
    remarks.append(
        f"the {np.count_nonzero(is_new):,} rows that were told since the policy was fitted do not "
        "favour a new fit, so it stays, and so do its figures; the next tell weighs the two again"
    )
    return policy, replace(standing, remarks=remarks, experiments=verdict.experiments)


def _chosen_by_other_folds(estimates: list[RowValues], log: DecisionLog, rows: Bools) -> RowValues:
    """Give each fold the candidate that the others favour, so that the choice flatters no row."""
    values, is_thin = (each.copy() for each in estimates[0])
    for is_held in log.held_out:
        best = estimates[np.argmax([each.values[rows & ~is_held].sum() for each in estimates])]
        values[is_held] = best.values[is_held]
        is_thin[is_held] = best.is_thin[is_held]
    return RowValues(values, is_thin)


def _drift_in(fit: CrossFit) -> RewardDrift | None:
    log = fit.log
    if not np.ptp(log.moments):
        return None
    predicted = fit.held_out_rewards(log.actions)
    promised = predicted - fit.held_out_rewards(fit.held_out_actions())
    return drift.found_in(log.moments, log.actions, log.rewards - predicted, promised)


def _drift_in_words(change: RewardDrift, log: DecisionLog, actions: SpaceColumns) -> str:
    since = drift_words.since(change.moment, log.is_dated)
    whose = "all actions"
    if change.action is not None:
        whose = actions.shown(actions.codec.vectors_at(np.array([change.action]))[0])
    what = "the actions now suit other states than before"
    if change.change is not None:
        direction = "higher" if change.change > 0 else "lower"
        what = f"those of {whose} are {abs(change.change):.3g} {direction} on average"
    consequence = drift_words.consequence(change.old_weight)
    return f"the rewards have drifted since {since}: {what}. {consequence}"
