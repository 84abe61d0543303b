"""Fleets whose simulators others wrote, each with a practitioner's rule."""

import itertools

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .search import Searched, numbers


class Signals(gym.Env):
    """The signals of a grid of sixteen junctions, in the traffic simulator UXsim.

    Every ten seconds each one picks which street has green, and a change costs four seconds of
    red for both. A junction sees its phase and, on its four approaches, the vehicles and those of
    them that queue. The cost is the mean number that queue at a junction.
    """

    SIDE = 4
    STEPS = 120
    ALL_RED = 2

    def __init__(self):
        self.observation_space = numbers(9 * self.SIDE**2)
        self.action_space = spaces.MultiDiscrete(np.full(self.SIDE**2, 2))

    def reset(self, *, seed=None, options=None):
        """Lay out empty streets, and draw each one's traffic for both halves of the episode."""
        import uxsim

        super().reset(seed=seed)
        self.world = uxsim.World(
            deltan=2,
            tmax=10 * self.STEPS + 20,
            print_mode=0,
            save_mode=0,
            random_seed=int(self.np_random.integers(2**31)),
            vehicle_logging_timestep_interval=-1,
            cpp=True,
        )
        inside = range(1, self.SIDE + 1)
        places = list(itertools.product(inside, inside))
        # No phase ever runs out by itself.
        self.junctions = [
            self.world.addNode(str(place), *place, signal=[1e6, 1e6, 1e6]) for place in places
        ]
        approaches = {place: [] for place in places}
        for phase, line in itertools.product((0, 1), inside):
            street = [(along, line) if phase else (line, along) for along in range(self.SIDE + 2)]
            for end in street[0], street[-1]:
                self.world.addNode(str(end), *end)
            for route in street, street[::-1]:
                self._add_route(route, phase, approaches)
        self.approaches = [link for place in places for link in approaches[place]]
        self.phases = np.zeros(len(places), int)
        self.age = 0
        return np.zeros(self.observation_space.shape), {}

    def step(self, action):
        """Run the change of phases, and then the rest of the ten seconds."""
        phases = np.array(action, int)
        self._run(np.where(phases == self.phases, phases, self.ALL_RED), 4)
        self._run(phases, 6)
        self.phases = phases
        self.age += 1
        vehicles = np.reshape([link.num_vehicles for link in self.approaches], (-1, 4))
        queues = np.reshape([link.num_vehicles_queue for link in self.approaches], (-1, 4))
        seen = np.column_stack([phases, vehicles, queues]).astype(float).ravel()
        return seen, -queues.sum() / len(phases), False, self.age >= self.STEPS, {}

    def _add_route(self, route, phase, approaches):
        for start, end in itertools.pairwise(route):
            link = self.world.addLink(
                f"{start}{end}",
                str(start),
                str(end),
                length=500 if start == route[0] else 200,
                free_flow_speed=12,
                signal_group=[phase if end in approaches else 0],
            )
            if end in approaches:
                approaches[end].append(link)
        half = 5 * self.STEPS
        for begin in 0, half:
            flow = self.np_random.uniform(0.04, 0.3)
            self.world.adddemand(str(route[0]), str(route[-1]), begin, begin + half, flow)

    def _run(self, phases, seconds):
        for junction, phase in zip(self.junctions, phases.tolist(), strict=True):
            junction.signal_phase = phase
        self.world.exec_simulation(duration_t2=seconds)


def actuated(p, x, memory, env):
    """Change when the red street's demand passes a multiple of the green one's by a margin."""
    junctions = x.reshape(-1, 9)
    phase = junctions[:, 0].astype(int)
    demand = (p[0] * junctions[:, 1:5] + junctions[:, 5:]).reshape(-1, 2, 2).sum(axis=2)
    rows = np.arange(len(phase))
    change = demand[rows, 1 - phase] > p[1] * demand[rows, phase] + p[2]
    return np.where(change, 1 - phase, phase)


PROBLEMS = [
    Searched(
        Signals, 0.95, episodes=20, rule=actuated, guess=(0.3, 1.5, 2), tuning_episodes=2, rounds=4
    ),
]
