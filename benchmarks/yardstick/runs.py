"""One run of the agent or of a peer. Each finished run is kept, so a command can be resumed."""

import contextlib
import dataclasses
import io
import time
import types
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import joblib

from lowrank_rl.agents import acting
from lowrank_rl.agents.agent import evaluator_of

from . import ablations, peers, problems
from .family import Family

ROOT = Path(__file__).parents[2]
OURS = problems.Ledger(ROOT / "results" / "yardstick.jsonl")
_EPISODES_FOR_TRUTH = 1000
_FURTHER_CALLS = 0.02, 0.1, 0.3, 1  # shares of the first call's budget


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
    problem = problems.problem(run.name, run.seed)
    budget = run.budget or problem.budget
    baseline = None
    if run.variant == "baseline":
        baseline = problem.reference(problems.yardsticks(run.name, run.seed)["parameters"])
    with quiet() as caught:
        env = problem.make()
        started = time.process_time()
        try:
            agent = ablations.agent_class(run.variant, run.seed)(
                env, gamma=problem.gamma, seed=run.seed, baseline=baseline
            )
        except ValueError as error:
            return {"return": None, "refusal": str(error)}
        agent.learn(budget)
        found = {"seconds": round(time.process_time() - started, 1), "rank": agent.rank}
        found["warnings"] = [str(x.message) for x in caught if x.category is UserWarning]
        found["return"] = float(problem.returns(agent).mean())
        found["report"] = dataclasses.asdict(agent.report()) | {"totals": None}
        if isinstance(problem, Family) and not run.variant:
            found["truth"] = _truth(problem, agent)
            if problem.best_known_cost and not run.budget:
                found["excess"] = problem.long_run_cost(agent) / problem.best_known_cost - 1
            found["further"] = _after_further_call(problem, agent, run, budget)
    return found


def _truth(problem, agent):
    """The true return, and the true advantage on the very alternative that the report names."""
    own = float(problem.returns(agent, _EPISODES_FOR_TRUTH).mean())
    against = agent.report().against
    if against is None:
        return {"return": own}
    standing = evaluator_of(agent).standing

    def predict(observation, state, action_masks=None):
        policy = standing.alternatives[against]
        states = policy.task.spaces.states.encode(observation)
        return acting.predict(policy, observation, states, state, None, action_masks)

    rival = problem.returns(types.SimpleNamespace(predict=predict), _EPISODES_FOR_TRUTH)
    gains = standing.match.gains("policy", against)
    return {"return": own, "advantage": own - float(rival.mean()), "gains": gains}


def _after_further_call(problem, agent, run, budget):
    """The size of one more call of `learn`, which differs from run to run, and the return after."""
    share = _FURTHER_CALLS[zlib.crc32(repr(tuple(run)).encode()) % len(_FURTHER_CALLS)]
    agent.learn(round(share * budget))
    return {"share": share, "return": float(problem.returns(agent).mean())}


def _ours(run):
    with quiet():
        found = OURS.kept(tuple(run), lambda: _learned(run))
        return found | {"score": problems.score(run.name, run.seed, found["return"])}


def ours(runs):
    """The result of each run, by the run."""
    found = joblib.Parallel(-1, batch_size=1)(joblib.delayed(_ours)(run) for run in runs)
    return dict(zip(runs, found, strict=True))


def peer(method, name, seed):
    """Run a peer, unless its result is stored in the repository. It has no return if it refuses."""

    def compute():
        problem = problems.problem(name, seed)
        env = problem.make()
        flat = gym.wrappers.FlattenObservation(env)
        started = time.process_time()
        agent = peers.PEERS[method](flat, problem.action_space, problem.gamma, problem.budget, seed)
        seconds = round(time.process_time() - started, 1)
        if agent is None:
            return {"return": None, "seconds": seconds}
        returns = problem.returns(peers.Flattened(agent, env.observation_space.shape))
        return {"return": float(returns.mean()), "seconds": seconds}

    with quiet():
        problems.Ledger(problems.stored(name, "peers")).kept((method, name, seed), compute)


def stored_scores():
    """For each peer and problem, the clipped scores of the runs that are stored."""
    found = {}
    for example in (problems.TUNED_ON[0], problems.SET_ASIDE[0]):
        results = problems.Ledger(problems.stored(example, "peers")).all()
        for (method, name, seed), result in results.items():
            if result["return"] is not None:
                score = problems.clipped(problems.score(name, seed, result["return"]))
                found.setdefault(method, {}).setdefault(name, []).append(float(score))
    return found
