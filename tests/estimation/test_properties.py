import numpy as np
import pytest
from helpers import low_rank_matrix
from hypothesis import given
from hypothesis import strategies as st

from lowrank_rl.estimation import diagnostics


def test_a_flat_matrix_has_the_least_of_everything():
    found = diagnostics(np.full((6, 4), 3.0))
    assert (found.rank, found.coherence, found.spikiness) == pytest.approx((1, 1, 1))
    np.testing.assert_allclose(found.row_scores, 1 / 6)


def test_a_diagonal_matrix():
    found = diagnostics(np.diag([4.0, 2, 1, 0, 0, 0, 0, 0]), rank=2)
    figures = found.coherence, found.spikiness, found.condition_number, found.approximation_error
    assert figures == pytest.approx((np.sqrt(8 / 2), 8 * 4 / np.sqrt(21), 2, 1))


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_the_papers_inequalities_hold(seed, rank):
    matrix = low_rank_matrix(seed, (12, 9), 5)
    whole, cut = diagnostics(matrix), diagnostics(matrix, rank)
    assert whole.spikiness <= whole.coherence**2 * whole.rank
    assert (
        cut.approximation_error <= cut.singular_values[rank] <= 108**0.5 * cut.approximation_error
    )


@pytest.mark.parametrize("matrix", [np.zeros((2, 2)), [[1, np.nan]], [1, 2], [["a"]]])
def test_what_has_no_svd_is_refused(matrix):
    with pytest.raises(ValueError, match="pass"):
        diagnostics(matrix)
