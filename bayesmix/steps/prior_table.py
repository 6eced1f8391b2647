"""A latent Gaussian model's priors, in the form that the kernels read."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.kernels import priors as laws
from bayesmix.kernels.density import PriorTable
from bayesmix.kernels.layout import Indices
from bayesmix.steps.latent import EffectTerm, LatentModel, UnsupportedError


def precision_entries(terms: Sequence[EffectTerm]) -> tuple[Indices, Indices, Indices, Floats]:
    """One triangle of the effects' prior precision, with effects numbered term by term.

    Each entry has two effects, a place among the terms' own precisions, and a factor.
    """
    parts: list[tuple[np.ndarray, ...]] = [(*np.empty((3, 0), np.int64), np.empty(0))]
    n_effects = done = 0
    for term in terms:
        levels = sparse.eye_array(term.n_levels) if term.precision is None else term.precision
        between, size = sparse.coo_array(sparse.tril(levels)), term.size
        for i, j in np.ndindex(size, size):
            if term.correlated or i == j:
                used = (between.row > between.col) | (i >= j)
                first, second = (
                    n_effects + level[used].astype(np.int64) * size + k
                    for level, k in ((between.row, i), (between.col, j))
                )
                source = np.full(len(first), done + max(i, j) * size + min(i, j))
                parts.append((first, second, source, between.data[used]))
        n_effects, done = n_effects + term.n_levels * size, done + size**2
    first, second, source, factor = map(np.concatenate, zip(*parts, strict=True))
    return first, second, source, factor


def covariance_table(terms: Sequence[EffectTerm]) -> laws.Covariance:
    size = np.array([term.size for term in terms], np.int64)
    pairs = np.array([term.n_correlations for term in terms], np.int64)
    scatter = [
        np.diag(np.zeros(term.size) if term.scatter is None else term.scatter).ravel()
        for term in terms
    ]
    return laws.Covariance(
        size=size,
        n_levels=np.array([term.n_levels for term in terms], np.int64),
        first_sd=np.cumsum(size) - size,
        first_correlation=np.where(pairs > 0, size.sum() + np.cumsum(pairs) - pairs, -1),
        scatter=np.concatenate([np.empty(0), *scatter]),
    )


def kernel_law(prior: Prior) -> tuple[int, float, float, float]:
    """A prior as `kernels.priors.log_prior` takes it. Bounds are kept elsewhere."""
    given = prior.keywords
    location, scale = given.get("mu", 0.0), given.get("sigma", 1.0)
    two_arguments = {
        "Laplace": laws.LAPLACE,
        "Logistic": laws.LOGISTIC,
        "Gamma": laws.GAMMA,
        "InverseGamma": laws.INVERSE_GAMMA,
        "LogNormal": laws.LOG_NORMAL,
        "Weibull": laws.WEIBULL,
        "Beta": laws.BETA,
    }
    match prior.name:
        case "Flat" | "HalfFlat" | "Uniform":
            return laws.FLAT, 0.0, 1.0, 0.0
        case "Normal" | "HalfNormal" | "TruncatedNormal":
            return laws.NORMAL, location, scale, 0.0
        case "StudentT" | "HalfStudentT":
            return laws.STUDENT, location, scale, given["nu"]
        case "Cauchy" | "HalfCauchy":
            return laws.STUDENT, given.get("alpha", 0.0), given["beta"], 1.0
        case "Exponential":
            return laws.GAMMA, 1.0, given["lam"], 0.0
    return two_arguments[prior.name], prior.arguments[0], prior.arguments[1], 0.0


def prior_table(model: LatentModel, basis: Floats, origin: Floats) -> tuple[PriorTable, Floats]:
    """The table, and the linear term of its stand-in."""
    on_coefficients, on_parameters = np.hsplit(model.prior_arguments, [len(origin)])
    of_exponential = np.isin(np.arange(len(model.priors)), list(model.on_exponential))
    for prior, row, positive in zip(model.priors, on_coefficients, of_exponential, strict=True):
        if row.any() and prior.support != (0.0 if positive else -math.inf, math.inf):
            raise UnsupportedError(f"a coefficient has the bounded prior {prior}")
    table = np.array([kernel_law(prior) for prior in model.priors])
    kind, location, scale = table[:, 0].astype(np.int64), table[:, 1], table[:, 2]
    constant, rotated = on_coefficients @ origin, on_coefficients @ basis
    # A heavier-tailed prior gets a normal stand-in of twice its scale.
    weight = np.select([kind == laws.FLAT, kind == laws.NORMAL], [0.0, 1.0], 0.25)
    location = np.where(of_exponential, constant, location)
    weight /= np.where(of_exponential | (scale == 0), 1.0, scale) ** 2
    weighted = rotated.T * weight
    priors = PriorTable(
        kind=kind,
        arguments=np.column_stack([table[:, 1:], constant]),
        of_exponential=of_exponential,
        on_coefficients=np.ascontiguousarray(rotated),
        on_parameters=np.ascontiguousarray(on_parameters),
        bounds=np.array(model.bounds, float, order="C"),
        stand_in=weighted @ rotated,
    )
    return priors, weighted @ (location - constant)
