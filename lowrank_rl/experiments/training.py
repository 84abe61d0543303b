"""Train with a checkpoint after every round, and resume from one."""

import json
from pathlib import Path

from lowrank_rl._types import Env
from lowrank_rl.agents.agent import Agent
from lowrank_rl.agents.epochs import Epochs
from lowrank_rl.agents.replay.rounds import ReplayLearner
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
    """Learn up to `budget` transitions in all. What was paid for is saved on any exit."""
    run = agent._run = agent._run or {}
    finished = run.get("finished", 0)  # roll-outs underspend, so the count of samples cannot tell
    if budget <= finished:
        return
    if isinstance(agent._learner, Epochs) and budget < 2 * finished:
        raise ValueError(
            f"budget={budget:,} adds too little: this agent keeps no samples, so it would replace "
            f"its estimate from {finished:,} with a worse one; pass at least {2 * finished:,}."
        )

    def save(record: object = None) -> None:
        if checkpoint is not None:
            agent.save(checkpoint)

    save()  # so that a path that cannot be written costs no samples
    try:
        if budget > agent.num_timesteps:
            agent.learn(budget - agent.num_timesteps, callback=save, progress_bar=True)
        elif isinstance(agent._learner, ReplayLearner):
            agent._learner.catch_up()
        run["finished"] = budget
    finally:
        save()
