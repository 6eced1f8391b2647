"""The score and the observed information, by Louis's (1982) identity.

Results are for the coefficients, and then for the entries of a triangular T that moves the
covariance's root L to L(I + T). In those coordinates an SD of zero is an ordinary point.

Where the data say little about a subject, the identity is a small difference of large terms.
So the expectations use Stein's control variates (Mira, Solgi and Imparato, 2013), which make
them exact wherever a subject's conditional distribution is normal.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from bayesmix.arrays import Floats
from bayesmix.nlmm.integration import Points, StandIns, Weighted, integrate, total_with_error
from bayesmix.nlmm.normal import duplication, normal_derivatives
from bayesmix.nlmm.structure import Population, Structure

_DRAWS_PER_CONTROL = 4


@dataclass(frozen=True, eq=False)
class Local:
    """The likelihood near one population."""

    population: Population
    log_likelihood: float
    error: float
    scores: Floats
    """As (subject, coordinate)."""
    information: Floats
    stand_ins: StandIns
    effective_draws: Floats


def explore(
    structure: Structure, population: Population, stand_ins: StandIns, points: Points
) -> Local:
    """Integrate over every subject's parameters."""
    root, d = population.root, structure.n_varying
    for controlled in (True, False):
        summarise = partial(_expectations, structure, root, controlled=controlled)
        parts = integrate(
            structure, population, stand_ins, points, structure.derivatives, summarise
        )
        likelihoods, ess, bias, scores, hessians, *moments = map(
            np.concatenate, zip(*parts, strict=True)
        )
        # Controls have mean zero unless the likelihood jumps as a subject's parameters change.
        noise = np.mean(1 / ess)
        if np.abs(bias.mean(axis=0)).max() < 6 * np.sqrt(noise / len(ess)) + 3 * noise:
            break

    n_parameters, (rows, columns) = len(structure.names), structure.entries
    # From the whitened mean, covariance and other parameters to the parameters and T.
    change = np.zeros((scores.shape[1],) * 2)
    change[:d, :d] = np.linalg.inv(root)
    change[d : d + len(rows), n_parameters:] = np.diag(1.0 + (rows == columns))
    change[d + len(rows) :, d:n_parameters] = np.eye(n_parameters - d)
    change = change[:, np.append(structure.owner, n_parameters + np.arange(len(rows)))]
    design = np.hstack([structure.covariates.by_subject, np.ones((len(ess), len(rows)))])
    scores = scores @ change * design
    hessian = np.einsum("ik,il,ikl->kl", design, design, change.T @ hessians @ change)
    # The covariance is quadratic in T.
    slopes, n = np.zeros((d, d)), len(structure.owner)
    slopes[rows, columns] = slopes[columns, rows] = scores[:, n:].sum(axis=0)
    hessian[n:, n:] += slopes[np.ix_(rows, rows)] * np.equal.outer(columns, columns)
    if structure.occasions:
        ties = block_diag(np.eye(n), structure.ties)
        scores, hessian = scores @ ties, ties.T @ hessian @ ties
    found = StandIns.matching(structure.means(population.coefficients), root, *moments)
    total, error = total_with_error(likelihoods)
    return Local(population, total, error, scores, -(hessian + hessian.T) / 2, found, ess)


def _expectations(
    structure: Structure, root: Floats, draws: Weighted, controlled: bool
) -> tuple[Floats, ...]:
    """By subject. Derivatives are for the whitened mean and covariance, and other parameters."""
    d, n_parameters = structure.n_varying, len(structure.names)
    z, y, weights, spread = draws.standard, draws.residual, draws.weights, draws.spread
    (count, _, n_draws), (rows, columns) = z.shape, structure.entries
    gradient = draws.outputs[:, 1 : 1 + n_parameters]
    second = draws.outputs[:, 1 + n_parameters :]
    ess = 1 / np.maximum(np.square(weights).sum(axis=1), 1 / n_draws)

    # Each control is a derivative of the conditional density, times 1 or a coordinate.
    j, k = np.tril_indices(d)
    slope = spread @ (root.T @ gradient[:, :d] - z)
    quadratic = slope[:, j] * y[:, k] + slope[:, k] * y[:, j] + 2.0 * (j == k)[:, None]
    products = z[:, rows] * z[:, columns] / (1.0 + (rows == columns))[:, None]
    features = np.concatenate([slope, quadratic, z, products, gradient[:, d:]], axis=1)
    average = features @ weights[..., None]
    features -= average
    covariance = (features * weights[:, None]) @ features.swapaxes(1, 2)
    n = d + len(j)
    usable = (controlled & (ess > _DRAWS_PER_CONTROL * n))[:, None, None]
    sizes = np.einsum("ijj->ij", covariance[:, :n, :n]) + 1e-12
    precision = usable * np.linalg.inv(covariance[:, :n, :n] + 1e-11 * sizes[:, None] * np.eye(n))
    regression = covariance[:, n:, :n] @ precision
    adjusted = weights * (1 - ((precision @ average[:, :n]).swapaxes(1, 2) @ features[:, :n])[:, 0])

    basis = np.concatenate([np.ones((count, 1, n_draws)), y], axis=1)
    weighted = (basis * adjusted[:, None]).swapaxes(1, 2)
    moments, others = basis @ weighted, (second @ weighted).reshape(count, -1, n_parameters, d + 1)
    lifted = np.concatenate([draws.centre[..., None], spread], axis=2)
    with_z = lifted @ moments
    cells = duplication(d, rows, columns)
    score, of_normal = normal_derivatives(
        np.eye(d), with_z[..., 0], with_z @ lifted.swapaxes(1, 2), cells
    )
    score = np.hstack([score, (gradient[:, d:] @ adjusted[..., None])[..., 0]])
    hessian, m = covariance[:, n:, n:] - regression @ covariance[:, :n, n:], of_normal.shape[1]
    hessian[:, :m, :m] += of_normal
    hessian[:, m:, m:] += others[:, :, d:, 0]

    # The controls change with the population. As (subject, coordinate, slope, basis).
    changes = spread[:, None] @ np.concatenate(
        [
            np.eye(d)[None, :, :, None] * moments[:, None, None, 0],
            cells @ with_z[:, None],
            root.T @ others[:, :, :d],
        ],
        axis=1,
    )
    of_quadratic = changes[..., j, 1 + k] + changes[..., k, 1 + j]
    hessian -= regression @ np.concatenate([changes[..., 0], of_quadratic], axis=2).swapaxes(1, 2)

    scatter = moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:]
    # Few draws may narrow or widen the next proposal only so much.
    variances, axes = np.linalg.eigh(scatter)
    variances = np.clip(variances, np.where(ess < 5 * d, 0.3, 0.02)[:, None], 50)
    scatter = spread @ (axes * variances[:, None]) @ axes.swapaxes(1, 2) @ spread
    cross = -others[:, :, :d, 0].swapaxes(1, 2)
    bias = usable[:, 0] * average[:, :n, 0] / np.sqrt(sizes)
    return draws.log_likelihoods, ess, bias, score, hessian, with_z[..., 0], scatter, cross
