"""Replay logged episodes with another policy, under the noise that each of them really had.

This is counterfactual policy evaluation (Buesing et al., 2019). The model's errors along the logged
path come back as part of the noise, so the estimate is right if the model is right, and also if the
policy acts as the log did. Models of halves of the episodes show how much the model's errors add.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import ANSWERS, LOGS, TransitionStore
from lowrank_rl.learners.off_policy import GainEstimate, episode_numbers
from lowrank_rl.learners.vectors import exploration
from lowrank_rl.models import edges
from lowrank_rl.models.model import ReplayModel
from lowrank_rl.models.network.model import NetworkModel
from lowrank_rl.models.samples import Samples
from lowrank_rl.models.sparse.model import SparseModel
from lowrank_rl.models.support import FleetSupport, Support, support_of
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.policies.policy import ModelPolicy
from lowrank_rl.regression.functions import Scale
from lowrank_rl.spaces.entities import Entities
from lowrank_rl.spaces.task import Task

_SPLITS = 2  # into two halves
_TRIED = 3000  # experiments, of which a tenth are kept


def held_out(
    policies: Sequence[ModelPolicy],
    held: Holdout,
    store: TransitionStore,
    entities: Entities | None,
) -> list[GainEstimate]:
    """Give the `estimates` of some policies on the episodes that were kept out of the `store`."""
    task = policies[0].task
    own = TransitionStore(task.spaces)
    own.category_axes = store.category_axes
    own = own.having({LOGS: held.episodes, ANSWERS: held.answers})
    samples = replace(Samples.of(own, task), entities=entities)
    laps = task.configuration.vectors.laps if held.carries_over else 1
    return estimates(policies, samples, laps, task)


def estimates(
    policies: Sequence[ModelPolicy], samples: Samples, laps: int, task: Task
) -> list[GainEstimate]:
    """For policies that share their states and actions, from samples that none of them has seen.

    Each episode is replayed `laps` times, and only the last counts.
    """
    like = policies[0]
    rng = task.rng
    steps = samples.steps
    logged = steps.known("steps") >= 0
    groups = np.where(logged, episode_numbers(steps), np.arange(len(logged)))
    splits = 1 if like.view else _SPLITS  # a network takes far longer to fit
    halves = [rng.permutation(groups.max() + 1)[groups] % 2 > 0 for _ in range(splits)]
    parts = [samples, *(samples.select(each) for half in halves for each in (half, ~half))]
    # Held at the edge of the range, a stock that is run down would never run out.
    models = [_model_like(like, each).widened(each.steps.states) for each in parts]
    states = like.state_map.states(samples.observed, like.actions)
    support = support_of(samples, like.state_map, like.actions, like.view, task)
    replay = _LoggedEpisodes(samples.select(logged), states[logged], laps, task)
    found = []
    for policy in policies:
        (gains, thin), *others = (
            replay.gains(policy, x, support if x is models[0] else None) for x in models
        )
        means = np.array([each.mean() for each, _ in others])
        variance = gains.var(ddof=1) / len(gains) + np.mean((means - gains.mean()) ** 2)
        slack = thin.mean() * (abs(gains.mean()) + steps.rewards.std() * replay.length / 4)
        experiments = _experiments(policy, models, samples)
        found.append(
            GainEstimate(gains.mean(), variance**0.5, (slack, slack), thin.mean(), *experiments)
        )
    return found


def _model_like(policy: ModelPolicy, samples: Samples) -> ReplayModel:
    """Fit the kind of model that the policy was learned in, with its states and actions."""
    task = policy.task
    if policy.view:
        networks = replace(task.configuration.networks, members=1)
        task = replace(task, configuration=replace(task.configuration, networks=networks))
        return NetworkModel.fit_as(policy.state_map, policy.view, samples, task)
    return SparseModel.fit_as(policy.state_map, policy.actions, samples, task)


class _Lap(NamedTuple):
    """Each episode's return, its steps outside the support, all its steps, and where it got to."""

    returns: Floats
    strayed: Floats
    taken: Floats
    last_states: Floats


