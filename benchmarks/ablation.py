"""What each part of the default agent buys: the gap with that part switched off."""

import dataclasses

import numpy as np
from common import SEEDS, TUNED_ON, in_parallel, setting, show

import lowrank_rl as lr
from lowrank_rl.agents.replay.parts import Parts
from lowrank_rl.agents.replay.rounds import ReplayLearner

SHARE = 0.3  # of each problem's budget
PROBLEMS = (*TUNED_ON, "sepsis", "random")
PARTS = [field.name for field in dataclasses.fields(Parts)]


class Ablated(lr.LoRaPI):
    """The default agent, less one part."""

    def __init__(self, env, seed, part):
        self.parts = Parts(**{part: False})
        super().__init__(env, seed=seed)

    def _make_learner(self, task, **options):
        return ReplayLearner(task, self.parts)


def shuffled_policy(env, seed, budget):
    """The default agent's policy when the actions' order carries no information."""
    inner = env.unwrapped
    order = np.random.default_rng(seed).permutation(inner.n_actions)

    def simulate(states, actions, rng):
        return inner.sample_transitions(states, order[actions], rng)

    view = lr.SimulatorEnv(simulate, inner.n_states, inner.n_actions, batched=True)
    return order[lr.LoRaPI(view, gamma=inner.gamma, seed=seed).learn(budget).policy]


def gaps(name, seed):
    env, scorer, budget = setting(name, seed)
    budget = round(SHARE * budget)
    policies = [lr.LoRaPI(env, seed=seed).learn(budget).policy]
    policies += [Ablated(env, seed, part).learn(budget).policy for part in PARTS]
    policies.append(shuffled_policy(env, seed, budget))
    # With no replay, this budget pays for no roll-outs and for two epochs of back-ups.
    policies.append(
        lr.LoRaVI(env, seed=seed, epochs=2, estimator=lr.estimation.LME(n_anchors=4))
        .learn(budget)
        .policy
    )
    return [scorer(policy).gap for policy in policies]


if __name__ == "__main__":
    found = in_parallel(gaps, [(name, seed) for name in PROBLEMS for seed in SEEDS])
    means = np.reshape(found, (len(PROBLEMS), len(SEEDS), -1)).mean(axis=1).T
    names = ["nothing", *PARTS, "the order of actions", "replay"]
    rows = zip(names, means, strict=True)
    show(["without", *PROBLEMS], *([name, *(f"{gap:.3f}" for gap in row)] for name, row in rows))
