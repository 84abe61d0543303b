import os
import signal

import gymnasium as gym
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import same_agent

import lowrank_rl as lr


def trained(n_jobs, fuse=None):
    home = os.getpid()

    def simulate(state, action, rng):
        if fuse is not None and os.getpid() != home and state == 11:
            try:
                fuse.unlink()
            except FileNotFoundError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return rng.normal() + state * action / 50, rng.integers(20)

    return lr.LoRaPI(lr.SimulatorEnv(simulate, 20, 10), seed=0, n_jobs=n_jobs).learn(1000)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_the_workers(backend):
    def stepped(n_jobs):
        env = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), float)
        return lr.TabularPlanner(env, seed=0, n_jobs=n_jobs).learn(2000)

    with joblib.parallel_config(backend):
        assert same_agent(trained(2), trained(1))
        assert same_agent(stepped(2), stepped(1))


def test_a_dask_cluster_gives_the_same_results_even_if_a_worker_is_killed(tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()
    job = {"envs": ["FrozenLake-v1"], "agents": ["LoRaPI"], "seeds": [0, 1], "budgets": [500]}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        agent = trained(2, fuse)
        rows = lr.compare(**job, out=tmp_path / "cluster", n_jobs=2)
    assert not fuse.exists()  # so a worker did die
    assert same_agent(agent, trained(1))
    assert [row["gap"] for row in rows] == [row["gap"] for row in lr.compare(**job, out=tmp_path)]


def test_a_simulators_own_generator_does_not_repeat_itself_in_workers():
    own = np.random.default_rng(0)
    model = lr.GenerativeModel(lr.SimulatorEnv(lambda *_: (own.normal(), 0), 1, 1), n_jobs=2)
    rewards = [model.sample([0] * 200, [0] * 200)[0] for _ in range(2)]
    assert len(np.unique(rewards)) == 400
