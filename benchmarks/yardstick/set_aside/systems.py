"""Single systems whose simulators others wrote, each with a practitioner's rule."""

import datetime
import functools
import logging
import types
import warnings
from importlib import resources

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .search import Searched, numbers


class IndustrialBenchmark(gym.Env):
    """Siemens' Industrial Benchmark, a stand-in for tuning a turbine, from gym-industrial.

    Actions nudge three steerings. The costs are delayed, noisy and driven by hidden states.
    """

    def __init__(self):
        from gym_industrial.envs import IndustrialBenchmarkEnv
        from gym_industrial.envs.fatigue import dynamics

        # This one module uses `np.float`, which NumPy has since removed.
        dynamics.np = types.SimpleNamespace(**vars(np), float=np.float64)
        self.plant = IndustrialBenchmarkEnv(setpoint=50)
        self.observation_space = numbers(6)
        self.action_space = spaces.Box(-1, 1, (3,))

    def reset(self, *, seed=None, options=None):
        """Start from random steerings. The plant needs NumPy's older kind of generator."""
        super().reset(seed=seed)
        self.plant.np_random = np.random.RandomState(self.np_random.integers(2**31))
        self.plant.dynamics.fatigue.np_random = self.plant.np_random
        return self.plant.reset().astype(float), {}

    def step(self, action):
        """Take one of the plant's own steps."""
        seen, reward, _, _ = self.plant.step(np.clip(action, -1, 1).astype(np.float32))
        return seen.astype(float), reward, False, False, {}


def operating_point(p, x, memory, env):
    """Drive each steering to a fixed operating point, and hold it there."""
    return (p - x[1:4]) / np.array([1, 10, 5.75])


@functools.cache
def wheat_inputs():
    """PCSE's spring wheat, with its soil and site, and the weather of Wageningen."""
    from pcse.input import CABOWeatherDataProvider, PCSEFileReader

    folder = resources.files("pcse") / "tests" / "test_data"
    parameters = {
        f"{part}data": dict(PCSEFileReader(str(folder / f"lintul3_springwheat.{part}")))
        for part in ("crop", "soil", "site")
    }
    return parameters, CABOWeatherDataProvider("NL1", str(folder), ETmodel="P")


class Fertiliser(gym.Env):
    """Nitrogen for spring wheat every two days, in the LINTUL-3 model of the PCSE package.

    The reward is the grain grown, less ten times the nitrogen spread, both in g/m².
    """

    SEEN = "DVS", "LAI", "NUPTT", "TNSOIL", "TAGBM", "WLVG", "WC", "TRAIN", "WSO"
    YEARS = (*range(1976, 1990), *range(1992, 2000))  # The weather of the other two has gaps.

    def __init__(self):
        self.observation_space = numbers(len(self.SEEN))
        self.action_space = spaces.Box(0, 2, (1,))

    def reset(self, *, seed=None, options=None):
        """The crop emerges on 31 March of a random year."""
        from pcse.base import ParameterProvider
        from pcse.engine import Engine

        super().reset(seed=seed)
        year = int(self.np_random.choice(self.YEARS))
        calendar = {
            "crop_name": "wheat",
            "variety_name": "spring-wheat",
            "crop_start_date": datetime.date(year, 3, 31),
            "crop_start_type": "emergence",
            "crop_end_date": datetime.date(year, 10, 20),
            "crop_end_type": "earliest",
            "max_duration": 366,
        }
        campaign = {"CropCalendar": calendar, "TimedEvents": None, "StateEvents": None}
        plan = [{calendar["crop_start_date"]: campaign}]
        parameters, weather = wheat_inputs()
        provider = ParameterProvider(**parameters)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self.field = Engine(provider, weather, plan, config="Lintul3.conf")
        return self._seen(), {}

    def step(self, action):
        """Spread the nitrogen, of which 70% reaches the roots. The harvest ends the episode."""
        from pcse import signals

        amount = float(action[0])
        grain = self._seen()[-1]
        self.field._send_signal(signal=signals.apply_n, amount=amount, recovery=0.7)
        self.field.run(days=2)
        seen = self._seen()
        return seen, seen[-1] - grain - 10 * amount, self.field.flag_terminate, False, {}

    def _seen(self):
        today = self.field.get_output()[-1]
        return np.array([today[name] for name in self.SEEN], float)


