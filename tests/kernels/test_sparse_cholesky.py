import numba
import numpy as np
import pytest

from bayesmix.kernels import cholesky
from bayesmix.kernels.layout import BLAS_PANEL, HEIGHT, WIDTH, locate, n_values, plan_factor
from bayesmix.kernels.selected import invert


@numba.njit
def factor_and_solve(layout, values, vector):
    log_determinant = cholesky.factorise(layout, values)
    half = vector.copy()
    cholesky.solve_lower(layout, values, half)
    whole = half.copy()
    cholesky.solve_upper(layout, values, whole)
    back = whole.copy()
    cholesky.multiply_upper(layout, values, back)
    return log_determinant, half, whole, back


def crossed_system(levels, n_rows, n_coefficients, rng):
    starts = np.cumsum([0, *levels])
    effects = np.array([starts[j] + rng.integers(n, size=n_rows) for j, n in enumerate(levels)])
    first, second = np.triu_indices(len(levels), 1)
    leading = np.arange(starts[-1]) < levels[0]
    layout, position = plan_factor(
        effects[first].ravel(), effects[second].ravel(), leading, n_coefficients
    )
    design = np.zeros((n_rows, starts[-1] + n_coefficients))
    design[np.arange(n_rows), position[effects]] = rng.normal(size=effects.shape)
    design[:, starts[-1] :] = rng.normal(size=(n_rows, n_coefficients))
    matrix = design.T @ design + np.eye(design.shape[1])
    row, column = np.nonzero(np.tril(matrix))
    values = np.zeros(n_values(layout))
    values[locate(layout, row, column)] = matrix[row, column]
    return layout, values, matrix


@pytest.mark.parametrize(
    ("levels", "n_rows", "n_coefficients"),
    [
        ((30,), 100, 0),
        ((30,), 100, 20),
        ((80, 4), 300, 3),
        ((300, 200), 350, 2),
        ((400, 150, 5), 2500, 18),
    ],
)
def test_factor_matches_dense_algebra(levels, n_rows, n_coefficients):
    rng = np.random.default_rng(1)
    layout, values, matrix = crossed_system(levels, n_rows, n_coefficients, rng)
    vector = rng.normal(size=len(matrix))
    log_determinant, half, whole, back = factor_and_solve(layout, values, vector)
    root = np.linalg.cholesky(matrix)
    assert log_determinant == pytest.approx(np.log(np.diag(root)).sum(), rel=1e-12)
    np.testing.assert_allclose(half, np.linalg.solve(root, vector), atol=1e-10)
    np.testing.assert_allclose(whole, np.linalg.solve(matrix, vector), atol=1e-10)
    np.testing.assert_allclose(back, half, atol=1e-10)


def test_an_indefinite_matrix_gives_no_finite_determinant():
    layout, values, matrix = crossed_system((80, 4), 300, 3, np.random.default_rng(1))
    values[-1] = -1.0
    assert not np.isfinite(factor_and_solve(layout, values, np.ones(len(matrix)))[0])


@pytest.mark.parametrize("of_map", [False, True])
def test_a_lattice_is_factorised_in_panels(of_map):
    rng, cells = np.random.default_rng(2), np.arange(1600).reshape(40, 40)
    first = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    second = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    layout, position = plan_factor(first, second, np.zeros(1600, bool), 0, of_map)
    assert len(layout.panels) > 10
    sizes = layout.panels[:-1, WIDTH] * layout.panels[:-1, HEIGHT] ** 2
    assert (sizes < BLAS_PANEL).any()
    assert (sizes >= BLAS_PANEL).any() or not of_map
    matrix = np.zeros((1600, 1600))
    matrix[position[first], position[second]] = rng.uniform(-1, 1, len(first))
    matrix += matrix.T + 4.1 * np.eye(1600)
    row, column = np.nonzero(np.tril(matrix))
    values, vector = np.zeros(n_values(layout)), rng.normal(size=1600)
    values[locate(layout, row, column)] = matrix[row, column]
    log_determinant, half, whole, back = factor_and_solve(layout, values, vector)
    np.testing.assert_allclose(back, half, atol=1e-10)
    inverse = np.empty_like(values)
    numba.njit(lambda *given: invert(*given))(layout, values, inverse)
    found = inverse[locate(layout, row, column)]
    np.testing.assert_allclose(found, np.linalg.inv(matrix)[row, column], atol=1e-10)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1] / 2, rel=1e-12)
    np.testing.assert_allclose(whole, np.linalg.solve(matrix, vector), atol=1e-10)
