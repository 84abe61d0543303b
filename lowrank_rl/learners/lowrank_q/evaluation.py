"""Estimate Q = r + γ P V for one V, with the action factors held fixed.

A pair's mean of r + γ V(s′) is modelled as level + slope · w + residual + noise. Each pair's
estimate moves from the model to its own mean as its count grows, so on a problem with no structure
this becomes the tabular estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.completion.columns import Columns
from lowrank_rl.completion.completion import Outputs, RowFit, RowRegression
from lowrank_rl.completion.covariates import Covariates
from lowrank_rl.completion.shrinkage import Posterior
from lowrank_rl.learners.lowrank_q import residuals
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.numerics.stacks import pack

_NOISE_FLOOR = 1e-3
_FIRST_STEPS = 4


@dataclass(frozen=True)
class PolicyEvaluator:
    """The map from V to Q, which is linear once weights and priors are fixed, as they are here.

    Attributes:
        tables: The samples.
        columns: The action factors.
        covariates: Of the rows.
        gamma: The discount factor.
        rows: The regression for the values that it was tuned to.
        shares: Per row, the residual's share of the variance about the regression.
        weights: Per pair, the relative precision of its mean.
        own_weight: Per pair, the shrinkage weight: that of its own mean against the regression.
    """

    tables: Tables
    columns: Columns
    covariates: Covariates
    gamma: float
    rows: RowFit
    shares: Floats
    weights: Floats
    own_weight: Floats

    @classmethod
    def fit(
        cls,
        tables: Tables,
        columns: Columns,
        covariates: Covariates,
        gamma: float,
        values: Floats,
        start: tuple[Floats, Floats],
    ) -> Self:
        """Learn the noise and the prior that suit `values`, from the shares and weights so far."""
        targets = tables.targets(values, gamma)
        rows = _regression(tables, targets, start[1], columns).fit(covariates, None, _FIRST_STEPS)
        return cls(tables, columns, covariates, gamma, rows, *start, np.zeros(0))._split(
            values, targets
        )

    def retuned(self, values: Floats) -> Self:
        """The evaluator that suits other values."""
        targets = self.tables.targets(values, self.gamma)
        regression = _regression(self.tables, targets, self.weights, self.columns)
        rows = regression.update(self.covariates, self.rows.shrinker, self.rows.variances)
        return replace(self, rows=rows)._split(values, targets)

    def _split(self, values: Floats, targets: Floats) -> Self:
        """Tell residual from noise, and fit the rows again with the weights that follow."""
        tables = self.tables
        pattern = self.tables.pattern
        fitted = pattern.products(self.rows.posterior.means[0], self.right)
        unit = pattern.spread(self.rows.refitted[1][0])
        slack = residuals.slack(pattern, fitted / np.sqrt(unit))
        squares = (targets - fitted) ** 2 / unit
        squares *= tables.weights(self.shares, slack) / tables.weights(self.shares, 0)
        scatter = tables.scatter(values, self.gamma, targets) / unit
        spans = tables.span(values, self.gamma) / np.sqrt(self.rows.refitted[1][0])
        misfit = residuals.Misfit(scatter, squares, self._kept(), spans)
        shares, own_weight = residuals.split(tables, misfit, self.shares, slack)
        weights = tables.weights(shares, slack)
        rows = _regression(tables, targets, weights, self.columns).fit(
            self.covariates, self.rows.refitted, 1
        )
        return replace(self, rows=rows, shares=shares, weights=weights, own_weight=own_weight)

    def _kept(self) -> Floats:
        """1 − each repeated pair's weight in the regression's value for it, c wᵀ C w."""
        chosen = np.flatnonzero(self.tables.counts > 1)
        right = self.right
        spread = self.rows.shrinker.covariances[0] / self.variances
        spread = pack(spread * (2 - np.eye(len(right)))[..., None])
        forms = self.tables.pattern.select(chosen).products(spread, pack(right[:, None] * right))
        return np.asarray(np.maximum(1 - self.weights[chosen] * forms, 0.01))

    @cached_property
    def right(self) -> Floats:
        """The action factors and a constant, (d + 1, A)."""
        return self.columns.right

    @property
    def variances(self) -> Floats:
        """Per row, the variance of a sample about the regression."""
        return np.asarray(self.rows.variances[0])

    def posterior(self, targets: Floats) -> Posterior:
        """The rows' slopes and levels, from each pair's mean of r + γ V(s′)."""
        scores = (self.tables.pattern.matrix(self.weights * targets) @ self.right.T).T
        return self.rows.shrinker(scores[None] / self.variances)

    def left(self, found: Posterior) -> Floats:
        """The slopes and level of every state that takes part, (d + 1, states)."""
        coefficients = self.covariates.in_basis(found.coefficients[0])
        varying = coefficients[:, 1:].astype(np.float32) @ self._elsewhere
        return np.hstack([found.means[0], coefficients[:, :1] + varying])

    def chosen(self, actions: Ints) -> tuple[Ints, Ints, Floats]:
        """The rows whose action's own mean has some weight, those pairs, and all the weights."""
        rows, pairs = self.tables.pattern.find(actions[: self.tables.pattern.shape[0]])
        own_weight = np.zeros(len(actions))
        own_weight[rows] = self.own_weight[pairs]
        return rows[own_weight[rows] > 0], pairs[own_weight[rows] > 0], own_weight

    @cached_property
    def _elsewhere(self) -> Floats:
        """The basis, less its constant, at the states that are not rows."""
        basis = self.covariates.sites.basis
        others = self.tables.states[len(self.shares) :]
        width = self.covariates.in_basis(self.rows.posterior.coefficients[0]).shape[1]
        fixed = basis.fixed(others)
        smooth = basis.smooth(others, width - len(fixed), np.float32)
        return np.vstack([fixed[1:], smooth], dtype=np.float32) if len(fixed) > 1 else smooth


def _regression(
    tables: Tables, targets: Floats, weights: Floats, columns: Columns
) -> RowRegression:
    pattern = tables.pattern
    outputs = Outputs.of(pattern, weights, [targets])
    return RowRegression(pattern, outputs, pattern.matrix(weights), columns, _NOISE_FLOOR)
