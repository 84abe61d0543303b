"""d3rlpy's offline learners, and its fitted Q evaluation, with standardised inputs and rewards.

It pins an old Gymnasium, so install it in an environment of its own: `pip install d3rlpy`.
"""

import d3rlpy
import numpy as np
import torch
from d3rlpy import preprocessing

from .family import limits
from .peers import Policy

_UPDATES, _RATE = 4000, 1e-3


def _fitted(learner, dataset):
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    learner.fit(dataset, _UPDATES, _UPDATES, **quiet)
    return learner


def _peer(config, evaluated, **rates):
    """Ordered whole actions are learned as amounts, and rounded."""

    def learn(problem, log, seed):
        torch.set_num_threads(1)
        d3rlpy.seed(seed)
        low, high, _ = limits(problem.action_space)
        actions = np.float32(2 * (log["action"] - low) / (high - low) - 1)
        mean, spread = log["reward"].mean(), log["reward"].std()
        rewards = np.float32((log["reward"] - mean) / spread)
        flags = log["terminated"], log["truncated"] & ~log["terminated"]
        continuous = {"action_space": d3rlpy.ActionSpace.CONTINUOUS}
        data = d3rlpy.dataset.MDPDataset(
            np.float32(log["state"]), actions, rewards, *flags, **continuous
        )
        shared = {
            "gamma": problem.gamma,
            "observation_scaler": preprocessing.StandardObservationScaler(),
            "batch_size": 128,
        }
        networks = d3rlpy.models.VectorEncoderFactory([128, 128])
        nets = {"actor_encoder_factory": networks, "critic_encoder_factory": networks}
        learner = _fitted(config(**shared, **nets, **rates, tau=0.02).create(), data)
        agent = Policy(problem.action_space, lambda x, _: learner.predict(np.float32(x)))
        if not evaluated:
            return agent, None
        settings = d3rlpy.ope.FQEConfig(
            **shared, encoder_factory=networks, learning_rate=_RATE, target_update_interval=40
        )
        critic = _fitted(d3rlpy.ope.FQE(learner, settings), data)
        # By the performance difference lemma, the advantage is a sum over the logged steps.
        states = np.float32(log["state"])
        own, logged = (critic.predict_value(states, x) for x in (learner.predict(states), actions))
        return agent, float(spread * np.sum(own - logged) / (log["episode"].max() + 1))

    return learn


_RATES = {"actor_learning_rate": _RATE, "critic_learning_rate": _RATE}
PEERS = {
    "TD3+BC, with FQE": _peer(d3rlpy.algos.TD3PlusBCConfig, True, **_RATES),
    "IQL": _peer(d3rlpy.algos.IQLConfig, False, **_RATES),
}
