"""Fit each output by the simplest family that predicts trajectories which the fit has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression import features as kernels
from lowrank_rl.regression.families import SPARSE, Family
from lowrank_rl.regression.features import Features, Ridge
from lowrank_rl.regression.functions import Function, Scale
from lowrank_rl.regression.rows import Rows, error_sizes, spread_features
from lowrank_rl.regression.term_search import Dictionary, is_sparse, refitted
from lowrank_rl.regression.terms import Terms

_FEWEST_TO_CHOOSE = 30
_PASSES = 3


class Data(NamedTuple):
    """One row for each sample, in the order in which they were taken.

    Attributes:
        inputs: (n, d), in any units.
        targets: (n, outputs).
        draws: A number in [0, 1) that the rows of a trajectory share, and those of a pair of them.
        noise_ids: See `Rows`.
        priorities: The rows with the most are never given less weight for being hard to predict.
    """

    inputs: Floats
    targets: Floats
    draws: Floats
    noise_ids: Ints
    priorities: Floats

    def select(self, chosen: Bools) -> "Data":
        """Some of the rows."""
        return Data(*(each[chosen] for each in self))


@dataclass(frozen=True)
class Regression:
    """The sum of some terms and, where it helps, of a kernel regression."""

    scale: Scale
    terms: Terms
    kernel: Function | None = None

    def __call__(self, inputs: Floats) -> Floats:
        """(n, outputs)."""
        return self.at(self.scale(inputs).astype(np.float32))

    def at(self, points: Floats) -> Floats:
        """The same for standardised inputs."""
        values = self.terms(points)
        if self.kernel is not None:
            values += self.kernel.features.times(points, self.kernel.weights)
        return values

    def arrays(self) -> Arrays:
        """What a file keeps."""
        terms = {name: getattr(self.terms, name) for name in Terms.__dataclass_fields__}
        arrays = _files.prefixed("scale", vars(self.scale)) | _files.prefixed("terms", terms)
        return arrays | _files.prefixed("kernel", self.kernel.arrays() if self.kernel else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        kernel = _files.section("kernel", arrays)
        parts = _files.record(Scale, "scale", arrays), _files.record(Terms, "terms", arrays)
        return cls(*parts, Function.from_arrays(kernel) if kernel else None)


class Selection:
    """Picks each output's terms when it is made. `finished` adds a kernel, and fits all the rows.

    Attributes:
        held_out: The rows that no choice is fitted to.
        predictions: Of every row, by what has been chosen so far, (n, outputs).
        weights: Of every row: one over the size of its error, or less if that is small.
    """

    def __init__(self, data: Data, families: Sequence[Family], settings: Settings) -> None:
        self.data = data
        self._settings = settings
        scale = Scale.of(data.inputs)
        # Price times quantity is one term only if each keeps its own zero.
        centre = scale.centre * (np.abs(scale.centre) * scale.factor > 3)
        points = scale(data.inputs)
        copies = np.tril(points.T @ points > (1 - 1e-10) * len(points), -1).any(axis=1)
        self._scale = replace(scale, centre=centre, factor=scale.factor * ~copies)
        self._points = self._scale(data.inputs)
        n = len(data.inputs)
        order = np.argsort(data.draws, kind="stable")
        count = int(settings.held_out_share * n) * (n >= _FEWEST_TO_CHOOSE)
        self.held_out: Bools = np.isin(np.arange(n), order[:count])
        self._train = np.sort(order[count:])
        self._some = np.sort(order[count:][: settings.grown(settings.search_rows, n)])
        self._dictionary = Dictionary(self._points[self._some])
        self._families = families if count else ()
        self._ranks = (_ranks(self._points) / n - 0.5) * 12**0.5
        self.predictions = np.median(data.targets, axis=0) + 0 * data.targets
        self._choices: list[tuple[Terms, Family | None]]
        for _ in range(2):
            self.weights = self._weights()
            self._choices = [(self._line(self._rows(o)), None) for o in range(len(data.targets.T))]
            self.predictions = self._predicted()
        # Where errors differ by orders of magnitude, each better fit shows better weights.
        before = None
        for _ in range(_PASSES):
            self.weights = self._weights()
            moved = np.log(self.weights / (self.weights if before is None else before)).std(axis=0)
            sparse = [is_sparse(terms, settings) for terms, _ in self._choices]
            if not len(
                again := np.flatnonzero(((moved > 0.5) & sparse) | (moved > 1.5) | (before is None))
            ):
                break
            for output in again:
                self._choices[output] = self._chosen(int(output))
            before = self.weights
            self.predictions = self._predicted()

    def _predicted(self) -> Floats:
        return Terms.joined([terms for terms, _ in self._choices])(self._points)

    def _line(self, rows: Rows) -> Terms:
        return refitted(Terms.polynomial(len(self._points.T)), rows.select(self._some))

    def _weights(self) -> Floats:
        """They depend on the inputs alone, so that skewed noise biases nothing.

        An error's size may follow the inputs, and the size of the prediction, as in a gamma model.
        """
        targets = self.data.targets
        priorities = self.data.priorities
        n = len(self._points)
        errors = targets - self.predictions
        sizes = np.empty(targets.shape)
        better = np.flatnonzero(
            (np.arange(n) >= n // 2) & (priorities >= np.median(priorities[n // 2 :]))
        )
        spreads = np.abs(targets - (usual := np.median(targets[better], axis=0)))
        near = np.quantile(spreads[better], 0.75, axis=0) + 1e-6 * spreads.mean(axis=0) + 1e-30
        levels = np.log1p(np.abs(self.predictions - usual) / near)
        for output, level in enumerate(levels.T):
            points = np.column_stack([self._ranks, level / 3])
            found = error_sizes(points[self._some], errors[self._some, output, None])
            sizes[:, output] = np.exp(spread_features(points) @ found[:, 0])
        best = np.argsort(priorities, kind="stable")[-max(n // 200, 5) :]
        floor = np.quantile(sizes[better], min(self._settings.weight_floor, 1), axis=0)
        floor = np.maximum(floor, np.median(np.minimum(np.abs(errors), spreads)[best], axis=0))
        floor += self._settings.exact**0.5 * near + 1e-30
        return np.asarray(np.clip(floor / sizes, 1e-6, 1))

    def _rows(self, output: int) -> Rows:
        data = self.data
        return Rows.of(
            self._points, data.targets[:, output], data.noise_ids, self.weights[:, output]
        )

    def _chosen(self, output: int) -> tuple[Terms, Family | None]:
        rows = self._rows(output)
        settings = self._settings
        line = self._line(rows)
        rows = rows.measured(rows.targets - line(self._points)[:, 0])
        best: tuple[Terms, Family | None] = line, None
        dictionary = self._dictionary.having(self._choices[output][0])
        some = rows.select(self._some)
        train = rows.select(self._train)
        least = np.inf
        for family in self._families:
            if (terms := family.find(some, dictionary, settings)) is not None:
                terms = family.refit(terms, train) if len(self._train) > len(self._some) else terms
                error = self.error(terms(self._points[self.held_out])[:, 0], output)
                if error < (1 - settings.least_gain) * least:
                    best = (terms, family)
                    least = error
            if least < settings.exact:
                break
        return best

    def error(self, predictions: Floats, output: int = 0) -> float:
        """The weighted error of predictions for the held-out rows, as a share of their variance."""
        targets, weights = (x[self.held_out, output] for x in (self.data.targets, self.weights))
        spread = np.sum((weights * (targets - np.average(targets, weights=weights**2))) ** 2)
        return float(np.sum((weights * (targets - predictions)) ** 2) / (spread + 1e-300))

    @property
    def is_exact(self) -> bool:
        """Whether the first output needs nothing more, or there are too few rows to tell."""
        held = self.held_out
        return not held.any() or self.error(self.predictions[held, 0]) < self._settings.exact

    def provisional(self) -> Regression:
        """What has been chosen so far, without the held-out rows."""
        return Regression(self._scale, Terms.joined([terms for terms, _ in self._choices]))

    def finished(self, rng: np.random.Generator) -> Regression:
        """With a kernel on what is left, or in place of the terms, for the outputs that gain."""
        outputs = range(self.data.targets.shape[1])
        features, uses = self._kernel_uses(rng)
        parts = []
        for output, (terms, family) in enumerate(self._choices):
            rows = self._rows(output)
            rows = rows.measured(rows.targets - self.predictions[:, output])
            terms = family.refit(terms, rows) if family else terms
            parts.append(Terms.polynomial(len(self._points.T)) if uses[output] == 2 else terms)
        terms = Terms.joined(parts)
        if features is None or not uses.any():
            return Regression(self._scale, terms)
        left = (self.data.targets - terms(self._points)) * (uses > 0)
        rows = self._pooled([o for o in outputs if uses[o]])
        weights = Ridge(rows.whitened(features(self._points)), features.root)(rows.whitened(left))[
            0
        ]
        return Regression(self._scale, terms, Function(self._scale, features, weights))

    @property
    def loose(self) -> Bools:
        """The outputs whose terms are too many to be the function's own form."""
        settings = self._settings
        return np.array([x is SPARSE and not is_sparse(t, settings) for t, x in self._choices])

    def _pooled(self, outputs: list[int]) -> Rows:
        """The outputs share one kernel, and so one weight for each row."""
        rows = self._rows(outputs[0])
        rows = replace(rows, weights=np.exp(np.log(self.weights[:, outputs]).mean(axis=1)))
        errors = (self.data.targets - self.predictions)[:, outputs].T
        return min((rows.measured(each) for each in errors), key=lambda x: x.correlation)

    def _kernel_uses(self, rng: np.random.Generator) -> tuple[Features | None, Ints]:
        """For each output 0 for no kernel, 1 for one on what is left, and 2 for one alone."""
        settings = self._settings
        targets = self.data.targets
        held = self.held_out
        uses = np.zeros(targets.shape[1], int)
        if not (held.any() and settings.model_anchors):
            return None, uses
        errors = np.array([self.error(x[held], o) for o, x in enumerate(self.predictions.T)])
        if not len(wanting := np.flatnonzero(errors > settings.exact)):
            return None, uses
        both = np.hstack([(targets - self.predictions)[:, wanting], targets[:, wanting]])
        rows = self._pooled(wanting.tolist()).select(self._some)
        # Many terms go wild where samples are lacking, so they must be much the better.
        handicaps = np.where(
            self.loose[wanting], 1 / settings.loose_margin, 1 + settings.least_gain
        )
        anchors = settings.grown(settings.model_anchors, len(targets))

        def fitted(metric: Floats, count: int) -> tuple[Features, Floats, Floats, Floats]:
            features = Features.of(rows.points, metric, count, rng)
            ridge = Ridge(rows.whitened(features(rows.points)), features.root)
            weights = ridge(rows.whitened(both[self._some]))[0]
            values = features.times(self._points[held], weights).astype(float)
            values[:, : len(wanting)] += self.predictions[np.ix_(held, wanting)]
            found = [self.error(x, o) for x, o in zip(values.T, np.tile(wanting, 2), strict=True)]
            ratios = np.reshape(found, (2, -1)) / errors[wanting] * [handicaps**0, handicaps]
            return features, weights, ratios, values

        def badness(fit: tuple[Features, Floats, Floats, Floats]) -> float:
            return float(np.log(np.minimum(fit[2].min(axis=0), 1.1) + 1e-6).sum())

        # The metric is learned from the fit's own slopes (Radhakrishnan et al., arXiv:2212.13881).
        plain = kernels.unit_metric(rows.points)
        fit = min((fitted(size * plain, anchors // 3) for size in (0.3, 1.5)), key=badness)
        for sizes in ((1,), (0.5, 2)):
            slopes = fit[1][:, len(wanting) :] / (both[:, len(wanting) :].std(axis=0) + 1e-30)
            bent = kernels.bend_metric(fit[0], rows.points[:400], slopes, settings.metric_power)
            bent *= np.linalg.norm((rows.points @ fit[0].metric).std(axis=0))
            fit = min([fit, *(fitted(size * bent, anchors // 2) for size in sizes)], key=badness)
            if fit[2].min() > 1 - settings.least_gain:
                return None, uses
        features, _, ratios, values = fitted(fit[0].metric, anchors)
        uses[wanting] = (1 + ratios.argmin(axis=0)) * (ratios.min(axis=0) < 1 - settings.least_gain)
        for place, output in enumerate(wanting):
            if uses[output]:
                self.predictions[held, output] = values[
                    :, (uses[output] - 1) * len(wanting) + place
                ]
        return Features.of(self._points, features.metric, anchors, rng), uses


def _ranks(points: Floats) -> Floats:
    """Within each column, from 1; ties share their mean. `scipy.stats` would double import time."""
    ranks = np.empty(points.shape, order="F")
    for axis, (column, ordered) in enumerate(zip(points.T, np.sort(points.T), strict=True)):
        below, through = (np.searchsorted(ordered, column, side) for side in ("left", "right"))
        ranks[:, axis] = (below + 1 + through) / 2
    return ranks
