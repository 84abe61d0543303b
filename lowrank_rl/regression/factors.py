"""Low-rank effects of a category with many values: y = f(x) + Σₖ uₖ(x) wₖ(a), with u linear in x.

The factors w are shared by all the outputs. They are fitted by variational alternating least
squares, with the prior w ~ N(0, I), from spectral estimates of what the fit still misses.
"""

import numpy as np
from scipy import linalg, sparse

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.rows import least_squares

_SIGNIFICANT = 3.5  # standard errors
_SWEEPS = 6
_CLEAR_FACTOR = 0.1  # the variance of its effect in a row, over that of the noise


def category_factors(
    points: Floats,
    codes: Ints,
    known: Floats,
    targets: Floats,
    settings: Settings,
    fit: bool = True,
    controls: Floats | None = None,
) -> Floats:
    """Each value's further factors, (count, rank), the strongest first. The rank is found.

    Args:
        points: Standardised inputs x, (n, d).
        codes: Each row's value, from 0.
        known: The factors that the values have already, (count, any).
        targets: (n, outputs).
        settings: For the most factors, and what tells one from chance.
        fit: If false, first guesses are enough, which show whether there are any factors.
        controls: Further columns of f, (n, any).
    """
    rows = _distinct(np.column_stack([codes, points, targets]))
    lifted = np.column_stack([np.ones(len(rows)), points[rows]])
    codes = codes[rows]
    targets = targets[rows]
    count = len(known)
    products = known[codes][:, :, None] * lifted[:, None]
    common = np.column_stack([lifted, lifted[:, 1:] ** 2, products.reshape(len(codes), -1)])  # of f
    common = common if controls is None else np.hstack([common, controls[rows]])
    sums = sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes))
    )
    errors = targets - common @ least_squares(common, targets, 1e-8)
    errors /= errors.std(axis=0) + 1e-3 * targets.std(axis=0) + 1e-30
    if not (blocks := _affected(lifted, sums, errors)).any():
        return np.zeros((count, 0))
    used = blocks.any(axis=0)
    targets = errors[:, used]
    errors = errors[:, used]
    blocks = blocks[:, used]
    factors = strengths = np.zeros((count, 0))
    while (room := min(settings.most_factors - known.shape[1], count - 1) - factors.shape[1]) > 0:
        new = _spectral(lifted, sums, errors, blocks, settings.factor_margin)[:, :room]
        if not new.size:
            break
        if not fit:
            return new
        factors, strengths, errors = _alternated(
            lifted, common, codes, sums, targets, blocks, np.hstack([factors, new])
        )
    if not factors.size:
        return factors
    sizes, turn = np.linalg.eigh(strengths)
    # An output with no noise makes its factor far the strongest, and must not crowd out the others.
    is_kept = sizes > min(1e-3 * sizes[-1], _CLEAR_FACTOR)
    return np.asarray(factors @ turn[:, is_kept][:, ::-1])


