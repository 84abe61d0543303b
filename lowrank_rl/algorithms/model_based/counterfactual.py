"""Replay logged episodes with another policy, under the noise that each of them really had.

This is counterfactual policy evaluation (Buesing et al., 2019). The model's errors along the logged
path come back as part of the noise, so the estimate is right if the model is right, and also if the
policy acts as the log did. Models of halves of the episodes show how much the model's errors add.
"""

from dataclasses import dataclass

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Floats, Ints
from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.model_based.dynamics import DynamicsModel
from lowrank_rl.algorithms.model_based.policy import ActorCritic, discount
from lowrank_rl.algorithms.model_based.samples import Samples
from lowrank_rl.algorithms.model_based.support import Support
from lowrank_rl.algorithms.off_policy import GainEstimate, episode_numbers

_SPLITS = 2  # into two halves
_TRIED = 3000  # experiments, of which a tenth are kept


def estimates(
    policies: list[ActorCritic], samples: Samples, task: Task, settings: Settings
) -> list[GainEstimate]:
    """For policies that share their states and actions, from samples that none of them has seen."""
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
    replay, found = _LoggedEpisodes(samples.select(logged), states[logged], task), []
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


@dataclass(frozen=True)
class _LoggedEpisodes:
    """Logged episodes, and the model's states in them."""

    samples: Samples
    states: Floats
    task: Task

    @property
    def length(self) -> float:
        """Of an episode, on average."""
        return len(self.states) / (int(episode_numbers(self.samples.steps).max()) + 1)

    def gains(
        self, policy: ActorCritic, model: DynamicsModel, support: Support | None
    ) -> tuple[Floats, Floats]:
        """In each episode, and the share of the policy's steps there that leave the `support`.

        An episode that ended may go on for as long as the longest did, with fresh noise.
        """
        steps, rng = self.samples.steps, self.task.rng
        runs = np.cumsum(np.diff(steps.known("episodes"), prepend=-1) != 0) - 1
        lengths, episodes = np.bincount(runs), episode_numbers(steps)
        firsts = np.cumsum(lengths) - lengths
        ended = steps.terminated[firsts + lengths - 1]
        horizons, fresh = np.where(ended, lengths.max(), lengths), model.transition.residuals
        noise = model.transition.noise_of(self.states, steps.actions, steps.next_states)
        noise[steps.terminated] = fresh[rng.integers(len(fresh), size=steps.terminated.sum())]
        # Where no episode ends, the errors of the reward model drop out of the difference too.
        paid = model.step(self.states, steps.actions, noise)[0] * model.unit
        gains: Floats = -np.bincount(runs, paid if model.end is None else steps.rewards)
        states, alive = self.states[firsts], np.ones(len(firsts))
        strayed, taken = np.zeros((2, len(firsts)))
        for step in range(horizons.max()):
            own = noise[np.minimum(firsts + step, len(noise) - 1)]
            own = np.where(
                step < lengths[:, None], own, fresh[rng.integers(len(fresh), size=len(own))]
            )
            periods = steps.known("steps")[firsts] + step
            actions = policy.actions.chosen(policy.scores(states, periods), policy.masks(states))
            alive = alive * (step < horizons)
            strayed += alive * support.penalty(states, actions) if support else 0
            rewards, states, going = model.step(states, actions, own)
            gains, taken, alive = gains + alive * rewards * model.unit, taken + alive, alive * going
        owners: Ints = episodes[firsts]
        return np.bincount(owners, gains), np.bincount(owners, strayed) / np.bincount(owners, taken)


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
