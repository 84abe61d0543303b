"""Run agents × envs × seeds × budgets, keeping each result as it arrives."""

import contextlib
import hashlib
import itertools
import json
import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from lowrank_rl import _checks, _files, _progress, _warnings
from lowrank_rl._failures import Failure
from lowrank_rl.experiments import scoring, tables
from lowrank_rl.experiments.specs import AgentSpec, EnvSpec, as_seen
from lowrank_rl.experiments.tables import Row

_log = logging.getLogger(__name__)

_MAX_RUNS = 10**6


@dataclass(frozen=True)
class _Run:
    env: EnvSpec
    agent: AgentSpec
    seed: int
    budget: int
    file: Path
    registration: Any

    def row(self, figures: Row) -> Row:
        names = {"env": self.env.name, "agent": self.agent.name}
        return (
            dict.fromkeys(tables.COLUMNS)
            | {name: value for name, value in figures.items() if name in tables.COLUMNS}
            | names
            | {"seed": self.seed, "budget": self.budget}
        )


def compare(
    envs: Iterable[_files.PathLike],
    agents: Iterable[_files.PathLike],
    out: _files.PathLike,
    *,
    seeds: Iterable[int] = range(5),
    budgets: Iterable[float] | None = None,
    gamma: float | None = None,
    periods: int | None = None,
    n_jobs: int = 1,
    progress_bar: bool = False,
) -> list[Row]:
    """Train and score every combination, skipping those that `out` already holds.

    Args:
        envs: Gymnasium ids, models as `.npz` or CSV files, or TOML files.
        agents: Class names, such as `"LoRaPI"`, or TOML files.
        out: The folder for `results.csv`, `summary.md` and one small file per finished run.
        seeds: One run each.
        budgets: One fresh run each. Defaults to the `budget` in each env's file.
        gamma: In place of each env's own.
        periods: In place of each env's own deadline.
        n_jobs: Workers that share the runs, through joblib; −1 uses all.
        progress_bar: Show one on a terminal or in a notebook.

    Returns:
        The rows of `results.csv`. A run that raised `ValueError`, such as a budget too small for
        its agent, has a `note` and no figures, and is tried again next time.
    """
    env_specs = _named(
        [EnvSpec.parse(source).under(gamma, periods) for source in _listed("envs", envs)]
    )
    agent_specs = _named([AgentSpec.parse(source) for source in _listed("agents", agents)])
    numbers = [_checks.whole("seed", seed, least=0) for seed in _listed("seeds", seeds)]
    amounts = (
        None
        if budgets is None
        else [_checks.whole("budget", b) for b in _listed("budgets", budgets)]
    )
    workers = _checks.workers(n_jobs)
    folder = Path(out)
    _checks.fits(
        "The runs",
        len(env_specs),
        len(agent_specs),
        len(numbers),
        len(amounts or [0]),
        limit=_MAX_RUNS,
    )
    runs = []
    said = set[str]()
    for env in env_specs:
        if not (amounts or env.budget):
            raise ValueError(f"{env.name} has no budget of its own; give budgets, such as 1e5.")
        said |= _rehearse(env, agent_specs, numbers[0])
        registration = env.registration()
        problem = env.identity()
        own = amounts or [env.budget or 0]
        for seed, agent, budget in itertools.product(numbers, agent_specs, own):
            facts = json.dumps(
                [problem, agent.identity(), seed, budget], sort_keys=True, default=str
            )
            file = folder / "runs" / f"{hashlib.sha256(facts.encode()).hexdigest()[:20]}.json"
            runs.append(_Run(env, agent, seed, budget, file, registration))
    (folder / "runs").mkdir(parents=True, exist_ok=True)

    figures = [_finished(run.file) for run in runs]
    waiting = [index for index, found in enumerate(figures) if found is None]
    _log.info("%d of %d runs are already finished", len(runs) - len(waiting), len(runs))
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    with _progress.bar(len(waiting), "runs", progress_bar) as bar:
        for index, found in parallel(joblib.delayed(_attempt)(i, runs[i]) for i in waiting):
            if isinstance(found, Failure):
                raise found.error()
            figures[index] = found
            if "num_timesteps" in found:
                _files.write_text(runs[index].file, json.dumps(found))
            bar.update()
    rows = [run.row(found or {}) for run, found in zip(runs, figures, strict=True)]
    _warn_once_per_env(runs, figures, said)
    tables.write_csv(folder / "results.csv", rows)
    _files.write_text(folder / "summary.md", tables.summary(rows))
    return rows


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name}={values!r} is not a list; pass [{values!r}].")
    listed = list(dict.fromkeys(itertools.islice(values, _MAX_RUNS + 1)))
    if not listed:
        raise ValueError(f"{name} is empty; name at least one.")
    return listed


def _named(specs: list[Any]) -> list[Any]:
    names = [spec.name for spec in specs]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two inputs are both called {name!r}; rename one file.")
    return specs


def _rehearse(problem: EnvSpec, agents: list[AgentSpec], seed: int) -> set[str]:
    """Build everything once, so that a wrong id or type stops the job before any run.

    Returns:
        What the user was warned of.
    """
    with _warnings.held() as warnings, contextlib.closing(problem.make(seed)) as env:
        scoring.require_scorable(env)
        for agent in agents:
            try:
                agent.make(as_seen(env, agent.needs_a_table), problem, seed)
            except ValueError:
                continue  # it may suit other envs; its runs on this one will carry the message
            except TypeError as error:
                raise TypeError(f"{agent.name}: {error}") from None
    for warning in dict.fromkeys(warnings):
        _warnings.warn(warning)
    return set(warnings)


def _warn_once_per_env(runs: list[_Run], figures: list[Row | None], said: set[str]) -> None:
    first: dict[str, str] = {}
    for run, found in zip(runs, figures, strict=True):
        for warning in (found or {}).get("warnings", ()):
            if warning not in said:
                first.setdefault(run.env.name, warning)
    for name, warning in first.items():
        _warnings.warn(f"{name}: {warning}")


def _finished(file: Path) -> Row | None:
    try:
        found = json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return found if isinstance(found, dict) and "num_timesteps" in found else None


def _attempt(index: int, run: _Run) -> tuple[int, Row | Failure]:
    try:
        with _warnings.held() as warnings:  # a worker's warnings would be lost, or repeated
            return index, _figures(run) | {"warnings": warnings}
    except Exception as error:
        return index, Failure.of(error)


def _figures(run: _Run) -> Row:
    env = run.env.make(run.seed, run.registration)
    try:
        env = as_seen(env, run.agent.needs_a_table)
        scoring.require_scorable(env, run.env.periods)
        agent = run.agent.make(env, run.env, run.seed)
        scorer = scoring.scorer_for(env, agent)
        started = time.perf_counter()
        agent.learn(run.budget)
        figures: Row = {"seconds": round(time.perf_counter() - started, 3)}
        if scorer:
            figures |= vars(scorer(agent.policy))
        else:
            figures["mean_return"] = float(scoring.episode_returns(env, agent).mean())
    except ValueError as error:
        return {"note": " ".join([str(error), *getattr(error, "__notes__", [])])}
    finally:
        env.close()
    last = agent.history[-1]
    found = {"num_timesteps": agent.num_timesteps, "rank": last.rank, "low_rank": last.low_rank}
    return figures | found | {"note": last.note}