def ignores_order(
    points: Floats,
    codes: Ints,
    count: int,
    targets: Floats,
    settings: Settings,
    controls: Floats | None = None,
) -> bool:
    """Whether the values have effects that a smooth trend in their order mostly misses.

    The trend is a cubic, or of a lower degree where that would fit any effects of so few values.
    The arguments are those of `category_factors`, and how many values there are.
    """
    trend = np.vander(np.linspace(-1, 1, count), 1 + np.clip(count // 3, 1, 3))
    if not category_factors(points, codes, trend[:, :-1], targets, settings, False, controls).size:
        return False
    factors = category_factors(points, codes, trend[:, :0], targets, settings, True, controls)
    if not factors.size:
        return False
    counts = np.bincount(codes, minlength=count)
    return _explained_share(factors[:, 0], trend, counts) <= settings.orderliness


def _explained_share(effects: Floats, trend: Floats, counts: Ints) -> float:
    """The adjusted R² of the values' effects on the columns of a trend."""
    weights = np.sqrt(counts / (counts + 1))
    design = weights[:, None] * trend
    effects = weights * (effects - np.average(effects, weights=weights**2))
    errors = effects - design @ least_squares(design, effects)
    tried = np.count_nonzero(counts)
    adjustment = (tried - 1) / max(tried - trend.shape[1], 1)
    return float(1 - adjustment * np.sum(errors**2) / np.sum(effects**2))


def feature_factors(
    points: Floats, codes: Ints, features: Floats, targets: Floats, settings: Settings
) -> Floats:
    """The combinations of the values' given features that matter, by reduced-rank regression."""
    lifted = np.column_stack([np.ones(len(points)), points])
    basis = linalg.orth(Scale.of(features)(features), 1e-6) * len(features) ** 0.5
    errors = targets - lifted @ least_squares(lifted, targets, 1e-8)
    errors /= errors.std(axis=0) + 1e-3 * targets.std(axis=0) + 1e-30
    seen = basis[codes] - lifted @ least_squares(lifted, basis[codes], 1e-8)
    found = np.zeros((basis.shape[1], 0))
    for error in errors.T if basis.size else ():
        effects = least_squares(seen, lifted * error[:, None], 1e-3)
        noise = ((lifted * error[:, None]) ** 2).mean() ** 0.5 / len(seen) ** 0.5
        left, sizes, _ = np.linalg.svd(
            linalg.sqrtm(seen.T @ seen / len(seen)).real @ effects, full_matrices=False
        )
        kept = sizes > settings.factor_margin * noise * sum(np.sqrt(effects.shape))
        turn = np.linalg.svd(effects, full_matrices=False)[0] if len(left) else left
        found = np.hstack([found, (turn * sizes)[:, kept]])
    if not found.size:
        return np.zeros((len(features), 0))
    left, sizes, _ = np.linalg.svd(found, full_matrices=False)
    return np.asarray(basis @ left[:, sizes > 0.15 * sizes[0]][:, : settings.most_factors])


def follows_order(points: Floats, places: Floats, targets: Floats) -> bool:
    """Whether a value's place in [−1, 1] clearly tells something of some output, by an F-test."""
    lifted = np.column_stack([np.ones(len(points)), points])
    for added in (np.vander(places, 4)[:, :-1], lifted * places[:, None]):
        before, after = (
            np.sum((targets - x @ least_squares(x, targets, 1e-8)) ** 2, axis=0)
            for x in (lifted, np.hstack([lifted, added]))
        )
        noise = after / max(len(places) - 2 * len(lifted.T), 1) + 1e-9 * targets.var(axis=0)
        if (before - after > _SIGNIFICANT**2 * len(added.T) * noise).any():
            return True
    return False


def _distinct(rows: Floats) -> Ints:
    """Episodes with common random numbers repeat rows, whose noise would pass for an effect.

    Where most rows are repeats, the outcomes are few and their frequencies are the evidence.
    """
    firsts = np.sort(np.unique(rows, axis=0, return_index=True)[1])
    return firsts if 2 * len(firsts) > len(rows) else np.arange(len(rows))


def _affected(lifted: Floats, sums: sparse.csr_array, errors: Floats) -> Bools:
    """Which inputs' coefficients differ between the values, in each output, (d + 1, outputs).

    Two rows of one value have correlated scores x · error only if they do. The slopes are tested
    together as well as alone, since each may be too weak to show.
    """
    found = np.zeros((lifted.shape[1], errors.shape[1]), bool)
    shares = 1 / (
        sums.sum(axis=1) + len(errors) / sums.shape[0]
    )  # so that no favourite drowns the rest
    for output, error in enumerate(errors.T):
        scores = lifted * np.clip(error, -4, 4)[:, None]
        squares = sums @ scores**2
        pairs = shares @ ((sums @ scores) ** 2 - squares)
        spread = 2 * shares**2 @ (squares**2 - sums @ scores**4)
        found[:, output] = pairs > _SIGNIFICANT * np.sqrt(np.abs(spread)) + 1e-9
        found[1:, output] |= pairs[1:].sum() > _SIGNIFICANT * np.sqrt(abs(spread[1:].sum())) + 1e-9
    return found


def _spectral(
    lifted: Floats, sums: sparse.csr_array, errors: Floats, blocks: Bools, margin: float
) -> Floats:
    """First guesses at the factors that the errors still hold, (count, any).

    Leaving out each row's product with itself leaves a matrix whose noise is as often negative as
    positive, so its least eigenvalue shows how large chance makes one.
    """
    inputs, outputs = np.nonzero(blocks)
    errors = errors / (errors.std(axis=0) + 0.03)
    scores = lifted[:, inputs] * np.clip(errors, -4, 4)[:, outputs]
    totals = sums @ scores
    counts = sums.sum(axis=1)
    shares = 1 / np.sqrt(counts + counts.mean())
    own = scores * (shares @ sums)[:, None]
    values, vectors = np.linalg.eigh((totals.T * shares**2) @ totals - own.T @ own)
    squares = np.mean(own**2, axis=1)
    typical = np.sqrt(len(values) * (np.sum((sums @ squares) ** 2) - squares @ squares))
    found = values > margin * max(-values[0], 2 * typical)
    new = (totals * shares[:, None] ** 2) @ vectors[:, found][:, ::-1]
    return np.asarray(new / (new.std(axis=0) + 1e-30))


def _alternated(
    lifted: Floats,
    common: Floats,
    codes: Ints,
    sums: sparse.csr_array,
    targets: Floats,
    blocks: Bools,
    factors: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The factors, the mean precision that a row lends them, and the errors."""
    count, rank = factors.shape
    n = len(codes)
    covariances = np.zeros((count, rank, rank))
    errors = np.zeros_like(targets)
    moments = np.stack([sums @ (lifted * each[:, None]) for each in lifted.T], axis=1)
    for _ in range(_SWEEPS):
        precisions = np.zeros((n, rank, rank))
        scores = np.zeros((n, rank))
        for output, target in enumerate(targets.T):
            x = lifted[:, blocks[:, output]]
            size = rank * x.shape[1]
            design = np.hstack([(factors[codes][:, :, None] * x[:, None]).reshape(n, size), common])
            gram = design.T @ design + 1e-3 * np.eye(design.shape[1])
            outer = moments[np.ix_(np.arange(count), *[blocks[:, output]] * 2)]
            extra = np.tensordot(covariances, outer, (0, 0))
            gram[:size, :size] += (extra := extra.transpose(0, 2, 1, 3).reshape(size, size))
            weights = np.linalg.solve(gram, design.T @ target)
            errors[:, output] = error = target - design @ weights
            noise = (error @ error + weights[:size] @ extra @ weights[:size]) / max(
                n - len(gram), 1
            ) + 1e-4
            slopes = x @ weights[:size].reshape(rank, -1).T
            precisions += slopes[:, :, None] * slopes[:, None] / noise
            scores += slopes * ((target - common @ weights[size:]) / noise)[:, None]
        covariances = np.linalg.inv(
            (sums @ precisions.reshape(n, -1)).reshape(count, rank, rank) + np.eye(rank)
        )
        factors = np.einsum("aij,aj->ai", covariances, sums @ scores)
        factors -= factors.mean(axis=0)
        root = np.linalg.cholesky(factors.T @ factors / count + covariances.mean(axis=0))
        whiten = np.linalg.inv(root)
        factors = factors @ whiten.T
        covariances = whiten @ covariances @ whiten.T
    return factors, root.T @ precisions.mean(axis=0) @ root, errors
