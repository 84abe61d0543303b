"""The default learner for numbered states: sample where the last fit said, and fit again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import EPISODES, Transitions
from lowrank_rl.learners import schedule
from lowrank_rl.learners.coverage import Cursor
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.lowrank_q import stacking
from lowrank_rl.learners.lowrank_q.allocation import apportion
from lowrank_rl.learners.lowrank_q.fit_state import FitState
from lowrank_rl.learners.lowrank_q.outliers import Outliers
from lowrank_rl.learners.lowrank_q.refit import Refit
from lowrank_rl.learners.lowrank_q.smoothness import SmoothBasis
from lowrank_rl.learners.lowrank_q.structure import Structure
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.learners.off_policy import GainEstimate, fitted_q
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.learners.tables import PolicyTable, TableLearner
from lowrank_rl.numerics.batches import BATCH
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.table import table_of
from lowrank_rl.simulators.rollouts import Behaviour, TimeStep
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.task import Task

_RECENT_STATES = 200
_FROM_EPISODES = "its states cannot be set, so it knows only those that episodes have reached"


@dataclass(frozen=True)
class _EpsilonGreedy:
    """The policy's action, or with some chance any allowed one."""

    task: Task
    policy: Ints
    chance: float
    guide: Behaviour | None

    def __call__(self, now: TimeStep, rng: np.random.Generator) -> int:
        mask = (
            now.mask
            if self.task.mask is None or now.mask is not None
            else self.task.mask[now.state]
        )
        action = self.policy[min(now.step, len(self.policy) - 1), now.state]
        action = self.guide(now, rng) if self.guide else action
        if rng.random() < self.chance or not (mask is None or mask[action]):
            action = rng.choice(self.task.n_actions if mask is None else np.flatnonzero(mask))
        return int(action)


class _Factored(NamedTuple):
    """What `improve` starts from."""

    refit: Refit
    structure: Structure
    outliers: Outliers | None
    is_last: bool


