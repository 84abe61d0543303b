"""Find a few terms that explain an output, by forward selection and backward pruning.

This is Friedman's multivariate adaptive regression splines (1991). Each kink is then moved, and
turned across the axes if that pays, as in Breiman's hinging hyperplanes (1993). Simulators are
full of such terms: a quadratic cost, price times quantity, the lesser of stock and demand.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression.rows import Rows, least_squares
from lowrank_rl.regression.terms import Terms

_KNOTS = 0.15, 0.5, 0.85  # quantiles at which a kink is first tried
_SHORTLIST = 24
_RESTARTS = 3  # of the search, from kinks that have turned
_FEWEST = 8  # points on each side of a kink


class Dictionary:
    """The units that a term may be multiplied by, on the points of one search.

    They are the inputs, kinks along each axis, and any `hints`: planes of kinks across the axes.
    """

    def __init__(self, points: Floats, hints: Sequence[Floats] = ()) -> None:
        width = points.shape[1]
        self.hints = hints
        planes = [sign * each for each in hints for sign in (1, -1)]
        jumps = [False] * len(planes)
        for axis, column in enumerate(points.T):
            knots = np.unique(np.quantile(column, _KNOTS))
            low = column.min()
            high = column.max()
            if not ((column > low) & (column < high)).any():
                continue
            near = 1e-4 * (high - low)
            found = [(sign, -sign * k, False) for k in knots if low < k < high for sign in (1, -1)]
            # Many points on a bound, such as "order nothing", may be a case of their own.
            found += [(1, -low - near, True)] if np.mean(column == low) > 0.02 else []
            found += [(-1, high - near, True)] if np.mean(column == high) > 0.02 else []
            planes += [np.append(sign * np.eye(width)[axis], offset) for sign, offset, _ in found]
            jumps += [each[2] for each in found]
        self.start = replace(
            Terms.polynomial(width),
            planes=np.reshape(planes, (-1, width + 1)).T,
            jumps=np.array(jumps, bool),
        )
        self.units = self.start.units(points)
        self.lifted = np.column_stack([points, np.ones(len(points))])
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(points.T, bias=True)))
        whiten = (vectors / np.sqrt(np.abs(values) + 1e-30))[:, values > 1e-6 * values[-1]]
        self.white = (points - points.mean(axis=0)) @ whiten, whiten
        # For ranking, a kink is taken less the line that the search has already.
        novel = self.units - self.units.mean(axis=1, keepdims=True)
        lines = self.start.planes[:-1].T @ novel[1 : width + 1]
        slopes = np.sum(novel[width + 1 :] * lines, axis=1) / np.sum(lines**2, axis=1)
        novel[width + 1 :] -= slopes[:, None] * lines
        self.novel = novel.astype(np.float32)
        self.squares = self.novel**2

    def having(self, terms: Terms) -> "Dictionary":
        """With the kinks of some terms that lie across the axes."""
        counts = np.count_nonzero(terms.planes[:-1], axis=0)
        hints = terms.planes.T[np.argsort(counts, kind="stable")][np.sort(counts) > 1]
        return Dictionary(self.lifted[:, :-1], [*hints, *self.hints]) if len(hints) else self


def sparse_terms(rows: Rows, dictionary: Dictionary, settings: Settings) -> Terms:
    """The terms that pay for themselves by an information criterion, with their weights."""
    for _ in range(_RESTARTS):
        search = _Forward(rows, dictionary, settings)
        while search.oblique_step() | search.step():
            pass
        found = replace(search.terms, weights=np.zeros((len(search.terms.factors), 1)))
        found = _pruned(found, rows, search.price)
        if found.jumps.all() or not is_sparse(found, settings):
            break
        before = np.count_nonzero(found.planes[:-1])
        found = _polished(found, rows, search.price)
        turned = np.count_nonzero(found.planes[:-1]) > before
        found = _pruned(found, rows, search.price)
        if not turned:
            break
        dictionary = dictionary.having(found)
    return refitted(found, rows)


def is_sparse(terms: Terms, settings: Settings) -> bool:
    """Whether they are few enough to be the function's own form, and so are worth refining."""
    bent = (terms.factors[:, 1] > 0) | (terms.factors[:, 2] >= len(terms.planes))
    return bool(2 * np.sum(bent) < settings.most_terms)


def refitted(terms: Terms, rows: Rows) -> Terms:
    """The same terms, with their weights fitted to these rows."""
    weights = least_squares(rows.whitened(terms.design(rows.points)), rows.whitened(rows.targets))
    return replace(terms, weights=weights[:, None])


