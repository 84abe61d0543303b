"""Replay logged episodes with another policy, under the noise that each of them really had.

This is counterfactual policy evaluation (Buesing et al., 2019). The model's errors along the logged
path come back as part of the noise, so the estimate is right if the model is right, and also if the
policy acts as the log did. Models of halves of the episodes show how much the model's errors add.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Floats
from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.model_based.dynamics import DynamicsModel
from lowrank_rl.algorithms.model_based.policy import ActorCritic, discount
from lowrank_rl.algorithms.model_based.samples import Samples
from lowrank_rl.algorithms.model_based.support import Support
from lowrank_rl.algorithms.off_policy import GainEstimate, episode_numbers

_SPLITS = 2  # into two halves
_TRIED = 3000  # experiments, of which a tenth are kept


def estimates(
    policies: list[ActorCritic], samples: Samples, laps: int, task: Task, settings: Settings
) -> list[GainEstimate]:
    """For policies that share their states and actions, from samples that none of them has seen.

    Each episode is replayed `laps` times, and only the last counts.
    """
    like, rng, steps = policies[0], task.rng, samples.steps
    logged = steps.known("steps") >= 0
    groups = np.where(logged, episode_numbers(steps), np.arange(len(logged)))
    halves = [rng.permutation(groups.max() + 1)[groups] % 2 > 0 for _ in range(_SPLITS)]
    parts = [samples, *(samples.select(each) for half in halves for each in (half, ~half))]
    models = [
        DynamicsModel.fit(each, task.spaces, settings, rng, (like.state_map, like.actions))[0]
        for each in parts
    ]
    states = like.state_map.states(samples.observed, like.actions)
    support = Support.of(states, samples, models[0].transition, settings, rng)
    # Held at the edge of the range, a stock that is run down would never run out.
    models = [x.widened(part.steps.states) for x, part in zip(models, parts, strict=True)]
    replay, found = _LoggedEpisodes(samples.select(logged), states[logged], laps, task), []
    for policy in policies:
        (gains, thin), *others = (
            replay.gains(policy, x, support if x is models[0] else None) for x in models
        )
        means = np.array([each.mean() for each, _ in others])
        variance = gains.var(ddof=1) / len(gains) + np.mean((means - gains.mean()) ** 2)
        doubt = thin.mean() * (abs(gains.mean()) + steps.rewards.std() * replay.length / 4)
        experiments = _experiments(policy, models, samples, settings)
        found.append(
            GainEstimate(gains.mean(), variance**0.5, (doubt, doubt), thin.mean(), *experiments)
        )
    return found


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
        self, policy: ActorCritic, model: DynamicsModel, support: Support | None
    ) -> tuple[Floats, Floats]:
        """In each episode, and the share of the policy's steps there that leave the `support`.

        A further lap starts as far from the logged start as the last one ended from the logged end.
        So a stock that the policy has run down stays low. The share is also taken in one lap more,
        which shows a policy that is on its way out of the log's range when the episodes stop.
        """
        steps = self.samples.steps
        firsts = np.flatnonzero(np.diff(steps.known("episodes"), prepend=-1))
        lasts = np.append(firsts[1:], len(self.states)) - 1
        fresh = model.transition.residuals
        noise = model.transition.noise_of(self.states, steps.actions, steps.next_states)
        noise[steps.terminated] = self.task.rng.choice(fresh, np.count_nonzero(steps.terminated))
        rewards, later, _ = model.step(self.states, steps.actions, noise)
        # Where no episode ends, the errors of the reward model drop out of the difference too.
        logged = rewards * model.unit if model.end is None else steps.rewards

        def starts_after(lap: _Lap) -> Floats:
            offsets = (lap.last_states - later[lasts]) * ~steps.terminated[lasts, None]
            starts = self.states[firsts] + offsets
            cores = starts[:, : noise.shape[1]]
            cores[:] = model.transition.bounds.clipped(cores)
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
        policy: ActorCritic,
        model: DynamicsModel,
        support: Support | None,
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
            fresh_noise = self.task.rng.choice(model.transition.residuals, len(firsts))
            periods = steps.known("steps")[firsts] + step
            actions = policy.actions.chosen(policy.scores(states, periods), policy.masks(states))
            alive *= step < horizons
            if support:
                strayed += alive * support.penalty(states, actions)
            rewards, later, continuation = model.step(
                states, actions, np.where(step < lengths[:, None], logged_noise, fresh_noise)
            )
            states = np.where(step < horizons[:, None], later, states)
            returns += alive * rewards * model.unit
            taken += alive
            alive *= continuation
        return _Lap(returns, strayed, taken, states)


def _experiments(
    policy: ActorCritic, models: list[DynamicsModel], samples: Samples, settings: Settings
) -> tuple[Floats, Floats]:
    """Of some actions near the policy's, those whose r + γ V(s′) the models disagree on most."""
    rng = policy.task.rng
    some = samples.select(rng.integers(len(samples.draws), size=_TRIED))
    states = policy.state_map.states(some.observed, policy.actions)
    periods = np.maximum(some.observed.steps, 0)
    scores = np.clip(policy.scores(states, periods), -1, 1)
    scores += settings.jitter * rng.uniform(-1, 1, scores.shape)
    actions, worths = policy.actions.chosen(scores, some.observed.masks), []
    for model in models:
        rewards, later, going = model.step(states, actions, np.zeros(1))
        values = policy.function(policy.inputs(later, periods + 1))[:, 0] * policy.units[1]
        worths.append(rewards * model.unit + discount(policy.task) * going * values)
    rows = np.argsort(-np.std(worths, axis=0), kind="stable")[: _TRIED // 10]
    return some.steps.states[rows], actions[rows]
