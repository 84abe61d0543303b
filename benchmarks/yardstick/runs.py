"""One run of the agent or of a peer. Each finished run is kept, so a command can be resumed."""

import contextlib
import dataclasses
import io
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import joblib

import lowrank_rl as lr
from lowrank_rl.agents import acting
from lowrank_rl.agents.agent import judge_of

from . import ablations, peers, problems
from .family import Family

ROOT = Path(__file__).parents[2]
OURS = problems.Ledger(ROOT / "results" / "yardstick.jsonl")
THEIRS = problems.Ledger(problems.STORED / "peers.jsonl")
_EPISODES_FOR_TRUTH = 1000


class Run(NamedTuple):
    """A budget of 0 is the problem's own. A variant is "baseline", or one of `ablations`."""

    name: str
    seed: int
    budget: int = 0
    variant: str = ""


@contextlib.contextmanager
def quiet():
    """Some simulators print as they are made. Yields the warnings."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _learned(run):
    problem, baseline = problems.problem(run.name, run.seed), None
    with quiet() as caught, ablations.applied(run.variant, run.seed):
        env = problem.make()
        if run.variant == "baseline":
            baseline = problem.reference(problems.yardsticks(run.name, run.seed)["parameters"])
        started = time.process_time()
        agent = lr.LoRaPI(env, gamma=problem.gamma, seed=run.seed, baseline=baseline)
        agent.learn(run.budget or problem.budget)
        found = {"seconds": round(time.process_time() - started, 1), "rank": agent.rank}
        found["warnings"] = [str(x.message) for x in caught if x.filename == __file__]
        found["return"] = float(problem.returns(agent).mean())
    found["report"] = dataclasses.asdict(report := agent.report())
    if isinstance(problem, Family) and report.episodes and run.variant != "baseline":
        found["truth"] = _truth(problem, agent, report.against)
    return found


def _truth(problem, agent, against):
    """The true return, and the true advantage on the very alternative that the report names."""
    own = float(problem.returns(agent, _EPISODES_FOR_TRUTH).mean())
    if against is None:
        return {"return": own}
    policy = judge_of(agent).alternatives[against].policy
    rival = mock.Mock(
        predict=lambda x, state, action_masks=None: acting.predict(
            policy, x, state, None, action_masks
        )
    )
    return {"return": own, "advantage": own - problem.returns(rival, _EPISODES_FOR_TRUTH).mean()}


def _ours(run):
    with quiet():
        found = OURS.kept(tuple(run), lambda: _learned(run))
        return found | {"score": problems.score(run.name, run.seed, found["return"])}


def ours(runs):
    """The result of each run, by the run."""
    found = joblib.Parallel(-1, batch_size=1)(joblib.delayed(_ours)(run) for run in runs)
    return dict(zip(runs, found, strict=True))


def peer(method, name, seed):
    """A peer's score, or `None` if it does not apply. Its results are stored in the repository."""

    def compute():
        problem, started = problems.problem(name, seed), time.process_time()
        given = problem.make(), problem.action_space, problem.gamma, problem.budget, seed
        agent = peers.PEERS[method](*given)
        seconds = round(time.process_time() - started, 1)
        return {"return": agent and float(problem.returns(agent).mean()), "seconds": seconds}

    with quiet():
        mean = THEIRS.kept((method, name, seed), compute)["return"]
        return None if mean is None else problems.score(name, seed, mean)


def stored_scores():
    """For each peer and problem, the clipped scores of the runs that are stored."""
    found = {}
    for (method, name, seed), result in THEIRS.all().items():
        if result["return"] is not None:
            score = problems.clipped(problems.score(name, seed, result["return"]))
            found.setdefault(method, {}).setdefault(name, []).append(float(score))
    return found
