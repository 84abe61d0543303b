"""The paper's outer loops: each epoch estimates one matrix from fresh samples."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lowrank_rl import _checks, _warnings
from lowrank_rl._types import Arrays, Floats, Ints, Sampled
from lowrank_rl.estimation import Estimate, Estimator, theory
from lowrank_rl.estimation.baselines.skeleton import for_target
from lowrank_rl.estimation.interface import Oracle
from lowrank_rl.estimation.paper.algorithm import LiteralLME
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.tables import PolicyTable, TableLearner, zeros
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.task import Task

_TRUNCATION = 0.01  # the share of a return that the default horizon leaves out
_MAX_IMPROVEMENTS = 10
_MAX_EPOCHS = 10**6

Sample = Callable[[Ints, Ints], Sampled]


@dataclass(frozen=True)
class PaperConstants:
    """The inputs of the paper's Algorithm 1, from which it derives every other constant.

    Args:
        epsilon: The accuracy ε wanted of the policy.
        delta: The chance δ of failure.
        r_max: A bound on the size of any reward.
    """

    epsilon: float
    delta: float
    r_max: float

    def __post_init__(self) -> None:
        for name, below in (("epsilon", math.inf), ("delta", 1), ("r_max", math.inf)):
            object.__setattr__(self, name, _checks.positive(name, getattr(self, name), below=below))


def rollouts(sample: Sample, policy: Ints, gamma: float, horizon: int) -> Oracle:
    """An oracle for Q^π: the return of `horizon` + 1 steps, or fewer if the episode ends."""

    def oracle(states: Ints, actions: Ints) -> Floats:
        returns = np.zeros(len(states))
        running = np.arange(len(states))
        for step in range(horizon + 1):
            rewards, states, terminated = sample(states, actions)
            returns[running] += gamma**step * rewards
            running = running[~terminated]
            states = states[~terminated]
            actions = policy[states]
        return returns

    return oracle


def backups(sample: Sample, values: Floats, gamma: float) -> Oracle:
    """An oracle for r + γ P V: one step, then the current values."""

    def oracle(states: Ints, actions: Ints) -> Floats:
        rewards, next_states, terminated = sample(states, actions)
        return np.asarray(rewards + gamma * values[next_states] * ~terminated)

    return oracle


class Epochs(TableLearner):
    """Splits a budget into epochs, and holds the last epoch's estimate."""

    def __init__(self, task: Task, estimator: Estimator, epochs: int, growth: float) -> None:
        if task.mask is not None:
            raise ValueError(
                "This method samples whole rows and columns, so it cannot honour an action_mask; "
                "use LoRaPI in its default mode, or TabularPlanner."
            )
        super().__init__(task)
        self._estimator = estimator
        self._epochs = _checks.whole("epochs", epochs, most=_MAX_EPOCHS)
        powers = math.log(_checks.real("growth", growth, least=1)) * np.arange(1 - self._epochs, 1)
        if powers[0] < -math.log(_checks.MAX_BUDGET):
            raise ValueError(f"growth={growth} over {epochs} epochs outruns any budget; lower one.")
        self._shares = np.exp(powers) / np.exp(powers).sum()
        self._table = PolicyTable(
            task.rng.integers(task.n_actions, size=task.n_states), zeros(task)
        )
        self._pending: list[int] = []
        self._unspent = 0

    @abstractmethod
    def _epoch(self, sample: Sample, budget: int) -> Estimate:
        """Estimate the next Q from at most `budget` transitions."""

    @abstractmethod
    def _least_epoch(self) -> int:
        """The fewest transitions that an epoch can work with."""

    def schedule(self, budget: Budget) -> Iterator[int]:
        """Algorithm 1's epochs."""
        if not self._resumes(budget.left):
            self._pending = self._split(budget.left)
            self._unspent = budget.left
        while self._pending:
            yield self._pending[0]

    def collect(self, sampler: Sampler, count: int) -> Estimate:
        """An estimator chooses its samples as it goes, so this is the fit as well."""

        def sample(states: Ints, actions: Ints) -> Sampled:
            self._unspent -= len(states)
            return sampler.sample(states, actions)[2:5]

        return self._epoch(sample, count)

    def improve(self, model: Estimate | None) -> Summary:
        """Act greedily on the estimate."""
        if model is None:
            return Summary(self.rank)
        anchors = (model.row_anchors, model.column_anchors)
        rank = model.rank and int(model.rank)
        self._table = PolicyTable(model.matrix.argmax_rows(), model.matrix, rank, *anchors)
        self._pending = self._pending[1:]
        return Summary(rank, note=model.note)

    def _resumes(self, budget: int) -> bool:
        """Asking for just what an unfinished call had left carries on with its epochs."""
        return bool(self._pending) and budget == self._unspent >= sum(self._pending)

    def spare(self, budget: int) -> int:
        """What is left once the first epoch has enough."""
        if self._resumes(budget):
            return 0
        needed = self._least_epoch()
        least = int(needed / self._shares[0] * (1 - 1e-13))
        while self._parts(least)[0] < needed:
            least += max(1, least // 10**13)
        if budget < least:
            raise ValueError(
                f"budget={budget:,} is too small for {self._epochs} epochs of fresh samples; "
                f"pass at least {least:,}, or use LoRaPI's default mode, which takes any budget."
            )
        return budget - least

    def check_extension(self, finished: int, total: int) -> None:
        """A new call starts a new estimate, which should not be a worse one."""
        if total < 2 * finished:
            raise ValueError(
                f"budget={total:,} adds too little: this agent keeps no samples, so it would "
                f"replace its estimate from {finished:,} with a worse one; "
                f"pass at least {2 * finished:,}."
            )

    def _parts(self, budget: int) -> list[int]:
        return list(map(int, budget * self._shares * (1 + 1e-14)))

    def _split(self, budget: int) -> list[int]:
        return self._parts(budget)

    def table(self) -> PolicyTable:
        """The last epoch's answer."""
        return self._table

    def _state(self) -> Arrays:
        return {"pending": np.array(self._pending, np.int64), "unspent": np.array(self._unspent)}

    def _restore(self, arrays: Arrays, table: PolicyTable) -> None:
        self._pending = arrays["pending"].tolist()
        self._unspent = int(arrays["unspent"])
        self._table = table


class PolicyIteration(Epochs):
    """LoRa-PI on truncated Monte-Carlo roll-outs."""

    def __init__(
        self,
        task: Task,
        estimator: Estimator,
        epochs: int | None,
        growth: float,
        horizon: int | None,
    ) -> None:
        steps = _effective_horizon(task.gamma)
        default = 1 if task.gamma == 0 else min(steps + 1, _MAX_IMPROVEMENTS)
        super().__init__(task, estimator, default if epochs is None else epochs, growth)
        self._horizon = steps - 1 if horizon is None else _checks.whole("horizon", horizon, least=0)

    def _epoch(self, sample: Sample, budget: int) -> Estimate:
        task = self.task
        policy = self._table.policy
        estimator, horizon = self._constants(budget)
        oracle = rollouts(sample, policy, task.gamma, horizon)
        return for_target(estimator, policy)(
            oracle, task.shape, budget // (horizon + 1), seed=task.rng
        )

    def _constants(self, budget: int) -> tuple[Estimator, int]:
        return self._estimator, self._horizon

    def _least_epoch(self) -> int:
        return self._estimator.least_budget(self.task.shape) * (self._horizon + 1)


class LiteralPolicyIteration(PolicyIteration):
    """LoRa-PI with the paper's τ, β, K, N₁, N₂ and number of epochs."""

    def __init__(self, task: Task, constants: PaperConstants, growth: float) -> None:
        epochs = theory.epoch_count(task.gamma, constants.epsilon, constants.r_max)
        super().__init__(task, LiteralLME(), epochs, growth, None)
        self._inputs = constants

    def _constants(self, budget: int) -> tuple[Estimator, int]:
        task = self.task
        inputs = self._inputs
        threshold = theory.threshold(task.shape, budget, task.gamma, inputs.delta, inputs.r_max)
        return LiteralLME(threshold=threshold, delta=inputs.delta), theory.horizon(
            budget, task.gamma
        )

    def _least_epoch(self) -> int:
        least = 1
        rollouts = self._estimator.least_budget(self.task.shape)
        while least < (needed := rollouts * (theory.horizon(least, self.task.gamma) + 1)):
            least = needed
        return least

    def _split(self, budget: int) -> list[int]:
        task = self.task
        inputs = self._inputs
        largest = math.sqrt(math.prod(task.shape)) * inputs.r_max / (1 - task.gamma)
        each = max(budget * self._shares[0], 1)
        threshold = theory.threshold(task.shape, each, task.gamma, inputs.delta, inputs.r_max)
        anchors = theory.anchor_count(1, inputs.delta)
        reasons = []
        if threshold > largest:
            reasons.append(
                f"beta={threshold:.4g} is above {largest:.4g}, the largest singular value that Q "
                "can have, so the estimated rank will be 0"
            )
        if anchors >= min(task.shape):
            reasons.append(f"K is at least {anchors}, so the skeleton is the whole matrix")
        if reasons:
            _warnings.warn(
                f"the paper's constants degenerate here: {'; '.join(reasons)}. "
                "Leave out `literal` for practical ones"
            )
        return super()._split(budget)


class ValueIteration(Epochs):
    """LoRa-VI, from V = 0."""

    def __init__(self, task: Task, estimator: Estimator, epochs: int | None, growth: float) -> None:
        default = _effective_horizon(task.gamma)
        super().__init__(task, estimator, default if epochs is None else epochs, growth)

    def _epoch(self, sample: Sample, budget: int) -> Estimate:
        task = self.task
        values = self._table.q[np.arange(task.n_states), self._table.policy]
        oracle = backups(sample, values, task.gamma)
        return for_target(self._estimator, values)(oracle, task.shape, budget, seed=task.rng)

    def _least_epoch(self) -> int:
        return self._estimator.least_budget(self.task.shape)


def _effective_horizon(gamma: float) -> int:
    """The steps after which the discount has fallen to `_TRUNCATION`."""
    return max(1, math.ceil(math.log(_TRUNCATION) / math.log(gamma) - 1e-9)) if gamma else 1
