import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays
from scipy import sparse

from lowrank_rl.estimation import FactoredMatrix

RNG = np.random.default_rng(0)
LEFT, RIGHT = RNG.normal(size=(7, 2)), RNG.normal(size=(5, 2))
EXTRA, MASK = RNG.normal(size=(7, 5)) * (RNG.random((7, 5)) < 0.3), RNG.random((7, 5)) < 0.8
MATRIX = FactoredMatrix(LEFT, RIGHT, sparse.csr_array(EXTRA), MASK)
DENSE = np.where(MASK, LEFT @ RIGHT.T + EXTRA, -np.inf)


@given(arrays.basic_indices((7, 5)) | arrays.integer_array_indices((7, 5)))
def test_indexing_follows_numpy(key):
    np.testing.assert_allclose(MATRIX[key], DENSE[key], strict=True)


def test_dense_form_and_row_maxima():
    np.testing.assert_allclose(np.asarray(MATRIX), DENSE)
    np.testing.assert_allclose(MATRIX[[3, 1]], DENSE[[3, 1]])
    assert MATRIX.argmax_rows().tolist() == DENSE.argmax(axis=1).tolist()


def test_a_huge_matrix_is_indexed_but_never_made_dense():
    huge = FactoredMatrix(np.ones((10**6, 1)), np.full((10**6, 1), 2.0))
    assert huge[999_999, 5] == 2
    with pytest.raises(ValueError, match="past the limit"):
        np.asarray(huge)
