"""The `lowrank-rl` command: train, evaluate, compare and diagnose."""

import argparse
import codecs
import contextlib
import dataclasses
import functools
import io
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

import gymnasium as gym

from lowrank_rl import __version__, _checks, _files, _warnings, plots
from lowrank_rl.agents.agent import Agent, run_record
from lowrank_rl.experiments import diagnosis, scoring, tables, training
from lowrank_rl.experiments.comparison import compare
from lowrank_rl.experiments.specs import AGENTS, AgentSpec, EnvSpec
from lowrank_rl.interop.numbering import spaces_of

_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, gym.error.Error)
_ENV_HELP = "a Gymnasium id (also module:Id), an .npz model or a TOML file"
_AGENT_HELP = f"a TOML file, or one of {', '.join(AGENTS)}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # so that module:Id finds the user's own module
    try:
        with _plain_output():
            arguments = _parser().parse_args(argv)
            return int(arguments.run(arguments) or 0)
    except _USER_ERRORS as error:
        _complain(" ".join([str(error), *getattr(error, "__notes__", [])]))
        return 2
    except KeyboardInterrupt:
        _complain("interrupted; a run with --out goes on if you repeat the command.")
        return 130


@contextlib.contextmanager
def _plain_output() -> Iterator[None]:
    """Print each warning once, as one line, and never fail on what a terminal cannot show."""
    codecs.register_error("lowrank-rl", _in_ascii)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="lowrank-rl")
    say = functools.cache(_complain)
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, append=True)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].replace("±", "+/-")
    return text.encode("ascii", "backslashreplace").decode(), error.end


def _complain(message: str) -> None:
    print(f"lowrank-rl: {' '.join(message.split())}", file=sys.stderr)


def _train(arguments: argparse.Namespace) -> None:
    problem, seed = _problem(arguments), arguments.seed
    methods = [AgentSpec.parse(name) for name in (arguments.agent, *arguments.baseline)]
    budget = arguments.budget or problem.budget
    if budget is None:
        raise ValueError(
            f"{problem.name} has no budget of its own; pass one, such as --budget 1e6."
        )
    alone = _files.exclusive(arguments.out) if arguments.out else contextlib.nullcontext()
    with alone, contextlib.closing(problem.make(seed)) as env:
        scoring.require_scorable(env)
        files = [arguments.out] + [None] * len(arguments.baseline)
        pairs = list(zip(methods, files, strict=True))
        agents = [
            training.start(env, problem, m, seed, arguments.n_jobs, file) for m, file in pairs
        ]
        if agents[0].num_timesteps:
            print(f"Resuming {arguments.out} from {agents[0].num_timesteps:,} samples.", flush=True)
        budget, seconds = max(budget, agents[0].num_timesteps), []
        for agent, file in zip(agents, files, strict=True):
            started = time.perf_counter()
            training.finish(agent, budget, file)
            seconds.append(f"{time.perf_counter() - started:.1f}")
        scorer = scoring.exact_scorer(env, agents[0].gamma)
        figures = ["gap", "worst loss"] if scorer else ["mean return"]
        lines = [["agent", "samples", "seconds", "rank", *figures]]
        for method, agent, taken in zip(methods, agents, seconds, strict=True):
            if scorer:
                figures = [f"{value:.4f}" for value in vars(scorer(agent.policy)).values()]
            else:
                figures = [tables.interval(scoring.episode_returns(env, agent))]
            lines.append(
                [method.name, f"{agent.num_timesteps:,}", taken, str(agent.rank or "-"), *figures]
            )
    print(tables.markdown(lines), end="")
    if scorer:
        print("A gap of 0 is optimal and 1 is a random policy.")
    if agents[0].history and agents[0].history[-1].note:
        print(f"Note: {agents[0].history[-1].note}.")


