"""The commands and their flags."""

import argparse
import csv
import re
from pathlib import Path
from typing import Any, NoReturn

from lowrank_rl import __version__, _checks
from lowrank_rl.cli import runs, tables
from lowrank_rl.experiments import diagnosis, scoring
from lowrank_rl.experiments.specs import AGENTS

_ENV_HELP = "a Gymnasium id (also module:Id), a model as a table or .npz, or a TOML file"
_AGENT_HELP = f"a TOML file, or one of {', '.join(AGENTS)}"


def _budget(text: str) -> int:
    plain = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
    try:
        return _checks.whole("budget", float(plain))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a budget; type a whole number up to 1e12, such as 1e6 or 1_000_000"
        ) from None


class _HeadingsFlag(argparse.Action):
    """Gathers words such as state=level,flow into the dict that `columns=` takes."""

    def __call__(self, parser: Any, found: Any, words: Any, flag: str | None = None) -> None:
        found.columns = found.columns or {}
        for word in words:
            role, equals, names = word.partition("=")
            if not equals:
                parser.error(
                    f"--columns {word!r} has no =; write ROLE=HEADING, as in --columns "
                    "state=level,flow action=valve, after the names of the files"
                )
            found.columns[role.strip()] = next(csv.reader([names], skipinitialspace=True), [])


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help.")


def build() -> argparse.ArgumentParser:
    """The parser. What it returns holds the command's function, as `run`."""
    text = "Train, evaluate, compare, diagnose, solve, ask, tell and export."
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
    tell = command(tables.tell, "tell", "Learn from results or logs in tables.")
    predict = command(tables.predict, "predict", "Give the agent's action for each row of a table.")
    export = command(runs.export, "export", "Write a saved agent's policy as ONNX.")

    for child in (train, evaluate, diagnose, solve):
        child.add_argument("env", help=_ENV_HELP)
    for child in (ask, tell):
        child.add_argument(
            "file",
            type=Path,
            help="the agent; a new one takes its problem from the flags or the log",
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
    train.add_argument(
        "--tolerance", type=float, help="stop once no more than this is left to gain"
    )
    train.add_argument(
        "--episodes",
        type=int,
        help="then score it on this many episodes, whose steps are outside the budget",
    )
    diagnose.add_argument("--out", type=Path, help="save the agent, for train --out to go on from")
    ask.add_argument("-n", "--count", type=_budget, default=1000, help="default: 1000")
    tell.add_argument("tables", nargs="+", metavar="table", help="a CSV, .xlsx or Parquet file")
    for child in (train, evaluate, diagnose, solve, ask, tell):
        child.add_argument(
            "--columns",
            nargs="+",
            action=_HeadingsFlag,
            metavar="ROLE=HEADING",
            help="a table's own headings, as in state=level,flow action=valve reward=profit",
        )
    tell.add_argument(
        "--elements",
        action=argparse.BooleanOptionalAction,
        help="whole numbers are the env's own values, and not places from 0",
    )
    export.add_argument("file", type=Path, help="what train --out, tell or agent.save wrote")
    export.add_argument("onnx", type=Path, nargs="?", help="default: the same name, with .onnx")
    export.add_argument("--out", type=Path, help="the same, as a flag")
    predict.add_argument("file", type=Path, help="what train --out, tell or agent.save wrote")
    predict.add_argument("table", help="a CSV, .xlsx or Parquet file with the state's columns")
    for child in (solve, ask, predict):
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