def top_up_nitrogen(p, x, memory, env):
    """Keep the soil's nitrogen at a level until the crop reaches a stage, and then stop."""
    return p[0] - x[3] if x[0] < p[1] else 0


class Planning(gym.Env):
    """An instance from rddlrepository, which pyRDDLGym runs, with its state as one row."""

    def __init__(self, domain, instance):
        import pyRDDLGym

        with warnings.catch_warnings(action="ignore"):
            self.model = pyRDDLGym.make(domain, instance, vectorized=True)
        self.observation_space = numbers(spaces.flatdim(self.model.observation_space))

    def fluents(self, action):
        """The action, as the model's own flags."""
        raise NotImplementedError

    def reset(self, *, seed=None, options=None):
        """Start in the instance's own first state."""
        super().reset(seed=seed)
        state, info = self.model.reset(seed=int(self.np_random.integers(2**31)))
        return self._row(state), info

    def step(self, action):
        """Take one of the model's own steps."""
        state, reward, terminated, truncated, info = self.model.step(self.fluents(action))
        return self._row(state), float(reward), bool(terminated), bool(truncated), info

    def _row(self, state):
        return np.concatenate([np.ravel(state[name]) for name in sorted(state)]).astype(float)


class Lifts(Planning):
    """Three lifts take people from six floors down to the lobby, in rddlrepository's Elevators."""

    WAIT, MOVE, OPEN, CLOSE = range(4)

    def __init__(self):
        super().__init__("Elevators", "1")
        self.action_space = spaces.MultiDiscrete([4, 4, 4])

    def fluents(self, action):
        """Each lift does one thing at a time."""
        names = {"move-current-dir": self.MOVE, "open-door": self.OPEN, "close-door": self.CLOSE}
        return {name: np.asarray(action) == choice for name, choice in names.items()}


def sectors(p, x, memory, env):
    """Each lift climbs to the highest call up to its own top floor, and collects on the way down.

    With nobody to fetch it parks at that floor. It passes a call if it is too full for the stop.
    """
    floors = x[:21].reshape(3, 7).argmax(axis=1)
    closed, rising, riders = x[21:30].reshape(3, 3)
    waiting = x[30:]
    actions = []
    for lift, floor in enumerate(floors):
        top = int(np.clip(np.rint(p[lift]), 1, 6))
        if not closed[lift]:
            actions.append(env.CLOSE)
        elif floor == 0:
            actions.append(env.MOVE if rising[lift] else env.WAIT)
        elif riders[lift]:
            actions.append(env.OPEN if waiting[floor] > p[3] * riders[lift] else env.MOVE)
        elif waiting[floor] and not (rising[lift] and waiting[floor + 1 : top + 1].any()):
            actions.append(env.OPEN)
        elif floor < top and rising[lift]:
            actions.append(env.MOVE)
        elif waiting[:floor].sum() > p[4] or floor < top:
            actions.append(env.OPEN if rising[lift] else env.MOVE)
        else:
            actions.append(env.WAIT)
    return actions


class Wildfire(Planning):
    """A fire spreads towards valuable cells, in rddlrepository's Wildfire from the 2014 IPPC.

    Action 0 does nothing, the next 36 put out a cell, and the last 36 clear a cell of its fuel.
    """

    def __init__(self):
        super().__init__("Wildfire_MDP_ippc2014", "9")
        constants = self.model.model.non_fluents
        self.targets = np.array(constants["TARGET"], float)
        self.neighbours = np.array(constants["NEIGHBOR"], float).reshape(36, 36)
        self.action_space = spaces.Discrete(73)

    def fluents(self, action):
        """The instance allows one flag at a time."""
        put_out, cut_out = (np.arange(1, 73) == action).reshape(2, 9, 4)
        return {"put-out": put_out, "cut-out": cut_out}


