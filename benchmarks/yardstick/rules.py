"""Rules that start badly set, tuned by the agent and by Optuna's samplers. Those need PyTorch."""

import functools
import inspect
import time
from typing import NamedTuple

import joblib
import numpy as np
from gymnasium import spaces
from scipy import linalg

import lowrank_rl as lr
from lowrank_rl.agents.agent import policy_of

from . import problems, runs
from .family import Family, box
from .tables import show

OURS = problems.Ledger(runs.ROOT / "results" / "rules.jsonl")
PEERS = problems.Ledger(problems.STORED / "rule_peers.jsonl")
GOAL = 0.95
MOST_SAMPLES = 20_000
_MOST_GP_TRIALS = 100  # as its time grows with their cube
_PEERS = [(name, episodes) for name in ("TPE", "GP", "CMA-ES") for episodes in (1, 4)]

BOUNDS = {
    "dual sourcing": [(0, 10), (0, 20), (1, 4)],
    "bidding": [(0.0, 1.5), (0.0, 2.0)],
    "epidemic": [(0.0, 1.0), (0.0, 0.5), (-9.0, -3.0), (0.0, 2.0)],
    "shelves of 12": [(1.0, 5.0), (0.0, 3.0), (0.0, 2.0), (1.0, 4.0)],
    "chargers of 12": [(-3.0, 5.0), (0.0, 6.0), (0.0, 3.0), (0.0, 2.0)],
    "lost sales": [(10, 60), (2, 15)],
    "fixed cost": [(0.0, 30.0), (10.0, 100.0)],
    "battery": [(0.0, 1.0), (0.0, 15.0), (-10.0, 25.0), (-3.0, 3.0), (0.0, 1.0)],
    "pricing": [(10.0, 50.0), (0.0, 1.0), (-0.5, 1.0)],
    "staffing": [(0.0, 2.0), (0.0, 1.5), (-3.0, 5.0), (0.0, 0.9)],
    "trading": [(0.0, 1.5), (0.0, 1.5)],
    "dead time": [(0.0, 3.0), (0.0, 0.6)],
    "infusion": [(0.0, 4.0), (0.0, 2.0), (0.0, 2.0), (0.0, 3.0)],
    "gains": [(-1.0, 1.0)] * 20,
}
OPERATIONS = list(BOUNDS)[:5]
SITES = {
    "site battery": [(0.05, 0.5), (0.5, 0.95), (0.0, 0.6), (4, 24)],
    "call centre": [(0.0, 3.0), (0.0, 1.0), (0.0, 1.0)],
}


class Gains(Family):
    """Twenty parameters: the gain matrix of a noisy linear plant with ten states and two inputs."""

    steps = 50
    action_space = box(2, -3, 3)

    def draw(self, rng):
        self.dynamics = 0.95 * np.linalg.qr(rng.standard_normal((10, 10)))[0]
        self.inputs = 0.5 * rng.standard_normal((2, 10))
        values = linalg.solve_discrete_are(self.dynamics.T, self.inputs.T, np.eye(10), np.eye(2))
        curvature = np.eye(2) + self.inputs @ values @ self.inputs.T
        self.best = -np.linalg.solve(curvature, self.inputs @ values @ self.dynamics.T).T.ravel()

    def start(self, rng, n):
        return rng.standard_normal((n, 10))

    def step(self, s, a, rng):
        later = s @ self.dynamics + a @ self.inputs + 0.3 * rng.standard_normal(s.shape)
        return later, -np.sum(s**2, axis=1) - np.sum(a**2, axis=1)

    def rule(self, p, x, memory):
        return x @ np.reshape(p, (10, 2))


