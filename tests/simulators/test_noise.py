"""However a simulator draws its noise, samples are independent and the seed decides them."""

# ruff: noqa: NPY002

import dataclasses
import importlib
import random
import threading
import traceback

import gymnasium as gym
import joblib
import numpy as np
import pytest
from helpers import Ring
from scipy import stats

import lowrank_rl as lr
from lowrank_rl.interop.noise import Noise

MODULE = """
import random
import numpy as np

np.random.seed(0)
random.seed(0)
RNG, OLD = np.random.default_rng(0), np.random.RandomState(0)

def _helper():
    return RNG.random() + OLD.rand()

def simulate(state, action, rng):
    return {}, 0
"""


def ring(pay, start=lambda self: None, **others):
    return type("Mine", (Ring,), {"pay": pay, "start": start, **others})()


def rewards(env, seed, n_jobs=1):
    model = lr.GenerativeModel(env, seed=seed, n_jobs=n_jobs)
    return np.concatenate([model.sample([0] * 100, [0] * 100)[0] for _ in range(2)])


def assert_independent_and_reproducible(make):
    first = rewards(make(), 0)
    assert len({*first, *rewards(make(), 1)}) == 400
    assert (rewards(make(), 0) == first).all()
    assert (rewards(make(), 0, n_jobs=2) == first).all()


@pytest.mark.parametrize("draw", ["np.random.rand()", "random.random()", "_helper()"])
def test_a_module_that_seeds_itself(draw, tmp_path, monkeypatch):
    name = f"habit_{sum(draw.encode())}"
    (tmp_path / f"{name}.py").write_text(MODULE.format(draw))
    monkeypatch.syspath_prepend(tmp_path)
    joblib.externals.loky.get_reusable_executor().shutdown()  # new workers see the new path
    simulate = importlib.import_module(name).simulate
    assert_independent_and_reproducible(lambda: lr.SimulatorEnv(simulate, 1, 1))


SLOTS = dataclasses.make_dataclass("Slots", ["rng"], slots=True)
SLOTS.__module__ = "simulator"


def keep(make):
    return lambda env: setattr(env, "rng", make())


HABITS = {
    "global, seeded at reset": (lambda e: np.random.rand(), lambda e: np.random.seed(0)),
    "global, unseeded at reset": (lambda e: random.random(), lambda e: random.seed(None)),
    "own, seeded at reset": (lambda e: e.rng.random(), keep(lambda: np.random.RandomState(1))),
    "own, unseeded at reset": (lambda e: e.rng.random(), keep(np.random.default_rng)),
    "in slots": (
        lambda e: e.rng.rng.random(),
        keep(lambda kind=SLOTS: kind(np.random.default_rng(2))),
    ),
    "nested": (lambda e: e.rng[0]["a"].random(), keep(lambda: [{"a": random.Random(3)}])),
    "Gymnasium's, seeded at reset": (
        lambda e: e.np_random.random(),
        lambda e: setattr(e, "np_random", np.random.default_rng(5)),
    ),
    "scipy": (lambda e, law=stats.norm(): law.rvs(), lambda e: None),  # noqa: B008
    "imported by name": (lambda e, draw=np.random.rand: draw(), lambda e: None),
}


@pytest.mark.parametrize("habit", HABITS)
def test_an_envs_habits(habit):
    assert_independent_and_reproducible(lambda: ring(*HABITS[habit]))


def test_the_users_own_streams_are_left_as_they_were():
    own = np.random.default_rng(0)
    env = lr.SimulatorEnv(lambda *_: (np.random.rand() + random.random() + own.random(), 0), 1, 1)
    draws = []
    for budget in (1, 600):
        np.random.seed(1), random.seed(1)
        before = own.bit_generator.state
        lr.LoRaPI(env).learn(budget)
        draws.append((np.random.rand(), random.random()))
        assert own.bit_generator.state == before
    assert draws[0] == draws[1]


def test_threads_that_share_the_global_generator_do_not_repeat_it():
    with joblib.parallel_config("threading"):
        env = lr.SimulatorEnv(lambda *_: (np.random.rand(), 0), 1, 1)
        assert len(set(rewards(env, 0, n_jobs=2))) == 200


def test_a_thread_that_outlasts_the_seeding_one_does_not_draw_from_the_users_stream():
    inside, alone, draws = threading.Event(), threading.Event(), []

    def guest():
        with Noise(None).borrowed(np.random.default_rng(1)):
            inside.set()
            alone.wait()
            draws.append(np.random.rand())

    np.random.seed(1)
    thread = threading.Thread(target=guest)
    with Noise(None).borrowed(np.random.default_rng(0)):
        thread.start()
        inside.wait()
    alone.set()
    thread.join()
    assert draws[0] != np.random.rand() == np.random.RandomState(1).rand()


def test_an_exception_in_a_worker_keeps_its_class_and_the_users_frame():
    class StallError(Exception):
        def __init__(self, code, where):
            super().__init__(f"{code} at {where}")
            self.code = code

    def stalling_pump(state, action, rng):
        raise StallError(7, "pump")

    with pytest.raises(StallError, match="7 at pump") as caught:
        lr.LoRaPI(lr.SimulatorEnv(stalling_pump, 9, 9), n_jobs=2).learn(200)
    assert caught.value.code == 7
    assert "in stalling_pump" in "".join(traceback.format_exception(caught.value))


def test_a_seed_that_picks_the_problem_is_never_passed_on():
    class Drawn(Ring):
        def reset(self, *, seed=None, options=None):
            self.rng = np.random.default_rng(seed)
            self.prize = self.prize if seed is None else self.rng.random()
            return super().reset(options=options)

        def pay(self):
            return self.prize

    env = Drawn()
    env.reset(seed=5)
    assert set(rewards(env, 0)) == {np.random.default_rng(5).random()}


def test_a_function_under_a_wrapper_is_seeded_too():
    def make():
        env = lr.SimulatorEnv(lambda _, __, rng: (np.random.rand() + rng.random(), 0), 1, 1)
        return gym.wrappers.TransformReward(env, float)

    assert_independent_and_reproducible(make)
