"""The commands that read and write tables: solve, ask, tell and predict."""

import contextlib
from argparse import Namespace
from pathlib import Path
from typing import Any, cast

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks, _files, _warnings
from lowrank_rl.agents import acting
from lowrank_rl.agents.agent import ledger_of, policy_of, reader_of
from lowrank_rl.agents.discounts import default_gamma
from lowrank_rl.agents.lora import LoRaPI, named
from lowrank_rl.cli.runs import problem_of, report, spare
from lowrank_rl.data import fleet_logs, inference, text
from lowrank_rl.data.naming import Naming
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.sources import ROLES, sheet_of
from lowrank_rl.experiments import scoring, tables
from lowrank_rl.experiments.specs import AgentSpec, EnvSpec
from lowrank_rl.mdp import solver
from lowrank_rl.mdp.model import MDP
from lowrank_rl.policies.policy import Policy
from lowrank_rl.representation.observed import Observed
from lowrank_rl.spaces.problem import spaces_of


def solve(arguments: Namespace) -> None:
    """Print or write the optimal action and value of each state."""
    problem = problem_of(arguments)
    _check_out(arguments.out, problem.model)
    model = _model(problem)
    columns = solver.solve(
        model, periods=problem.periods, terminal_values=problem.terminal_values
    ).table()
    rows = zip(*columns.values(), strict=True)
    if arguments.out:
        text.write_csv(arguments.out, list(columns), rows)
    else:
        shown = [
            [*("" if c is None else str(c) for c in cells), f"{value:.10g}"]
            for *cells, value in rows
        ]
        print(tables.markdown([list(columns), *shown]), end="")
    print(
        f"Solved {model.n_states:,} states with gamma "
        f"{model.gamma:g}{f', into {arguments.out}' * bool(arguments.out)}."
    )


def _check_out(out: Path | None, *inputs: Any) -> None:
    for each in inputs:
        spare(out, each)
    if out is not None and out.suffix.casefold() in (".xlsx", ".xls", ".parquet", ".gz"):
        raise ValueError(f"--out {out} would be written as plain CSV; give it a name with .csv.")


def _model(problem: EnvSpec) -> MDP:
    if problem.model is not None:
        return problem.read_model()
    with contextlib.closing(problem.make(0)) as env:
        own = getattr(getattr(env.unwrapped, "mdp", None), "gamma", default_gamma(problem.periods))
        model = scoring.exact_model(env, own if problem.gamma is None else problem.gamma)
    if model is None:
        raise ValueError(f"{problem.name} has no exact model to solve; learn it with train.")
    return model


def ask(arguments: Namespace) -> None:
    """Print or write the next requests. They are on record before anyone can answer them."""
    _check_out(arguments.out, arguments.file)
    if arguments.out and _files.writable(arguments.out).exists():
        raise FileExistsError(
            f"{arguments.out} exists, and may hold results; choose another --out."
        )
    with _files.exclusive(arguments.file):
        agent = _agent(arguments, [])
        count = arguments.count
        agent.ask(count)
        agent.save(arguments.file)
    ledger = ledger_of(agent)
    reader = reader_of(agent)
    columns = {"id": ledger.ids[-count:].tolist()} | reader.states.columns(ledger.states[-count:])
    columns |= reader.actions.columns(ledger.actions[-count:])
    rows = zip(*columns.values(), strict=True)
    if arguments.out:
        text.write_csv(arguments.out, list(columns), rows)
        own = ledger.naming.columns
        paid = (
            own.get("reward") or own.get("cost") or ["cost" if spaces_of(agent).costs else "reward"]
        )
        later = own.get("next_state") or [f"next_{each}" for each in reader.states.headings]
        outcome = f"columns {paid[0]} and {', '.join(later)}"
        if reader.is_one_decision:
            outcome = f"column {paid[0]}"
        print(f"Asked for {count:,} in {arguments.out}. Add the {outcome}, then tell.")
    else:
        print(text.as_csv(list(columns), rows), end="")


