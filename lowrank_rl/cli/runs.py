"""The commands that step an env: train, evaluate, compare and diagnose; and export."""

import contextlib
import math
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_rl import _checks, _files, _warnings, plots
from lowrank_rl._types import Env
from lowrank_rl.agents.agent import Agent, evaluator_of, run_record
from lowrank_rl.cli.console import complain
from lowrank_rl.experiments import diagnosis, scoring, tables, training
from lowrank_rl.experiments.comparison import compare
from lowrank_rl.experiments.specs import AgentSpec, EnvSpec
from lowrank_rl.mdp import from_envs
from lowrank_rl.mdp.solver import Scorer
from lowrank_rl.spaces.problem import spaces_of


def problem_of(arguments: Namespace) -> EnvSpec:
    """The env that a command names, with its flags."""
    return EnvSpec.parse(arguments.env).under(arguments.gamma, arguments.periods, arguments.columns)


def spare(out: Path | None, source: Any) -> None:
    """Raise if an output would take the place of an input."""
    if out is not None and source is not None and out.resolve() == Path(source).resolve():
        raise ValueError(f"--out {out} would overwrite an input; choose another.")


@contextlib.contextmanager
def _opened(problem: EnvSpec, arguments: Namespace) -> Iterator[Env]:
    """The env, with other runs kept away from `--out`."""
    alone = _files.exclusive(arguments.out) if arguments.out else contextlib.nullcontext()
    with alone, contextlib.closing(problem.make(arguments.seed)) as env:
        yield env


def train(arguments: Namespace) -> None:
    """Train an agent and any baselines, and print a line for each."""
    problem = problem_of(arguments)
    methods = [AgentSpec.parse(name) for name in (arguments.agent, *arguments.baseline)]
    if (budget := arguments.budget or problem.budget) is None:
        raise ValueError(
            f"{problem.name} has no budget of its own; pass one, such as --budget 1e6."
        )
    episodes = arguments.episodes and _checks.whole("--episodes", arguments.episodes, most=10**7)
    with _opened(problem, arguments) as env:
        files = [arguments.out] + [None] * len(arguments.baseline)
        runs = [
            training.start(env, problem, method, arguments.seed, arguments.n_jobs, file)
            for method, file in zip(methods, files, strict=True)
        ]
        first = runs[0][0]
        tolerance = arguments.tolerance
        # A table of unknown make is checked against real steps, which are outside the budget.
        free = episodes or from_envs.is_known(runs[0][1])
        scorer = scoring.scorer_for(runs[0][1], first) if free else None
        if first.num_timesteps:
            print(f"Resuming {arguments.out} from {first.num_timesteps:,} samples.", flush=True)
        budget = max(budget, first.num_timesteps)
        scores = (["gap", "worst loss"] if scorer else []) + (["mean return"] if episodes else [])
        lines = [["agent", "samples", "resets", "seconds", "rank", *scores]]
        for method, (agent, seen), file in zip(methods, runs, files, strict=True):
            started = time.perf_counter()
            training.finish(agent, budget, file, tolerance if agent is first else None)
            budget = budget if tolerance is None else first.num_timesteps
            figures = [
                f"{agent.num_timesteps:,}",
                f"{agent.num_resets:,}",
                f"{time.perf_counter() - started:.1f}",
                str(agent.rank or "-"),
            ]
            lines.append([method.name, *figures, *_figures(agent, seen, scorer, episodes)])
    print(tables.markdown(lines), end="")
    if scorer:
        print("A gap of 0 is optimal and 1 is a random policy.")
    report(first, tolerance)


def _figures(agent: Agent, env: Env, scorer: Scorer | None, episodes: int | None) -> list[str]:
    exact = [f"{value:.4f}" for value in vars(scorer(agent.policy)).values()] if scorer else []
    played = scoring.episode_returns(env, agent, episodes) if episodes else ()
    return exact + ([tables.interval(played)] if episodes else [])


def report(agent: Agent, tolerance: float | None = None) -> None:
    """What the agent itself knows of how good it is."""
    if agent.loss_bound < math.inf:
        met = (
            f", within the tolerance of {tolerance:g}"
            if tolerance is not None and agent.loss_bound <= tolerance
            else ""
        )
        print(f"From its samples alone, the loss bound is {agent.loss_bound:.3g}{met}.")
    if evaluator_of(agent):
        print(agent.report())
    if agent.history and agent.history[-1].note:
        print(f"Note: {agent.history[-1].note}.")


def evaluate(arguments: Namespace) -> None:
    """Score a saved agent."""
    agent = Agent.load(arguments.file)
    episodes = _checks.whole("--episodes", arguments.episodes, most=10**7)
    problem = EnvSpec.parse(arguments.env)
    with contextlib.closing(
        problem.under(agent.gamma, None, arguments.columns).make(run_record(agent).get("seed", 0))
    ) as made:
        spaces_of(agent).check(env := training.seen_by(agent, made))
        if warning := training.other_instance(agent, problem, env):
            _warnings.warn(warning)
        if scorer := scoring.scorer_for(env, agent):
            score = scorer(agent.policy)
            print(f"gap          {score.gap:.4f}\nworst loss   {score.worst_loss:.4f}")
        found = scoring.compared(env, agent, episodes)
    returns = np.array(found.returns)
    name, totals = ("cost", 0 - returns) if spaces_of(agent).costs else ("return", returns)
    print(f"mean {name:8}{tables.interval(totals)} over {episodes} episodes")
    print(found)


def export(arguments: Namespace) -> None:
    """Write the policy as ONNX, and say what the file takes and gives."""
    spare(
        out := arguments.onnx or arguments.out or arguments.file.with_suffix(".onnx"),
        arguments.file,
    )
    (agent := Agent.load(arguments.file)).export(out)
    if rule := agent.report().rule:
        print(rule)
    print(f"Wrote {out}.")


def versus(arguments: Namespace) -> int:
    """Compare, and print the summary."""
    rows = compare(
        arguments.envs,
        arguments.agents,
        arguments.out,
        seeds=range(_checks.whole("--seeds", arguments.seeds)),
        budgets=arguments.budgets,
        gamma=arguments.gamma,
        periods=arguments.periods,
        n_jobs=arguments.n_jobs,
        progress_bar=True,
    )
    failed = [row for row in rows if row["num_timesteps"] is None]
    if len(failed) < len(rows):
        print(tables.summary(rows), end="")
        try:
            plots.learning_curves(rows, arguments.out / "curves.png")
        except ImportError as error:
            complain(f"no curves were drawn. {error}")
        print(f"Means over seeds with 95% intervals. Files are in {arguments.out}.")
    for env, agent, note in tables.grouped(failed, "env", "agent", "note"):
        complain(f"{agent} on {env}: {note}")
    return 2 if failed else 0


def diagnose(arguments: Namespace) -> None:
    """Start a run of the default agent, and say what its first samples show."""
    problem = problem_of(arguments)
    with _opened(problem, arguments) as env:
        agent, _ = training.start(
            env, problem, AgentSpec.parse("LoRaPI"), arguments.seed, 1, arguments.out
        )
        print(
            diagnosis.diagnose(
                agent, arguments.budget, lambda total: training.finish(agent, total, arguments.out)
            )
        )
    if arguments.out:
        print(f"To go on from these samples, give train the same env and --out {arguments.out}.")