@dataclass(frozen=True)
class _LoggedEpisodes:
    """Logged episodes, and the model's states in them."""

    samples: Samples
    states: Floats
    laps: int
    task: Task

    @property
    def length(self) -> float:
        """Of an episode, on average."""
        return len(self.states) / (int(episode_numbers(self.samples.steps).max()) + 1)

    def gains(
        self, policy: ModelPolicy, model: ReplayModel, support: Support | FleetSupport | None
    ) -> tuple[Floats, Floats]:
        """In each episode, and the share of the policy's steps there that leave the `support`.

        A further lap starts as far from the logged start as the last one ended from the logged end.
        So a stock that the policy has run down stays low. The share is also taken in one lap more,
        which shows a policy that is on its way out of the log's range when the episodes stop.
        """
        steps = self.samples.steps
        firsts = np.flatnonzero(np.diff(steps.known("episodes"), prepend=-1))
        lasts = np.append(firsts[1:], len(self.states)) - 1
        noise = model.own_noise(self.samples, self.task.rng)
        noise[steps.terminated] = model.noise(int(steps.terminated.sum()), self.task.rng)
        rewards, later, _ = model.step(self.states, steps.actions, noise)
        # Where no episode ends, the errors of the reward model drop out of the difference too.
        logged = steps.rewards if steps.terminated.any() else rewards
        width = len(model.state_map.periods)
        cores = np.vstack([self.states, later])[:, :width]
        bounds = edges.widened(Scale.of(cores), cores, model.state_map.angles)

        def starts_after(lap: _Lap) -> Floats:
            offsets = (lap.last_states - later[lasts]) * ~steps.terminated[lasts, None]
            starts = self.states[firsts] + offsets
            starts[:, :width] = bounds.clipped(starts[:, :width])
            return np.asarray(starts)

        starts = self.states[firsts]
        for _ in range(self.laps - 1):
            starts = starts_after(self._lap(policy, model, None, starts, noise))
        laps = [self._lap(policy, model, support, starts, noise)]
        if support and not self.task.periods:
            laps.append(self._lap(policy, model, support, starts_after(laps[0]), noise))
        owners = episode_numbers(steps)[firsts]
        gains = np.bincount(owners, laps[0].returns - np.add.reduceat(logged, firsts))
        thin = [np.bincount(owners, x.strayed) / np.bincount(owners, x.taken) for x in laps]
        return gains, max(thin, key=np.mean)

    def _lap(
        self,
        policy: ModelPolicy,
        model: ReplayModel,
        support: Support | FleetSupport | None,
        states: Floats,
        noise: Floats,
    ) -> _Lap:
        """An episode that ended may go on for as long as the longest did, with fresh noise."""
        steps = self.samples.steps
        firsts = np.flatnonzero(np.diff(steps.known("episodes"), prepend=-1))
        lengths = np.diff(firsts, append=len(noise))
        horizons = np.where(steps.terminated[firsts + lengths - 1], lengths.max(), lengths)
        alive = np.ones(len(firsts))
        returns, strayed, taken = np.zeros((3, len(firsts)))
        for step in range(horizons.max()):
            logged_noise = noise[np.minimum(firsts + step, len(noise) - 1)]
            fresh_noise = model.noise(len(firsts), self.task.rng)
            periods = steps.known("steps")[firsts] + step
            actions = policy.act_in_model(states, periods)
            alive *= step < horizons
            if support:
                strayed += alive * support.penalty(states, actions)
            rewards, later, continuation = model.step(
                states, actions, np.where(step < lengths[:, None], logged_noise, fresh_noise)
            )
            states = np.where(step < horizons[:, None], later, states)
            returns += alive * rewards
            taken += alive
            alive *= continuation
        return _Lap(returns, strayed, taken, states)


def _experiments(
    policy: ModelPolicy, models: list[ReplayModel], samples: Samples
) -> tuple[Floats, Floats]:
    """Of some actions near the policy's, those whose r + γ V(s′) the models disagree on most."""
    rng = policy.task.rng
    count = max(_TRIED // len(samples.entities or [None]), 100)
    some = samples.select(rng.integers(len(samples.draws), size=count))
    states = policy.state_map.states(some.observed, policy.actions)
    periods = np.maximum(some.observed.steps, 0)
    jitter = policy.task.configuration.vectors.jitter
    noise = exploration.uniform_noise(jitter, rng)
    actions = policy.act_with_noise(some.observed._replace(steps=periods), noise)
    returns = []
    for model in models:
        rewards, later, continuation = model.step(states, actions, 0 * model.noise(count, rng))
        if isinstance(policy, ActorCritic):
            values = policy.values_and_scores(later, periods + 1)[0] * policy.units[1]
            rewards = rewards + policy.task.model_discount * continuation * values
        returns.append(rewards)
    rows = np.argsort(-np.std(returns, axis=0), kind="stable")[: count // 10]
    return some.steps.states[rows], actions[rows]
