"""Answer "is my problem low rank, and will this help?" from samples alone."""

from typing import cast

import numpy as np

from lowrank_rl._types import Env
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.agents.lora import LoRaPI
from lowrank_rl.agents.replay.rounds import ReplayLearner
from lowrank_rl.estimation.paper import anchors, spectral

SAMPLES_PER_SIDE = 200
_FEW = 20
_CLEAR_RESIDUAL = 0.05


def diagnose(env: Env, gamma: float | None, budget: int | None, seed: int) -> str:
    """Train the default agent briefly, and describe the Q that it found."""
    agent = LoRaPI(env, gamma=gamma, seed=seed)
    (n_states, n_actions), sides = agent.q.shape, sum(agent.q.shape)
    agent.learn(budget or SAMPLES_PER_SIDE * sides, progress_bar=True)
    left, values, right = spectral.factored_svd(agent.q)
    missed = cast(ReplayLearner, learner_of(agent)).residual_share()
    pairs = n_states * n_actions
    lines = [
        f"problem           {n_states:,} states x {n_actions:,} actions, gamma {agent.gamma}",
        f"samples           {agent.num_timesteps:,} ({agent.num_timesteps / pairs:.3g} per pair)",
        f"estimated rank    {len(values)}",
        f"singular values   {' '.join(f'{value:.3g}' for value in values)}",
        f"unexplained       {missed:.1%} of what the factors leave is signal, the rest is noise",
    ]
    if agent.history[-1].low_rank:
        peak = np.abs(agent.q[np.arange(n_states), agent.policy]).max()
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
    elif missed > _CLEAR_RESIDUAL:
        verdict = (
            "Low rank: no. The actions differ in ways that a few factors do not explain; "
            "LoRaPI will gain only from sampling where the best action is in doubt."
        )
    else:
        verdict = (
            "Low rank: unclear. Noise hides how the actions differ at this budget; "
            f"try --budget {10 * agent.num_timesteps:_}."
        )
    return "\n".join([*lines, "", verdict])
