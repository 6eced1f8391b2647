"""A latent Gaussian model's priors, in the form that the kernels read."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.engine.latent import EffectTerm, LatentModel, Weights
from bayesmix.kernels import priors as laws
from bayesmix.kernels.density import PriorTable
from bayesmix.kernels.layout import Indices
from bayesmix.kernels.precisions import ADDRESS, Terms
from bayesmix.priors.laws import Prior
from bayesmix.running.sampled import UnsupportedError


def precision_entries(terms: Sequence[EffectTerm]) -> tuple[Indices, Indices, Indices, Floats]:
    """One triangle of the effects' prior precision, with effects numbered term by term.

    Each entry has two effects, a place among the terms' weights, and a factor.
    """
    parts: list[tuple[np.ndarray, ...]] = [(*np.empty((3, 0), np.int64), np.empty(0))]
    n_effects = n_weights = 0
    for term in terms:
        *places, factor, count = term.precision.pattern
        shifts = zip(places, (n_effects, n_effects, n_weights), strict=True)
        parts.append((*(np.asarray(at, np.int64) + shift for at, shift in shifts), factor))
        n_effects, n_weights = n_effects + term.n_levels * term.size, n_weights + count
    first, second, source, factor = map(np.concatenate, zip(*parts, strict=True))
    return first, second, source, factor


def constraint_rows(terms: Sequence[EffectTerm]) -> sparse.csr_array:
    """The terms' constraints, with effects numbered likewise."""
    each: list[sparse.csr_array] = [
        sparse.csr_array(cast(Any, (0, term.n_levels * term.size) if own is None else own))
        for term in terms
        for own in [term.precision.constraints]
    ]
    return sparse.csr_array(sparse.block_diag(each) if each else (0, 0))


def term_table(terms: Sequence[EffectTerm | Weights]) -> Terms:
    sizes = [
        (0, len(t.parameters), len(t.precision.table), t.precision.pattern.n_weights) for t in terms
    ]
    starts = np.cumsum([(0, 0, 0, 0), *sizes], axis=0, dtype=np.int64)
    starts[:-1, ADDRESS] = [term.precision.weights.address for term in terms]
    return Terms(
        starts,
        np.array([j for term in terms for j in term.parameters], np.int64),
        np.concatenate([np.empty(0), *(term.precision.table for term in terms)], dtype=float),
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
    linked = model.prior_ranges[:, 0] > -math.inf
    for prior, row, ends in zip(model.priors, on_coefficients, model.prior_ranges, strict=True):
        if row.any() and prior.support != tuple(ends):
            raise UnsupportedError(f"its thresholds have the bounded prior {prior}")
    table = np.array([kernel_law(prior) for prior in model.priors])
    kind, location, scale = table[:, 0].astype(np.int64), table[:, 1], table[:, 2]
    constant, rotated = on_coefficients @ origin, on_coefficients @ basis
    # A heavier-tailed prior gets a normal stand-in of twice its scale.
    weight = np.select([kind == laws.FLAT, kind == laws.NORMAL], [0.0, 1.0], 0.25)
    location = np.where(linked, constant, location)
    weight /= np.where(linked | (scale == 0), 1.0, scale) ** 2
    weighted = rotated.T * weight
    alone = (np.count_nonzero(model.prior_arguments, axis=1) == 1) & (on_parameters == 1).any(1)
    alone &= ~linked
    own = np.array([kernel_law(Prior("Flat"))] * len(model.start)).reshape(-1, 4)
    own[np.nonzero(on_parameters[alone])[1]] = table[alone]
    priors = PriorTable(
        own_kind=own[:, 0].astype(np.int64),
        own_arguments=np.ascontiguousarray(own[:, 1:]),
        kind=kind[~alone],
        arguments=np.ascontiguousarray(np.column_stack([table[:, 1:], constant])[~alone]),
        range=np.array(model.prior_ranges[~alone], float, order="C"),
        on_coefficients=np.ascontiguousarray(rotated[~alone]),
        on_parameters=np.ascontiguousarray(on_parameters[~alone]),
        bounds=np.array(model.bounds, float, order="C"),
        stand_in=weighted @ rotated,
    )
    return priors, weighted @ (location - constant)
