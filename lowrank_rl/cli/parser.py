"""The commands and their flags."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from lowrank_rl import __version__, _checks
from lowrank_rl.cli import runs, tables
from lowrank_rl.experiments import diagnosis, scoring
from lowrank_rl.experiments.specs import AGENTS

_ENV_HELP = "a Gymnasium id (also module:Id), a model as .csv or .npz, or a TOML file"
_AGENT_HELP = f"a TOML file, or one of {', '.join(AGENTS)}"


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


def build() -> argparse.ArgumentParser:
    """The parser. What it returns holds the command's function, as `run`."""
    text = "Train, evaluate, compare, diagnose, solve, ask and tell."
    parser = _Parser(prog="lowrank-rl", description=text, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: object, name: str, text: str) -> argparse.ArgumentParser:
        child: argparse.ArgumentParser = commands.add_parser(
            name, help=text, description=text, allow_abbrev=False
        )
        child.set_defaults(run=run)
        return child

    train = command(runs.train, "train", "Train an agent, and say how good it is.")
    evaluate = command(runs.evaluate, "evaluate", "Score a saved agent.")
    versus = command(runs.versus, "compare", "Run agents x envs x seeds x budgets.")
    diagnose = command(runs.diagnose, "diagnose", "Tell from a few samples whether this will help.")
    solve = command(
        tables.solve, "solve", "Give each state's best action and value in a known model."
    )
    ask = command(tables.ask, "ask", "Write the next pairs to simulate, as CSV.")
    tell = command(tables.tell, "tell", "Learn from results or logs in CSV files.")

    for child in (train, evaluate, diagnose, solve):
        child.add_argument("env", help=_ENV_HELP)
    for child in (ask, tell):
        child.add_argument(
            "file", type=Path, help="the agent; if it is new, say what its problem is"
        )
        child.add_argument("--env", help=f"for a new agent: {_ENV_HELP}; it is never stepped")
        for name in ("--states", "--actions"):
            child.add_argument(
                name,
                nargs="+",
                metavar="N",
                help="for a new agent: a count, or low:high, for each axis",
            )
    for child in (train, diagnose, versus, solve, ask, tell):
        child.add_argument(
            "--gamma",
            type=float,
            help="discount (default: the env's, else 0.99, or 1 with --periods)",
        )
        child.add_argument("--periods", type=int, help="decisions before a deadline")
    for child in (train, diagnose, ask, tell):
        child.add_argument("--seed", type=int, default=0, help="default: 0")
    for child, budget in (
        (train, "the env file's"),
        (diagnose, f"from {diagnosis.SAMPLES_PER_SIDE[0]} (S + A)"),
    ):
        child.add_argument("--budget", type=_budget, help=f"transitions in all (default: {budget})")
    train.add_argument("--tolerance", type=float, help="stop once the loss bound is at most this")
    train.add_argument(
        "--episodes",
        type=int,
        help="then score it on this many episodes, whose steps are outside the budget",
    )
    diagnose.add_argument("--out", type=Path, help="save the agent, for train --out to go on from")
    ask.add_argument("-n", "--count", type=_budget, default=1000, help="default: 1000")
    tell.add_argument("tables", nargs="+", metavar="table", help="a CSV file")
    for child in (solve, ask):
        child.add_argument("--out", type=Path, help="write a CSV file, instead of printing")
    tell.add_argument("--out", type=Path, help="write each state's action and value to a CSV file")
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
