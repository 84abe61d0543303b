import math

import pytest

from lowrank_rl.estimation import theory

SHAPE = (1000, 1000)


def test_constants_at_the_papers_size():
    assert theory.anchor_count(4, 0.1) == 2010  # 256 log 2560 = 2009.03, rounded up
    assert theory.horizon(1e8, 0.9) == 208  # 10 log 1e9 = 207.2
    assert theory.epoch_count(0.9, 0.1, 1) == 60  # 10 log 400 = 59.9
    # √(2e9 / (0.729 · 1e8)) = 5.2378, and log²(2e11 / 0.09) = 808.2
    assert theory.threshold(SHAPE, 1e8, 0.1, 0.1, 1) == pytest.approx(4233, abs=1)


def test_orders_of_growth():
    shape = {"rank": 2, "spikiness": 3, "condition_number": 5, "r_max": 7}
    expected = (2000 + 9 * 2) / (0.5**3 * 0.01) * 49 * 625 * 9 * 4
    assert theory.lme_order(SHAPE, 0.5, 0.1, **shape) == pytest.approx(expected)
    assert theory.lora_pi_order(SHAPE, 0.5, 0.1, **shape) == pytest.approx(expected * 2**5)
    assert theory.tabular_order(SHAPE, 0.5, 0.1, r_max=1) == pytest.approx(8e8)
    leverage = theory.leverage_order(SHAPE, 0.5, condition_number=2, smallest=10, r_max=1)
    assert leverage == pytest.approx(4 * 1e6 / 100 * 2000 * 8)


def test_the_bound_is_the_appendixs():
    assert math.isclose(theory.policy_iteration_bound(0.1, 0.5, 3, 8), 1 + 0.8)