class LowRankQLearner(ReplayLearner, TableLearner):
    """LoRa-PI with every transition kept and reused."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._known = FitState.blank(task)
        self._covered = np.zeros(task.n_states, np.int64)
        self._use(Cursor(task, int(task.rng.integers(2**63))))

    def _use(self, cursor: Cursor) -> None:
        states, actions = self.task.spaces.coordinates
        self._cursor = cursor
        few = TABLE.smooth_functions
        many = TABLE.functions_of_several_axes
        self._bases = (
            SmoothBasis(states, cursor.state_order, (few, 2 * few, many)[min(states.n_axes, 2)]),
            SmoothBasis(actions, cursor.action_order, few),
        )

    @property
    def fitted(self) -> int:
        """See `ReplayLearner`."""
        return self._known.samples

    @property
    def loss_bound(self) -> float:  # type: ignore[override]
        """That of the last fit."""
        return self._known.loss_bound

    def growth(self, end: int) -> float:
        """See `ReplayLearner`."""
        return float(schedule.GROWTH * np.sqrt(np.clip(end / TABLE.many_samples, 1, 4)))

    def collect(self, sampler: Sampler, count: int) -> Any:
        """Any pairs, if the simulator can start from them, and roll-outs of the policy."""
        if not sampler.reaches_any_state:
            return super().collect(sampler, count)
        if sampler.has_episodes and self._follows_policy(sampler):
            before = sampler.budget.left
            super().collect(sampler, int(min(TABLE.following_share, 0.95) * count))
            count -= before - sampler.budget.left
        total = self.store.chosen + count
        for start in range(0, count, 8 * BATCH):
            sampler.sample(*self._pairs(min(8 * BATCH, count - start), total), keep=True)
        return None

    def _follows_policy(self, sampler: Sampler) -> bool:
        """Whether the states are too many to serve alike, and episodes begin in few of them."""
        n_states = self.task.n_states
        store = self.store
        if n_states <= TABLE.many_rows or store.chosen >= n_states * self.task.n_actions:
            return False
        self.see_initial_states(sampler, self.settings.initial_states)
        counts = np.bincount(store.initial_states)
        n = len(store.initial_states)
        return bool(counts @ (counts - 1) > n * (n - 1) / (TABLE.few_starts * n_states))

    def behaviour(self, chance: float, jitter: float, guide: Behaviour | None = None) -> Behaviour:
        """See `ReplayLearner`. Actions need have no order, so any other is as near as the next."""
        return _EpsilonGreedy(self.task, np.atleast_2d(self.table().policy), chance + jitter, guide)

    def branch_points(self, states: Ints, count: int) -> Ints:
        """See `ReplayLearner`."""
        visits = np.bincount(self.store.all("states").states, minlength=self.task.n_states)
        chances = (1.0 + visits[states]) ** -2
        return np.asarray(self.task.rng.choice(len(states), count, p=chances / chances.sum()))

    def ask(self, count: int) -> tuple[Ints, Ints]:
        """The pairs that a round of this size would sample, shuffled so that any part is fair."""
        terminal = self.task.spaces.terminal
        pairs = np.zeros((2, 0), np.intp)
        excess = 1
        if len(terminal) == self.task.n_states:
            raise ValueError("Every state is terminal, so there is nothing to ask; declare fewer.")
        while (missing := excess * (count - pairs.shape[1])) > 0:  # no one can step from those
            drawn = np.array(self._pairs(missing, self.store.chosen + missing))
            drawn = drawn[:, self.task.rng.permutation(missing)]
            pairs = np.hstack([pairs, drawn[:, ~np.isin(drawn[0], terminal)]])
            excess = 2 * excess
        return pairs[0, :count], pairs[1, :count]

    def _pairs(self, count: int, total: int) -> tuple[Ints, Ints]:
        """The allocation's pairs, and uniform ones in the open rows that have had fewest."""
        states, actions = self._known.allocation.draw(count, self.task.rng)
        rows = self._opened(total)
        count = count - len(states)
        counts = np.zeros_like(self._covered)
        level = (self._covered[rows].sum() + count) / len(rows)
        counts[rows] = apportion(np.maximum(level - self._covered[rows], 0), count, self.task.rng)
        self._covered += counts
        uniform = self._cursor.advance(counts)
        return np.append(uniform[0], states), np.append(uniform[1], actions)

    def _opened(self, total: int) -> Ints:
        """The states to sample up to `total` samples: few enough to compare actions in."""
        rates = TABLE.samples_per_row, TABLE.samples_per_late_row
        early, late = (-(-total // min(self.task.n_actions, each)) for each in rates)
        return self._cursor.state_order[: max(min(early, TABLE.many_rows), late)]

    @property
    def _from_episodes(self) -> bool:
        return not self._covered.any() and self.store.count(EPISODES) > 0

    def fit(self, collected: Any, last: bool) -> _Factored | None:
        """Group the samples and fit the action factors, unless hardly any samples are new."""
        if not self.is_due:
            return None
        if self._from_episodes:
            self._learn_mask()
        steps = self.store.all("positions")
        outliers = Outliers.found(steps, self.task)
        task = outliers.forbidden_in(self.task) if outliers else self.task
        refit = self._refit(steps.select(~outliers.is_outlier) if outliers else steps, task)
        del steps  # a copy of the store, which would add to the peak of memory
        return _Factored(refit, refit.structure(), outliers, last)

    def _refit(self, steps: Transitions, task: Task) -> Refit:
        opened = self._opened(int(schedule.GROWTH * self.own) * (not self._from_episodes))
        return Refit(task, Tables.of(steps, task, opened), self._known, self._bases, self.own)

    def _with_latent_model(self, known: FitState, model: _Factored) -> PolicyTable:
        """Auxiliary targets stay in use only while the dynamics look low rank and rough."""
        task = model.refit.task
        is_promising = known.auxiliary and self.own and not self._from_episodes
        if not (model.is_last and is_promising and stacking.suits(task, known.samples)):
            return known.table
        steps = self.store.all("positions", "steps")
        if model.outliers:
            steps = steps.select(~model.outliers.is_outlier)
        # The pairs that the agent has picked go last, so that the newest of those are held out.
        steps = steps.select(np.argsort(steps.known("steps") < 0, kind="stable"))

        def complete(fewer: Transitions) -> PolicyTable:
            refit = self._refit(fewer, task)
            return refit.planned(refit.structure())[0].table

        return stacking.stacked(task, steps, known.table, complete)

    def _learn_mask(self) -> None:
        """Where the states cannot be set, the env's mask shows only as episodes reach them."""
        if (seen := self.store.all("masks", "next_masks")).masks is not None:
            mask = (
                np.ones(self.task.shape, bool) if self.task.mask is None else self.task.mask.copy()
            )
            np.logical_and.at(
                mask, seen.next_states[~seen.terminated], seen.known("next_masks")[~seen.terminated]
            )
            np.logical_and.at(mask, seen.states, seen.masks)
            mask[seen.states, seen.actions] = True
            self.task = replace(self.task, mask=mask | ~mask.any(axis=1, keepdims=True))
            self._use(Cursor(self.task, self._cursor.seed))

    def improve(self, model: _Factored | None) -> Summary:
        """Plan on the completed Q, and allocate the next round."""
        notes = [schedule.TOO_FEW]
        if model is not None:
            known, notes = model.refit.planned(model.structure)
            table = self._with_latent_model(known, model)
            if model.outliers:
                table = model.outliers.avoided_in(table, self.task)
                notes.append(
                    f"it avoids {len(model.outliers.penalties):,} pairs with huge penalties"
                )
            known = replace(known, table=table, samples=len(self.store))
            self._known = replace(known, loss_bound=np.inf) if self._from_episodes else known
            if not self.own:
                notes.append(schedule.LOGS_ONLY)
            if self._from_episodes:
                notes.append(_FROM_EPISODES)
        return Summary(
            self.rank,
            self._known.low_rank,
            "; ".join(notes),
            self.loss_bound,
            candidates=(self.policy,) * (model is not None),
        )

    def constant_returns(self, length: int) -> Callable[[Floats, int], Floats] | None:
        """See `ReplayLearner`. An action scores its mean Q in the states that episodes visit."""
        store = self.store
        states = (store.of(EPISODES) if store.count(EPISODES) else store.all("states")).states
        q = np.asarray(self.table().q[states[-_RECENT_STATES:]])
        worst_allowed = q.min(axis=1, where=q > -np.inf, initial=np.inf, keepdims=True)
        means = np.fmax(q, worst_allowed).mean(axis=0)
        return lambda actions, _: np.asarray(means[self.task.spaces.actions.indices(actions)])

    def predictions(self) -> tuple[str, Floats]:
        """Q against r + γ V(s′), on the newest steps of real episodes or else on any samples."""
        steps = self.store.of(EPISODES) if self.store.count(EPISODES) else self.store.all("states")
        steps = steps.select(slice(-300, None))
        values = np.atleast_2d(self.values())
        later = values[min(1, len(values) - 1), steps.next_states] * ~steps.terminated
        return "r + γ V(s′)", np.array(
            [self.table().q[steps.states, steps.actions], steps.rewards + self.task.gamma * later]
        )

    def estimates(
        self, candidates: tuple[Policy, ...], held: Holdout
    ) -> list[tuple[Policy, GainEstimate]]:
        """See `ReplayLearner`."""
        return [(candidates[0], self.estimate(candidates[0], held))]

    def estimate(self, policy: Policy, held: Holdout) -> GainEstimate:
        """See `ReplayLearner`."""
        laps = self.settings.laps if held.carries_over else 1
        return fitted_q(table_of(policy), held.episodes, laps, self.task.rng)

    def residual_share(self) -> float:
        """The mean share of a state's variance that is neither low rank nor noise."""
        return float(self._known.shares.mean())

    def table(self) -> PolicyTable:
        """See `TableLearner`."""
        return self._known.table

    def _state(self) -> Arrays:
        return self._known.arrays() | self._cursor.arrays() | {"covered": self._covered}

    def _restore(self, arrays: Arrays, table: PolicyTable) -> None:
        self._use(Cursor.from_arrays(self.task, arrays))
        self._covered = arrays.get("covered", self._covered)
        self._known = FitState.from_arrays(self.task, arrays, table)
