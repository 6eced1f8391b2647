"""The general route's arithmetic, on densities written in NumPy."""

import numpy as np
import pytest
from scipy import stats

from bayesmix.steps.approximation import (
    MAX_NEWTON_STEPS,
    Approximation,
    approximate,
    hamiltonian_move,
    precision_factor,
)
from bayesmix.steps.hessian import HessianPlan


def log_gamma(position):
    """The logarithm of a Gamma(2, 1) variable."""
    return float(np.sum(2 * position - np.exp(position))), 2 - np.exp(position)


@pytest.mark.filterwarnings("ignore:overflow")
def test_mode_and_curvature_match_the_closed_form():
    found = approximate(log_gamma, lambda x: np.diag(-np.exp(x)), np.array([-8.0, 6.0]))
    assert found.at_mode
    np.testing.assert_allclose(found.centre, np.log(2), atol=0.01)
    np.testing.assert_allclose(found.factor @ found.factor.T, 2 * np.eye(2), atol=0.2)


def test_search_without_a_mode_stops_and_says_so():
    calls = []

    def hessian(position):
        calls.append(position)
        return np.zeros((1, 1))

    found = approximate(lambda x: (float(x[0]), np.ones(1)), hessian, np.array([3.0]))
    assert not found.at_mode
    assert found.centre == [3.0]
    assert len(calls) <= MAX_NEWTON_STEPS + 1


@pytest.mark.parametrize(
    "curvature", [[[-4, 0], [0, 9]], [[0, 0], [0, 0]], [[1, 1], [1, 1]], [[np.nan, 0], [0, 1]]]
)
def test_any_curvature_gives_a_usable_factor(curvature):
    factor = precision_factor(np.array(curvature, dtype=float))
    assert np.isfinite(factor).all()
    assert (np.diag(factor) > 0).all()


def test_a_poor_approximation_leaves_exact_draws_exact():
    rng = np.random.default_rng(1)
    poor = Approximation(np.array([1.5, -0.5]), np.array([[0.8, 0], [0.5, 1.2]]), at_mode=False)
    before = np.log(rng.gamma(2, size=(4000, 2)))
    after = np.array([hamiltonian_move(log_gamma, poor, x, 0.7, 2, rng)[0] for x in before])
    assert (after != before).mean() > 0.3
    for column in after.T:
        assert stats.kstest(column, stats.loggamma(2).cdf).pvalue > 0.001


def test_a_gaussian_is_always_accepted():
    precision = np.array([[4.0, 1.5], [1.5, 1.0]])

    def density(x):
        return -0.5 * (x - 3) @ precision @ (x - 3), -precision @ (x - 3)

    exact = approximate(density, lambda x: -precision, np.zeros(2))
    _, acceptance = hamiltonian_move(density, exact, np.ones(2), 1.5, 1, np.random.default_rng(2))
    assert acceptance == pytest.approx(1)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_proposal_without_a_finite_density_is_rejected(value):
    def density(x):
        return (0.0 if x[0] == 0.5 else value), np.zeros(1)

    unit = Approximation(np.zeros(1), np.eye(1), at_mode=True)
    start = np.array([0.5])
    assert hamiltonian_move(density, unit, start, 1.0, 1, np.random.default_rng(3)) == (start, 0)


@pytest.mark.parametrize("density", [0.0, 0.02, 0.1, 1.0])
def test_hessian_is_recovered_whatever_its_pattern(density):
    rng = np.random.default_rng(4)
    matrix = rng.normal(size=(60, 60)) * (rng.random((60, 60)) < density)
    matrix[:2] = rng.normal(size=(2, 60))
    matrix = matrix + matrix.T + np.eye(60)
    products = []

    def product(direction):
        products.append(direction)
        return matrix @ direction

    np.testing.assert_allclose(HessianPlan(matrix != 0).evaluate(product), matrix)
    if density == 0:
        assert len(products) == 4


def test_a_zero_that_held_only_at_the_start_is_noticed():
    # As when every label starts at 0, so that a second cluster's rate touches nothing.
    plan, matrix = HessianPlan(np.eye(3, dtype=bool)), np.array([[4.0, 1, 0], [1, 2, 0], [0, 0, 3]])
    for _ in range(2):
        np.testing.assert_array_equal(plan.evaluate(lambda direction: matrix @ direction), matrix)
