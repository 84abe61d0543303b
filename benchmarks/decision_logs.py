"""Generated logs with one decision a row, each with the true mean reward of every action."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special


class Kind(NamedTuple):
    """How a log is made.

    Attributes:
        rows: In the log.
        actions: How many there are.
        effect: How their rewards depend on the state.
        habit: The share of the rows in which a house rule chose. The rest are at random.
        columns: In the state, of which a third hold text.
        clicks: Whether a reward is 0 or 1.
    """

    rows: int
    actions: int
    effect: str
    habit: float
    columns: int = 9
    clicks: bool = False


KINDS = {
    "trial": Kind(2000, 2, "linear", 0),
    "segments": Kind(10_000, 3, "steps", 0.7),
    "campaign": Kind(20_000, 5, "linear", 0.7, clicks=True),
    "curves": Kind(20_000, 8, "curves", 0),
    "unrelated": Kind(20_000, 12, "unrelated", 0.5),
    "discounts": Kind(10_000, 25, "peak", 0.6),
    "catalogue": Kind(30_000, 100, "linear", 0.5),
    "products": Kind(60_000, 200, "steps", 0, clicks=True),
    "warehouse": Kind(100_000, 500, "linear", 0.3, columns=30),
}
HARD_KINDS = {
    "no effect": Kind(5000, 4, "none", 0.7),
    "narrow": Kind(5000, 4, "linear", 0.98),
    "no overlap": Kind(5000, 4, "curves", 1),
}
"""For the verdict alone."""

_LEVELS = 3, 6, 15
_RANK = 3


class Business:
    """One instance of a kind. The seed draws its truth."""

    def __init__(self, kind, seed):
        self.kind = kind
        self._seed = seed
        self.headings = [f"x{column}" for column in range(kind.columns)]

    def customers(self, count, rng):
        """Give a table as people keep it, and the hidden numbers that its cells stand for."""
        truth = np.random.default_rng([self._seed, 0])
        table = {}
        hidden = []
        for column, heading in enumerate(self.headings):
            if column % 3 == 0:
                levels = _LEVELS[column // 3 % 3]
                drawn = rng.choice(levels, count, p=truth.dirichlet(np.full(levels, 4)))
                values = truth.permutation(np.linspace(-1.6, 1.6, levels))[drawn]
                cells = pd.Series([f"level {each}" for each in drawn])
            else:
                values = rng.standard_normal(count)
                cells = pd.Series(np.exp(values / 2) * 40 if column % 3 == 1 else values).round(3)
            table[heading] = cells.mask(rng.random(count) < 0.04 * (column % 4 == 2))
            hidden.append(values)
        return pd.DataFrame(table), np.column_stack(hidden)

    def expected(self, hidden):
        """The mean reward of every action, (customers, actions)."""
        kind = self.kind
        truth = np.random.default_rng([self._seed, 1])

        def direction():
            weights = truth.normal(size=kind.columns) * (truth.random(kind.columns) < 0.5)
            weights[truth.integers(kind.columns)] = 1
            return hidden @ weights / np.linalg.norm(weights)

        def two_columns():
            return hidden[:, truth.choice(kind.columns, 2, replace=False)].T

        def factor():
            if kind.effect == "steps":
                first, second = two_columns()
                return (
                    2.4 * ((first > truth.normal(0, 0.4)) & (second < truth.normal(0, 0.4))) - 0.6
                )
            if kind.effect == "curves":
                first, second = two_columns()
                return np.sin(1.5 * first) + 0.7 * first * second
            return direction()

        first, second = two_columns()
        shared = direction() + np.abs(first) + 0.5 * first * (second > 0)
        if kind.effect == "peak":
            best = special.ndtr(direction())[:, None]
            effects = -4 * (np.linspace(0, 1, kind.actions) - best) ** 2
        else:
            rank = kind.actions if kind.effect == "unrelated" else _RANK
            factors = np.column_stack([np.ones(len(hidden)), *(factor() for _ in range(rank))])
            effects = 0.5 * factors @ truth.normal(size=(rank + 1, kind.actions)) / np.sqrt(rank)
        means = shared[:, None] + effects * (kind.effect != "none")
        return special.expit(means - 2) if kind.clicks else means

    def chances(self, hidden):
        """The behaviour's chance of every action. Its house rule goes by two columns."""
        kind = self.kind
        usual = np.random.default_rng([self._seed, 2]).integers(kind.actions, size=4)
        rule = usual[2 * (hidden[:, 1] > 0.3) + (hidden[:, 0] > 0)]
        is_usual = rule[:, None] == np.arange(kind.actions)
        return kind.habit * is_usual + (1 - kind.habit) / kind.actions

    def log(self, rows):
        """A table with the columns `action` and `reward` after the state's."""
        rng = np.random.default_rng([self._seed, 3])
        parts = []
        for count in np.diff([*range(0, rows, 5000), rows]):
            table, hidden = self.customers(count, rng)
            actions = (self.chances(hidden).cumsum(axis=1) > rng.random((count, 1))).argmax(axis=1)
            means = self.expected(hidden)[np.arange(count), actions]
            rewards = rng.random(count) < means if self.kind.clicks else rng.normal(means, 1.5)
            # Only the discounts have an order, so the others are labelled.
            labels = actions if self.kind.effect == "peak" else [f"offer {x}" for x in actions]
            parts.append(table.assign(action=labels, reward=1.0 * rewards))
        return pd.concat(parts, ignore_index=True)

    def truth(self, choose):
        """A policy's gain on the behaviour, and the best possible, on 10,000 new customers."""
        table, hidden = self.customers(10_000, np.random.default_rng([self._seed, 4]))
        means = self.expected(hidden)
        usual = np.sum(self.chances(hidden) * means, axis=1).mean()
        earned = means[np.arange(len(means)), choose(table)].mean()
        return float(earned - usual), float(means.max(axis=1).mean() - usual)
