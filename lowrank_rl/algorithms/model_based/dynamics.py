"""A model of the simulator, fitted to its samples, in which roll-outs cost no more of them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from lowrank_rl._types import Bools, Floats
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.data.store import Transitions
from lowrank_rl.regression import features as regression
from lowrank_rl.regression import kinks
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.fitting import Data, fitted, smoothed
from lowrank_rl.regression.functions import Function, Scale

FEWEST = 5
"""Samples that a fit needs."""

_ANCHORS = 400, 200  # for the state deltas, and for the rewards
_RESIDUALS = 8000


@dataclass(frozen=True)
class DynamicsModel:
    """x′ = x + delta(x, a) + size(x, a) ε, a reward of (x, a, x′), and a chance to end.

    The delta is that of the episodes that go on, since what an env shows at the end may be
    anything.

    Attributes:
        actions: The action space.
        states: The scale and range of the observations.
        delta: The mean of x′ − x, and then the size of its noise, both standardised.
        residuals: The samples' own ε, (n, d).
        reward: The reward, in its own unit.
        last_reward: A constant and a linear term that the last step of an episode adds to it.
        end: The log odds of ending, from the mean of x′ and from a, or `None` if no episode has.
        unit: The reward that was scaled to 1.
        shift: The reward that was moved to 0.
        rewards: The least and the greatest reward, in that unit.
    """

    actions: Actions
    states: Scale
    delta: Function
    residuals: Floats
    reward: Function
    last_reward: Floats
    end: Function | None
    unit: float
    shift: float
    rewards: tuple[float, float]

    @classmethod
    def fit(
        cls,
        steps: Transitions,
        actions: Actions,
        metrics: tuple[Floats, Floats] | None,
        rng: np.random.Generator,
    ) -> Self:
        """Fit every part, from the `metrics` of the last fit."""
        ended, starts = steps.terminated, metrics or (None,) * 2
        going = ~ended | (np.count_nonzero(~ended) < FEWEST)
        states = Scale.of(np.vstack([steps.states, steps.next_states[going]]))
        inputs = actions.inputs(steps.actions)
        pairs = np.hstack([steps.states, inputs])
        changes = (steps.next_states - steps.states)[going] * states.factor
        data = Data(
            pairs[going], changes, np.zeros(len(changes), bool), steps.known("noise_ids")[going]
        )
        delta, _ = fitted(data, starts[0], _ANCHORS[0], rng)
        means, (sizes, residuals) = delta(pairs), _noise(delta, data.inputs, changes, rng)
        delta = replace(delta, weights=np.hstack([delta.weights, sizes]))

        shift = 0.0 if ended.any() else float(steps.rewards.mean())
        unit = float(np.abs(steps.rewards - shift).mean()) or 1.0
        rewards = (steps.rewards[:, None] - shift) / unit
        reached = np.where(going[:, None], steps.next_states, _moved(steps.states, means, states))
        triples = _triples(pairs, reached, actions, delta)
        reward, last_reward = fitted(
            Data(triples, rewards, ended, steps.known("noise_ids")), starts[1], _ANCHORS[1], rng
        )
        aims = np.hstack([states(steps.states) + means, inputs])
        end = _ending(aims, ended, rng) if ended.any() else None
        span = float(rewards.min()), float(rewards.max())
        return cls(actions, states, delta, residuals, reward, last_reward, end, unit, shift, span)

    @property
    def metrics(self) -> tuple[Floats, Floats]:
        """What the next fit starts from."""
        return self.delta.features.metric, self.reward.features.metric

    def step(
        self, states: Floats, actions: Floats, residuals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The rewards, the next states, and the chances that the episodes go on."""
        inputs = self.actions.inputs(actions)
        pairs = np.hstack([states, inputs])
        means, sizes = np.hsplit(self.delta(pairs), 2)
        reached = _moved(states, means + np.abs(sizes) * residuals, self.states)
        triples = self.reward.scale(_triples(pairs, reached, self.actions, self.delta))
        paid = self.reward.features.times(triples, self.reward.weights)[:, 0]
        rewards, ends = np.clip(paid, *self.rewards), np.zeros(len(states))
        if self.end is not None:
            ends = special.expit(self.end(np.hstack([self.states(states) + means, inputs]))[:, 0])
            last = np.clip(
                paid + self.last_reward[0] + triples @ self.last_reward[1:], *self.rewards
            )
            rewards = rewards + ends * (last - rewards)
        return rewards, self.states.clipped(reached), 1 - ends


def _moved(states: Floats, changes: Floats, scale: Scale) -> Floats:
    """The states after standardised changes."""
    return np.asarray(states + changes / np.where(scale.factor, scale.factor, np.inf))


def _triples(pairs: Floats, reached: Floats, actions: Actions, delta: Function) -> Floats:
    """What a reward may depend on. Effort often costs its square, and a kink often has a price."""
    squares = pairs[:, -actions.width :] ** 2 if actions.menu is None else pairs[:, :0]
    hinges = np.zeros((len(pairs), kinks.MOST_KINKS))
    hinges[:, : delta.features.kinks.shape[1]] = delta.features.hinges(delta.scale(pairs))
    return np.hstack([pairs, squares, reached, hinges])


def _noise(
    delta: Function, pairs: Floats, changes: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The weights of the noise's size, and some of the residuals in units of it."""
    some = rng.permutation(len(pairs))[:_RESIDUALS]
    points, errors = delta.scale(pairs[some]), changes[some] - delta(pairs[some])
    weights = smoothed(delta.features, points, np.abs(errors))
    floor = 0.25 * np.abs(errors).mean(axis=0)
    residuals = errors / np.maximum(delta.features.times(points, weights), floor + 1e-30)
    return weights, residuals - residuals.mean(axis=0)


def _ending(aims: Floats, ended: Bools, rng: np.random.Generator) -> Function:
    """Fitted on the model's own mean next states, so it allows for noise and for their errors."""
    ends = rng.permutation(np.flatnonzero(ended))[:1000]
    rows = np.append(ends, rng.permutation(np.flatnonzero(~ended))[:5000])
    labels, scale = ended[rows], Scale.of(aims)
    counts = np.bincount(ended)[1 * labels] / np.bincount(labels)[1 * labels]
    points = scale(aims[rows])

    def classifier(metric: Floats) -> Function:
        features = Features.of(points, metric / 2, 60, rng)
        root = 0.01 * features.root  # an end is usually certain on one side of a sharp border
        weights = regression.logistic_regression(features(points), labels, counts, root)
        return Function(scale, features, weights[:, None])

    first = classifier(regression.unit_metric(points))
    border = points[: min(len(ends), 300) if len(ends) > 30 else 300]
    return classifier(regression.bend_metric(first.features, border, first.weights))
