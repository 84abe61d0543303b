"""Time and memory. Run these with nothing else on the machine."""

import functools
import resource
import tempfile
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np
import onnxruntime
import pandas as pd
import scipy.sparse
from common import choose, show
from mdptoolbox.mdp import FiniteHorizon
from quantecon.markov import DiscreteDP, backward_induction, random_discrete_dp

import lowrank_rl as lr
from lowrank_rl.agents.agent import policy_of, reader_of
from lowrank_rl.mdp.generators import from_outcomes
from lowrank_rl.mdp.model import dynamics_of


def seconds(function, repeats=1):
    """The best of `repeats` wall times."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def _learn(kind, side, budget):
    env = gym.make("LowRankMDP-v0", n_states=side, n_actions=side)
    agent = kind(env, seed=0)
    taken = seconds(lambda: agent.learn(budget))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux reports KiB
    gap = lr.score(env.unwrapped.mdp, agent.policy).gap
    tiny = f"{1e3 * seconds(lambda: agent.learn(100)):.1f}" if kind is lr.LoRaPI else ""
    return [
        kind.__name__,
        f"{side:,}",
        f"{budget:,.0f}",
        f"{taken:.1f}",
        f"{peak:.2f}",
        f"{gap:.3f}",
        tiny,
    ]


def _in_fresh_processes(*cases):
    lines = [["agent", "S = A", "samples", "seconds", "peak GiB", "gap", "learn(100), ms"]]
    for case in cases:
        with ProcessPoolExecutor(1) as pool:
            lines.append(pool.submit(_learn, *case).result())
    show(*lines)


def learn():
    _in_fresh_processes(
        (lr.LoRaPI, 1000, 1e6), (lr.TabularPlanner, 1000, 1e8), (lr.LoRaPI, 10**4, 1e7)
    )


def huge():
    _in_fresh_processes((lr.LoRaPI, 10**5, 1e8))


def solve():
    peer = random_discrete_dp(3000, 100, 0.95, k=5, sparse=True, random_state=0)
    pairs = {"s_indices": peer.s_indices, "a_indices": peer.a_indices}
    models = {"random, 3000 x 100": lr.FiniteMDP.from_arrays(peer.Q, peer.R, gamma=0.95, **pairs)}
    for name in ("Pricing", "GridPendulum"):
        models[name] = gym.make(f"lowrank/{name}-v0").unwrapped.mdp
    lines = [["model", "solve, s", "QuantEcon, s", "largest difference"]]
    for name, mdp in models.items():
        states, actions = np.divmod(np.arange(mdp.n_states * mdp.n_actions), mdp.n_actions)
        table = dynamics_of(mdp)
        peer = DiscreteDP(table.rewards, table.continuation, mdp.gamma, states, actions)
        difference = np.abs(lr.solve(mdp).values - peer.solve("pi").v).max()  # also warms Numba
        times = seconds(lambda m=mdp: lr.solve(m), 3), seconds(lambda p=peer: p.solve("pi"), 3)
        lines.append([name, *(f"{taken:.3f}" for taken in times), f"{difference:.0e}"])
    show(*lines)


def _random_model(n_states, n_actions, successors, gamma):
    """Rewards, and each pair's next states and their chances, as arrays and as our model."""
    rng = np.random.default_rng(0)
    rewards = rng.random((n_states, n_actions))
    gaps = rng.integers(1, n_states // successors, (n_states, n_actions, successors))
    reached = np.sort(
        (gaps.cumsum(axis=2) + rng.integers(n_states, size=rewards.shape)[..., None]) % n_states
    )
    chances = rng.dirichlet(np.ones(successors), rewards.shape)
    return (rewards, chances, reached), from_outcomes(
        chances, reached, rewards[..., None], False, gamma
    )


def sparse():
    """Against mdpsolver's fastest method at a tolerance of 1e-8. Neither's setup counts."""
    import mdpsolver

    lines = [
        ["model", "γ", "solve, s", "mdpsolver, s", "its method", "ratio", "largest difference"]
    ]
    for shape, gamma in (
        ((100_000, 10, 5), 0.95),
        ((100_000, 10, 5), 0.999),
        ((5000, 100, 20), 0.99),
    ):
        (arrays, mdp), theirs = _random_model(*shape, gamma), {}
        lists = dict(
            zip(
                ("rewards", "tranMatProbs", "tranMatColumns"),
                (each.tolist() for each in arrays),
                strict=True,
            )
        )
        for method in ("mpi", "pi", "vi"):
            (peer := mdpsolver.model()).mdp(discount=gamma, **lists)
            theirs[method] = seconds(lambda p=peer, m=method: p.solve(algorithm=m, tolerance=1e-8))
        ours, best = seconds(lambda m=mdp: lr.solve(m), 3), min(theirs, key=theirs.get)
        difference = np.abs(lr.solve(mdp).values - peer.getValueVector()).max()
        figures = (
            f"{ours:.2f}",
            f"{theirs[best]:.2f}",
            best,
            f"{theirs[best] / ours:.1f}×",
            f"{difference:.0e}",
        )
        lines.append(["{:,} × {}, {} successors".format(*shape), gamma, *figures])
    show(*lines)


def deadline():
    """100 periods, against both toolboxes."""
    lines = [["model", "solve, s", "QuantEcon, s", "pymdptoolbox, s", "largest difference"]]
    rng = np.random.default_rng(0)
    full = lr.FiniteMDP.from_arrays(
        rng.dirichlet(np.ones(500), (500, 20)), rng.random((500, 20)), gamma=0.99
    )
    for name, mdp in (
        ("dense, 500 × 20", full),
        ("sparse, 2000 × 50", _random_model(2000, 50, 5, 0.99)[1]),
    ):
        table, (n_states, n_actions) = dynamics_of(mdp), dynamics_of(mdp).shape
        moves = (
            table.continuation.toarray()
            if mdp is full
            else scipy.sparse.csr_matrix(table.continuation)
        )
        first = DiscreteDP(
            table.rewards, moves, 0.99, *np.divmod(np.arange(n_states * n_actions), n_actions)
        )
        with warnings.catch_warnings(action="ignore"):
            second = FiniteHorizon(
                [moves[a::n_actions].copy() for a in range(n_actions)],
                table.rewards.reshape(n_states, -1),
                0.99,
                100,
            )
        calls = (
            lambda m=mdp: lr.solve(m, periods=100),
            lambda p=first: backward_induction(p, 100),
            second.run,
        )
        times, values = [seconds(call, 5) for call in calls], calls[0]().values
        difference = max(
            np.abs(values - theirs[:-1]).max() for theirs in (calls[1]()[0], second.V.T)
        )
        lines.append([name, *(f"{taken:.3f}" for taken in times), f"{difference:.0e}"])
    show(*lines)


def _with_periods(periods):
    agent = lr.LoRaPI(gym.make("lowrank/Seats-v0"), periods=periods, seed=0)
    taken = seconds(lambda: agent.learn(30_000))
    return [
        periods,
        f"{taken:.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}",
    ]


def periods():
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        show(["periods", "seconds", "peak GiB"], *pool.map(_with_periods, (10, 50, 200)))


def _table(rows):
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/model.csv", "w+") as file:
        rng = np.random.default_rng(0)
        file.write("state,action,next_state,probability,cost\n")
        for row, (reached, cost) in enumerate(
            zip(rng.integers(rows // 20, size=rows), rng.random(rows), strict=True)
        ):
            file.write(f"site {row // 20},plan {row // 4 % 5},site {reached},0.25,{cost:.6f}\n")
        file.flush()
        taken = seconds(lambda: lr.FiniteMDP.from_table(file.name, gamma=0.9))
    return [
        f"{rows:,}",
        f"{taken:.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}",
    ]


def table():
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        show(["rows", "seconds", "peak GiB"], *pool.map(_table, (10**6, 2 * 10**6)))


def logs():
    """Reading a log with three numbers in a state and no next state; the fit is left out."""
    rng, lines = np.random.default_rng(0), [["format", "rows", "seconds"]]
    frame = pd.DataFrame(rng.normal(size=(10**6, 5)), columns=["x", "y", "z", "action", "reward"])
    frame = frame.assign(episode=frame.index // 100, step=frame.index % 100).sample(frac=1)
    box = gym.spaces.Box(-9, 9, (3,)), gym.spaces.Box(-9, 9, (1,))
    reader = reader_of(lr.LoRaPI.from_spaces(*box, gamma=0.9))
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in {"csv": 10**6, "csv.gz": 10**6, "parquet": 10**6, "xlsx": 50_000}.items():
            path, some = f"{folder}/log.{name}", frame.sort_index()[:rows].sample(frac=1)
            method = {"parquet": some.to_parquet, "xlsx": some.to_excel}.get(name, some.to_csv)
            method(path, index=False)
            taken = seconds(functools.partial(reader.read, path, (), {"state": [*"xyz"]}, None))
            lines.append([name, f"{rows:,}", f"{taken:.1f}"])
    show(*lines)


def predict():
    """One observation, in Python and in ONNX Runtime."""
    lines = [["env", "policy", "predict, µs", "ONNX Runtime, µs"]]
    envs = {
        "Pendulum-v1": {},
        "lowrank/LostSales-v0": {"numbered": False},
        "LowRankMDP-v0": {"n_states": 100, "n_actions": 100},
    }
    for name, arguments in envs.items():
        agent = lr.LoRaPI(env := gym.make(name, **arguments), gamma=0.97, seed=0).learn(2000)
        seen, line = env.reset(seed=0)[0], getattr(policy_of(agent), "line", 0)
        with tempfile.TemporaryDirectory() as folder:
            agent.export(path := f"{folder}/policy.onnx")
            session = onnxruntime.InferenceSession(path)
        fed = {"observation": np.array([seen])}
        calls = functools.partial(agent.predict, seen), functools.partial(session.run, None, fed)
        kind = "kernel" if line is None else "linear" if np.ndim(line) else "table"
        lines.append(
            [name, kind, *(f"{1e3 * min(timeit.repeat(x, number=1000)):.0f}" for x in calls)]
        )
    show(*lines)


def _continuous(name, budget):
    env, started = gym.make(name), time.process_time()
    lr.LoRaPI(env, gamma=0.98, seed=0).learn(budget)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [name, f"{budget:,}", f"{time.process_time() - started:.0f}", f"{peak:.2f}"]


def continuous():
    """Processor time, each in a fresh process."""
    lines = [["env", "samples", "seconds", "peak GiB"]]
    for case in ("Pendulum-v1", 5000), ("Acrobot-v1", 5000), ("Pendulum-v1", 50_000):
        with ProcessPoolExecutor(1) as pool:
            lines.append(pool.submit(_continuous, *case).result())
    show(*lines)


def _per_sample(env, count):
    model, rng = lr.GenerativeModel(env, seed=0), np.random.default_rng(0)
    pairs = rng.integers(model.n_states, size=count), rng.integers(model.n_actions, size=count)
    return seconds(lambda: model.sample(*pairs)) / count


def _per_step(env, count):
    """The time of `step` alone, with resets left out."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(count)]
    env.reset(seed=0)
    started = time.perf_counter()
    for action in actions:
        if env.step(action)[2]:
            started += seconds(env.reset)
    return (time.perf_counter() - started) / count


def sampling():
    cases = {
        "LowRankMDP-v0 against FrozenLake8x8-v1": (
            gym.make("LowRankMDP-v0"),
            10**6,
            gym.make("FrozenLake8x8-v1"),
        )
    }
    for name in (
        "Pendulum-v1",
        "MountainCar-v0",
        "MountainCarContinuous-v0",
        "CartPole-v1",
        "Acrobot-v1",
    ):
        cases[f"Discretize({name})"] = (
            lr.Discretize(gym.make(name)),
            20_000,
            gym.make(name).unwrapped,
        )
    lines = [["env", "sample, µs", "step, µs", "ratio"]]
    for name, (ours, count, theirs) in cases.items():
        # The two alternate, so that both meet the same load on the machine.
        sample, step = np.median(
            [(_per_sample(ours, count), _per_step(theirs, 20_000)) for _ in range(7)], axis=0
        )
        lines.append([name, f"{1e6 * sample:.3g}", f"{1e6 * step:.3g}", f"{sample / step:.3g}"])
    show(*lines)


def _busy_millisecond(state, action, rng):
    end = time.thread_time() + 1e-3
    while time.thread_time() < end:
        pass
    return rng.normal(), state


def parallel():
    env = lr.SimulatorEnv(_busy_millisecond, 100, 100)
    lr.LoRaPI(env, n_jobs=2).learn(200)  # starts the workers
    one, two = (seconds(lambda n=n: lr.LoRaPI(env, seed=0, n_jobs=n).learn(1e4)) for n in (1, 2))
    show(
        ["one worker, s", "two workers, s", "throughput"],
        [f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}x"],
    )


if __name__ == "__main__":
    choose(
        __doc__,
        learn,
        huge,
        solve,
        sparse,
        deadline,
        periods,
        table,
        logs,
        predict,
        continuous,
        sampling,
        parallel,
    )