class Case(NamedTuple):
    """One problem's rule, on one seed."""

    name: str
    seed: int

    @property
    def problem(self):
        return _problem(*self)

    @property
    def bounds(self):
        return (BOUNDS | SITES)[self.name]

    @property
    def start(self):
        """The middle of the bounds for `OPERATIONS` and the gains; else in turn high and low."""
        is_central = self.name in (*OPERATIONS, *SITES, "gains")
        shares = np.resize(0.5 if is_central else [0.75, 0.15], len(self.bounds))
        values = [
            low + x * (high - low) for x, (low, high) in zip(shares, self.bounds, strict=True)
        ]
        return [type(x[0])(value) for x, value in zip(self.bounds, values, strict=True)]

    def rule(self, start=None):
        """As a user would write it, on one observation."""
        problem = self.problem
        env = problem.make()
        names = [f"p{place}" for place in range(len(self.bounds))]

        def function(observation, state=None, **values):
            memory = {} if state is None else state
            p = np.fromiter(values.values(), float)
            if isinstance(problem, Family):
                numbers = problem.rule(p, observation[None], memory)
            else:
                numbers = problem.rule(p, observation, memory, env.unwrapped)
            return _element(env.action_space, numbers), memory

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        defaults = {"state": None} | dict(zip(names, start or self.start, strict=True))
        arguments = [inspect.Parameter(name, kind, default=x) for name, x in defaults.items()]
        function.__signature__ = inspect.Signature([inspect.Parameter("x", kind), *arguments])
        return lr.Rule(function, **dict(zip(names, self.bounds, strict=True)))

    def returns(self, values, episodes=None, seed=None):
        """Of the rule with these values, on the scoring episodes or from a seed."""
        problem = self.problem
        p = np.array(list(values), float)
        if not isinstance(problem, Family):
            return problem.returns(problem.reference(p), episodes, first=seed or 0)
        act = functools.partial(problem.rule, p)
        return problem.play(act) if seed is None else problem.play(act, episodes, seed)

    def score_of(self, mean_return):
        if self.name != "gains":
            return float(problems.score(*self, mean_return))
        idle, best = (self.returns(p).mean() for p in (np.zeros(20), self.problem.best))
        return float((mean_return - idle) / (best - idle))

    def score(self, values):
        return self.score_of(self.returns(values).mean())


@functools.cache
def _problem(name, seed):
    return Gains(seed) if name == "gains" else problems.problem(name, seed)


def _element(space, numbers):
    """As `as_element`, which is too slow for a rule that a model calls 10⁵ times."""
    if isinstance(space, spaces.Box):
        return np.minimum(np.maximum(np.ravel(numbers), space.low), space.high)
    if isinstance(space, spaces.Discrete):
        return int(min(max(round(np.ravel(numbers)[0]), space.start), space.start + space.n - 1))
    return np.minimum(np.maximum(np.rint(np.ravel(numbers)), 0), space.nvec - 1).astype(int)


def _samples_needed(case):
    """Those after which the tuned rule first reaches the goal, in a call that is then stopped."""
    problem = case.problem
    agent = lr.LoRaPI(
        problem.make(), gamma=problem.gamma, seed=case.seed, baseline=case.rule(), rule_only=True
    )

    def is_short(_=None):
        return case.score(agent.tuned_rule.parameters.values()) < GOAL

    agent.learn(2 * MOST_SAMPLES, callback=lambda x: is_short() and x.num_timesteps < MOST_SAMPLES)
    return MOST_SAMPLES if is_short() else min(agent.num_timesteps, MOST_SAMPLES)


