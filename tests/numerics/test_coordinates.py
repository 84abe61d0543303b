import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lowrank_rl.numerics.coordinates import Coordinates


@given(st.floats(0, 3), st.floats(0, 5), st.floats(0, 1))
def test_the_simplex_has_the_position_as_its_mean(x, y, z):
    nodes, weights = Coordinates((4, 6, 2)).simplex(np.array([[x, y, z]]))
    assert (weights >= 0).all()
    np.testing.assert_allclose(
        np.unravel_index(nodes[0], (4, 6, 2)) @ weights[0], [x, y, z], atol=1e-12
    )


def test_a_periodic_axis_closes_on_itself():
    ring = Coordinates((10,), periodic=(0,))
    steps = np.linalg.norm(np.diff(ring.points(np.arange(11) % 10), axis=0), axis=1)
    np.testing.assert_allclose(steps, steps[0])
    assert [part.tolist() for part in ring.simplex(np.array([[9.25]]))] == [
        [[9, 0]],
        [[0.75, 0.25]],
    ]
