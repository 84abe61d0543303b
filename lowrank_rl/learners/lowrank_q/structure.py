"""Learn the action factors W, which every function of a transition shares.

If Q is low rank because rewards and dynamics are, the mean of any function of (r, s′) is a
low-rank matrix too. So W is fitted to several at once: the reward, V(s′), and a few auxiliary
targets, which say what kind of state s′ is.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats
from lowrank_rl.completion import completion, rank_search
from lowrank_rl.completion.columns import Columns, normalise
from lowrank_rl.completion.completion import Outputs, RowRegression
from lowrank_rl.completion.covariates import Covariates, Sites, padded
from lowrank_rl.completion.shrinkage import Prior
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q.tables import Tables

MAX_FACTORS = 16
_NEW_FACTORS = 3
_SWEEPS = 2


@dataclass(frozen=True)
class Structure:
    """What has been learned about the shape of the problem.

    Attributes:
        columns: The action factors.
        covariates: Of the rows, with their latent features: their levels in each output, whitened.
        auxiliary: Whether auxiliary targets are in use.
        values: Those that it was fitted to, which planning starts from.
    """

    columns: Columns
    covariates: Covariates
    auxiliary: bool
    values: Floats = field(default_factory=lambda: np.zeros(0))


def fit_structure(
    tables: Tables,
    weights: Floats,
    values: Floats,
    old: tuple[Columns, bool],
    sites: tuple[Sites, Sites],
    rng: np.random.Generator,
) -> Structure:
    """Improve the factors on all the data, growing or cutting their rank.

    `values` has one row, or one for each of a few periods.
    """
    columns, auxiliary = old
    n_rows, n_actions = tables.pattern.shape
    outputs = _outputs(tables, weights, _targets(tables, weights, values, auxiliary))
    most = min(MAX_FACTORS, n_rows // 4, n_actions - 1)
    if most == 0 or not outputs.weighted:
        return Structure(columns, Covariates(sites[0]), auxiliary)
    fit = _Alternation(tables, weights, outputs, columns, sites)
    is_growing = True
    while is_growing:
        rank = len(fit.columns.means)
        if auxiliary and rank > TABLE.most_with_auxiliary:
            del fit, outputs  # as they are large
            afresh = Columns.none(n_actions), False
            return fit_structure(tables, weights, values, afresh, sites, rng)
        is_growing = rank < most and fit.grow(min(_NEW_FACTORS, most - rank), rng)
    latents = replace(
        Covariates(sites[0]), latents=fit.covariates.latents, recipe=fit.covariates.recipe
    )
    return Structure(fit.columns, latents, auxiliary and fit.rough)


def _targets(tables: Tables, weights: Floats, values: Floats, auxiliary: bool) -> list[Floats]:
    """Each pair's mean of each function of a transition that the factors are fitted to."""
    rewards = tables.mean_rewards
    futures = [tables.averaging @ np.append(each, 0) for each in values]
    if auxiliary:
        return [rewards, *futures, *auxiliary_targets(tables, weights, rewards, futures[0])]
    if tables.counts.sum() >= TABLE.samples_for_q_alone * tables.pattern.shape[0]:
        return [rewards + future for future in futures]
    return [rewards, *futures]


def auxiliary_targets(
    tables: Tables, weights: Floats, rewards: Floats, future: Floats
) -> list[Floats]:
    """Each pair's mean of r̄(s′), (P̄ V)(s′) and (P̄² V)(s′), where the bar averages over actions."""
    pattern = tables.pattern
    totals = pattern.row_sums(weights) + 1

    def onward(series: Floats) -> Floats:
        levels = pattern.row_sums(weights * (series - series.mean())) / totals
        return np.asarray(
            tables.averaging @ np.pad(levels, (0, len(tables.states) + 1 - len(levels)))
        )

    second = onward(future)
    return [onward(rewards), second, onward(second)]