def _evaluate(arguments: argparse.Namespace) -> None:
    agent = Agent.load(arguments.file)
    trained_on = run_record(agent).get("seed", 0)
    episodes = _checks.whole("--episodes", arguments.episodes, most=10**7)
    problem = EnvSpec.parse(arguments.env)
    with contextlib.closing(
        dataclasses.replace(problem, gamma=agent.gamma).make(trained_on)
    ) as env:
        spaces_of(agent).check(env)
        if doubt := training.other_instance(agent, problem, env):
            _warnings.warn(doubt)
        if scorer := scoring.exact_scorer(env, agent.gamma):
            score = scorer(agent.policy)
            print(f"gap          {score.gap:.4f}\nworst loss   {score.worst_loss:.4f}")
        returns = scoring.episode_returns(env, agent, episodes)
    print(f"mean return  {tables.interval(returns)} over {episodes} episodes")


def _compare(arguments: argparse.Namespace) -> int:
    rows = compare(
        arguments.envs,
        arguments.agents,
        arguments.out,
        seeds=range(_checks.whole("--seeds", arguments.seeds)),
        budgets=arguments.budgets,
        n_jobs=arguments.n_jobs,
        progress_bar=True,
    )
    failed = [row for row in rows if row["num_timesteps"] is None]
    if len(failed) < len(rows):
        print(tables.summary(rows), end="")
        try:
            plots.learning_curves(rows, arguments.out / "curves.png")
        except ImportError as error:
            _complain(f"no curves were drawn. {error}")
        print(f"Means over seeds with 95% intervals. Files are in {arguments.out}.")
    for env, agent, note in tables.grouped(failed, "env", "agent", "note"):
        _complain(f"{agent} on {env}: {note}")
    return 2 if failed else 0


def _diagnose(arguments: argparse.Namespace) -> None:
    problem = _problem(arguments)
    with contextlib.closing(problem.make(arguments.seed)) as env:
        print(diagnosis.diagnose(env, problem.gamma, arguments.budget, arguments.seed))


def _problem(arguments: argparse.Namespace) -> EnvSpec:
    problem = EnvSpec.parse(arguments.env)
    return (
        problem if arguments.gamma is None else dataclasses.replace(problem, gamma=arguments.gamma)
    )


def _budget(text: str) -> int:
    plain = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
    try:
        return _checks.whole("budget", float(plain))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a budget; type a whole number up to 1e12, such as 1e6 or 1_000_000"
        ) from None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lowrank-rl", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: object, name: str, text: str) -> argparse.ArgumentParser:
        child: argparse.ArgumentParser = commands.add_parser(
            name, help=text, description=text, allow_abbrev=False
        )
        child.set_defaults(run=run)
        return child

    train = command(_train, "train", "Train an agent and score it.")
    evaluate = command(_evaluate, "evaluate", "Score a saved agent.")
    versus = command(_compare, "compare", "Run agents x envs x seeds x budgets.")
    diagnose = command(_diagnose, "diagnose", "Tell from a few samples whether Q is low rank.")

    for child in (train, evaluate, diagnose):
        child.add_argument("env", help=_ENV_HELP)
    for child, budget in (
        (train, "the env file's"),
        (diagnose, f"{diagnosis.SAMPLES_PER_SIDE} (S + A)"),
    ):
        child.add_argument("--budget", type=_budget, help=f"transitions in all (default: {budget})")
        child.add_argument("--gamma", type=float, help="discount (default: the env's, else 0.99)")
        child.add_argument("--seed", type=int, default=0, help="default: 0")
    train.add_argument("--agent", default="LoRaPI", help=f"{_AGENT_HELP} (default: LoRaPI)")
    train.add_argument(
        "--baseline", action="append", default=[], help="another agent to show beside it"
    )
    train.add_argument("--out", type=Path, help="save here after each round; resume if it exists")
    evaluate.add_argument("file", type=Path, help="what train --out or agent.save wrote")
    evaluate.add_argument("--episodes", type=int, default=scoring.EPISODES, help="default: 100")
    versus.add_argument("envs", nargs="+", metavar="env", help=_ENV_HELP)
    versus.add_argument(
        "--agents", nargs="+", default=["LoRaPI", "TabularPlanner"], help=_AGENT_HELP
    )
    versus.add_argument("--budgets", nargs="+", type=_budget, help="default: each env file's")
    versus.add_argument("--seeds", type=int, default=5, help="how many, from 0 (default: 5)")
    versus.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    for child in (train, versus):
        child.add_argument(
            "--n-jobs", type=int, default=1, help="workers; -1 uses all (default: 1)"
        )
    return parser
