"""The families of function that an output chooses among. To add one, list it in `FAMILIES`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression.features import Ridge
from lowrank_rl.regression.rows import Rows
from lowrank_rl.regression.term_search import Dictionary, refitted, sparse_terms
from lowrank_rl.regression.terms import Terms

_MOST_PRODUCTS = 600


class Family(NamedTuple):
    """`find` picks terms on some rows, or gives `None`. `refit` fits their weights to all rows."""

    find: Callable[[Rows, Dictionary, Settings], Terms | None]
    refit: Callable[[Terms, Rows], Terms]


def _all_products(rows: Rows, dictionary: Dictionary, settings: Settings) -> Terms | None:
    """A whole quadratic form, for when too many products matter to pick them one by one."""
    terms = Terms.polynomial(rows.points.shape[1], products=True)
    if len(terms.factors) > min(_MOST_PRODUCTS, len(rows.targets)):
        return None
    return _shrunk(terms, rows)


def _shrunk(terms: Terms, rows: Rows) -> Terms:
    prior = np.diag(np.where(terms.factors[:, 1] > 0, 1, 0.01))
    ridge = Ridge(rows.whitened(terms.design(rows.points)), prior)
    return replace(terms, weights=ridge(rows.whitened(rows.targets)[:, None])[0])


def _root_of(family: Family) -> Family:
    """A norm, such as a distance, has a sharp tip, but its square is smooth."""

    def squared(rows: Rows) -> Rows:
        sizes = np.abs(rows.targets)
        weights = rows.weights / (sizes + np.median(sizes) + 1e-30)
        return replace(rows, targets=sizes**2, weights=weights / weights.mean())

    def find(rows: Rows, dictionary: Dictionary, settings: Settings) -> Terms | None:
        sign = np.sign(rows.targets.sum(keepdims=True))
        if not sign.any() or (sign * rows.targets < 0).any():
            return None
        terms = family.find(squared(rows), dictionary, settings)
        return terms and replace(terms, roots=sign)

    return Family(find, lambda terms, rows: family.refit(terms, squared(rows)))


SPARSE = Family(sparse_terms, refitted)
PRODUCTS = Family(_all_products, _shrunk)
FAMILIES = (SPARSE, _root_of(SPARSE), PRODUCTS, _root_of(PRODUCTS))
"""The simplest first. A kernel may then be added to any of them, or take its place."""
