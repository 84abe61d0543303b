"""Choose which settings of a rule to play next, and which is the best so far."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import optimize, special

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.policies.rule import ParameterSpace, Rule
from lowrank_rl.rules.in_model import RuleSimulator
from lowrank_rl.rules.surrogate import Surrogate
from lowrank_rl.rules.trials import Trials
from lowrank_rl.spaces.task import Task

_PLAIN = "margin", "prices", "failure", "modelled"
_LEADERS = 4  # settings near which candidates are drawn
_MOVED_AXES = 5  # that a candidate moves, on average


@dataclass
class Tuner:
    """Files keep all of it, but for the rule's function.

    Attributes:
        task: The problem.
        space: The rule as it is today.
        best: The values of the tuned rule.
        played: Trials on real episodes.
        simulated: Trials in the newest model.
        margin: How far inside each limit to aim, in standard deviations of one episode's total.
        prices: The return that a unit more of each limit would buy, near `best`.
        failure: What the first setting that failed has raised.
        modelled: How many samples there were when the model was last fitted.
    """

    task: Task
    space: ParameterSpace
    best: Floats
    played: Trials
    simulated: Trials
    margin: float = 0.0
    prices: list[float] = field(default_factory=list)
    failure: str = ""
    modelled: int = 0

    @classmethod
    def of(cls, task: Task, rule: Rule) -> Self:
        """Start from today's values."""
        space = ParameterSpace(rule)
        none = Trials.none(len(space.today), len(task.constraints))
        return cls(task, space, space.today, none, none)

    @property
    def tuned_rule(self) -> Rule:
        """With the best values so far."""
        return self.space.rule_at(self.best)

    @property
    def has_moved(self) -> bool:
        """Whether those differ from today's."""
        return not np.array_equal(self.best, self.space.today)

    def take_rule(self, given: Any) -> None:
        """Take the function of a saved rule again, alone or in a `Rule` whose bounds may be new."""
        if not isinstance(given, Rule):
            self.space = self.space.with_function(given)
            return
        space = ParameterSpace(given)
        if list(space.parameters) != list(self.space.parameters):
            raise ValueError(
                f"The baseline has the parameters {list(space.parameters)}, but the agent has "
                f"tuned {list(self.space.parameters)}; pass those in that order, or start anew."
            )
        self.space = space
        self.played = self.played.select(space.holds(self.played.values))
        self.simulated = self.simulated.select(space.holds(self.simulated.values))
        if not space.holds(self.best):
            self.best = space.today

    def surrogate(self) -> Surrogate | None:
        """Fit all the trials, unless none has worked."""
        limits = None, *self.task.constraints.limits
        found = Surrogate(self.space, limits, self.task.configuration.rules)
        for trials in (self.simulated, self.played):
            if trials.has_worked.any():
                found = found.fitted(trials)
        return found if found.responses else None

    def search_in(self, simulator: RuleSimulator, length: int, calls: int) -> None:
        """Replace the simulated trials by a search with CMA-ES, with about that many calls.

        Its first generation has the newest real trials, so that the two can be compared, and some
        settings from anywhere.
        """
        from cmaes import CMA

        settings = self.task.configuration.rules
        rng = self.task.rng
        width = len(self.best)
        size = settings.largest_batch + 2 * int(np.sqrt(8 * width))
        generations = settings.model_generations + width
        episodes = max(calls // (size * (2 + generations) * length), 1)
        seed = int(rng.integers(2**32))
        self.simulated = Trials.none(width, len(self.task.constraints))

        def play(values: Floats) -> None:
            rules = [self.space.rule_at(each) for each in values]
            outcomes = simulator.outcomes(rules, episodes, length, seed)
            self.simulated = self.simulated.adding(values, outcomes, 1, 0)

        known = np.vstack([self.space.today, self.best, self.played.values[-size:]])
        known = np.unique(known, axis=0)
        play(
            np.vstack([known, self.space.values_at(rng.random((2 * size - len(known) + 2, width)))])
        )
        start = self.space.places_of(self.simulated.values[self._simulated_ranks().argmin()])
        cube = np.tile([0.0, 1.0], (width, 1))
        strategy = CMA(start, settings.steps[0], cube, seed=seed, population_size=size)
        for _ in range(generations):
            points = [strategy.ask() for _ in range(size)]
            play(self.space.values_at(np.array(points)))
            strategy.tell(list(zip(points, self._simulated_ranks()[-size:], strict=True)))
        places = np.arange(self.simulated.size)
        is_late = places >= len(places) - settings.kept_trials + 2 * size
        self.simulated = self.simulated.select((places < 2 * size) | is_late)

    def _simulated_ranks(self) -> Floats:
        """Rank the simulated trials from 0: first by how far they pass limits, then by return."""
        outcomes = self.simulated.outcomes
        totals = outcomes[:, 1:] + self._bias_of_totals()
        passed = np.maximum(totals - self.task.constraints.limits, 0)
        spreads = np.nan_to_num(passed).mean(axis=0)
        excess = np.sum(passed / np.where(spreads, spreads, 1), axis=1)
        order = np.lexsort([-outcomes[:, 0], excess, ~self.simulated.has_worked])
        return np.argsort(order).astype(float)

    def _bias_of_totals(self) -> Any:
        """The real totals less the simulated, in the median of the settings that have both."""
        real = self.played.select(self.played.has_worked)
        simulated = self.simulated.select(self.simulated.has_worked)
        first, second = np.nonzero((real.values[:, None] == simulated.values).all(axis=2))
        if not len(first):
            return 0
        return np.median(real.outcomes[first, 1:] - simulated.outcomes[second, 1:], axis=0)

    def first_setting(self) -> Floats:
        """Give today's values, then the middle of the bounds, and then any."""
        width = len(self.best)
        places = np.array([np.full(width, 0.5), self.task.rng.random(width)])
        values = np.vstack([self.space.today, self.space.values_at(places)])
        return np.asarray(values[np.argmin(_is_among(values, self.played.values))])

    def proposals(self, surrogate: Surrogate, count: int, optimism: float) -> Floats:
        """Give the setting that seems best, and then those that are likeliest to beat it.

        Each is taken as played before the next is chosen, which spreads them out. The model's own
        favourite is among them, for as long as the model is trusted.
        """
        points = self._candidates(surrogate)
        scores = surrogate.scores(points, self.margin)
        response = surrogate.responses[0]
        covariance = response.covariance(points)
        picks = [int(scores.argmax())]
        while len(picks) < min(count, len(points)):
            column = covariance[picks[-1]]
            noise = response.process.episode_spread**2 / 2
            covariance = covariance - np.outer(column, column) / (column[picks[-1]] + noise)
            bounds = scores + optimism * errors_of_gains(covariance, picks[0])
            bounds[picks] = -np.inf
            picks.append(int(bounds.argmax()))
        values = self.space.values_at(points[picks])
        if surrogate.trusts_model and self.simulated.size:
            favourite = self.simulated.values[[self._simulated_ranks().argmin()]]
            if not _is_among(favourite, np.vstack([self.played.values, values]))[0]:
                values[-1:] = favourite
        return values

    def _candidates(self, surrogate: Surrogate) -> Floats:
        """Draw points ever nearer to the best, and keep some from each pass. None has failed."""
        settings = self.task.configuration.rules
        rng = self.task.rng
        space = self.space
        width = len(self.best)
        known = space.places_of(np.vstack([self.played.values, self.simulated.values]))
        kept = np.zeros((0, width))
        for step in settings.steps:
            pool = np.vstack([known, kept])
            leaders = pool[np.argsort(-surrogate.scores(pool, self.margin))[:_LEADERS]]
            moves = step * rng.standard_normal((settings.candidates, width))
            moves *= rng.random(moves.shape) < _MOVED_AXES / width
            drawn = leaders[rng.integers(len(leaders), size=len(moves))] + moves
            drawn = space.places_of(space.values_at(drawn))
            order = np.argsort(-surrogate.scores(drawn, self.margin))
            kept = np.vstack([kept, leaders, drawn[order[: len(order) // 2]]])
        kept = np.unique(kept, axis=0)
        failed = space.places_of(self.played.values[~self.played.has_worked])
        has_failed = _is_among(kept, failed)
        return np.asarray(kept if has_failed.all() else kept[~has_failed])

    def conclude(self, surrogate: Surrogate, works: Callable[[Rule], bool]) -> float:
        """Make `best` the best setting that has been played, and that `works`.

        Give the confidence that it is better than today's. With no real trials, simulated ones do.
        """
        trials = self.played if self.played.size else self.simulated
        failed = trials.values[~trials.has_worked]
        values = np.vstack([self.space.today, self.best, trials.values[trials.has_worked]])
        points = self.space.places_of(values)
        response = surrogate.responses[0]
        covariance = response.covariance(points)
        scores = surrogate.scores(points, self.margin, special.ndtri(CONFIDENCE.feasible))
        # A setting takes the place of the best so far only if it is likely to be better.
        bounds = scores - special.ndtri(CONFIDENCE.rival) * errors_of_gains(covariance, 1)
        bounds[1:][_is_among(values[1:], failed)] = -np.inf
        order = np.argsort(-bounds, kind="stable")
        best = next(x for x in order if x == 0 or works(self.space.rule_at(values[x])))
        self.best = values[best]
        self.prices = self._prices(surrogate)
        error = errors_of_gains(covariance, 0)[best]
        return float(special.ndtr((scores[best] - scores[0]) / error)) if error else 0.5

    def _prices(self, surrogate: Surrogate) -> list[float]:
        """Find the Lagrange multipliers of the limits that bind at `best`, from local slopes."""
        if not self.task.constraints:
            return []
        step = self.task.configuration.rules.steps[1]
        centre = self.space.places_of(self.best)
        moves = step * np.eye(len(centre))
        points = np.clip([centre + moves, centre - moves], 0, 1).reshape(-1, len(centre))
        outcomes = np.array([x.squash.undone(x.means(points)) for x in surrogate.responses])
        slopes = np.subtract(*np.hsplit(outcomes, 2))
        spreads = [x.squash.unit * x.spread_at_centre for x in surrogate.responses[1:]]
        reached = outcomes[1:].max(axis=1) + self.margin * np.array(spreads)
        binds = reached >= self.task.constraints.limits
        return list(optimize.nnls((slopes[1:] * binds[:, None]).T, slopes[0])[0].tolist())

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Give its part of a file's header, and of its arrays."""
        header = {name: getattr(self, name) for name in _PLAIN}
        arrays = _files.prefixed("played", self.played._asdict())
        arrays |= _files.prefixed("simulated", self.simulated._asdict())
        return header | {"parameters": self.space.saved()}, arrays | {"best": self.best}

    @classmethod
    def restored(cls, task: Task, header: dict[str, Any], arrays: Arrays) -> Self:
        """Undo `saved`."""
        space = ParameterSpace.restored(header["parameters"])
        played, simulated = (Trials(**_files.section(x, arrays)) for x in ("played", "simulated"))
        rest = {name: header[name] for name in _PLAIN}
        return cls(task, space, arrays["best"], played, simulated, **rest)


def _is_among(rows: Floats, others: Floats) -> Bools:
    return np.asarray(np.any(np.isclose(rows[:, None], others, 1e-9, 0).all(axis=2), axis=1))


def errors_of_gains(covariance: Floats, place: int) -> Floats:
    """The standard error of each point's difference from the one in that place."""
    variances = covariance.diagonal() + covariance[place, place] - 2 * covariance[place]
    return np.asarray(np.sqrt(np.maximum(variances, 0)))