class _Alternation:
    """Alternates between the rows and the columns of one set of outputs."""

    def __init__(
        self,
        tables: Tables,
        weights: Floats,
        outputs: Outputs,
        columns: Columns,
        sites: tuple[Sites, Sites],
    ) -> None:
        self._pattern = tables.pattern
        self._outputs = outputs
        self._weights = weights
        self.covariates = Covariates(sites[0], TABLE.coarse_functions)
        self._of_columns = Covariates(sites[1])
        self._use(columns)
        self._rows = self._regression.fit(self.covariates, None, 1)
        self._improve()

    def _search(self, rng: np.random.Generator) -> rank_search.FactorSearch:
        """The search for a missing factor: along latent features, the basis, and anywhere."""
        pattern = self._pattern
        design = self._regression.design
        rows = self.covariates
        errors = rank_search.residuals(
            pattern, self._weights, self._outputs, design, self._rows, self.columns
        )
        latents = np.delete(rows.first(rows.parts[2].start), rows.parts[0], axis=0)
        along_rows, along_columns = (
            np.vstack([sites.fixed, sites.smooth(count)])
            for sites, count in (
                (rows.sites, TABLE.coarse_functions // 2),
                (self._of_columns.sites, TABLE.coarse_functions // 4),
            )
        )
        rank = len(self.columns.right)
        return rank_search.FactorSearch(
            pattern, errors, [latents, along_rows], along_columns, rank, rng
        )

    def grow(self, most: int, rng: np.random.Generator) -> bool:
        """Add up to that many factors, and tell whether the rank is higher once they are fitted."""
        search = self._search(rng)
        return self._gains_rank(search.narrow()[:most]) or self._gains_rank(search.wide()[:most])

    def _gains_rank(self, new: Floats) -> bool:
        rank = len(self.columns.means)
        if len(new):
            self._use(self.columns.extended(new))
            self._improve()
        return len(self.columns.means) > rank

    def _use(self, columns: Columns) -> None:
        self.columns, weights = columns, self._pattern.matrix(self._weights)
        self._regression = RowRegression(
            self._pattern, self._outputs, weights, columns, TABLE.noise_floor
        )

    def _improve(self) -> None:
        """Fit the rows afresh, alternate a few times, and drop what is not needed."""
        self._learn_latents()
        self._rows = self._regression.fit(self.covariates, None, _SWEEPS)
        for _ in range(_SWEEPS if len(self.columns.means) else 0):
            given = self._pattern.matrix(self._weights), self._outputs, self._rows
            self._change_basis(
                *normalise(completion.fit_columns(*given, self.columns, self._of_columns))
            )
        if len(kept := self._worthwhile()) < len(self.columns.means):
            self._change_basis(self.columns.transformed(kept), kept)

    @property
    def rough(self) -> bool:
        """Whether the coordinates leave the levels unexplained, so that latent features help."""
        found = self._rows.posterior
        first = self.covariates.parts[2].start
        smooth = self.covariates.sites.smooth
        levels = found.means[:, -1]
        trends = np.array([b[-1, first:] @ smooth(b.shape[1] - first) for b in found.coefficients])
        # An output whose levels have all been shrunk to their mean has no say.
        variances = levels.var(axis=1)
        is_rough = (levels - trends).var(axis=1) >= TABLE.rough_share * variances
        return bool(is_rough[variances >= TABLE.visible_level * variances.max()].all())

    def _learn_latents(self) -> None:
        found = self._rows.posterior
        levels = found.means[:, -1]
        centres = found.means[:, -1].mean(axis=1, keepdims=True)
        if self.rough and levels.shape[1] >= TABLE.rows_per_latent * len(levels):
            recipe = padded([self.covariates.in_basis(b)[-1:] for b in found.coefficients])[:, 0]
            recipe[:, :1] -= centres
            turn = _orthonormaliser(np.atleast_2d(np.cov(levels, bias=True)))
            self.covariates = replace(
                self.covariates, latents=turn @ (levels - centres), recipe=turn @ recipe
            )

    def _change_basis(self, columns: Columns, carry: Floats) -> None:
        prior, variances = self._rows.refitted
        carry = linalg.block_diag(carry, 1)
        trends = [carry**2 @ each for each in prior.trends or ()]
        carried = Prior(carry @ prior.covariance @ carry.T, prior.scales, trends)
        self._use(columns)
        self._rows = self._regression.fit(self.covariates, (carried, variances), 1)

    def _worthwhile(self) -> Floats:
        """The directions that explain at least twice what chance would, best first."""
        rows = self._rows
        columns = self.columns
        precisions = self._regression.design.totals / rows.variances
        information = np.sum(rows.slopes * precisions[:, None] @ rows.slopes.mT, axis=0)
        known = np.sqrt(np.mean(columns.means**2, axis=1))
        energies, directions = np.linalg.eigh(known[:, None] * information * known)
        variance = np.einsum("mijn,mn->ij", rows.shrinker.covariances[:, :-1, :-1], precisions)
        variance = known[:, None] * variance * known + information * columns.covariances.mean(
            axis=-1
        )
        chance = np.einsum("ik,ij,jk->k", directions, variance, directions)
        keep = energies > TABLE.least_energy + np.minimum(
            2 * chance, TABLE.most_chance_energy * sum(self._pattern.shape)
        )
        return directions[:, keep].T[::-1]


def _outputs(tables: Tables, weights: Floats, raw: list[Floats]) -> Outputs:
    """The series of pair means, made uncorrelated within states."""
    pattern = tables.pattern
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