def _peer_needs(case, name, episodes):
    """The same for the best trial of a sampler. Every trial has the same few episodes."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    samplers = optuna.samplers
    kinds = {"TPE": samplers.TPESampler, "GP": samplers.GPSampler, "CMA-ES": samplers.CmaEsSampler}
    study = optuna.create_study(direction="maximize", sampler=kinds[name](seed=case.seed))
    study.enqueue_trial({f"p{place}": value for place, value in enumerate(case.start)})
    steps = episodes * case.problem.steps
    best = -np.inf
    for number in range(
        1, min(MOST_SAMPLES // steps, _MOST_GP_TRIALS if name == "GP" else 400) + 1
    ):
        trial = study.ask()
        values = [
            (trial.suggest_int if isinstance(low, int) else trial.suggest_float)(f"p{i}", low, high)
            for i, (low, high) in enumerate(case.bounds)
        ]
        earned = float(case.returns(values, episodes, case.seed).mean())
        study.tell(trial, earned)
        if earned > best and case.score(values) >= GOAL:
            return number * steps
        best = max(best, earned)
    return MOST_SAMPLES


def _learned(case, budget, rule_only):
    """The scores of the tuned rule and of the policy that is followed."""
    problem = case.problem
    started = time.process_time()
    agent = lr.LoRaPI(
        problem.make(),
        gamma=problem.gamma,
        seed=case.seed,
        baseline=case.rule(),
        rule_only=rule_only,
    ).learn(budget)
    seconds = time.process_time() - started
    followed = policy_of(agent).kind
    tuned = float(case.returns(agent.tuned_rule.parameters.values()).mean())
    earned = {"rule": tuned, "baseline": float(case.returns(case.start).mean())}.get(followed)
    earned = float(problem.returns(agent).mean()) if earned is None else earned
    scores = {"tuned": case.score_of(tuned), "followed": case.score_of(earned)}
    return scores | {"return": earned, "kind": followed, "seconds": seconds}


def kept(case, *job):
    """The result of one run, which is computed only once."""
    with runs.quiet():
        if job == ("needs",):
            return OURS.kept((*case, *job), lambda: _samples_needed(case))
        if job[0] == "learned":
            return OURS.kept((*case, *job), lambda: _learned(case, *job[1:]))
        return PEERS.kept((*case, *job), lambda: _peer_needs(case, *job))


def _each(name, seeds, *job):
    return joblib.Parallel(-1)(joblib.delayed(kept)(Case(name, seed), *job) for seed in seeds)


def rules(seeds):
    """The samples that tuning a rule needs to score 0.95, beside Optuna's best sampler."""
    lines = []
    ratios = []
    for name in BOUNDS:
        own = np.median(_each(name, seeds, "needs"))
        best, peer = min((np.median(_each(name, seeds, *each)), each) for each in _PEERS)
        ratios.append(own / best)
        start = np.median([Case(name, seed).score(Case(name, seed).start) for seed in seeds])
        needs = [f"{x:,.0f}" if x < MOST_SAMPLES else "more" for x in (own, best)]
        peer = f"{peer[0]}, {peer[1]}" if best < MOST_SAMPLES else ""
        lines.append([name, len(BOUNDS[name]), f"{start:.2f}", *needs, peer, f"{ratios[-1]:.2f}"])
    show(["rule", "parameters", "at first", "LoRaPI", "best peer", "which", "ratio"], *lines)
    print(f"The median ratio is {np.median(ratios):.2f}.")


def rule_budgets(seeds):
    """The tuned rule at 1,000 samples, and at 10,000 beside the policy that is then followed."""
    lines = []
    for name in [*OPERATIONS, "lost sales", "battery", "pricing", "staffing", "site battery"]:
        small = _each(name, seeds, "learned", 1000, True)
        large = _each(name, seeds, "learned", 10_000, False)
        columns = (small, "tuned"), (large, "tuned"), (large, "followed")
        scores = [[each[key] for each in found] for found, key in columns]
        cells = [f"{np.median(each):.2f} ({min(each):.2f})" for each in scores]
        seconds = [f"{np.median([x['seconds'] for x in found]):.0f}" for found in (small, large)]
        lines.append([name, *cells, f"{np.median([x['return'] for x in large]):.4g}", *seconds])
    columns = "tuned, 1,000", "tuned, 10,000", "followed, 10,000", "its return"
    show(["rule", *columns, "seconds, 1,000", "seconds, 10,000"], *lines)
