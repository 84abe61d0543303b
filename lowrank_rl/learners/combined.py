"""Numbered states on several axes, which are learned both as a table and as vectors.

Stocks and queues have simple dynamics and a kinked V. A fitted model finds the first from a few
samples, while a table must meet the second state by state. Both learners read one store.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import ANSWERS, EPISODES, LOGS
from lowrank_rl.learners import schedule
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.lowrank_q.learner import LowRankQLearner
from lowrank_rl.learners.off_policy import GainEstimate
from lowrank_rl.learners.tables import PolicyTable
from lowrank_rl.learners.vectors.learner import VectorLearner
from lowrank_rl.models.model import Model
from lowrank_rl.numerics.factored_matrix import row_blocks
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.table import TablePolicy
from lowrank_rl.representation import as_vectors
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators.rollouts import Behaviour, TimeStep
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.task import Task

_FEWEST_STATES = 200
_PLENTY = 20  # samples a pair, from which the table needs no help
_PROBES = 4000
_DRAWS = 8


def suits(task: Task) -> bool:
    """Whether the states are many, and are neither nodes of a grid nor known by features."""
    states = task.spaces.states
    actions = task.spaces.actions
    places = task.spaces.coordinates
    plain = not task.spaces.layout and all(x.features is None and not x.periodic for x in places)
    plain = plain and task.terminal_values is None
    few_axes = actions.width <= task.configuration.vectors.most_action_axes
    return plain and few_axes and states.width > 1 and states.count >= _FEWEST_STATES


class CombinedLearner(LowRankQLearner):
    """Answers with the model's policy where the model can be believed and finds it the better."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._vectors = VectorLearner(as_vectors.task_of(task))
        self._answer: PolicyTable | None = None

    def table(self) -> PolicyTable:
        """Q is the completed one in either case."""
        return self._answer or super().table()

    def has_rivals(self) -> bool:
        """See `ReplayLearner`."""
        return True

    def collect(self, sampler: Sampler, count: int) -> Any:
        """While the model leads, most samples follow its policy from where episodes begin."""
        if self._answer:
            self._share_samples()
            self._vectors.prepare_exploration()
        return super().collect(sampler, count)

    def _follows_policy(self, sampler: Sampler) -> bool:
        return self._answer is not None or (self.fitted > 0 and super()._follows_policy(sampler))

    def behaviour(self, chance: float, jitter: float, guide: Behaviour | None = None) -> Behaviour:
        """See `ReplayLearner`. The model's policy explores along the order of the actions."""
        if guide or not self._answer:
            return super().behaviour(chance, jitter, guide)
        states, actions = self._codecs
        inner = self._vectors.behaviour(chance, jitter)

        def act(now: TimeStep, rng: np.random.Generator) -> int:
            mask = (
                now.mask
                if self.task.mask is None or now.mask is not None
                else self.task.mask[now.state]
            )
            return int(
                actions.indices(inner(TimeStep(states.vectors_at(now.state), now.step, mask), rng))
            )

        return act

    @property
    def _codecs(self) -> tuple[Codec, Codec]:
        return self.task.spaces.states, self.task.spaces.actions

    def fit(self, collected: Any, last: bool) -> Any:
        """The table's structure and, unless the table has plenty, the dynamics model."""
        if (structure := super().fit(collected, last)) is None:
            return None
        if len(self.store) > _PLENTY * self.task.n_states * self.task.n_actions:
            return structure, None
        self._share_samples()
        return structure, self._vectors.fit(None, last, anew=True)

    def _share_samples(self) -> None:
        """Once there are episodes to go by, pairs from anywhere would only distract the model."""
        store = self.store
        sources = store.sources
        if self._answer and store.count(EPISODES) >= 2 * schedule.FIRST_ROUND:
            sources = [x for x in sources if store.of(x).steps is not None or x in (LOGS, ANSWERS)]
        self._vectors.store = as_vectors.store_of(store, self.task, sources)

    def improve(self, model: Any) -> Summary:
        """Both learners improve. The model's policy comes first or second."""
        if model is None:
            return super().improve(None)
        self._answer = None
        vectors = self._vectors
        summary = super().improve(model[0])
        if model[1] is None or not model[1].models:
            return summary
        vectors.improve(model[1])
        assert isinstance(vectors.policy, ActorCritic)
        own = self.policy
        answer = self._tabulated(vectors.policy)
        actions = np.atleast_2d(own.actions)

        def act(vectors: Floats, steps: Ints) -> Floats:
            chosen = actions[np.minimum(steps, len(actions) - 1), self._nearest(vectors)]
            return self._codecs[1].vectors_at(chosen)

        believed = self._believes(model[1].models[0], vectors.policy)
        if not believed or (self.own and vectors.ranker().advantage(vectors.policy, act) <= 0):
            return replace(summary, candidates=(own, TablePolicy(self.task, answer.policy)))
        self._answer = answer
        return replace(summary, candidates=(self.policy, own))

    def _nearest(self, vectors: Floats) -> Ints:
        states = self._codecs[0]
        return states.indices(np.clip(np.rint(vectors), states.low, states.high))

    def _believes(self, model: Model, policy: ActorCritic) -> bool:
        """Whether the errors in r + γ V(s′) that neighbours share are small beside the stake."""
        rng = self.task.rng
        states, actions = self._codecs
        steps = self._vectors.store.all()
        steps = steps.select(rng.permutation(len(steps.rewards))[:_PROBES])
        n = len(steps.rewards)

        def future(later: Floats) -> Floats:
            return self.task.gamma * policy.values(Observed(later, np.zeros(len(later), int)))

        def returns_of(taken: Floats) -> Floats:
            noise = model.noise(_DRAWS * n, rng)
            rewards, later, continuation = model.step(
                np.tile(steps.states, (_DRAWS, 1)), np.tile(taken, (_DRAWS, 1)), noise
            )
            return np.reshape(rewards + continuation * future(later), (_DRAWS, n))

        real = steps.rewards + ~steps.terminated * future(steps.next_states)
        errors = real - (own := returns_of(steps.actions)).mean(axis=0)
        gaps = own - returns_of(steps.actions[rng.permutation(n)])
        stake = np.mean(gaps.mean(axis=0) ** 2 - gaps.var(axis=0, ddof=1) / _DRAWS)
        points = np.hstack([steps.states / states.sides, steps.actions / actions.sides])
        near = KDTree(points).query(points, 2)[1]
        near = np.where(near[:, 1] == np.arange(n), *near.T)
        periods = steps.known("steps")
        # Steps at one place in their episodes may have had common random numbers.
        shared = errors * errors[near] * ((periods < 0) | (periods != periods[near]))
        return bool(shared.mean() - 2 * shared.std() / n**0.5 < self.settings.model_bias * stake)

    def _tabulated(self, policy: ActorCritic) -> PolicyTable:
        task = self.task
        states, actions = self._codecs
        chosen = np.zeros((task.periods or 1, task.n_states), np.intp)
        values = np.zeros(chosen.shape)
        for period, rows in (
            (p, x) for p in range(len(chosen)) for x in row_blocks(task.n_states, 16)
        ):
            every = np.arange(task.n_states)[rows]
            masks = None if task.mask is None else task.mask[rows]
            observed = Observed(states.vectors_at(every), np.full(len(every), period), masks)
            chosen[period, rows] = actions.indices(policy.act(observed))
            values[period, rows] = policy.values(observed)
        table = super().table()
        shape = table.policy.shape
        return replace(table, policy=chosen.reshape(shape), values=values.reshape(shape))

    def estimates(
        self, candidates: tuple[Policy, ...], held: Holdout
    ) -> list[tuple[Policy, GainEstimate]]:
        """See `ReplayLearner`."""
        if not self._answer:
            return super().estimates(candidates, held)
        episodes = as_vectors.steps_of(held.episodes, self.task)
        answers = as_vectors.steps_of(held.answers, self.task)
        found = self._vectors.estimates((), held._replace(episodes=episodes, answers=answers))
        states, actions = self._codecs
        return [
            (
                self.policy
                if place == 0
                else TablePolicy(self.task, self._tabulated(policy).policy),  # type: ignore[arg-type]
                each._replace(
                    states=states.indices(each.states), actions=actions.indices(each.actions)
                ),
            )
            for place, (policy, each) in enumerate(found)
        ]

    def estimate(self, policy: Policy, held: Holdout) -> GainEstimate:
        """See `ReplayLearner`. The newest answer is replayed in the model that it came from."""
        if self._answer and policy is self.policy:
            return self.estimates((policy,), held)[0][1]
        return super().estimate(policy, held)

    def state(self) -> Arrays:
        """Both learners'. The table is the answer, whichever of them gave it."""
        own = {"model_leads": np.array(self._answer is not None)}
        return super().state() | _files.prefixed("vectors", self._vectors.state()) | own

    def restore(self, arrays: Arrays, rank: int | None) -> None:
        """See `Learner`. Earlier releases saved the table alone."""
        super().restore(arrays, rank)
        if own := _files.section("vectors", arrays):
            self._vectors.restore(own, None)
        self._answer = super().table() if arrays.get("model_leads") else None
