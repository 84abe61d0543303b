"""One round's work: from the samples and the last round's fit to the next."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.completion.columns import Columns
from lowrank_rl.completion.covariates import Covariates, Sites
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q import confidence, offline, planning
from lowrank_rl.learners.lowrank_q.allocation import Allocation
from lowrank_rl.learners.lowrank_q.evaluation import PolicyEvaluator
from lowrank_rl.learners.lowrank_q.fit_state import FitState
from lowrank_rl.learners.lowrank_q.planning import Plan
from lowrank_rl.learners.lowrank_q.policy import GreedyPolicy
from lowrank_rl.learners.lowrank_q.regret import PosteriorRegret
from lowrank_rl.learners.lowrank_q.smoothness import SmoothBasis
from lowrank_rl.learners.lowrank_q.structure import MAX_FACTORS, Structure, fit_structure
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.learners.tables import PolicyTable
from lowrank_rl.spaces.task import Task

_LOW_RANK_SHARE = 0.5
_SIDE_PER_RANK = 5
_MOST_REFITS = 2
_WATCHED = 0, 0.5, 0.85  # the periods, as shares of all, that the factors and the samples serve


@dataclass(frozen=True)
class Refit:
    """docs/method.md follows `structure` and `planned` step by step.

    Attributes:
        task: The problem.
        tables: The samples.
        known: What the last round left.
        bases: The smooth functions of the states, and of the actions.
        own: How many of the samples the agent chose. With none, it keeps close to the logs.
    """

    task: Task
    tables: Tables
    known: FitState
    bases: tuple[SmoothBasis, SmoothBasis]
    own: int

    def structure(self) -> Structure:
        """The action factors that suit the last round's values."""
        tables = self.tables
        known = self.known
        if known.values.any():
            values = np.atleast_2d(known.values_in(self._units))[:, tables.states]
        else:
            start = np.zeros(len(tables.states))
            plans = self._plans(known.columns, Covariates(self._sites[0]), self._weights, start)
            values = np.array([found.values for period, found in plans if period in self._watched])
        return self._structure(values, known.columns, known.auxiliary)

    def _structure(self, values: Floats, columns: Columns, auxiliary: bool) -> Structure:
        task = self.task
        old = (columns, auxiliary)
        found = fit_structure(
            self.tables, self._weights, task.gamma * values, old, self._sites, task.rng
        )
        return replace(found, values=values[0])

    @cached_property
    def _sites(self) -> tuple[Sites, Sites]:
        known = self.known
        actions = np.arange(self.task.n_actions)
        return (
            self.bases[0].sites(known.state_lengths, self.tables.rows),
            self.bases[1].sites(known.action_lengths, actions),
        )

    def planned(self, structure: Structure) -> tuple[FitState, list[str]]:
        """What this round leaves to the next, and why the fit is no success if it is none.

        The factors are fitted again while planning takes the values out of their reach.
        """
        plans = self._plans_with(structure)
        for _ in range(0 if self.task.periods else _MOST_REFITS):
            found = next(plans)[1]
            plans = iter([(0, found)])
            if planning.drift(found, structure.values) < TABLE.stale_shift:
                break
            structure = self._structure(found.values[None], structure.columns, structure.auxiliary)
            plans = self._plans_with(structure)
        known = replace(
            self.known, units=self._units, auxiliary=structure.auxiliary, columns=structure.columns
        )
        return self._concluded(known, plans)

    def _plans_with(self, structure: Structure) -> Iterator[tuple[int, Plan]]:
        return self._plans(structure.columns, structure.covariates, self._weights, structure.values)

    @cached_property
    def _weights(self) -> Floats:
        return self.known.weights(self.tables)

    @property
    def _units(self) -> Floats:
        shift = 0 if self.task.periods else self.tables.shift / (1 - self.task.gamma)
        return np.array([shift, self.tables.scale])

    @property
    def _watched(self) -> set[int]:
        return {int(share * (self.task.periods or 0)) for share in _WATCHED}

    def _plans(
        self, columns: Columns, covariates: Covariates, weights: Floats, values: Floats
    ) -> Iterator[tuple[int, Plan]]:
        """Each period's plan, from the last to the first; with no deadline, the one plan."""
        task = self.task
        tables = self.tables
        if task.periods:
            values = task.last_values[tables.states] / tables.scale
        start = self.known.shares[tables.rows], weights
        evaluator = PolicyEvaluator.fit(tables, columns, covariates, task.gamma, values, start)
        if task.periods:
            return planning.backward(task, evaluator, values)
        return iter([(0, planning.plan(task, evaluator, values))])

    def _concluded(
        self, known: FitState, plans: Iterator[tuple[int, Plan]]
    ) -> tuple[FitState, list[str]]:
        """Answer for each period, bound the loss, and allocate. The first period comes last."""
        task = self.task
        tables = self.tables
        policies = list[Ints]()
        worths = list[Floats]()
        allocations = []
        watched = []
        bound = 0.0
        for period, found in plans:
            shift = tables.shift * task.annuity(period)
            draws = PosteriorRegret.of(found, task.rng)
            visits = np.ones(len(tables.rows)) if task.periods else planning.visits(found)
            answer = GreedyPolicy.of(task, found, draws.alternatives, shift)
            policies.append(answer.policy)
            worths.append(shift + tables.scale * answer.values)
            bound = task.gamma * bound + confidence.loss_bound(task, found, draws, visits, self.own)
            if period in self._watched:
                allocations.append(Allocation.after(task, found, draws, visits))
                watched.append(answer.values)
        allocation = Allocation.mixed(allocations)
        faults = _faults(found)
        policy = np.array(policies[::-1])
        values = np.array(worths[::-1])
        if not self.own:
            policy, values = offline.improved(task, found, policy, values)
            allocation = Allocation.uniform()
            bound = np.inf
        shape = known.table.policy.shape
        rank = len(answer.left)
        table = PolicyTable(
            policy.reshape(shape),
            answer.q,
            rank,
            *allocation.anchors(2 * rank),
            values.reshape(shape),
        )
        shares, variances = (
            self._spread(each) for each in (found.evaluator.shares, found.evaluator.variances)
        )
        state_lengths, action_lengths = self._lengths(found)
        return replace(
            known,
            samples=len(tables.rewards),
            values=np.array(watched) if task.periods else answer.values,
            shares=shares,
            scaled_slopes=(answer.left[:-1] / np.sqrt(variances)).astype(np.float32),
            state_lengths=state_lengths,
            action_lengths=action_lengths,
            low_rank=not faults,
            loss_bound=bound,
            allocation=allocation,
            table=table,
        ), faults

    def _spread(self, per_row: Floats) -> Floats:
        everywhere = np.full(self.task.n_states, np.median(per_row))
        everywhere[self.tables.rows] = per_row
        return everywhere

    def _lengths(self, found: Plan) -> tuple[Floats, Floats]:
        """The length scales that suit the level and the leading factors."""
        evaluator = found.evaluator
        known = self.known
        rng = self.task.rng
        seen = self.tables.pattern.lengths > 0
        source = evaluator.columns.source
        rows = np.roll(evaluator.rows.shrinker.observed(found.posterior)[0], 1, axis=0)[:3, seen]
        columns = (source.transform @ source.observed)[:3] if source else np.zeros(0)
        actions = np.arange(self.task.n_actions)
        return (
            self.bases[0].refitted(known.state_lengths, self.tables.rows[seen], rows, rng),
            self.bases[1].refitted(known.action_lengths, actions, columns, rng),
        )


def _faults(found: Plan) -> list[str]:
    """Why this fit is no success, if it is none."""
    evaluator = found.evaluator
    faults = []
    factors = evaluator.right[:-1]
    slopes = found.posterior.means[0, :-1]
    explained = np.sum(slopes * (factors @ factors.T / factors.shape[1] @ slopes), axis=0)
    share = np.mean(explained / (explained + evaluator.shares * evaluator.variances + 1e-30))
    if len(factors) >= MAX_FACTORS:
        faults.append(f"the rank reached its cap of {MAX_FACTORS + 1}, so Q is not low rank")
    elif share < _LOW_RANK_SHARE or _SIDE_PER_RANK * (len(factors) + 1) > min(
        evaluator.tables.pattern.shape
    ):
        faults.append("no low-rank structure found; pairs rest on their own samples")
    return faults + (
        ["the values had not settled at the iteration limit"] if not found.settled else []
    )
