"""Train with checkpoints, and resume from one."""

import json
from pathlib import Path

from lowrank_rl._types import Env
from lowrank_rl.agents import loop
from lowrank_rl.agents.agent import (
    Agent,
    connect,
    evaluator_of,
    learner_of,
    run_record,
    save_within_rounds,
)
from lowrank_rl.experiments import scoring
from lowrank_rl.experiments.specs import AgentSpec, EnvSpec, as_seen
from lowrank_rl.simulators.checkpoints import Checkpoints
from lowrank_rl.spaces.problem import spaces_of


def start(
    env: Env, problem: EnvSpec, method: AgentSpec, seed: int, n_jobs: int, checkpoint: Path | None
) -> tuple[Agent, Env]:
    """A new agent, or the one in `checkpoint` if the same run wrote it, and its env."""
    facts = {"env": problem.identity(), "agent": method.identity(), "seed": seed}
    run = json.loads(json.dumps(facts, default=str))
    if checkpoint is None or not checkpoint.exists():
        env = as_seen(env, method.needs_a_table)
        scoring.require_scorable(env, problem.periods)
        agent = method.make(env, problem, seed, n_jobs)
        run_record(agent).update(run, table=scoring.table_digest(env))
        return agent, env
    agent = Agent.load(checkpoint, n_jobs=n_jobs)
    connect(agent, env := seen_by(agent, env))
    if (
        not run_record(agent)
        and problem.gamma in (None, agent.gamma)
        and problem.periods == agent.periods
        and not agent.num_timesteps
    ):
        run_record(agent).update(run)  # it has only been told, and now gets a simulator
    for key, value in run.items():
        if run_record(agent).get(key) != value:
            what = "env, gamma or deadline" if key == "env" else key
            raise ValueError(
                f"{checkpoint} holds another run, whose {what} differs; "
                "repeat the command that wrote it, or choose another --out."
            )
    if warning := other_instance(agent, problem, env):
        raise ValueError(f"{checkpoint} cannot be resumed: {warning}.")
    return agent, env


def seen_by(agent: Agent, env: Env) -> Env:
    """The env, on its default grid if the agent learned on one."""
    return as_seen(env, spaces_of(agent).numbered)


def other_instance(agent: Agent, problem: EnvSpec, env: Env) -> str | None:
    """What to say if the same settings have made another env than the agent learned on."""
    run = run_record(agent)
    settings = json.loads(json.dumps(problem.identity(), default=str))
    if run.get("env") != settings or run.get("table") in (None, scoring.table_digest(env)):
        return None
    return (
        f"the table of {problem.name} is not the one that the agent learned on, as happens when "
        "an env is drawn anew each time it is made; fix it with [arguments] or seed_argument"
    )


def finish(
    agent: Agent, budget: int, checkpoint: Path | None, tolerance: float | None = None
) -> None:
    """Learn up to `budget` transitions in all. What was paid for is saved on any exit."""
    run = run_record(agent)
    learner = learner_of(agent)
    finished = run.get("finished", 0)  # roll-outs underspend, so the count of samples cannot tell
    if budget <= finished:
        return
    learner.check_extension(finished, budget)

    checkpoints = None
    if checkpoint is not None:
        checkpoints = Checkpoints(lambda: agent.save(checkpoint), budget, agent.num_timesteps)

    def save(record: object = None) -> None:
        if checkpoints:
            checkpoints.save(agent.num_timesteps)

    save()  # so that a path that cannot be written costs no samples
    save_within_rounds(agent, checkpoints)
    try:
        if budget > agent.num_timesteps:
            agent.learn(
                budget - agent.num_timesteps, tolerance=tolerance, callback=save, progress_bar=True
            )
        else:
            loop.finish(learner, evaluator_of(agent))
        run["finished"] = budget if tolerance is None else agent.num_timesteps
    finally:
        save_within_rounds(agent, None)
        save()