def tell(arguments: Namespace) -> None:
    """Learn from every table, or from none if one is bad."""
    _check_out(arguments.out, arguments.file, *arguments.tables)
    with _files.exclusive(arguments.file):
        known = arguments.file.exists() or arguments.env or (arguments.states and arguments.actions)
        sheets = [
            sheet_of(each, arguments.columns, _is_one_decision(arguments), ())
            for each in ([] if known else arguments.tables)
        ]
        agent = _agent(arguments, sheets)
        if arguments.out and not spaces_of(agent).numbered:
            raise ValueError(
                f"--out lists every state, but those of {arguments.file} are continuous; "
                "leave it out, and run lowrank-rl predict on a table of states."
            )
        before = ledger_of(agent).told
        for table in sheets or arguments.tables:
            agent.tell(table, columns=arguments.columns, elements=arguments.elements)
        columns = _policy(agent) if arguments.out else {}
        agent.save(arguments.file)
    ledger = ledger_of(agent)
    print(
        f"Told {ledger.told - before:,} transitions, {ledger.told:,} in all; "
        f"{len(ledger.ids):,} requests are open."
    )
    if ledger.told > before:
        report(agent)
    if arguments.out:
        text.write_csv(arguments.out, list(columns), zip(*columns.values(), strict=True))


def _is_one_decision(arguments: Namespace) -> bool:
    return bool(arguments.gamma == 0 or arguments.periods == 1)


def _fleet_actions(
    table: Any, policy: Policy, naming: Naming
) -> tuple[Sheet, dict[str, list[Any]]]:
    """The table is one observation, with a row for each entity."""
    sheet, rows, places = fleet_logs.table_of(table, naming)
    policy = acting.policy_for(rows, places, policy)
    chosen = policy.act(Observed(rows.reshape(1, -1), np.zeros(1, int)))
    columns = np.reshape(policy.task.spaces.actions.element(chosen), (len(rows), -1)).T
    return sheet, dict(
        zip(naming.columns.get("action", ["action"]), columns.tolist(), strict=False)
    )


def predict(arguments: Namespace) -> None:
    """Print or write a table with the agent's action after each row, by its label."""
    _check_out(arguments.out, arguments.file, arguments.table)
    agent = LoRaPI.load(arguments.file)
    reader = reader_of(agent)
    policy = policy_of(agent)
    if (agent.periods or 1) > 1 or policy.lags:
        raise ValueError(
            f"The policy in {arguments.file} depends on the period or on earlier steps, which a "
            "table of states does not give; load it in Python, and pass predict its state."
        )
    naming = reader.ledger.naming
    if naming.entities:
        sheet, actions = _fleet_actions(arguments.table, policy, naming)
    else:
        sheet = reader.states_sheet(arguments.table)
        states = reader.observations(sheet)
        actions = reader.actions.columns(policy.act(Observed(states, np.zeros(len(states), int))))
    places = {heading: place for place, heading in enumerate(sheet.header)}
    given = [*sheet.others, *sheet.columns.values()]
    given.sort(key=lambda column: places.get(column.name, len(places)))
    header = [str(column.name) for column in given]
    header += [f"recommended {name}" if name in header else name for name in actions]
    cells = [column.astype(object).where(column.notna(), None).tolist() for column in given]
    if sheet.unit == "line":
        cells = [list(map(text.as_it_came, column)) for column in cells]
    rows = zip(*cells, *actions.values(), strict=True)
    if arguments.out:
        text.write_csv(arguments.out, header, rows)
        print(f"Wrote {len(sheet):,} rows to {arguments.out}, with {header[-1]} last.")
    else:
        print(text.as_csv(header, rows), end="")


def _policy(agent: LoRaPI) -> dict[str, list[Any]]:
    reader = reader_of(agent)
    policy = np.atleast_2d(agent.policy)
    periods, states = np.divmod(np.arange(policy.size), policy.shape[1])
    columns = {"period": periods.tolist()} if agent.periods else {}
    actions = reader.actions.columns(policy.ravel())
    for row in np.flatnonzero(np.isin(states, spaces_of(agent).terminal)):
        for column in actions.values():
            column[row] = None
    columns |= reader.states.columns(states) | actions
    return columns | {"cost" if spaces_of(agent).costs else "value": agent.values.ravel().tolist()}


