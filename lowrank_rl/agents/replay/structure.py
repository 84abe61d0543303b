"""Learn the action factors W, which every function of a transition shares.

If Q is low rank because rewards and dynamics are, the mean of any function of (r, s′) is a
low-rank matrix too. So W is fitted to several at once: the reward, V(s′), and a few
*signatures*, the functions of s′ that (s, a) predicts best.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.agents.replay.parts import Parts
from lowrank_rl.agents.replay.store import Tables
from lowrank_rl.estimation.bayes import completion, rank_search
from lowrank_rl.estimation.bayes.completion import Columns, Design, Outputs, Rows
from lowrank_rl.estimation.bayes.shrinkage import Prior

_SIGNATURES = 3
_MAX_FACTORS = 16
_NEW_FACTORS = 3
_SWEEPS = 2
_PASSES = 8
_NOISE_FLOOR = 0.05  # without it, one noiseless output captures a factor for itself
_LEAST_ENERGY = 0.2
_ITEMS_PER_COVARIATE = 20
_MAX_DEGREE = 12
_FEW_REPEATS = 3


@dataclass(frozen=True)
class Structure:
    """What has been learned about the shape of the problem.

    Attributes:
        columns: The action factors.
        signatures: Functions of the next state, (3, S + 1); the last entry is the episode's end.
        row_covariates: A constant and each state's whitened levels, (q, S).
        column_noise: Each action's noise relative to the others', (A,).
        column_misfit: How badly the factors describe each action, (A,).
    """

    columns: Columns
    signatures: Floats
    row_covariates: Floats
    column_noise: Floats
    column_misfit: Floats

    @classmethod
    def blank(cls, shape: tuple[int, int], rng: np.random.Generator, parts: Parts) -> Self:
        """No factors yet."""
        signatures = rng.normal(size=(_SIGNATURES * parts.signatures, shape[0] + 1))
        return cls(
            Columns.none(shape[1]), signatures, np.ones((1, shape[0])), *np.ones((2, shape[1]))
        )


def refit(
    tables: Tables,
    structure: Structure,
    values: Floats,
    shares: Floats,
    rng: np.random.Generator,
    parts: Parts,
) -> Structure:
    """Improve `structure` on all the data, growing or cutting its rank."""
    pattern = tables.pattern
    most = min(_MAX_FACTORS, min(pattern.shape) // 4)
    if most == 0:
        return structure
    weights = tables.weights(shares) / structure.column_noise.take(pattern.columns)
    signatures, held_out = _next_signatures(
        tables, weights, structure.columns, structure.signatures
    )
    outputs = _outputs(tables, weights, values, held_out)
    del held_out
    if not outputs.weighted:
        return structure
    fit = _Fit(tables, weights, outputs, structure.columns, parts)
    fit.improve()
    noise = structure.column_noise
    for _ in range(_PASSES):
        errors = rank_search.residuals(pattern, weights, outputs, fit.design, fit.rows, fit.columns)
        if parts.column_noise:
            # A much repeated pair pulls the fit onto itself, so its residual says little.
            few = (tables.counts <= _FEW_REPEATS).astype(np.float32)
            squares = (
                few * sum(error**2 for error in errors) * structure.column_noise[pattern.columns]
            )
            noise = rank_search.column_noise(pattern, squares, few)
        search = rank_search.Search(pattern, errors, fit.row_covariates, fit.column_covariates, rng)
        room, misfit = min(_NEW_FACTORS, most - len(fit.columns.means)), search.column_misfit()
        if not (room and (fit.grow(search.narrow()[:room]) or fit.grow(search.wide()[:room]))):
            break
        del errors, search
    return Structure(fit.columns, signatures, fit.row_covariates, noise / noise.mean(), misfit)


class _Fit:
    """Alternates between the rows and the columns of one set of outputs."""

    def __init__(
        self, tables: Tables, weights: Floats, outputs: Outputs, columns: Columns, parts: Parts
    ) -> None:
        self._pattern, self._outputs, self._parts = tables.pattern, outputs, parts
        self._weights = tables.pattern.matrix(weights)
        n_states, n_actions = tables.pattern.shape
        degree = min(_MAX_DEGREE, n_actions // _ITEMS_PER_COVARIATE) * parts.smooth_actions
        positions = np.linspace(-1, 1, n_actions)
        self.column_covariates = np.polynomial.legendre.legvander(positions, degree).T
        self.row_covariates = np.ones((1, n_states))
        self.columns, self.design = columns, Design.of(self._weights, columns)
        self._fit_rows(columns, None, 1)  # its levels are the covariates of the next fit
        self._restart(columns)

    def _restart(self, columns: Columns) -> None:
        """Fit the rows afresh to new columns."""
        self._fit_rows(columns, None, 3)

    def _fit_rows(self, columns: Columns, start: tuple[Prior, Floats] | None, steps: int) -> None:
        if columns is not self.columns:
            self.columns, self.design = columns, Design.of(self._weights, columns)
        self.rows: Rows = completion.fit_rows(
            self._pattern,
            self._outputs,
            self.design,
            columns,
            self.row_covariates,
            start,
            steps,
            _NOISE_FLOOR,
            self._parts.heavy_tails,
        )
        levels = self.rows.levels
        if self._parts.similar_states and levels.shape[1] >= _ITEMS_PER_COVARIATE * len(levels):
            self.row_covariates = _whitened(levels, self._pattern.lengths > 0)

    def grow(self, new: Floats) -> bool:
        """Add factors, and tell whether the rank is higher once they have been fitted."""
        rank = len(self.columns.means)
        if len(new):
            self._restart(self.columns.extended(new))
            self.improve()
        return len(self.columns.means) > rank

    def improve(self) -> None:
        """Refit the columns, then the rows, a few times over, and drop what is not needed."""
        for _ in range(_SWEEPS if len(self.columns.means) else 0):
            self._sweep()
        self._prune()

    def _sweep(self) -> None:
        columns = completion.fit_columns(
            self._weights,
            self._outputs,
            self.design,
            self.rows,
            self.columns,
            self.column_covariates,
            self._parts.heavy_tails,
        )
        self._change_basis(*completion.normalise(columns))

    def _change_basis(self, columns: Columns, carry: Floats) -> None:
        prior = self.rows.slopes.prior
        carried = replace(prior, covariance=carry @ prior.covariance @ carry.T)
        self._fit_rows(columns, (carried, self.rows.variances), 1)

    def _prune(self) -> None:
        """Drop the directions that explain less than chance would."""
        means, slopes = self.columns.means, self.rows.slopes.means
        if not len(means):
            return
        weighted = slopes * (self.design.totals / self.rows.variances)[:, None]
        information = np.sum(weighted @ slopes.mT, axis=0)
        known = np.sqrt(np.mean(means**2, axis=1))
        energies, directions = np.linalg.eigh(known[:, None] * information * known)
        keep = energies > _LEAST_ENERGY * self._pattern.shape[0]
        if not keep.all():
            transform = directions[:, keep].T
            columns = self.columns.transformed(transform)
            self._change_basis(columns, transform)


def _outputs(tables: Tables, weights: Floats, values: Floats, signature_means: Floats) -> Outputs:
    """The pair means of r, V(s′) and the signatures, made uncorrelated within states."""
    pattern = tables.pattern
    raw = [tables.mean_rewards, tables.averaging @ np.append(values, 0), *signature_means]
    totals = np.maximum(pattern.row_sums(weights), 1e-9)
    root = np.sqrt(weights)
    centred = np.empty((len(raw), len(weights)), np.float32)
    means = np.empty((len(centred), pattern.shape[0]))
    for index, (out, series) in enumerate(zip(centred, raw, strict=True)):
        means[index] = pattern.row_sums(weights * series) / totals
        out[:] = (series - pattern.spread(means[index])) * root
    transform = _orthonormaliser(centred @ centred.T / len(weights))
    centred = transform.astype(np.float32) @ centred
    squares = np.array([pattern.row_sums(series**2) for series in centred])
    centred *= root.astype(np.float32)
    return Outputs([pattern.matrix(series) for series in centred], transform @ means, squares)


def _orthonormaliser(gram: Floats) -> Floats:
    """Gram–Schmidt as a matrix, skipping each vector that adds nothing to those before it."""
    basis = np.zeros((0, len(gram)))
    for index, vector in enumerate(np.eye(len(gram))):
        vector = vector - basis.T @ (basis @ gram[index])
        square = vector @ gram @ vector
        if square > max(1e-4 * gram[index, index], 1e-18):
            basis = np.vstack([basis, vector / np.sqrt(square)])
    return basis


def _next_signatures(
    tables: Tables, weights: Floats, columns: Columns, old: Floats
) -> tuple[Floats, Floats]:
    """A power step of alternating conditional expectations: predict φ(s′), then regress back.

    Returns:
        The new signatures, and their mean for each pair. Each sample's own part in a signature is
        left out of that mean, or the factors would find their own echo in it.
    """
    if not len(old):
        return old, old
    pattern = tables.pattern
    outputs = Outputs.of(pattern, weights, (tables.averaging @ signature for signature in old))
    design = Design.of(pattern.matrix(weights), columns)
    constant = np.ones((1, pattern.shape[0]))
    rows = completion.fit_rows(
        pattern, outputs, design, columns, constant, None, 2, _NOISE_FLOOR, False
    )
    factors = np.vstack([columns.means, np.ones(pattern.shape[1])])
    arrivals = tables.averaging.T @ weights
    new, echoes = np.empty_like(old), np.empty((len(old), len(weights)), np.float32)
    own_part = tables.averaging @ (1 / (arrivals + 1)) / tables.counts
    for out, echo, slopes, levels in zip(new, echoes, rows.slopes.means, rows.levels, strict=True):
        # Once there are factors, only the part that the action changes is worth predicting.
        levels = (levels - np.average(levels, weights=design.totals)) * (len(slopes) == 0)
        predicted = pattern.products(np.vstack([slopes, levels]).astype(np.float32), factors)
        votes = weights * predicted
        out[:], echo[:] = tables.averaging.T @ votes / (arrivals + 1), votes * own_part
    chances = arrivals / arrivals.sum()
    new -= (new @ chances)[:, None]
    transform = _orthonormaliser(new * chances @ new.T)
    new, means = transform @ new, transform.astype(np.float32) @ -echoes
    for mean, signature in zip(means, new, strict=True):
        mean += tables.averaging @ signature
    return np.vstack([new, old[len(new) :]]), means


def _whitened(levels: Floats, seen: Floats) -> Floats:
    """A constant, and uncorrelated combinations of the levels with unit variance."""
    centred = (levels - levels[:, seen].mean(axis=1, keepdims=True)) * seen
    white = _orthonormaliser(centred @ centred.T / len(seen)) @ centred
    return np.vstack([np.ones(len(seen)), white])
