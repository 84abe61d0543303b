"""Simulators of supply, charging, treatment and flight that others wrote, with the least glue.

Their own requirements are best left out:
`pip install --no-deps --ignore-requires-python gym-invmgmt==0.2.1 ev2gym==2.0.0 dtrgym==0.1.0
jsbgym==0.4.3`.
"""

import functools
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

from .simulators import Simulator, imported_without


def network():
    """The six stocking points of gym-invmgmt. An order may be 3,100, where demand is about 20."""
    demand = {"type": "seasonal", "base_mu": 20}
    return gym.make("gym_invmgmt:GymInvMgmt/MultiEchelon-v0", demand_config=demand)


def seasonal_base_stock(p, x, memory, env):
    """The shop orders up to a seasonal level, and the depots keep standing orders."""
    level, first_share, *standing, swing, phase = p
    day = x[-2]
    position = x[2] + x[8:16].sum() - x[1]
    shortfall = max(level + swing * np.sin(2 * np.pi * (day + phase) / 30) - position, 0)
    orders = np.zeros(11)
    orders[:2] = first_share * shortfall, (1 - first_share) * shortfall
    orders[[3, 4, 6]] = standing
    lead_times = np.array([env.network.lead_times[link] for link in env.network.reorder_links])
    return orders * (day + lead_times < 30)


def car_park(ports):
    """EV2Gym's public car park, which tracks a set-point of power."""
    import yaml

    module = imported_without("ev2gym.models.ev2gym_env", "ev2gym.models.grid")
    package = Path(module.__file__).parents[1]
    config = yaml.safe_load((package / "example_config_files" / "PublicPST.yaml").read_text())
    config["number_of_charging_stations"] = ports
    config["ev_specs_file"] = str(package.parent / config["ev_specs_file"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "config.yaml")
        path.write_text(yaml.safe_dump(config))
        return module.EV2Gym(config_file=str(path), seed=0)


def equal_shares(p, x, memory, env):
    """The cars that are not full share the set-point."""
    charging = x[3::3] == 0.5
    return charging * p[0] * x[1] / (11 * max(charging.sum(), 1))


def chemotherapy():
    """DTR-Gym's third setting: patients differ, readings are noisy, and healthy cells unseen."""
    unused = "numba", "torch", "tianshou", "tianshou.env"
    other_envs = "DTRGym.simglucose_env", "DTRGym.OberstSepsisEnv.env"
    package = imported_without("DTRGym", *unused, *other_envs)
    # It calls float() on vectors of one number, which NumPy 2.4 refuses.
    package.ahn_chemo_env.float = lambda value: np.asarray(value).item()
    return gym.make("AhnChemoEnv-continuous-setting3")


def dose_to_remission(p, x, memory, env):
    """A fixed dose for as long as the tumour is above a size."""
    return p[0] * (x[0] > p[1])


def cessna():
    """JSBSim's Cessna 172, through jsbgym, which must hold its height and heading for a minute."""
    import jsbsim

    jsbsim.FGJSBBase().debug_lvl = 0
    return gym.make("jsbgym:C172-HeadingControlTask-Shaping.STANDARD-NoFG-v0")


def autopilot(p, x, memory, env):
    """Two cascades: heading to bank to aileron, and height to pitch to elevator."""
    pitch, roll, roll_rate, pitch_rate, height_error, heading_error = x[[1, 2, 6, 7, 9, 10]]
    wanted_roll = np.clip(-p[0] * heading_error, -0.4, 0.4)
    wanted_pitch = np.clip(-p[3] * height_error, -0.2, 0.2)
    aileron = p[1] * (wanted_roll - roll) - p[2] * roll_rate + p[6]
    elevator = p[4] * (pitch - wanted_pitch) + p[5] * pitch_rate + p[7]
    return np.array([aileron, elevator, 0])


def ev2gym(ports):
    build = functools.partial(car_park, ports)
    return Simulator(build, 0.95, 10_000, 15, equal_shares, (1.7,), constant=(0.7,) * ports)


PROBLEMS = {
    "network": Simulator(
        network,
        0.97,
        10_000,
        episodes=100,
        rule=seasonal_base_stock,
        guess=(131, 0.65, 45, 15.6, 21.3, 51, 2.4),
        constant=(20.1, 14.4, 1.1, 14.7, 17.2, 0, 17.4, 0, 0, 0, 0),
    ),
    "chemotherapy": Simulator(
        chemotherapy, 0.99, 10_000, 100, dose_to_remission, (0.8, 0.15), constant=(0.2,)
    ),
    "Cessna": Simulator(
        cessna,
        0.98,
        10_000,
        episodes=1,
        rule=autopilot,
        guess=(0.026, 3.1, 0.62, 0.0056, 8.6, 0.83, 0.042, 0.14),
        constant=(0.1123, 0.2051, 0.2021),
    ),
    "EV2Gym of 10": ev2gym(10),
    "EV2Gym of 20": ev2gym(20),
}
