"""Cross-fit the candidate models of a log, so that each row has predictions that never saw it.

1. A low-rank linear model is fitted to the rewards.
2. Trees learn what it misses and all actions share, and how much the rewards vary in each state.
3. The linear model is fitted again to what is left, in units of that spread. So it fits the
   differences between actions, and a discount on a large bill is like one on a small bill.
4. Trees look for what each factor still misses. Their branches become rules, which are further
   features for a second candidate.
5. Each candidate is mixed with a ridge regression for each action, as far as that helps.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.decisions import SETTINGS
from lowrank_rl.learners.decisions import effects
from lowrank_rl.learners.decisions.effects import Effects, Moments
from lowrank_rl.learners.decisions.log import DecisionLog
from lowrank_rl.policies.best_effect import BestEffect
from lowrank_rl.regression.trees import Booster
from lowrank_rl.representation.features import BEND, RULE, Rules, StateFeatures
from lowrank_rl.spaces.codec import Codec

_WAVES = 8  # the smooth functions of each axis of the actions
_LEAST_SPREAD = 0.3  # of the mean one, so that no row counts for very many
_SLIGHT = 1e-3  # the share of the differences' variance below which a factor gets no rules


class FoldModel(NamedTuple):
    """What was fitted to all folds but one.

    Attributes:
        effects: The low-rank model.
        rules: Its features beyond the state's own.
        weights: Of the features for each action, (d, A), by which the fold predicts.
    """

    effects: Effects
    rules: Rules
    weights: Floats

    def predicted(self, features: Floats, actions: Ints) -> Floats:
        """The reward of one action in each state."""
        by_row = self.weights.T.astype(np.float32)[actions]
        return np.asarray(np.einsum("nd,nd->n", self.inputs(features), by_row), float)

    def inputs(self, features: Floats) -> Floats:
        """The features, with its rules after them."""
        return np.hstack([features, self.rules(features)]) if len(self.rules) else features


@dataclass(frozen=True)
class CrossFit:
    """One candidate. Its rewards are in the user's units.

    Attributes:
        log: That it was fitted to.
        features: Of a state.
        models: One for each fold, which it has not seen.
        shared: For each row, the part of its reward that no action changes and the models omit.
        units: For each row, the reward that is 1 to the models. It changes no row's best action.
        is_tried: Whether the log has each action.
    """

    log: DecisionLog
    features: StateFeatures
    models: list[FoldModel]
    shared: Floats
    units: Floats
    is_tried: Bools

    def _policy_of(self, models: list[FoldModel]) -> BestEffect:
        width = len(self.features.groups)
        weights = [each.weights / len(models) for each in models]
        stacked = np.vstack([sum(x[:width] for x in weights), *(x[width:] for x in weights)])
        rules = Rules(np.concatenate([each.rules.conditions for each in models]))
        return BestEffect(self.log.task, self.features, rules, stacked, self.is_tried)

    @property
    def policy(self) -> BestEffect:
        """That of the folds' average model."""
        return self._policy_of(self.models)

    def held_out_actions(self) -> Ints:
        """For each row, the best action by the model that has not seen it."""
        found = np.zeros(len(self.shared), int)
        for model, rows in zip(self.models, self.log.held_out, strict=True):
            found[rows] = self._policy_of([model]).best(self.log.states[rows])
        return found

    def held_out_rewards(self, actions: Ints) -> Floats:
        """For each row, the reward of an action by the model that has not seen it."""
        found = self.shared.copy()
        for model, rows in zip(self.models, self.log.held_out, strict=True):
            features = self.features(self.log.states[rows])
            found[rows] += self.units[rows] * model.predicted(features, actions[rows])
        return found

    def noise_share(self) -> float:
        """The share of the differences between actions that is noise, by the jackknife."""
        states = self.log.states[:: len(self.shared) // SETTINGS.experiment_states + 1]
        by_fold = [self._policy_of([each]).scores(states)[:, self.is_tried] for each in self.models]
        differences = np.array([each - each.mean(axis=1, keepdims=True) for each in by_fold])
        noise = (len(by_fold) - 1) * differences.var(axis=0).mean()
        return float(min(noise / (np.mean(differences.mean(axis=0) ** 2) or 1), 1))

    def experiments(self) -> tuple[Floats, Ints]:
        """States drawn by leverage, each with the action that may be its best, by optimism."""
        rng = self.log.task.rng
        states = self.log.states
        is_whole = ~np.isnan(states).any(axis=1)
        states = states[is_whole] if is_whole.any() else np.nan_to_num(states)
        states = states[rng.integers(len(states), size=SETTINGS.experiment_states)]
        model = self.models[0]
        inputs = model.inputs(self.features(states))
        leverage = model.effects.leverage(inputs)
        errors = np.sqrt(leverage) * np.abs(rng.standard_normal(leverage.shape))
        scores = inputs @ model.weights + 2 * errors
        if self.is_tried.mean() < 0.5:  # as between offers of 0, 5 and 10, the rest are none
            scores[:, ~self.is_tried] = -np.inf
        # It is the difference between the two likeliest to be best that counts.
        top = np.argsort(-scores, axis=1)[:, : min(2, np.isfinite(scores[0]).sum())]
        top_leverage = np.take_along_axis(leverage, top, axis=1).ravel() + np.finfo(float).tiny
        drawn = rng.choice(top.size, len(states), p=top_leverage / top_leverage.sum())
        return states[drawn // top.shape[1]], top.ravel()[drawn]


def candidates(log: DecisionLog, weights: Floats) -> list[CrossFit]:
    """Fit the linear model, and one with rules if the trees find any. Rows count by `weights`."""
    most = min(SETTINGS.most_features, int(np.sqrt(SETTINGS.gram_entries / log.action_count)))
    features = StateFeatures.of_log(log.states, log.is_category, log.may_be_category, most)
    x = features(log.states)
    centre = log.rewards.mean()
    unit = float(log.rewards.std()) or 1.0
    y = (log.rewards - centre) / unit
    smooth = _smooth_functions(log.task.spaces.actions)

    def fit(targets: Floats, is_held: Bools, rules: Rules, start: Effects | None) -> FoldModel:
        inputs = np.hstack([x, rules(x)]) if len(rules) else x
        moments = Moments.of(inputs, log.actions, targets, weights * ~is_held, log.action_count)
        groups = np.append(features.groups, np.full(len(rules), RULE))
        model = effects.fitted(moments, groups, smooth, start)
        weights_alone = effects.each_alone(moments, groups, model) if start else model.weights
        return FoldModel(model, rules, weights_alone)

    no_rules = Rules.of([])
    first = [fit(y, is_held, no_rules, None) for is_held in log.held_out]
    shared, spreads = _shared_and_spreads(log, x, y, weights, [each.effects for each in first])
    left = (y - shared) / spreads
    folds = zip(first, log.held_out, strict=True)
    found = [[fit(left, is_held, no_rules, model.effects) for model, is_held in folds]]
    finder = _RuleFinder(log, x, features, left, weights)
    with_rules = []
    held_out = log.held_out
    for fold, (model, is_held) in enumerate(zip(found[0], held_out, strict=True)):
        rules = finder.rules(model.effects, is_held, is_check=held_out[fold - 1])
        with_rules.append(fit(left, is_held, rules, model.effects) if len(rules) else model)
    if any(len(each.rules) for each in with_rules):
        found.append(with_rules)
    found = [_blended(each, log, x, left, weights) for each in found]
    is_tried = np.bincount(log.actions, minlength=log.action_count) > 0
    in_users_units = centre + unit * shared, unit * spreads
    return [CrossFit(log, features, each, *in_users_units, is_tried) for each in found]


def _blended(
    models: list[FoldModel], log: DecisionLog, x: Floats, y: Floats, weights: Floats
) -> list[FoldModel]:
    """Mix each fold's low-rank weights with its own, in the share that best predicts held-out rows.

    With few actions there is little rank to save, and a factor that is cut too soon costs more.
    """
    low_rank, alone = np.zeros((2, len(y)))
    for model, rows in zip(models, log.held_out, strict=True):
        alone[rows] = model.predicted(x[rows], log.actions[rows])
        low_rank[rows] = model.effects.predicted(model.inputs(x[rows]), log.actions[rows])
    gaps = alone - low_rank
    share = np.clip((weights * gaps) @ (y - low_rank) / (weights @ gaps**2 or 1), 0, 1)
    return [
        each._replace(weights=share * each.weights + (1 - share) * each.effects.weights)
        for each in models
    ]


def _shared_and_spreads(
    log: DecisionLog, x: Floats, y: Floats, weights: Floats, models: list[Effects]
) -> tuple[Floats, Floats]:
    """For each row, the part of the reward that all actions share, and the relative noise."""
    booster = Booster(log.states, log.is_category)
    shared, errors, spreads = np.zeros((3, len(y)))
    for model, is_held in zip(models, log.held_out, strict=True):
        missed = y - model.predicted(x, log.actions)
        found = booster.held_out(is_held, missed, weights)
        shared[is_held] = x[is_held] @ model.u[0] + found
        errors[is_held] = np.abs(missed[is_held] - found)
    errors /= errors.mean() or 1
    for is_held in log.held_out:
        spreads[is_held] = 1 + booster.held_out(is_held, errors - errors.mean(), weights)
    return shared, np.maximum(spreads, _LEAST_SPREAD)


class _RuleFinder:
    """Grows trees on the residuals of a fold's model, one factor at a time."""

    def __init__(
        self, log: DecisionLog, x: Floats, features: StateFeatures, y: Floats, weights: Floats
    ) -> None:
        self._actions = log.actions
        self._x = x
        self._y = y
        self._weights = weights
        self._places = np.flatnonzero(features.groups != BEND)
        self._booster = Booster(x[:, self._places])

    def rules(self, model: Effects, is_held: Bools, is_check: Bools) -> Rules:
        """A factor's error is the residual over v, weighted by v² (Nie and Wager, 2021).

        The held-out rows will judge the rules, so other rows must tell the trees when to stop.
        """
        residuals = self._y - model.predicted(self._x, self._actions)
        strengths = np.mean((self._x @ model.u[1:].T) ** 2, axis=0) * model.v[1:].var(axis=1)
        is_needed = (strengths >= _SLIGHT * strengths.sum()) | (len(model.v[0]) <= len(model.v))
        by_factor = []
        for factor in model.v[1:][is_needed]:
            loadings = factor[self._actions]
            loadings /= np.sqrt(np.mean(loadings**2)) or 1
            targets = np.divide(residuals, loadings, out=0 * residuals, where=abs(loadings) > 1e-6)
            weights = self._weights * loadings**2 * ~is_held
            by_factor.append(self._booster.paths(is_check, targets, weights, SETTINGS.rule_depth))
        in_turn = itertools.chain.from_iterable(itertools.zip_longest(*by_factor))
        distinct = list(dict.fromkeys(tuple(sorted(path)) for path in in_turn if path))
        return Rules.of(
            [
                [(self._places[column], low, high) for column, low, high in path]
                for path in distinct[: SETTINGS.most_rules]
            ]
        )


def _smooth_functions(actions: Codec) -> Floats:
    """Cosines along each axis, the slower ones larger, scaled so that each row has length 1."""
    places = (actions.vectors_at(np.arange(actions.count)) - actions.low + 0.5) / actions.sides
    orders = np.arange(1, _WAVES + 1)
    waves = (np.cos(np.pi * places[:, :, None] * orders) / orders).reshape(actions.count, -1)
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True))
