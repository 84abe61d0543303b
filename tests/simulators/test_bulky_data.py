"""A snapshot leaves out bulky data for as long as that does not change."""

import numpy as np
import pandas as pd
import pytest
from helpers import Buried, Line, kept_by

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.simulators.generative import simulator_of
from lowrank_rl.simulators.routes.snapshots import Copy

HISTORIES = {
    "array": lambda: np.zeros(10**6),
    "frame": lambda: pd.DataFrame({"price": np.zeros(3 * 10**6)}),
    "records": lambda: [{"price": float(day)} for day in range(60_000)],
    "nested": lambda: {row: [0.0] * 100 for row in range(100)},
}


@pytest.mark.parametrize("kind", HISTORIES)
def test_a_snapshot_holds_nothing_of_a_history(kind):
    env = Line()
    env.history = HISTORIES[kind]()
    record = Copy(simulator_of(env).runner).snapshot(None)
    assert not record.pickled
    assert [name for name in record.names if "history" in name] == []


def branches_of(agent):
    steps = learner_of(agent).store.of(Copy.name)
    assert len(steps.rewards) > 50
    return steps


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_bulky_data_that_does_change_is_restored(n_jobs):
    steps = branches_of(lr.LoRaPI(Buried(), gamma=0.5, seed=0, n_jobs=n_jobs).learn(300))
    expected = np.clip(steps.states + steps.actions / 2, -1.5, 1.5)
    np.testing.assert_allclose(steps.next_states, expected, atol=1e-6)


def test_data_that_changes_late_costs_only_the_newest_samples_and_says_so():
    class Worn(Line):
        def step(self, action):
            self.wear[0] += next(calls) == 700
            return super().step(action)

    calls, env = iter(range(10**6)), Worn()
    env.wear = np.zeros(10**4)
    with pytest.warns(UserWarning, match=r"bulky data .* samples that came that way are dropped"):
        agent = lr.LoRaPI(env, gamma=0.5, seed=0).learn(2000)
    assert kept_by(agent) > 1700
    branches_of(agent)


def test_an_object_that_answers_to_any_name_is_no_obstacle():
    class Proxy:
        __slots__ = ()

        def __getattr__(self, name):
            return len

    env = Line()
    env.library = Proxy()
    assert lr.LoRaPI(env, seed=0).learn(20).num_timesteps == 20
