"""Answer "is my problem low rank, and will this help?" from samples alone."""

from collections.abc import Callable
from typing import cast

import numpy as np

from lowrank_rl.agents.agent import Agent, learner_of
from lowrank_rl.estimation.paper import anchors, spectral
from lowrank_rl.learners.lowrank_q.learner import LowRankQLearner
from lowrank_rl.spaces.problem import spaces_of

SAMPLES_PER_SIDE = 20, 160
"""Per state and action: to start with, and the most while the answer is unclear."""
CONTINUOUS_BUDGET = 3000
_FEW = 20
_CLEAR_RESIDUAL = 0.05
_AHEAD = 3, 10, 100


def diagnose(agent: Agent, budget: int | None, learn_to: Callable[[int], object]) -> str:
    """Train the default agent briefly, with `learn_to(total)`, and describe what it found."""
    if not spaces_of(agent).numbered:
        learn_to(budget or CONTINUOUS_BUDGET)
        return _of_vectors(agent)
    sides = sum(agent.q.shape)
    learn_to(budget or SAMPLES_PER_SIDE[0] * sides)
    while (
        not budget and _is_unclear(agent) and 2 * agent.num_timesteps <= SAMPLES_PER_SIDE[1] * sides
    ):
        learn_to(2 * agent.num_timesteps)
    return _with_a_table(agent)


def _missed(agent: Agent) -> float:
    return cast(LowRankQLearner, learner_of(agent)).residual_share()


def _is_unclear(agent: Agent) -> bool:
    return not (agent.history[-1].low_rank or min(agent.q.shape) < _FEW)


def _forecast(agent: Agent) -> list[str]:
    """The bound carried on along its own last slope, which is kept between n^−½ and 1 / n."""
    known = [
        (r.num_timesteps, r.loss_bound)
        for r in agent.history
        if r.num_timesteps and 0 < r.loss_bound < np.inf
    ][-4:]
    samples, bounds = np.log(np.reshape(known, (-1, 2))).T
    slope = np.clip(np.polyfit(samples, bounds, 1)[0], -1, -0.5) if len(set(samples)) > 1 else -0.5
    # Noise makes every loss fall as n^−½ in the end, so a steeper slope is trusted for one decade.
    later = [
        agent.loss_bound * min(times, 10) ** slope * max(times / 10, 1) ** -0.5 for times in _AHEAD
    ]
    ahead = (
        f"{bound:.2g} at {times * agent.num_timesteps:,}"
        for bound, times in zip(later, _AHEAD, strict=True)
    )
    return [
        f"loss bound        {agent.loss_bound:.2g} now",
        f"likely to be      {', '.join(ahead)} samples",
    ]


def _of_vectors(agent: Agent) -> str:
    spaces = spaces_of(agent)
    note = agent.history[-1].note
    rank = agent.rank or "none; it is estimated only where there are many unordered actions"
    lines = [
        f"problem           observations of {spaces.states.width} numbers, "
        f"actions of {spaces.actions.width}, gamma {agent.gamma}",
        f"samples           {agent.num_timesteps:,}",
        f"estimated rank    {rank}",
        *([f"note              {note}"] if note else []),
    ]
    return "\n".join([*lines, "", str(agent.report())])


def _with_a_table(agent: Agent) -> str:
    n_states, n_actions = agent.q.shape
    sides = sum(agent.q.shape)
    left, values, right = spectral.factored_svd(agent.q)
    missed = _missed(agent)
    pairs = n_states * n_actions
    lines = [
        f"problem           {n_states:,} states x {n_actions:,} actions, gamma {agent.gamma}",
        f"samples           {agent.num_timesteps:,} ({agent.num_timesteps / pairs:.3g} per pair)",
        f"estimated rank    {len(values)}",
        f"singular values   {' '.join(f'{value:.3g}' for value in values)}",
        f"unexplained       {missed:.1%} of what the factors leave is signal, the rest is noise",
    ]
    if agent.history[-1].low_rank:
        peak = np.abs(agent.q[np.arange(n_states), np.atleast_2d(agent.policy)[0]]).max()
        spikiness = np.sqrt(pairs) * peak / np.linalg.norm(values)
        lines += [
            f"coherence         {anchors.coherence(left, right):.3g}",
            f"spikiness         {spikiness:.3g} (on the best actions)",
            f"condition number  {values[0] / values[-1]:.3g}",
        ]
        verdict = (
            f"Low rank: yes. About {len(values) * sides:,} numbers describe Q instead of "
            f"{pairs:,}, so LoRaPI should need far fewer samples than a tabular method."
        )
    elif min(n_states, n_actions) < _FEW:
        verdict = (
            f"Low rank: no. With {min(n_states, n_actions)} on one side there is little to save; "
            "expect LoRaPI to do about as well as TabularPlanner."
        )
    elif missed > _CLEAR_RESIDUAL and 2 * agent.num_timesteps >= SAMPLES_PER_SIDE[1] * sides:
        verdict = (
            "Low rank: no. The actions differ in ways that a few factors do not explain; "
            "LoRaPI will gain only from sampling where the best action is in doubt."
        )
    else:
        verdict = (
            "Low rank: unclear. Noise hides how the actions differ at this budget; "
            f"try --budget {10 * agent.num_timesteps:_}."
        )
    return "\n".join([*lines, *_forecast(agent), "", verdict])
