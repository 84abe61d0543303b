"""Two tables that are set aside. They must not be read or tuned on: stop reading here.

They test the agent on forms that its author has not seen. `FORMS[name](seed)` makes a model, and
`REWARD_NOISE[name]` is the standard deviation of the noise to add to its rewards.
"""

import numpy as np

from lowrank_rl.mdp.generators import from_outcomes

_GAMMA = 0.9


def _shuffled(chances, next_states, rewards, rng):
    """The model of (S, A, outcomes) arrays and (S, A) rewards, renumbered at random."""
    states, actions = map(rng.permutation, rewards.shape)
    pairs = np.ix_(states, actions)
    next_states = np.argsort(states)[np.broadcast_to(next_states, chances.shape)[pairs]]
    return from_outcomes(chances[pairs], next_states, rewards[pairs][..., None], False, _GAMMA)


def _first(seed):
    """Give one of 640 regimens to one of 90 patient profiles, at one of 8 grades of disease.

    A regimen is a dose of each of two drugs, which each profile clears at its own rates. The
    benefit saturates with exposure and shows only in the next grade, while the toxicity grows
    without limit and is felt at once. Now and then a new patient takes the place.
    """
    rng = np.random.default_rng(seed)
    n_profiles, n_grades, n_regimens = 90, 8, 640
    n_states = n_profiles * n_grades
    states = np.arange(n_states)[:, None]
    profile, grade = np.divmod(states, n_grades)
    clearance = rng.lognormal(0, 0.5, (2, n_profiles))[:, profile]
    response = rng.uniform(0.1, 0.9, n_profiles)[profile]
    frailty = rng.lognormal(0, 0.3, n_profiles)[profile]
    doses = np.exp(rng.uniform(np.log(0.1), np.log(3), (2, 1, n_regimens)))
    price = rng.uniform(0, 0.1, n_regimens)

    one, other = doses / clearance
    potency = (2 * (response * one + (1 - response) * other) / (0.7 + 0.1 * grade)) ** 2
    effect = potency / (1 + potency)
    toxicity = 0.4 * frailty * np.log1p((one**2 + other**2 + one * other) / 4)
    rewards = 1 - 1.5 * grade / (n_grades - 1) - toxicity - price

    better, worse = 0.75 * effect, 0.55 * (1 - effect)
    course = np.stack([better, 1 - better - worse, worse], axis=2)
    chances = np.concatenate([0.9 * course, np.full((*effect.shape, 2), 0.05)], axis=2)
    next_states = rng.integers(n_states, size=(n_states, 1, chances.shape[2]))
    moves = np.clip(grade + np.array([-1, 0, 1]), 0, n_grades - 1)
    next_states[..., :3] = (n_grades * profile + moves)[:, None]
    return _shuffled(chances, next_states, rewards, rng)


def _second(seed):
    """A truck in one of 850 towns drives empty to one of 520 regular loads.

    The farther the pickup, the more the drive costs and the likelier a rival takes the load,
    which leaves the truck near the pickup. Otherwise it is paid, and ends near the delivery.
    Loads start mostly around one hub, and those bound for remote towns pay a premium.
    """
    rng = np.random.default_rng(seed)
    n_towns, n_loads, n_near = 850, 520, 3
    towns = rng.uniform(-1, 1, (n_towns, 2)) * [1, 0.6]
    distance = np.linalg.norm(towns[:, None] - towns, axis=2)
    near = np.argsort(distance, axis=1)[:, :n_near]
    hub = [rng.choice([-0.5, 0.5]), rng.uniform(-0.2, 0.2)]
    remoteness = np.linalg.norm(towns - hub, axis=1)
    trade = np.exp(-3 * remoteness)
    pickup = rng.choice(n_towns, n_loads, p=trade / trade.sum())
    delivery = rng.integers(n_towns, size=n_loads)
    pay = 0.8 + 0.5 * remoteness[delivery] - 0.7 * remoteness[pickup]
    pay += rng.uniform(-0.15, 0.15, n_loads)

    empty = distance[:, pickup]
    won = 0.95 / (1 + (empty / 0.8) ** 2)
    rewards = won * pay - 0.5 * empty
    chances = np.repeat(np.stack([won, 1 - won], axis=2), n_near, axis=2) / n_near
    return _shuffled(chances, np.hstack([near[delivery], near[pickup]]), rewards, rng)


FORMS = {"first": _first, "second": _second}
REWARD_NOISE = {"first": 0.25, "second": 0.3}
