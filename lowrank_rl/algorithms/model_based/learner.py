"""The rounds of the learner with no grid: sample, fit the model, improve the policy in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.algorithms import schedule
from lowrank_rl.algorithms.learner import Summary, Task
from lowrank_rl.algorithms.model_based import exploration, requests
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.algorithms.model_based.dynamics import FEWEST, DynamicsModel
from lowrank_rl.algorithms.model_based.improvement import Improver, PlannerSettings
from lowrank_rl.algorithms.model_based.policy import Horizon, Policy
from lowrank_rl.algorithms.model_based.rollouts import Rollouts
from lowrank_rl.algorithms.model_based.support import Support
from lowrank_rl.algorithms.replay import ReplayLearner
from lowrank_rl.data.store import LOGS
from lowrank_rl.regression.fitting import Data, fitted
from lowrank_rl.regression.functions import Function
from lowrank_rl.simulators.rollouts import Behaviour

_LONGEST_HOLD = 20
_USUAL = PlannerSettings(iterations=12, anchors=250)


@dataclass(frozen=True)
class _LastFit:
    """What a refit leaves. It is replaced whole, so Ctrl-C never leaves it half made.

    Attributes:
        policy: The answer.
        metrics: Of the model's two kernels, for the next fit to start from.
        units: The value that the model calls 0, and the one that it calls 1, less that.
        samples: How many it rests on.
        number: How many refits there have been.
    """

    policy: Policy
    metrics: tuple[Floats, Floats]
    units: tuple[float, float]
    samples: int
    number: int


class ModelBasedLearner(ReplayLearner):
    """An actor-critic in a fitted model, on the states that episodes reach."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.actions, self._horizon = (
            Actions(task.spaces.actions),
            Horizon(task.discount, task.periods),
        )
        self._fit: _LastFit | None = None

    @property
    def policy(self) -> Policy | None:
        """`None` before the first fit."""
        return self._fit.policy if self._fit else None

    @property
    def fitted(self) -> int:
        """See `ReplayLearner`."""
        return self._fit.samples if self._fit else 0

    def behaviour(self, chance: float, jitter: float) -> Behaviour:
        """See `ReplayLearner`."""
        policy, hold = self.policy if chance < 1 else None, _LONGEST_HOLD ** self.task.rng.random()
        return exploration.ExplorationPolicy(self.actions, policy, chance, jitter, hold)

    def branch_points(self, states: Floats, count: int) -> Ints:
        """By their leverage."""
        return exploration.leveraged(states, self.store.all("states").states, count, self.task.rng)

    def ask(self, count: int) -> tuple[Floats, Floats]:
        """See `ReplayLearner`."""
        states = requests.states(self.task.spaces.states, self.store, count, self.task.rng)
        return states, requests.actions(self.actions, self.policy, states, self.task.rng)

    def fit(self, collected: Any, last: bool) -> tuple[DynamicsModel | None, Any, bool]:
        """The dynamics model, unless hardly any samples are new."""
        if len(self.store) < FEWEST or not self.is_due:
            return None, collected, last
        metrics = self._fit.metrics if self._fit else None
        return (
            DynamicsModel.fit(self.store.all(), self.actions, metrics, self.task.rng),
            collected,
            last,
        )

    def improve(self, model: tuple[DynamicsModel | None, Any, bool]) -> Summary:
        """See `Learner`."""
        (found, returns, last), steps, rng = model, self.store.all(), self.task.rng
        if found is None:
            return Summary(note=schedule.TOO_FEW, returns=tuple(returns or ()))
        support, allowed = None if self.own else Support.of(steps, self.actions, rng), None
        if steps.masks is not None:
            none = np.zeros(len(steps.masks), int)
            allowed = fitted(Data(steps.states, 1.0 * steps.masks, none > 0, none), None, 60, rng)[
                0
            ]
        improver = Improver(Rollouts(found, self._horizon, support), self.store, rng)
        policy, number = self.policy, self._fit.number if self._fit else 0
        # Told a heap at once, it has had no rounds in which to improve on the way.
        missed = _rounds_missed(self.fitted, len(self.store)) if self.store.count(LOGS) else 0
        for settings in [_USUAL] * missed + [_final(len(self.store)) if last else _USUAL]:
            policy, number = (
                improver.improved(policy, settings, _spacing(number), allowed),
                number + 1,
            )
        assert policy is not None
        self._fit = _LastFit(
            policy, found.metrics, (found.shift, found.unit), len(self.store), number
        )
        return Summary(note=schedule.LOGS_ONLY * (not self.own), returns=tuple(returns or ()))

    def act(self, states: Floats, steps: Ints, masks: Bools | None) -> Floats:
        """See `Learner`. Before any learning, the first action or the middle of the box."""
        if (policy := self.policy) is None:
            return self.actions.chosen(np.zeros((len(states), self.actions.width)), masks)
        masks = policy.masks(states) if masks is None else masks
        return self.actions.chosen(policy(states, steps)[1], masks)

    def values(self, states: Floats, periods: Ints) -> Floats:
        """V, in the env's reward units."""
        if self._fit is None:
            return np.zeros(len(states))
        (shift, unit), gamma = self._fit.units, self._horizon.discount
        left = np.inf if self._horizon.periods is None else self._horizon.periods - periods
        steps = left if gamma == 1 else (1 - gamma**left) / (1 - gamma)
        return np.asarray(unit * self._fit.policy(states, periods)[0] + shift * steps)

    def state(self) -> Arrays:
        """The last fit."""
        if (fit := self._fit) is None:
            return {}
        arrays = _files.prefixed("policy", fit.policy.function.arrays())
        arrays |= (
            _files.prefixed("allowed", fit.policy.allowed.arrays()) if fit.policy.allowed else {}
        )
        arrays |= dict(zip(("delta_metric", "reward_metric"), fit.metrics, strict=True))
        return arrays | {
            "units": np.array(fit.units),
            "counts": np.array([fit.samples, fit.number]),
        }

    def restore(self, arrays: Arrays, rank: int | None) -> None:
        """See `Learner`."""
        if "units" in arrays:
            function, allowed = (_files.section(name, arrays) for name in ("policy", "allowed"))
            policy = Policy(
                Function.from_arrays(function),
                self._horizon,
                Function.from_arrays(allowed) if allowed else None,
            )
            metrics = arrays["delta_metric"], arrays["reward_metric"]
            self._fit = _LastFit(
                policy, metrics, tuple(arrays["units"]), *arrays["counts"].tolist()
            )
            self.act(np.zeros((1, self.task.spaces.states.width)), np.zeros(1, int), None)


def _final(samples: int) -> PlannerSettings:
    """The last policy of a call is the answer, so it gets what detail the samples can bear."""
    return PlannerSettings(30, int(np.clip(samples // 20, _USUAL.anchors, 2 * _USUAL.anchors)))


def _spacing(refits: int) -> float:
    """Of the anchor actions at the start of a refit: the whole range at first, and then less."""
    return max(0.15, 0.75**refits)


def _rounds_missed(before: int, now: int) -> int:
    growth = now / max(before, schedule.FIRST_ROUND)
    return int(np.clip(np.log(growth) / np.log(schedule.GROWTH) - 1, 0, 6))