class _Forward:
    """Orthogonal least squares. A rough score picks a shortlist, whose gains are found exactly."""

    def __init__(self, rows: Rows, dictionary: Dictionary, settings: Settings) -> None:
        self._rows = rows
        self._dictionary = dictionary
        self.terms = dictionary.start
        n = len(rows.targets)
        first = len(self.terms.planes)
        self._most = first + min(settings.grown(settings.most_terms, 2 * n), n // 4)
        self.price = settings.term_penalty * np.log(n)
        self._units = list(dictionary.units)
        basis = linalg.orth(rows.whitened(dictionary.units[:first].T), 1e-6)
        self._basis = np.zeros((self._most + 1, n))
        self._size = basis.shape[1]
        self._basis[: self._size] = basis.T
        self._errors = self._novel(targets := rows.whitened(rows.targets))
        self._floor = settings.exact * 1e-2 * np.sum((targets - targets.mean()) ** 2) + 1e-30
        self._parents, self._norms = np.zeros((0, n), np.float32), np.zeros((0, len(self._units)))
        self._of_parents = list[Ints]()
        self._seeks_oblique = len(dictionary.white[1].T) > 1
        self._offer(self.terms.factors)
        hinted = first + np.arange(2 * min(len(dictionary.hints), 2))
        self._offer(
            np.array([(0, axis, unit) for unit in hinted for axis in range(first)], int).reshape(
                -1, 3
            )
        )

    def _offer(self, factors: Ints) -> None:
        """Let terms be multiplied by a further unit. A full one gives up a factor for that."""
        parts = {tuple(x) for x in factors if not x[0]}
        parts |= {(0, *np.delete(x, place)) for x in factors if x[0] for place in range(3)}
        if len(factors := np.array(sorted(parts - {*map(tuple, self._of_parents)}))):
            values = np.array([self._column(each) for each in factors], np.float32)
            values /= (
                np.abs(values).max(axis=1, keepdims=True) + 1e-30
            )  # so that no square overflows
            weighted = (values * self._rows.weights.astype(np.float32)) ** 2
            self._norms = np.vstack([self._norms, weighted @ self._dictionary.squares.T + 1e-20])
            self._parents = np.vstack([self._parents, values])
            self._of_parents += list(factors)

    def _column(self, factors: Ints) -> Floats:
        return np.asarray(
            self._units[factors[0]] * self._units[factors[1]] * self._units[factors[2]]
        )

    def _novel(self, columns: Floats) -> Floats:
        basis = self._basis[: self._size]
        return np.asarray(columns - basis.T @ (basis @ columns))

    def _gains(self, columns: Floats) -> tuple[Floats, Floats]:
        """Twice the log likelihood that each whitened column would add, and their novel parts."""
        novel = self._novel(columns)
        sizes = np.einsum("nk,nk->k", novel, novel)
        useful = sizes > 1e-7 * np.einsum("nk,nk->k", columns, columns)
        products = novel * self._errors[:, None]
        explained = products.sum(axis=0) ** 2 * useful
        share = explained / (sizes * (self._errors @ self._errors + self._floor) + 1e-300)
        # A term that a few large errors speak for is no finding: this is White's statistic.
        robust = explained / (np.einsum("nk,nk->k", products, products) + 1e-300)
        return np.minimum(
            -len(columns) * np.log1p(-np.minimum(share, 1 - 1e-12)), 4 * robust
        ), novel

    @property
    def _is_done(self) -> bool:
        return len(self.terms.factors) >= self._most or self._errors @ self._errors < self._floor

    def _add(self, factors: Ints, direction: Floats) -> None:
        self._basis[self._size] = direction = direction / np.linalg.norm(direction)
        self._errors = self._errors - direction * (direction @ self._errors)
        self._size += 1
        self.terms = replace(self.terms, factors=np.vstack([self.terms.factors, factors]))
        self._offer(factors[None])

    def _with_plane(self, others: Ints, plane: Floats) -> Ints:
        """The factors of a term that has a new kink."""
        planes = np.column_stack([self.terms.planes, plane])
        jumps = self.terms.jumps
        self.terms = replace(self.terms, planes=planes, jumps=np.append(jumps, False))
        self._units.append(np.maximum(self._dictionary.lifted @ plane, 0))
        return np.append(others, len(self._units) - 1)

    def oblique_step(self) -> bool:
        """Add a kink across the axes, if one beats a parabola. No single axis need show it.

        It starts from the errors' principal Hessian direction (Li, 1992).
        """
        if self._is_done or not self._seeks_oblique:
            return False
        lifted = self._dictionary.lifted
        white, whiten = self._dictionary.white
        values, vectors = np.linalg.eigh((white.T * self._rows.pulled_back(self._errors)) @ white)
        normal = whiten @ vectors[:, np.abs(values).argmax()]
        plane = np.append(normal, -np.median(lifted[:, :-1] @ normal))
        counts = [len(normal), len(normal), min(2, len(normal))]
        gain, plane, direction = self._turned(np.ones(len(lifted)), plane, counts)
        parabola = self._gains(self._rows.whitened((lifted @ plane)[:, None] ** 2))[0][0]
        self._seeks_oblique = bool(gain > parabola + self.price)
        if self._seeks_oblique:
            self._add(self._with_plane(np.zeros(2, int), plane), direction)
        return self._seeks_oblique

    def step(self) -> bool:
        """Add up to three terms, and tell whether there may be more."""
        if self._is_done:
            return False
        pulled = self._rows.pulled_back(self._errors / np.abs(self._errors).max()).astype(
            np.float32
        )
        scores = ((self._parents * pulled) @ self._dictionary.novel.T) ** 2 / self._norms
        count = scores.shape[1]
        first = len(self.terms.planes)
        plain = scores * (np.arange(count) < first)  # a polynomial term always gets a hearing
        listed = np.union1d(*(_largest(each.ravel(), _SHORTLIST // 2) for each in (scores, plain)))
        factors = np.array(
            [np.sort([*self._of_parents[i // count][1:], i % count]) for i in listed]
        )
        columns = self._rows.whitened(np.array([self._column(each) for each in factors]).T)
        for added in range(3):
            gains, novel = self._gains(columns)
            best = int((gains - self.price * (factors[:, -1] >= first)).argmax())
            chosen = factors[best]
            gain = gains[best]
            direction = novel[:, best]
            if gain > self.price / 2 and (unit := listed[best] % count) >= first:
                chosen, gain, direction = self._moved(chosen, unit, gain, direction)
            if gain < self.price or len(self.terms.factors) >= self._most:
                return added > 0
            self._add(chosen, direction)
            if chosen[-1] >= first:  # the shortlist has lookalikes of it
                break
        return True

    def _moved(
        self, factors: Ints, unit: int, gain: float, direction: Floats
    ) -> tuple[Ints, float, Floats]:
        """The term with its new kink shifted along its axis, or turned, where that gains more."""
        if self.terms.jumps[place := unit - len(self.terms.planes)]:
            return factors, gain, direction
        others = np.delete(factors, np.flatnonzero(factors == unit)[0])
        parent = self._column(np.append(others, 0))
        plane = self.terms.planes[:, place]
        # Its own axes; then all of them; then the two that those leaned on most.
        counts = [
            *dict.fromkeys(
                [int(np.count_nonzero(plane[:-1])), len(plane) - 1, min(2, len(plane) - 1)]
            )
        ]
        counts = counts if gain > len(parent) / 10 else counts[:1]  # a minor term is only shifted
        gain, plane, direction = self._turned(parent, plane, counts, (gain, direction))
        return self._with_plane(others, plane), gain, direction

    def _turned(
        self,
        parent: Floats,
        plane: Floats,
        counts: Sequence[int],
        known: tuple[float, Floats] | None = None,
    ) -> tuple[float, Floats, Floats]:
        """The gain, the plane and the novel part of the best kink on each count of axes in turn."""
        lifted = self._dictionary.lifted
        gain, direction = known or (0.0, parent)
        best = gain, plane, direction
        for count in counts:
            free = np.append(np.argsort(-np.abs(plane[:-1]))[:count], len(plane) - 1)
            plane = best[1] if best[0] else plane
            cost = (count - 1) * self.price / 4
            for _ in range(3):
                side = self._rows.whitened(
                    lifted[:, free] * (parent * (lifted @ plane > 0))[:, None]
                )
                found = np.zeros(len(plane))
                found[free] = least_squares(self._novel(side), self._errors, 1e-6)
                found *= (
                    np.sign(found @ plane)
                    * np.linalg.norm(plane)
                    / (np.linalg.norm(found) + 1e-300)
                )
                tried = np.column_stack([found, (found + plane * (found != 0)) / 2])
                hinges = np.maximum(lifted @ tried, 0)
                gains, novel = self._gains(self._rows.whitened(hinges * parent[:, None]))
                active = np.count_nonzero(hinges, axis=0)
                gains[np.minimum(active, len(lifted) - active) < _FEWEST] = 0
                plane = tried[:, gains.argmax()]
                top = gains.max() - cost
                if top < 0.7 * best[0]:
                    break
                if top > best[0] and (count <= max(2, counts[0])):
                    best = top, plane, novel[:, gains.argmax()]
        return best


def _largest(scores: Floats, count: int) -> Ints:
    return np.argpartition(-scores, min(count, len(scores) - 1))[:count]


def _pruned(terms: Terms, rows: Rows, price: float) -> Terms:
    """Less the terms that the others can stand in for. A linear one need gain less to stay."""
    design = rows.whitened(terms.design(rows.points))
    targets = rows.whitened(rows.targets)
    design /= np.linalg.norm(design, axis=0) + 1e-100
    inverse = np.linalg.inv(design.T @ design + 1e-10 * np.eye(design.shape[1]))
    weights = inverse @ (design.T @ targets)
    errors = targets - design @ weights
    noise = (errors @ errors + 1e-9 * targets.var() * len(errors)) / max(
        len(errors) - len(weights), 1
    )
    linear = (terms.factors[:, 1] == 0) & (terms.factors[:, 2] < len(terms.planes))
    bars = np.where(linear, price / 5, price / 2) * noise + 1e-300
    kept = np.ones(len(weights), bool)
    while True:
        worth = weights**2 / (np.abs(inverse.diagonal()) + ~kept) / bars
        worth[~kept | (terms.factors[:, 2] == 0)] = np.inf
        if worth[drop := worth.argmin()] >= 1:
            return terms.select(np.flatnonzero(kept))
        column = inverse[:, drop] / inverse[drop, drop]
        kept[drop] = False
        weights = weights - column * weights[drop]
        inverse = inverse - np.outer(column, inverse[drop])


def _polished(terms: Terms, rows: Rows, price: float) -> Terms:
    """Move all the kinks at once, by Gauss and Newton, since each was placed before the next.

    In each step, one of them may turn towards a further axis, if a score test speaks for that.
    """
    lifted = np.column_stack([rows.points, np.ones(len(rows.points))])
    first = len(terms.planes)
    free = (terms.planes != 0) & ~terms.jumps
    free[-1] = ~terms.jumps
    axes, kinks = np.nonzero(free)
    if len(axes) > len(lifted) // 5:
        return terms

    def fitted(each: Terms) -> tuple[float, Terms, Floats]:
        each = refitted(each, rows)
        errors = rows.whitened(rows.targets - each(rows.points)[:, 0])
        return float(errors @ errors), each, errors

    best = fitted(terms)
    for _ in range(8):
        size, terms, errors = best
        units = terms.units(rows.points)
        slopes = np.zeros((len(terms.jumps), len(lifted)))
        for term, place in zip(*np.nonzero(terms.factors >= first), strict=True):
            unit = terms.factors[term, place]
            others = np.delete(terms.factors[term], place)
            slopes[unit - first] += (
                terms.weights[term] * (units[unit] > 0) * units[others].prod(axis=0)
            )
        design = rows.whitened(
            np.hstack([lifted[:, axes] * slopes[kinks].T, terms.design(rows.points)])
        )
        if turn := _best_turn(design, errors, slopes * ~terms.jumps[:, None], rows, price):
            axes = np.append(turn[0], axes)
            kinks = np.append(turn[1], kinks)
            design = np.column_stack([rows.whitened(lifted[:, turn[0]] * slopes[turn[1]]), design])
        # An axis that is 0 but for rounding wherever a kink acts would get an enormous slope.
        sizes = np.linalg.norm(design, axis=0)
        design[:, sizes < 1e-9 * sizes.max()] = 0
        step = np.zeros(terms.planes.shape)
        step[axes, kinks] = least_squares(design, errors, 1e-4)[: len(axes)]
        tried = (fitted(replace(terms, planes=terms.planes + rate * step)) for rate in (1, 0.3))
        best = next((each for each in tried if each[0] < size), best)
        if best[0] > 0.98 * size:
            break
    return best[1]


def _best_turn(
    design: Floats, errors: Floats, slopes: Floats, rows: Rows, price: float
) -> tuple[int, int] | None:
    """The axis and the kink whose turn would add most to a whitened design, if it would pay."""
    errors = errors - design @ least_squares(design, errors, 1e-8)
    pulls = (slopes * rows.pulled_back(errors)) @ rows.points
    spreads = np.einsum("kn,nd->kd", (slopes * rows.weights) ** 2, rows.points**2, optimize=True)
    kinks, axes = np.divmod(_largest((pulls**2 / (spreads + 1e-100)).ravel(), 6), len(pulls.T))
    if not len(kinks):
        return None
    columns = rows.whitened(rows.points[:, axes] * slopes[kinks].T)
    novel = columns - design @ least_squares(design, columns, 1e-8)
    products = novel * errors[:, None]
    sizes = np.sum(novel**2, axis=0)
    noise = np.maximum(sizes * np.mean(errors**2), np.sum(products**2, axis=0) / 4) + 1e-300
    gains = products.sum(axis=0) ** 2 / noise * (sizes > 1e-6 * np.sum(columns**2, axis=0))
    return (axes[best], kinks[best]) if gains[best := gains.argmax()] > price else None