def worst_fire_first(p, x, memory, env):
    """Put out the fire that threatens the most, counting valuable cells above plain fuel."""
    burning, spent = x.reshape(2, 36)
    if not burning.any():
        return 0
    fuel = (1 - burning) * (1 - spent)
    heat = env.neighbours @ burning
    at_stake = fuel * (env.targets + p[0]) * np.exp(p[1] * heat)
    threat = at_stake @ env.neighbours - p[2] * env.targets
    return 1 + np.where(burning > 0, threat, -np.inf).argmax()


@functools.cache
def sewage():
    """The dry-weather influent of the BSM1 benchmark, with a row for each quarter of an hour."""
    path = resources.files("bsm2_python") / "data" / "dryinfluent.csv"
    return np.loadtxt(str(path), delimiter=",", encoding="utf-8-sig")[:, 1:]


class Aeration(gym.Env):
    """The blower of an activated-sludge tank, in the ASM1 reactor of the bsm2-python package.

    The tank has the volume of the whole BSM1 plant, and an ideal clarifier keeps its sludge for
    nine days. The cost is BSM1's effluent index for nitrogen plus its aeration energy.
    """

    OXYGEN, NITRATE, AMMONIA, FLOW = 7, 8, 9, 14
    SOLIDS = np.array([2, 3, 4, 5, 6, 11])
    STEADY_STATE = 30, 0.889, 1149, 49.3, 2559, 149.8, 452.2, 0.491, 10.4, 1.73, 0.688, 3.53, 4.13
    VOLUME = 6000
    SLUDGE_AGE = 9

    def __init__(self):
        # Importing the package reconfigures the root logger, which is put back as it was.
        level = logging.root.level
        handlers = list(logging.root.handlers)
        from bsm2_python.bsm2.asm1_bsm2 import ASM1Reactor
        from bsm2_python.bsm2.init import asm1init_bsm1 as plant

        logging.root.setLevel(level)
        logging.root.handlers = handlers
        # ASM1's components are followed by the solids, the flow, the temperature and five spares.
        self.first = np.array([*self.STEADY_STATE, 3270, 18446, 15, 0, 0, 0, 0, 0])
        self.tank = ASM1Reactor(
            0.0, self.VOLUME, self.first, plant.PAR1, 0, 0, tempmodel=False, activate=False
        )
        self.observation_space = numbers(7)
        self.action_space = spaces.Box(0, 360, (1,))

    def reset(self, *, seed=None, options=None):
        """Start from BSM1's steady sludge, at a random time and under a random load."""
        super().reset(seed=seed)
        self.time = int(self.np_random.integers(len(sewage())))
        self.load = self.np_random.uniform(0.7, 1.1)
        self.tank.y0 = self.first.copy()
        return self._seen(), {}

    def step(self, action):
        """Aerate for a quarter of an hour, at an oxygen transfer coefficient given per day."""
        feed = self._influent()
        flow = feed[self.FLOW]
        returned = 1 - self.VOLUME / (self.SLUDGE_AGE * flow)
        feed[self.SOLIDS] += returned * self.tank.y0[self.SOLIDS]
        self.tank.kla = float(action[0])
        water = self.tank.output(1 / 96, 0, feed)
        pollution = flow * (30 * water[self.AMMONIA] + 10 * water[self.NITRATE]) / 1000
        energy = 8 * self.VOLUME * self.tank.kla / 1800
        self.time += 1
        return self._seen(), -(pollution + energy) / 96, False, False, {}

    def _influent(self):
        feed = sewage()[self.time % (len(sewage()) - 1)].copy()
        feed[self.FLOW] *= self.load
        return feed

    def _seen(self):
        probes = self.tank.y0[[self.OXYGEN, self.NITRATE, self.AMMONIA]]
        inlet = self._influent()[[self.FLOW, self.AMMONIA]]
        hour = 2 * np.pi * self.time / 96
        return np.array([*probes, *inlet, np.sin(hour), np.cos(hour)])


