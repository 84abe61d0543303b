"""Train with a checkpoint after every round, and resume from one."""

import json
from pathlib import Path

from lowrank_rl._types import Env
from lowrank_rl.agents.base import Agent
from lowrank_rl.experiments.specs import AgentSpec, EnvSpec


def start(
    env: Env, problem: EnvSpec, method: AgentSpec, seed: int, n_jobs: int, checkpoint: Path | None
) -> Agent:
    """A new agent, or the one in `checkpoint` if the same run wrote it."""
    facts = {"env": problem.identity(), "agent": method.identity(), "seed": seed}
    run = json.loads(json.dumps(facts, default=str))
    if checkpoint is None or not checkpoint.exists():
        agent = method.make(env, problem.gamma, seed, n_jobs)
        agent._run = run
        return agent
    agent = Agent.load(checkpoint, env, n_jobs=n_jobs)
    for key, value in run.items():
        if (agent._run or {}).get(key) != value:
            raise ValueError(
                f"{checkpoint} holds another run, whose {key} differs; "
                "repeat the command that wrote it, or choose another --out."
            )
    return agent


def finish(agent: Agent, budget: int, checkpoint: Path | None) -> None:
    """Learn until `budget` transitions are used in all. What was paid for is saved on any exit."""

    def save(record: object = None) -> None:
        if checkpoint is not None:
            agent.save(checkpoint)

    if left := max(budget - agent.num_timesteps, 0):
        save()  # so that a path that cannot be written costs no samples
        try:
            agent.learn(left, callback=save, progress_bar=True)
        except BaseException:
            save()
            raise
