"""Estimate Q by short roll-outs that branch at their first action."""

from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.optimizers.rollouts import Rollouts, tiled
from lowrank_rl.optimizers.starts import Start
from lowrank_rl.policies.actor_critic import ActorCritic


class Branches(NamedTuple):
    """For m first actions in each of n states.

    Attributes:
        q: Their λ-returns, (m, n).
        rewards: The sums of the discounted rewards on the way, (m, n).
        states: After each step of the branch of the first action, (steps, n, width).
        weights: There, the discount times the probability that the episode still runs, (steps, n).
    """

    q: Floats
    rewards: Floats
    states: Floats
    weights: Floats


def branches(
    rollouts: Rollouts,
    policy: ActorCritic,
    start: Start,
    first_actions: Floats,
    jitter: Floats,
    decay: float,
) -> Branches:
    """Take each first action and then the policy's, with common random numbers.

    The λ-return (Sutton and Barto, 2018, section 12.1) mixes the k-step returns Gₖ, each of which
    ends with the critic's value: Q = (1 − λ) Σ λᵏ⁻¹ Gₖ for k < K, plus λᴷ⁻¹ G_K.

    Args:
        rollouts: In the model.
        policy: Acts after the first step, and values where the branches get to.
        start: n states for all the first actions, or m · n.
        first_actions: (m, n, axes).
        jitter: The standard deviation of the noise on each of the policy's scores.
        decay: λ.
    """
    task = rollouts.task
    copies, count, _ = first_actions.shape
    length = int(min(task.configuration.vectors.rollout_steps, np.ceil(3 * task.horizon - 2)))
    states, steps = (tiled(each, copies * count // len(each)) for each in start)
    actions = np.asfortranarray(first_actions.reshape(copies * count, -1))
    q = np.zeros(len(states))
    totals = np.zeros(len(states))
    weights = np.ones(len(states))
    path = []
    path_weights = []
    for step in range(length):
        rewards, states, continuation = rollouts.step(states, actions, steps + step, copies)
        totals = totals + weights * rewards
        weights = weights * continuation * task.model_discount
        path.append(states[:count])
        path_weights.append(weights[:count])
        is_last = step == length - 1
        share = decay**step * (1 if is_last else 1 - decay)
        if share:
            values, scores = policy.values_and_scores(states, steps + step + 1)
            q += share * (totals + weights * rollouts.bounded(values))
        else:
            scores = policy.scores(states, steps + step + 1)
        if not is_last:
            noise = jitter[:, None] * task.rng.standard_normal((len(jitter), count))
            actions = policy.chosen(scores + np.tile(noise, copies).T, policy.masks(states))
    shape = copies, count
    return Branches(q.reshape(shape), totals.reshape(shape), np.array(path), np.array(path_weights))
