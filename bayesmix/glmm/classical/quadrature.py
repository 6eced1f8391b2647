"""Refinements of Laplace's method for one scalar effect in each independent group."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse, special

from bayesmix.arrays import Floats
from bayesmix.glmm.classical.laplace import Laplace, Mode
from bayesmix.glmm.classical.optimising import Objective
from bayesmix.glmm.classical.solution import Solution

Refinement = Callable[[Laplace, Mode, Floats], float]
"""The log-likelihood, given the mode and the family's own parameters."""

_NODE_COUNTS = (15, 31, 63, 127)
_STENCIL = np.arange(-6, 7)
_TAYLOR = np.linalg.inv(np.vander(_STENCIL / 6, increasing=True)) / 6.0 ** np.arange(13)[:, None]


def _members(laplace: Laplace) -> sparse.csr_array:
    """Right-multiplying by this sums rows within groups."""
    groups = laplace.equations.pattern.effect[0]
    return sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))


@cache
def _rule(nodes: int) -> tuple[Floats, Floats]:
    points, weights = special.roots_hermitenorm(nodes)
    return points[:, None], (np.log(weights / math.sqrt(2 * math.pi)) + points**2 / 2)[:, None]


def gauss_hermite(nodes: int, laplace: Laplace, mode: Mode, own: Floats) -> float:
    """The nodes are centred and scaled for each group. One node is Laplace's method."""
    (points, log_weights), members, loading = _rule(nodes), _members(laplace), mode.loading[0]
    spread = (1 + (mode.rows.weight[0, 0] * loading**2) @ members) ** -0.5
    shifts = points * spread
    predictors = mode.predictor + loading * shifts[:, members.indices]
    heights = laplace.rows.pointwise(predictors, own) @ members - (mode.effects + shifts) ** 2 / 2
    return float(np.sum(special.logsumexp(heights + log_weights, axis=0) + np.log(spread)))


def sixth_order(laplace: Laplace, mode: Mode, own: Floats) -> float:
    """Raudenbush, Yang and Yosef (2000). Derivatives come from a polynomial through scores."""
    family, members, loading = laplace.rows.family, _members(laplace), mode.loading[0]
    nudge = (0.02 if family.walled else 0.1) * family.step_size(mode.predictor[0])
    scores = [laplace.rows.score(mode.predictor + k * nudge, own)[1][0] for k in _STENCIL]
    series, variance = _TAYLOR @ scores, 1 / (1 + (mode.rows.weight[0, 0] * loading**2) @ members)
    third, fourth, sixth = (
        (math.factorial(k - 1) * series[k - 1] / nudge ** (k - 1) * loading**k) @ members
        for k in (3, 4, 6)
    )
    change = variance**2 * fourth / 8 + variance**3 * (sixth / 48 + 15 / 72 * third**2)
    return gauss_hermite(1, laplace, mode, own) + float(np.log1p(change).sum())


def refined(laplace: Laplace, refinement: Refinement, point: Floats) -> float:
    with np.errstate(all="ignore"):
        mode = laplace.mode(point)
        return -math.inf if mode is None else refinement(laplace, mode, laplace.split(point)[2])


def _objective(laplace: Laplace, refinement: Refinement, start: Solution) -> Objective:
    """With a gradient by central differences, in steps that follow the standard errors."""
    errors = np.sqrt(np.abs(np.nan_to_num(np.diag(start.covariance))))
    units = np.where(np.arange(len(errors)) < start.equations.n_fixed, laplace.rows.family.scale, 1)
    steps = np.diag(1e-3 * np.clip(errors, 0.01 * units, units))

    def objective(point: Floats) -> tuple[float, Floats]:
        value = partial(refined, laplace, refinement)
        rises = np.array([value(point + step) - value(point - step) for step in steps])
        return value(point), rises / (2 * np.diag(steps))

    return objective


def fit_refined(laplace: Laplace, refinement: Refinement, start: Solution) -> Solution:
    return laplace.fit(_objective(laplace, refinement, start), start)


def fit_quadrature(laplace: Laplace, nodes: int | None) -> Solution:
    """Without a stated number, add nodes until the log-likelihood changes by under 0.0005."""
    solution = laplace.fit()
    if nodes is not None:
        return fit_refined(laplace, partial(gauss_hermite, nodes), solution)

    def enough(count: int) -> bool:
        few, many = (partial(gauss_hermite, n) for n in (count, 2 * count + 1))
        return (
            abs(refined(laplace, few, solution.point) - refined(laplace, many, solution.point))
            < 5e-4
        )

    for count in _NODE_COUNTS:
        if count == _NODE_COUNTS[-1] or enough(count):
            solution = fit_refined(laplace, partial(gauss_hermite, count), solution)
            if enough(count):
                return solution
    return replace(solution, cautions=[f"Even {count} nodes leave an error in the log-likelihood."])
