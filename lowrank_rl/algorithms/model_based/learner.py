"""The learner for vectors of numbers: sample, fit a model, and improve a policy in it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.algorithms import policies, schedule
from lowrank_rl.algorithms.learner import Summary, Task
from lowrank_rl.algorithms.model_based import counterfactual, exploration, findings, novelty, search
from lowrank_rl.algorithms.model_based.dynamics import FEWEST, DynamicsModel
from lowrank_rl.algorithms.model_based.improvement import Improver
from lowrank_rl.algorithms.model_based.policy import ActorCritic
from lowrank_rl.algorithms.model_based.rollouts import Act, Rollouts
from lowrank_rl.algorithms.model_based.samples import Samples, learnable
from lowrank_rl.algorithms.model_based.support import Support
from lowrank_rl.algorithms.off_policy import GainEstimate
from lowrank_rl.algorithms.policies import ConstantAction, Observed, Policy
from lowrank_rl.algorithms.replay import ReplayLearner
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import ANSWERS, LOGS, Transitions, TransitionStore
from lowrank_rl.regression.families import SPARSE
from lowrank_rl.regression.selection import Data, Regression, Selection
from lowrank_rl.simulators.rollouts import Behaviour
from lowrank_rl.simulators.sampler import Sampler

_GROWTH = 1.7
_MOST_MASK_SEARCHES = 32  # actions; with more, a kernel alone predicts which are allowed


@dataclass(frozen=True)
class _LastFit:
    """What a round leaves. It is replaced whole, so Ctrl-C never leaves it half made.

    Attributes:
        policy: The one that the model prefers.
        samples: How many it rests on.
        number: How many rounds there have been.
        rewards: Predicted and real, for some held-out steps, (2, any).
    """

    policy: ActorCritic | None
    samples: int
    number: int
    rewards: Floats


class _Collected(NamedTuple):
    """The step at which episodes are cut, and the policy that a search on them has found."""

    limit: int | None = None
    searched: ActorCritic | None = None


class _Fitted(NamedTuple):
    """What `improve` starts from. There is no model if hardly any samples are new."""

    model: tuple[DynamicsModel, Samples] | None
    collected: _Collected
    last: bool


class ModelBasedLearner(ReplayLearner):
    """An actor-critic in a fitted model, on the states that episodes reach."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._fit = _LastFit(None, 0, 0, np.zeros((2, 0)))
        self._improver: Improver | None = None
        self._searched: ActorCritic | None = None
        self._untried: list[Any] = []
        self._guide: ActorCritic | None = None
        codec = task.spaces.actions
        self._blank = ConstantAction(
            task, np.where(codec.whole, codec.low, (codec.low + codec.high) / 2)
        )

    @property
    def policy(self) -> Policy:
        """Before any learning, the first action or the middle of the box."""
        return self._fit.policy or self._blank

    @property
    def fitted(self) -> int:
        """See `ReplayLearner`."""
        return self._fit.samples

    @property
    def rank(self) -> int | None:  # type: ignore[override]
        """Where unordered actions have learned factors: those, and the level."""
        choices = self.policy.actions.choices if isinstance(self.policy, ActorCritic) else ()
        factors = sum(each.factors.shape[1] for each in choices)
        return factors + 1 if factors else None

    def growth(self, end: int) -> float:
        """See `ReplayLearner`."""
        return _GROWTH

    def predictions(self) -> tuple[str, Floats]:
        """See `ReplayLearner`."""
        return "reward", self._fit.rewards

    def collect(self, sampler: Sampler, count: int) -> _Collected:
        """See `ReplayLearner`."""
        self.see_initial_states(sampler, count // 4)
        self.prepare_exploration()
        end = sampler.budget.left - count
        found = self._search(sampler, count)
        if (left := sampler.budget.left - end) > 0:
            super().collect(sampler, left)
        return _Collected(sampler.episode_limit, found)

    def _search(self, sampler: Sampler, count: int) -> ActorCritic | None:
        """Once the model has had its samples, real episodes try to better the leading policy.

        Noise can keep a search going for nothing, so it has only half of a round until it leads.
        """
        settings, leader, chosen = self.settings, self.leader, self.store.chosen
        if not isinstance(leader, ActorCritic) or chosen < settings.search_after:
            return None
        total = chosen + sampler.budget.left + sampler.budget.reserved
        longest = total // settings.search_episodes
        length = min(filter(None, [self.task.periods, sampler.episode_limit, longest]))
        end = sampler.budget.left - (count if leader.searched else count // 2)
        return search.Search(sampler, end, length, settings).improved(leader, self._searched)

    def prepare_exploration(self) -> None:
        """Work out from the store what `behaviour` should try in this round."""
        steps = learnable(self.store, self.task.spaces.actions)
        if policy := self._fit.policy:
            seeking = novelty.pays_only_for_acting(steps, self.settings)
            self._untried = exploration.untried_values(policy, steps)
            self._guide = self._explorer() if seeking else policy

    def _explorer(self) -> ActorCritic:
        """While no state pays more than another, a policy that heads for those least seen.

        It is linear, so that it carries on beyond the range that the model knows.
        """
        task, settings = self.task, self.settings
        samples = Samples.of(self.store, task, settings)
        model, samples = DynamicsModel.fit(samples, task.spaces, settings, task.rng)
        novel = novelty.paying_for_novelty(model, samples.steps.states, task.rng)
        improver = self._improver_in(novel, samples)
        first = improver.imitation(None, True)
        return improver.improved(first, True, settings.iterations // 2, 1)[0]

    def behaviour(self, chance: float, jitter: float, guide: Behaviour | None = None) -> Behaviour:
        """See `ReplayLearner`."""
        hold = self.settings.branch_steps ** self.task.rng.random()
        codec = self.task.spaces.actions
        return exploration.ExplorationPolicy(
            codec,
            guide or self._guide,
            chance,
            jitter,
            hold,
            self._untried,
        )

    def branch_points(self, states: Floats, count: int) -> Ints:
        """By their leverage."""
        seen, power = self.store.all("states").states, self.settings.leverage_power
        return novelty.leveraged(states, seen, count, power, self.task.rng)

    def ask(self, count: int) -> tuple[Floats, Floats]:
        """Half of the actions are random, and half are near the policy's."""
        task, policy = self.task, self.policy
        states = exploration.asked_states(task.spaces.states, self.store.all(), count, task.rng)
        actions = exploration.any_actions(task.spaces.actions, count, task.rng)
        if isinstance(policy, ActorCritic):
            observed = self._at_start(states[::2])._replace(
                steps=task.rng.integers(task.periods or 1, size=len(states[::2]))
            )
            own = np.clip(
                policy.scores(policy.state_map.states(observed, policy.actions), observed.steps),
                -1,
                1,
            )
            actions[::2] = policy.actions.chosen(
                own + self.settings.jitter * task.rng.uniform(-1, 1, own.shape)
            )
        return states, actions

    def _at_start(self, states: Floats) -> Observed:
        return Observed.first(states, self.settings.most_lags, self.task.spaces.actions)

    def fit(self, collected: _Collected | None, last: bool, anew: bool = False) -> _Fitted:
        """The dynamics model, unless hardly any samples are new and it is not wanted `anew`."""
        collected = collected or _Collected()
        if len(self.store) < FEWEST or not (anew or self.is_due):
            return _Fitted(None, collected, last)
        samples = Samples.of(self.store, self.task, self.settings)
        model = DynamicsModel.fit(samples, self.task.spaces, self.settings, self.task.rng)
        return _Fitted(model, collected, last)

    def improve(self, model: _Fitted) -> Summary:
        """The model's policies and the search's. Whichever has been leading comes first."""
        (limit, searched), summary = model.collected, Summary(self.rank)
        if model.model:
            summary = self._improve_in(*model.model, limit, model.last)
        elif not searched:
            return summary.noting(schedule.TOO_FEW)
        self._searched = searched
        if not searched:
            return summary
        candidates = [*summary.candidates[:1], searched]
        order = -1 if getattr(self.leader, "searched", False) else 1
        return replace(summary, candidates=tuple(candidates[::order]))

    def _improve_in(
        self, dynamics: DynamicsModel, samples: Samples, limit: int | None, last: bool
    ) -> Summary:
        """Improve a policy of each family that is due, and rank them by return in the model."""
        old, settings = self._fit, self.settings
        self._improver = improver = self._improver_in(dynamics, samples)
        # Told a heap at once, it has had no rounds in which to improve on the way.
        missed = np.log(len(self.store) / max(old.samples, 2 * schedule.FIRST_ROUND)) / np.log(
            _GROWTH
        )
        iterations = int(settings.iterations * np.clip(missed, 1 + last, 4))
        iterations = 2 if _no_signal(samples.steps) else iterations
        widest, found = max(0.6**old.number, 0.15), list[ActorCritic]()
        was_linear = old.policy is not None and old.policy.line is not None
        thorough = last or old.number < 2 or old.number % 2
        for linear in (True, False):
            if linear == was_linear or thorough:
                start = found[0] if found and (was_linear or not old.policy) else old.policy
                first = improver.imitation(start, linear)
                found += improver.improved(
                    first, linear, iterations // (1 + (linear and not was_linear)), widest
                )
        if thorough and old.policy:  # a warm start can be stuck, as on a bound where nothing pays
            found += improver.improved(improver.imitation(None, True), True, iterations // 2, 1)
        ranked = improver.ranked(found)
        self._fit = _LastFit(ranked[0], len(self.store), old.number + 1, dynamics.diagnosis.rewards)
        amiss = findings.of(dynamics, samples, self.task.spaces.states, limit, bool(ranked[0].lags))
        return Summary(
            self.rank,
            note=schedule.LOGS_ONLY * (not self.own),
            candidates=tuple(ranked),
            findings=tuple(amiss),
        )

    def _improver_in(self, model: DynamicsModel, samples: Samples) -> Improver:
        transition, settings, rng = model.transition, self.settings, self.task.rng
        states = transition.state_map.states(samples.observed, transition.actions)
        support = None if self.own else Support.of(states, samples, transition, settings, rng)
        if support:
            model = model.widened(samples.steps.states)
        rollouts = Rollouts(model, self.task, settings, support)
        return Improver(
            rollouts,
            samples,
            self._at_start(samples.initial_states),
            self._allowed(transition.state_map.features(states), samples),
        )

    def _allowed(self, features: Floats, samples: Samples) -> Regression | None:
        """The model's states have no masks, so those are fitted too."""
        if (masks := samples.steps.masks) is None:
            return None
        data = Data(features, 1.0 * masks, samples.draws, np.zeros(len(masks), int), samples.draws)
        return Selection(
            data, [SPARSE] * (masks.shape[1] <= _MOST_MASK_SEARCHES), self.settings
        ).finished(self.task.rng)

    def advantage_on(self, rival: Act) -> float:
        """By how much the policy beats another in the newest model."""
        assert self._improver is not None
        assert self._fit.policy is not None
        return float(np.subtract(*self._improver.values([self._fit.policy] * 2, rival)))

    def estimates(
        self, candidates: tuple[Policy, ...], held: Holdout
    ) -> list[tuple[Policy, GainEstimate]]:
        """See `ReplayLearner`. The safer policies imitate the log."""
        assert self._improver is not None
        assert self._fit.policy is not None
        evaluated = [self._fit.policy]
        evaluated += [
            self._improver.imitation(None, linear) for linear in (True, False) if not self.own
        ]
        return list(zip(evaluated, self._replayed(evaluated, held), strict=True))

    def estimate(self, policy: Policy, held: Holdout) -> GainEstimate | None:
        """See `ReplayLearner`."""
        return self._replayed([policy], held)[0] if isinstance(policy, ActorCritic) else None

    def _replayed(self, evaluated: list[ActorCritic], held: Holdout) -> list[GainEstimate]:
        store = TransitionStore(self.task.spaces)
        store.category_axes = self.store.category_axes
        store = store.having({LOGS: held.episodes, ANSWERS: held.answers})
        samples = Samples.of(store, self.task, self.settings)
        laps = self.settings.laps if held.carries_over else 1
        return counterfactual.estimates(evaluated, samples, laps, self.task, self.settings)

    def constant_returns(self, length: int) -> Callable[[Floats, int], Floats] | None:
        """See `ReplayLearner`."""
        if self._improver is None or self._fit.policy is None:
            return None
        return functools.partial(self._improver.constant_returns, self._fit.policy, length)

    def state(self) -> Arrays:
        """The last fit, and how far the search has got."""
        fit = self._fit
        arrays = _files.prefixed("policy", policies.saved(fit.policy))
        arrays |= _files.prefixed("search", policies.saved(self._searched))
        return arrays | {"counts": np.array([fit.samples, fit.number]), "rewards": fit.rewards}

    def restore(self, arrays: Arrays, rank: int | None) -> None:
        """See `Learner`."""
        policy = policies.restored(self.task, _files.section("policy", arrays))
        self._searched = policies.restored(self.task, _files.section("search", arrays))
        samples, number = arrays["counts"].tolist()
        self._fit = _LastFit(policy, samples, number, arrays["rewards"])
        self.policy.act(self._at_start(np.zeros((1, self.task.spaces.states.width))))


def _no_signal(steps: Transitions) -> bool:
    """Whether every step has paid the same and none has ended, so that no policy is better."""
    return not (steps.terminated.any() or (steps.rewards != steps.rewards[:1]).any())