def _agent(arguments: Namespace, logs: list[Sheet]) -> LoRaPI:
    """The one in the file, or else a new one. The flags that made it may be repeated."""
    gamma = arguments.gamma
    periods = arguments.periods
    if arguments.file.exists():
        agent = LoRaPI.load(arguments.file)
        for name, given in (("gamma", gamma), ("periods", periods)):
            if given not in (None, getattr(agent, name)):
                raise ValueError(
                    f"{arguments.file} has {name} {getattr(agent, name)}, not {given}; "
                    f"leave --{name} out, or start another file."
                )
        if arguments.states and arguments.actions:
            spaces_of(agent).check(_Bare(arguments))
        elif arguments.states or arguments.actions:
            _warnings.warn(
                f"the spaces of {arguments.file} are fixed, so "
                f"--{'states' if arguments.states else 'actions'} is not used; for others, start "
                "another file"
            )
        return agent
    if arguments.env:
        problem = problem_of(arguments)
        with contextlib.closing(problem.make(arguments.seed)) as env:
            return cast(LoRaPI, AgentSpec.parse("LoRaPI").make(env, problem, arguments.seed))
    if logs:
        return _from_logs(arguments, logs)
    if not (arguments.states and arguments.actions):
        raise ValueError(
            f"{arguments.file} does not exist; to start it, tell it a log, or pass --states and "
            "--actions, or --env."
        )
    bare = _Bare(arguments)
    gamma = default_gamma(periods) if gamma is None else gamma
    return LoRaPI.from_spaces(
        bare.observation_space, bare.action_space, gamma=gamma, seed=arguments.seed, periods=periods
    )


def _from_logs(arguments: Namespace, logs: list[Sheet]) -> LoRaPI:
    """A space that no flag gives is inferred, and printed."""
    # --out lists every state, and so needs them numbered.
    found = inference.spaces(logs, _is_one_decision(arguments) and not arguments.out)
    periods = arguments.periods
    gamma = default_gamma(periods) if arguments.gamma is None else arguments.gamma
    bare = _Bare(arguments, found)
    spaces = bare.observation_space, bare.action_space
    agent = LoRaPI.from_spaces(*spaces, gamma=gamma, seed=arguments.seed, periods=periods)
    shown = (f"{x}={','.join(logs[0].headings(x))}" for x in ROLES if logs[0].keys(x))
    print(f"Columns: {' '.join(shown)}.")
    for flag, words in zip((arguments.states, arguments.actions), found.words, strict=True):
        if not flag:
            print(words)
    print(f"Observation space: {spaces[0]}. Action space: {spaces[1]}. Gamma: {gamma:g}.")
    return named(agent, Naming({}, found.texts, elements=True))


class _Bare(gym.Env[Any, Any]):
    """The spaces that the flags describe. One with no flag is that of `others`."""

    def __init__(self, arguments: Namespace, others: Any = None) -> None:
        states = arguments.states
        actions = arguments.actions
        self.observation_space = _space("--states", states) if states else others.observation_space
        self.action_space = _space("--actions", actions) if actions else others.action_space


def _space(flag: str, words: list[str]) -> gym.Space[Any]:
    words = " ".join(words).split()
    try:
        if all(":" in word for word in words):
            low, high = np.array([word.split(":") for word in words], float).T
            if (low < high).all():
                return gym.spaces.Box(low, high, dtype=np.float64)
        sides = [_checks.whole(flag, float(word)) for word in words]
    except ValueError:
        raise ValueError(
            f"{flag} {' '.join(words)} is not valid; give each axis a count, as in {flag} 20 30, "
            f"or each a range, as in {flag} -1:1 0:5."
        ) from None
    return gym.spaces.Discrete(sides[0]) if len(sides) == 1 else gym.spaces.MultiDiscrete(sides)
