"""Mean return on Gymnasium's raw classic-control envs, over reset seeds 0 to 99."""

import time

import gymnasium as gym
import numpy as np
from common import choose, compared, problem, show

import lowrank_rl as lr
from lowrank_rl.experiments.scoring import episode_returns

PROBLEMS = ("gym-pendulum", "gym-car-continuous", "gym-car", "gym-cartpole", "gym-acrobot")


def returns():
    lines = [["env", "LoRaPI", "tabular"]]
    for name in PROBLEMS:
        found = (
            [row["mean_return"] for row in compared(name, agent, seeds=range(4))]
            for agent in ("lora-pi", "tabular")
        )
        lines.append([problem(name).id, *(f"{np.median(r):.1f} ({min(r):.1f})" for r in found)])
    show(*lines)


HEADER = ["agent", "samples", "seconds", "mean return"]


def _line(name, samples, taken, env, agent):
    return [name, f"{samples:,}", f"{taken:.0f}", f"{episode_returns(env, agent).mean():.1f}"]


def pendulum():
    grid, lines = problem("gym-pendulum").make(0), [HEADER]
    for budget in (5000, 20_000, 100_000):
        started = time.perf_counter()
        agent = lr.LoRaPI(grid, gamma=0.98, seed=0).learn(budget)
        lines.append(_line("LoRaPI", budget, time.perf_counter() - started, grid, agent))
    show(*lines)


def sac():
    """Needs the sb3 extra. SAC has RL Baselines3 Zoo's settings for this env."""
    from stable_baselines3 import SAC

    lines = [HEADER]

    class Deterministic(SAC):
        def predict(self, observation, state=None, episode_start=None, deterministic=None):
            return super().predict(
                observation, deterministic=deterministic is None or deterministic
            )

    model, taken = (
        Deterministic("MlpPolicy", gym.make("Pendulum-v1"), learning_rate=1e-3, seed=0),
        0,
    )
    for steps in (5000, 15_000):
        started = time.perf_counter()
        model.learn(steps, reset_num_timesteps=False)
        taken += time.perf_counter() - started
        lines.append(_line("SAC", model.num_timesteps, taken, gym.make("Pendulum-v1"), model))
    show(*lines)


def sepsis():
    """The chance of survival, exactly, for the worked example in docs/own-problem.md."""
    import icu_sepsis

    raw = icu_sepsis.ICUSepsisEnv()
    mdp = gym.make("lowrank/Sepsis-v0", gamma=1 - 1e-7).unwrapped.mdp
    policies = {"random": np.full((716, 25), 1 / 25), "expert": raw.expert_policy.copy()}
    policies["expert"][policies["expert"].sum(axis=1) == 0] = 1 / 25  # terminal states
    policies["optimal"] = lr.solve(mdp).policy
    for kind in (lr.LoRaPI, lr.TabularPlanner):
        policies[kind.__name__] = kind(gym.make("lowrank/Sepsis-v0"), seed=0).learn(1e6).policy
    chances = (raw.dynamics["d_0"] @ lr.policy_values(mdp, p) for p in policies.values())
    show(list(policies), [f"{chance:.3f}" for chance in chances])


if __name__ == "__main__":
    choose(__doc__, returns, pendulum, sac, sepsis)