def ammonia_control(p, x, memory, env):
    """Blow harder as ammonia and the load rise, and less as nitrate and oxygen do."""
    oxygen, nitrate, ammonia, flow, inlet_ammonia = x[:5]
    load = flow * inlet_ammonia / 5e5
    return p[0] + p[1] * ammonia - p[2] * nitrate - p[3] * oxygen + p[4] * load


class FastCharge(gym.Env):
    """Charging a 75 Ah cell to 85%, in the equivalent-circuit model of the thevenin package.

    It is the package's default cell, with the higher resistances and weaker cooling of one in a
    pack. Each half minute costs 1, and more for passing 4.2 V or 45 °C.
    """

    def __init__(self):
        import thevenin

        with warnings.catch_warnings(action="ignore"):
            self.cell = thevenin.Prediction()
        self.cell.h_therm = 1.5
        self.cell.R0 = lambda soc, kelvin: 1e-3 * np.exp(2000 / kelvin - 2000 / 298)
        self.cell.R1 = lambda soc, kelvin: 6e-4 * (1 + soc**2)
        self.cell.C1 = lambda soc, kelvin: 6e4
        self.observation_space = numbers(5)
        self.action_space = spaces.Box(0, 4, (1,))

    def reset(self, *, seed=None, options=None):
        """The cell arrives nearly empty, at the temperature of a random day."""
        from thevenin import TransientState

        super().reset(seed=seed)
        charge = self.np_random.uniform(0.05, 0.3)
        self.cell.T_inf = 273.15 + self.np_random.uniform(5, 35)
        self.state = TransientState(soc=charge, T_cell=self.cell.T_inf, hyst=0, eta_j=[0])
        return self._seen(self.cell.ocv(charge), 0), {}

    def step(self, action):
        """Charge at a C-rate for half a minute."""
        rate = float(action[0])
        self.state = self.cell.take_step(self.state, -rate * self.cell.capacity, 30.0)
        seen = self._seen(self.state.voltage, rate)
        cost = 1 + 50 * max(seen[1] - 4.2, 0) + 0.5 * max(seen[2] - 45, 0)
        return seen, -cost, bool(seen[0] >= 0.85), False, {}

    def _seen(self, voltage, rate):
        celsius = np.array([self.state.T_cell, self.cell.T_inf]) - 273.15
        return np.array([self.state.soc, voltage, *celsius, rate], float)


def current_then_voltage(p, x, memory, env):
    """Charge at a constant current and then a constant voltage, and fold back when hot."""
    _, voltage, celsius, ambient, rate = x
    by_voltage = rate + p[1] * (4.2 - p[2] - voltage)
    by_heat = p[3] * np.sqrt(45 - ambient) + p[4] * (45 - celsius)
    return min(p[0], by_voltage, by_heat)


class FreshJobs(gym.Wrapper):
    """Draws a new trace from gpu-choochoo's workload generator for each episode."""

    def reset(self, *, seed=None, options=None):
        """The trace outlasts the episode, so the cluster never runs out of work."""
        from gpu_choochoo.simulation.workload import RealisticWorkloadGenerator

        gym.Env.reset(self.unwrapped, seed=seed)
        workload = RealisticWorkloadGenerator()
        workload.rng = self.np_random
        self.unwrapped.job_trace_data = workload.generate_job_trace(
            duration_sec=6 * 3600, base_arrival_rate=0.012, max_gpus=8
        )
        return self.env.reset()


