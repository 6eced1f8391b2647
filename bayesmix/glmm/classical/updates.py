"""One step towards the variances of a linear mixed model, four ways."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.glmm.classical.linear import Solved
from bayesmix.glmm.classical.variances import Block

Update = Callable[[Solved], Floats]
"""The next theta."""


def _moments(solved: Solved, block: Block) -> tuple[Floats, Floats]:
    """s'As of the block's scaled effects, and their effective number, qI - tr(AC)."""
    equations, columns = solved.model.equations, block.columns
    at = equations.positions[block.term.number][:, block.effects]
    squares = solved.effects[at].T @ equations.prior_times(solved.effects)[at]
    # By H C = I, this is the block's part of S'WS C.
    degrees = (solved.weight * solved.loading[columns]) @ solved.leverage[1][columns].T
    return squares, (degrees + degrees.T) / 2 if block.size > 1 else np.trace(degrees)[None, None]


def _rescaled(solved: Solved, by: Callable[[Floats, Floats, int], Floats]) -> Floats:
    """Give each block's scaled effects the covariance that `by` finds from their moments."""
    theta = solved.theta.copy()
    for block in solved.model.variances.blocks:
        n_levels = len(solved.model.equations.positions[block.term.number])
        factor = block.factor(theta)
        covariance = factor @ by(*_moments(solved, block), n_levels) @ factor.T
        root = np.linalg.qr(_power(covariance, 0.5), mode="r").T
        theta[block.at] = (root * np.copysign(1, np.diag(root)))[np.tri(block.size, dtype=bool)]
    return theta


def _power(matrix: Floats, power: float) -> Floats:
    if len(matrix) == 1 or not np.isfinite(matrix).all():
        return np.maximum(matrix, 1e-200) ** power
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(values, 1e-14 * values.max() + 1e-200) ** power) @ axes.T)


def _with_residual(solved: Solved, theta: Floats, squares: Floats, counts: Floats) -> Floats:
    """Multiply each stratum's residual variance by its `squares` over its `counts`."""
    variances = solved.model.variances
    if variances.residual_design.size:
        strata = variances.residual_strata
        codes = strata.codes if strata else np.zeros(len(squares), int)
        change = np.log(np.bincount(codes, squares) / np.bincount(codes, counts)) / 2
        first = np.unique(codes, return_index=True)[1]
        theta[variances.residual] += np.linalg.solve(variances.residual_design[first], change)
    return theta


def _expected_residual(solved: Solved, theta: Floats) -> Floats:
    squares = solved.weight * (solved.error**2 + solved.leverage[0])
    return _with_residual(solved, theta, squares, np.ones(len(squares)))


def henderson(solved: Solved) -> Floats:
    """Each sum of squares over its effective degrees of freedom."""

    def ratio(squares: Floats, degrees: Floats, _: int) -> Floats:
        root = _power(degrees, -0.5)
        return root @ squares @ root

    counts = 1 - solved.weight * solved.leverage[0]
    return _with_residual(solved, _rescaled(solved, ratio), solved.weight * solved.error**2, counts)


def centred_em(solved: Solved) -> Floats:
    def mean(squares: Floats, degrees: Floats, n_levels: int) -> Floats:
        return np.eye(len(squares)) + (squares - degrees) / n_levels

    return _expected_residual(solved, _rescaled(solved, mean))


def scaled_em(solved: Solved) -> Floats:
    """Regress y - X beta on each block's scaled effects, stratum by stratum, in expectation."""
    model, variances, theta = solved.model, solved.model.variances, solved.theta.copy()
    size, every = variances.n_linear, []
    for block in variances.blocks:
        unit = np.zeros_like(solved.loading)
        unit[block.columns] = block.values
        at: Integers = block.at.start + (
            block.strata.codes if block.strata else np.zeros(variances.n_rows, int)
        )
        every.append((unit, at, model.equations.group_part(unit, solved.effects)))
    matrix, pull = np.zeros(size * size), np.zeros(size)
    for unit, at, part in every:
        with_effects, with_fixed = solved.factor.covariances(unit)
        product = part * (model.response - solved.fixed_part) - np.sum(unit * with_fixed, axis=0)
        pull += np.bincount(at, solved.weight * product, size)
        for other, other_at, other_part in every:
            product = part * other_part + np.sum(other * with_effects, axis=0)
            matrix += np.bincount(at * size + other_at, solved.weight * product, size * size)
    if np.isfinite(matrix).all():
        theta[:size] = np.linalg.lstsq(matrix.reshape(size, size), pull, rcond=None)[0]
    return _expected_residual(solved, theta)


def scoring(solved: Solved) -> Floats:
    """Fisher scoring, which needs dense matrices of all pairs of rows."""
    model, variances, theta = solved.model, solved.model.variances, solved.theta.copy()
    equations, n_rows = model.equations, variances.n_rows
    components = []
    for block in variances.blocks:
        codes = block.term.fitted.codes.reshape(n_rows, -1).T
        n_levels = len(equations.positions[block.term.number])
        design = np.zeros((n_rows, n_levels))
        np.add.at(design, (np.arange(n_rows), codes), block.values)
        solved_design = sparse.linalg.splu(block.term.between_levels.tocsc()).solve(design.T)
        components.append(design @ solved_design)
    residual, free = np.diag(1 / solved.weight), bool(variances.residual_design.size)
    inverse = np.linalg.inv(
        residual + sum(x**2 * v for x, v in zip(theta, components, strict=False))
    )
    weighted = inverse @ equations.pattern.fixed.T
    projected = inverse - weighted @ solved.joint.fixed_covariance @ weighted.T
    q, error = projected if model.reml else inverse, solved.weight * solved.error
    components += [residual] * free
    products = [q @ component for component in components]
    information = np.array([[np.sum(a * b.T) for a in products] for b in products])
    pull = np.array([error @ component @ error for component in components])
    if not free:
        pull -= [np.sum(product * (q @ residual).T) for product in products]
    # Least squares that cannot go negative is the scoring step with such variances held at zero.
    root = linalg.cholesky(information + 1e-12 * np.diag(np.diag(information)))
    found = optimize.nnls(root, linalg.solve_triangular(root, pull, trans="T"))[0]
    theta[: variances.n_linear] = np.sqrt(found[: variances.n_linear])
    theta[variances.residual] += np.log(np.maximum(found[variances.n_linear :], 1e-4)) / 2
    return theta
