"""Generated problems from process control and machines. N stands for a standard normal draw."""

import numpy as np
from scipy import linalg

from .family import Family, box, columns


def riccati_gain(A, B, Q, R):
    """K of the optimal linear rule a = −K x."""
    P = linalg.solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


class Regulator(Family):
    """Many state axes: a linear plant with a third as many inputs, and a quadratic cost."""

    gamma, steps, size, radius = 0.97, 100, 24, 0.98

    def draw(self, rng):
        n, m = self.size, max(self.size // 3, 1)
        A = np.eye(n) + 0.3 * rng.standard_normal((n, n)) / n**0.5
        self.A = A * self.radius / np.abs(np.linalg.eigvals(A)).max()
        self.B, self.action_space = 0.3 * rng.standard_normal((n, m)), box(m, -2, 2)
        self.gain = riccati_gain(self.A, self.B, np.eye(n), 0.1 * np.eye(m))

    def start(self, rng, n):
        return rng.standard_normal((n, self.size))

    def step(self, s, a, rng):
        later = s @ self.A.T + a @ self.B.T + 0.1 * rng.standard_normal(s.shape)
        return later, -np.sum(s**2, axis=1) - 0.1 * np.sum(a**2, axis=1)

    def rule(self, p, x, memory):
        return -x @ self.gain.T


class UnstablePlant(Regulator):
    """An unstable plant that trips, at a price, when any state passes 5."""

    steps, size, radius = 60, 6, 1.15

    def start(self, rng, n):
        return 0.3 * rng.standard_normal((n, self.size))

    def step(self, s, a, rng):
        later, rewards = super().step(s, a, rng)
        tripped = np.abs(later).max(axis=1) > 5
        return later, 10 + rewards - 20 * tripped, tripped


class Zones(Family):
    """Many action axes: a ring of rooms, each with a heater, under drifting weather."""

    gamma, steps, size, guess = 0.9, 48, 12, (1.0, 1.0)

    def draw(self, rng):
        self.leak, self.power = rng.uniform(0.04, 0.1, self.size), rng.uniform(2, 3.5, self.size)
        self.action_space = box(self.size, 0, 1)

    def start(self, rng, n):
        return columns(rng.uniform(16, 24, (n, self.size)), rng.uniform(-2, 16, n))

    def drift(self, s):
        rooms, outside = s[:, :-1], s[:, -1:]
        neighbours = np.roll(rooms, 1, axis=1) + np.roll(rooms, -1, axis=1) - 2 * rooms
        return rooms + self.leak * (outside - rooms) + 0.1 * neighbours

    def step(self, s, a, rng):
        rooms = self.drift(s) + self.power * a + 0.1 * rng.standard_normal(a.shape)
        outside = 7 + 0.97 * (s[:, -1] - 7) + 0.8 * rng.standard_normal(len(s))
        return columns(rooms, outside), -np.abs(rooms - 21).sum(axis=1) - 0.5 * a.sum(axis=1)

    def rule(self, p, x, memory):
        return p[0] * (20 + p[1] - self.drift(x)) / self.power


class IrrelevantSensors(Family):
    """Irrelevant observations: a draining tank among many gauges that say nothing of it."""

    size, guess = 20, (3.0, 0.5)

    def draw(self, rng):
        self.outlet, self.order = rng.uniform(0.15, 0.3), rng.permutation(self.size + 2)
        self.units = 10 ** rng.uniform(-1, 2, self.size)

    def start(self, rng, n):
        return columns(rng.uniform(0.3, 2, (n, 2)), rng.standard_normal((n, self.size)))

    def observe(self, s):
        return columns(s[:, :2], s[:, 2:] * self.units)[:, self.order]

    def step(self, s, a, rng):
        level, target, noise = s[:, 0], s[:, 1], rng.standard_normal(s.shape)
        level = level + 0.25 * (a[:, 0] + 1) - self.outlet * np.sqrt(level) + 0.02 * noise[:, 0]
        later = columns(np.clip(level, 0, 4), target, 0.8 * s[:, 2:] + 0.6 * noise[:, 2:])
        return later, -((later[:, 0] - target) ** 2)

    def rule(self, p, x, memory):
        level, target = x[:, np.argsort(self.order)[:2]].T
        return p[0] * (target - level) + 8 * p[1] * self.outlet * np.sqrt(level) - 1


class Cart(Family):
    """A cart that must be brought to the origin, and is seen whole."""

    steps, guess = 40, (6.0, 4.0)

    def draw(self, rng):
        self.push = 0.2 / self.size * rng.uniform(0.85, 1.15)

    def start(self, rng, n):
        return columns(rng.uniform(-1, 1, n), np.zeros(n))

    def step(self, s, a, rng):
        speed = s[:, 1] + self.push * a[:, 0]
        return columns(s[:, 0] + 0.2 * speed, speed), -np.abs(s[:, 0])

    def rule(self, p, x, memory):
        return -p[0] * x[:, 0] - p[1] * x[:, 1]


class CollinearCart(Cart):
    """Collinear observations: the cart's position now and a step ago."""

    def observe(self, s):
        return columns(s[:, 0], s[:, 0] - 0.2 * s[:, 1])

    def rule(self, p, x, memory):
        return -p[0] * x[:, 0] - p[1] * (x[:, 0] - x[:, 1]) / 0.2


class HiddenSpeed(Cart):
    """Hidden state: only the cart's position is seen."""

    def observe(self, s):
        return s[:, :1]

    def rule(self, p, x, memory):
        last, memory["x"] = memory.get("x", x), x
        return -p[0] * x - p[1] * (x - last) / 0.2


class Thermocouples(Family):
    """Collinear observations: many probes read mixtures of a kiln's wall and charge."""

    size, guess = 12, (4.0, 1.5)

    def draw(self, rng):
        share = rng.uniform(0.35, 0.65, self.size)
        self.probes, self.lag = np.array([share, 1 - share]), rng.uniform(0.1, 0.2)

    def start(self, rng, n):
        return columns(rng.uniform(-1, 1, (n, 2)), rng.standard_normal((n, self.size)))

    def observe(self, s):
        return 900 + 50 * (s[:, :2] @ self.probes + 0.002 * s[:, 2:])

    def step(self, s, a, rng):
        (wall, charge), noise = s[:, :2].T, rng.standard_normal(s.shape)
        charge = charge + self.lag * (wall - charge) + 0.03 * noise[:, 1]
        wall = 0.9 * wall + 0.4 * a[:, 0] + 0.03 * noise[:, 0]
        return columns(wall, charge, noise[:, 2:]), -(charge**2) - 0.01 * a[:, 0] ** 2

    def rule(self, p, x, memory):
        wall, charge = ((x - 900) / 50 @ np.linalg.pinv(self.probes)).T
        return -p[0] * charge - p[1] * wall


class NoisySensor(Family):
    """Noise in the observation: a drifting process, read by a poor sensor. The rule filters it."""

    guess = 0.3, 1.5

    def draw(self, rng):
        self.effect, self.noise = rng.uniform(0.3, 0.6), 0.5 * self.size

    def start(self, rng, n):
        return rng.standard_normal((n, 2))

    def observe(self, s):
        return s[:, :1] + self.noise * s[:, 1:]

    def step(self, s, a, rng):
        noise = rng.standard_normal(s.shape)
        later = s[:, 0] + self.effect * a[:, 0] + 0.15 * noise[:, 0]
        return columns(later, noise[:, 1]), -(later**2) - 0.1 * a[:, 0] ** 2

    def rule(self, p, x, memory):
        guess = memory.get("guess", x)
        guess = guess + p[0] * (x - guess)
        action = np.clip(-p[1] * guess, -1, 1)
        memory["guess"] = guess + self.effect * action
        return action


class Gusts(Family):
    """Heavy tails: a drone holds its place in gusts that follow Student's t with 2.2 degrees."""

    size, guess = 2, (2.0, 2.5)

    def draw(self, rng):
        self.drag, self.action_space = rng.uniform(0.8, 0.95), box(self.size, -1, 1)

    def start(self, rng, n):
        return columns(rng.uniform(-1, 1, (n, self.size)), np.zeros((n, self.size)))

    def step(self, s, a, rng):
        place, speed = np.hsplit(s, 2)
        speed = self.drag * speed + 0.3 * a + 0.04 * rng.standard_t(2.2, a.shape)
        costs = np.abs(place) + 0.05 * a**2 + 0.1 * rng.standard_t(2.2, a.shape)
        return columns(place + 0.3 * speed, speed), -costs.sum(axis=1)

    def rule(self, p, x, memory):
        return -p[0] * x[:, : self.size] - p[1] * x[:, self.size :]


class Crash(Family):
    """A crash penalty: leaving the track ends the episode, and costs 10 to the power `size`."""

    size, guess = 6, (3.0, 4.0)

    def draw(self, rng):
        self.push = 0.2 * rng.uniform(0.85, 1.15)

    def start(self, rng, n):
        return columns(rng.uniform(-1, 1, n), np.zeros(n))

    def step(self, s, a, rng):
        speed = 0.9 * s[:, 1] + self.push * a[:, 0] + 0.02 * rng.standard_normal(len(s))
        place = s[:, 0] + 0.5 * speed
        crashed = np.abs(place) > 3
        return columns(place, speed), np.where(crashed, -(10.0**self.size), -(place**2)), crashed

    def rule(self, p, x, memory):
        return -p[0] * x[:, 0] - p[1] * x[:, 1]


class Runaway(Family):
    """An unstable plant with a crash: a reaction yields more when hot, and runs away if too hot."""

    steps, guess = 60, (4.0, 1.3, 0.5)

    def draw(self, rng):
        self.heat = rng.uniform(0.09, 0.11) * self.size

    def start(self, rng, n):
        return columns(rng.uniform(0, 0.8, n), rng.uniform(0.7, 1, n))

    def step(self, s, a, rng):
        (hot, feed), noise = s.T, rng.standard_normal(s.shape)
        rate = feed * np.exp(hot)
        hot = hot + self.heat * rate - 0.1 * (a[:, 0] + 1) * (hot + 1) + 0.03 * noise[:, 0]
        feed = np.clip(feed + 0.2 * (1 - feed) - 0.01 * rate + 0.02 * noise[:, 1], 0, 2)
        return columns(hot, feed), rate - 100 * (hot > 2), hot > 2

    def rule(self, p, x, memory):
        return p[0] * (x[:, 0] - p[1]) + p[2]


class Tracking(Family):
    """A sharp tip: the cost is the distance from a moving target, through mixed actuators."""

    gamma, size = 0.9, 4

    def draw(self, rng):
        self.B = 0.5 * linalg.qr(rng.standard_normal((self.size, self.size)))[0]
        self.action_space = box(self.size, -1, 1)

    def start(self, rng, n):
        return rng.uniform(-1, 1, (n, 2 * self.size))

    def step(self, s, a, rng):
        place, target = np.hsplit(s, 2)
        place = 0.9 * place + a @ self.B.T
        later = columns(place, 0.98 * target + 0.1 * rng.standard_normal(a.shape))
        return later, -np.linalg.norm(place - target, axis=1)

    def rule(self, p, x, memory):
        return (x[:, self.size :] - 0.9 * x[:, : self.size]) @ np.linalg.inv(self.B).T


class Delay(Family):
    """A delay: an action takes effect `size` steps later. The rule is Smith's predictor."""

    steps, size = 40, 2

    def draw(self, rng):
        self.effect = 0.5 * rng.uniform(0.85, 1.15)

    def start(self, rng, n):
        return columns(rng.uniform(-2, 2, n), np.zeros((n, self.size)))

    def observe(self, s):
        return s[:, :1]

    def step(self, s, a, rng):
        later = s[:, 0] + self.effect * s[:, 1] + 0.05 * rng.standard_normal(len(s))
        return columns(later, s[:, 2:], a), -np.abs(s[:, 0])

    def rule(self, p, x, memory):
        sent = memory.get("sent", np.zeros((len(x), self.size)))
        action = np.clip(-x[:, 0] / self.effect - sent.sum(axis=1), -1, 1)
        memory["sent"] = columns(sent[:, 1:], action)
        return action


class DeadTime(Family):
    """A delay and a hidden load: a first-order process down a long pipe, under PI control."""

    steps, size, guess = 60, 3, (0.8, 0.12)

    def draw(self, rng):
        self.lag, self.effect = rng.uniform(0.15, 0.3), rng.uniform(1.5, 2.5)

    def start(self, rng, n):
        return columns(rng.uniform(-1, 1, (n, 2)), np.zeros((n, self.size)))

    def observe(self, s):
        return 60 + 10 * s[:, :1]

    def step(self, s, a, rng):
        level, load, arriving = s[:, :3].T
        level = level + self.lag * (self.effect * arriving + load - level)
        level += 0.02 * rng.standard_normal(len(s))
        return columns(level, load, s[:, 3:], a), -(level**2)

    def rule(self, p, x, memory):
        memory["sum"] = memory.get("sum", 0) + (error := (60 - x) / 10)
        return p[0] * error + p[1] * memory["sum"]


class Heading(Family):
    """A wrapped angle: a boat must hold the heading at which its compass jumps from π to −π."""

    steps, guess = 40, (6.0, 10.0)

    def draw(self, rng):
        self.rudder = 0.1 / self.size * rng.uniform(0.85, 1.15)

    def start(self, rng, n):
        return columns(rng.uniform(-np.pi, np.pi, n), np.zeros(n))

    def step(self, s, a, rng):
        turn = 0.8 * s[:, 1] + self.rudder * a[:, 0]
        heading = wrapped(s[:, 0] + turn + 0.02 * rng.standard_normal(len(s)))
        return columns(heading, turn), -np.abs(wrapped(heading - np.pi))

    def rule(self, p, x, memory):
        return -p[0] * wrapped(x[:, 0] - np.pi) - p[1] * x[:, 1]


class Yaw(Family):
    """Wrapped angles: a wind turbine turns to face the wind. Both bearings are in degrees."""

    guess = (0.04,)

    def draw(self, rng):
        self.rate, self.veer = rng.uniform(15, 25), 4 * self.size

    def start(self, rng, n):
        return rng.uniform(0, 360, (n, 2))

    def step(self, s, a, rng):
        veered = self.veer * rng.standard_normal(len(s))
        later = (s + columns(self.rate * a[:, 0], veered)) % 360
        power = np.maximum(np.cos(np.radians(later[:, 0] - later[:, 1])), 0) ** 3
        return later, power - 0.05 * np.abs(a[:, 0])

    def rule(self, p, x, memory):
        return p[0] * ((x[:, 1] - x[:, 0] + 180) % 360 - 180)


class RareGoal(Family):
    """A rare goal: a probe earns nothing until it sits in a small window far from its start."""

    gamma, size, guess = 0.97, 2, (5.0,)

    def draw(self, rng):
        direction = rng.standard_normal(self.size)
        self.goal, self.action_space = direction / np.linalg.norm(direction), box(self.size, -1, 1)

    def start(self, rng, n):
        return 0.1 * rng.standard_normal((n, self.size))

    def step(self, s, a, rng):
        later = np.clip(s + 0.1 * a + 0.01 * rng.standard_normal(s.shape), -1.5, 1.5)
        return later, 1.0 * (np.linalg.norm(later - self.goal, axis=1) < 0.25)

    def rule(self, p, x, memory):
        return p[0] * (self.goal - x)


class Infusion(Family):
    """Dosing: a drug passes through `size` compartments, and works only within a narrow range."""

    steps, size, guess = 40, 2, (1.0, 0.5, 0.6, 1.0)
    action_space = box(1, 0, 100)

    def draw(self, rng):
        self.passage = rng.uniform(0.35, 0.55)

    def start(self, rng, n):
        return columns(np.zeros((n, self.size + 1)), rng.uniform(0.1, 0.35, n))

    def step(self, s, a, rng):
        depots, blood, clearance = s[:, :-2], s[:, -2], s[:, -1]
        passed = self.passage * depots
        blood = blood * np.exp(-clearance * rng.lognormal(0, 0.2, len(s))) + passed[:, -1] / 10
        later = columns(depots - passed + columns(a, passed[:, :-1]), blood, clearance)
        return later, blood**4 / (blood**4 + 8**4) - 0.2 * np.maximum(blood - 14, 0)

    def rule(self, p, x, memory):
        upkeep, queued = 130 * x[:, -1], x[:, :-2].sum(axis=1)
        planned = upkeep * self.size / self.passage
        return p[0] * upkeep + 10 * p[1] * (13 * p[3] - x[:, -2]) + p[2] * (planned - queued)