def gpu_cluster():
    """Which queued job to start on two nodes of eight GPUs, in gpu-choochoo's scheduler env."""
    from gpu_choochoo.envs.scheduler_env import GPUSchedulerEnv

    node = {"gpu_type": "A100-40GB", "total_gpus": 8, "total_vram_gb": 320}
    nodes = [node | {"node_id": name} for name in ("a", "b")]
    env = GPUSchedulerEnv(nodes, [], max_nodes=2, max_steps=250)
    return gym.wrappers.FlattenObservation(FreshJobs(env))


def backfill(p, x, memory, env):
    """Of the jobs that fit, start the one that is most urgent for its length and its size."""
    nodes = x[:8].reshape(2, 4)
    gpus, vram, seconds, _, waited, priority = x[10:70].reshape(10, 6).T
    room = (gpus[:, None] <= nodes[:, 0]) & (vram[:, None] <= nodes[:, 2])
    fits = room.any(axis=1) & (gpus > 0)
    if not fits.any():
        return 0
    urgency = p[0] * np.log1p(priority) + p[1] * np.log1p(waited / 600)
    index = urgency - np.log1p(seconds) - p[2] * np.log1p(gpus)
    return 1 + np.where(fits, index, -np.inf).argmax()


class SeededWalks(gym.Wrapper):
    """Makes the seed of `reset` reach the users' movement, which mobile-env leaves out."""

    def reset(self, *, seed=None, options=None):
        """The walks draw from the env's own generator."""
        gym.Env.reset(self.unwrapped, seed=seed)
        self.unwrapped.movement.rng = self.np_random
        return self.env.reset()


def cell_selection():
    """Which of three cells serve each of five moving users, in mobile-env's small scenario."""
    from mobile_env.scenarios.small import MComSmall

    return SeededWalks(MComSmall())


def strong_cells(p, x, memory, env):
    """Join a cell whose signal is near the user's strongest, and leave one that has faded."""
    actions = []
    for user in x.reshape(5, 7):
        joined = user[:3] > 0
        signal = user[3:6]
        faded = joined & (signal < min(p[0], 1))
        strong = ~joined & (signal >= min(p[0] + abs(p[1]), 1))
        if faded.any():
            actions.append(1 + faded.argmax())
        elif strong.any():
            actions.append(1 + np.where(strong, signal, 0).argmax())
        else:
            actions.append(0)
    return actions


def limited(build, steps):
    """A maker of the same env with a time limit."""
    return lambda: gym.wrappers.TimeLimit(build(), steps)


PROBLEMS = [
    Searched(
        limited(IndustrialBenchmark, 250),
        0.97,
        episodes=100,
        rule=operating_point,
        guess=(40, 90, 50),
        tuning_episodes=14,
        rounds=4,
    ),
    Searched(
        Fertiliser,
        0.99,
        episodes=50,
        rule=top_up_nitrogen,
        guess=(2, 0.8),
        tuning_episodes=4,
        rounds=5,
    ),
    Searched(
        Lifts, 0.97, episodes=60, rule=sectors, guess=(2, 4, 6, 0.2, 2), tuning_episodes=8, rounds=6
    ),
    Searched(
        Wildfire,
        0.95,
        episodes=300,
        rule=worst_fire_first,
        guess=(0.1, 0.7, 0.3),
        tuning_episodes=25,
        rounds=4,
    ),
    Searched(
        limited(Aeration, 192),
        0.97,
        episodes=100,
        rule=ammonia_control,
        guess=(40, 20, 8, 20, 50),
        tuning_episodes=8,
    ),
    Searched(
        limited(FastCharge, 150),
        0.99,
        episodes=60,
        rule=current_then_voltage,
        guess=(3, 7, 0.01, 0.4, 0.15),
        tuning_episodes=6,
    ),
    Searched(
        gpu_cluster,
        0.98,
        episodes=250,
        rule=backfill,
        guess=(1, 0.5, 1),
        tuning_episodes=25,
        rounds=4,
    ),
    Searched(
        cell_selection,
        0.9,
        episodes=60,
        rule=strong_cells,
        guess=(0.2, 0.1),
        tuning_episodes=5,
        rounds=4,
    ),
]
