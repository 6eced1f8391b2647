"""A latent Gaussian model laid out for the kernels."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.kernels import priors as laws
from bayesmix.kernels.density import Approximation, PriorEntries, PriorTable, Problem
from bayesmix.kernels.layout import (
    Indices,
    Layout,
    TooDenseError,
    independent_starts,
    locate,
    n_values,
    plan_factor,
)
from bayesmix.kernels.rows import BLOCK, RowData, StandIn
from bayesmix.steps.latent import EffectTerm, LatentModel, UnsupportedError, constrain

_SHUFFLED_RUN = 16 * BLOCK


class Target:
    """The kernels' view of a model, and the way back to the model's own coordinates.

    Rows are reordered, effects are put in elimination order, and coefficients are rotated
    so that their columns are orthogonal: coefficients = origin + basis @ (last unknowns).
    """

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self.n_parameters = len(model.start)
        # A family may share its parameters with the rows, and a few numbers made from them.
        self.n_shared = self.n_parameters + 4
        self.n_coefficients = model.fixed.shape[1]
        effects, owner = _number_effects(model.terms, len(model.offset))
        self.n_effects = len(owner)
        self.n_unknowns = self.n_effects + self.n_coefficients
        layout, self.effect_position = _plan(model.terms, effects, owner, self.n_coefficients)

        order, chunks = _arrange_rows(model.terms, layout, self.effect_position[effects])
        likelihood = model.likelihood
        self.guess = likelihood.guess[order]
        self.basis = _orthogonal_basis(model.fixed)
        fixed = self.basis.T @ model.fixed[order].T
        # Measuring from a rough fit keeps a large mean from swamping sums of squares.
        rough = fixed @ (self.guess - model.offset[order]) / len(order)
        self.origin = self.basis @ rough
        loadings = [column[order] for term in model.terms for column in term.values.T]
        rows = RowData(
            fixed=np.ascontiguousarray(fixed),
            effect=np.ascontiguousarray(self.effect_position[effects[:, order]], np.uint32),
            loading=np.array(loadings, float).reshape(effects.shape),
            offset=model.offset[order] + rough @ fixed,
            response=likelihood.response[order],
            trials=likelihood.trials[order],
            likelihood=likelihood.rows.address if likelihood.rows else 0,
        )
        priors, self._prior_tilt = _prior_table(model, self.basis, self.origin)
        self.problem = Problem(
            rows=rows,
            layout=layout,
            chunks=chunks,
            priors=priors,
            covariance=_covariance(model.terms),
            entries=self._prior_entries(layout, priors.stand_in),
            normaliser=likelihood.normaliser.address,
            table=np.array(likelihood.table, float),
            first_dispersion=sum(term.size + term.n_correlations for term in model.terms),
        )
        self._plan_assembly()

    @property
    def normal_response(self) -> bool:
        """Whether the rows' stand-in is exact, so that the sampler never visits them."""
        return self.model.likelihood.rows is None

    def _plan_assembly(self) -> None:
        layout, effect = self.problem.layout, self.problem.rows.effect.astype(np.int64)
        pairs = itertools.combinations_with_replacement(range(len(effect)), 2)
        self._pairs = {
            (a, b): locate(layout, effect[a], effect[b]).astype(np.uint32) for a, b in pairs
        }
        every = np.arange(self.n_unknowns)
        self._coefficient_rows = [
            locate(layout, np.full(row + 1, row), every[: row + 1])
            for row in every[self.n_effects :]
        ]

    def _prior_entries(self, layout: Layout, of_coefficients: Floats) -> PriorEntries:
        first: list[Indices] = []
        second: list[Indices] = []
        source: list[Indices] = []
        done = 0
        for term, positions in zip(
            self.model.terms, self.split_effects(self.effect_position), strict=True
        ):
            for i in range(term.size):
                for j in range(0 if term.correlated else i, i + 1):
                    first.append(positions[:, i])
                    second.append(positions[:, j])
                    source.append(np.full(term.n_levels, done + i * term.size + j))
            done += term.size**2
        # The slot after the terms' precisions always holds 1.
        row, column = np.tril_indices(self.n_coefficients)
        place = locate(
            layout,
            np.concatenate([*first, self.n_effects + row]),
            np.concatenate([*second, self.n_effects + column]),
        )
        return PriorEntries(
            place=place.astype(np.uint32),
            source=np.concatenate([*source, np.full(len(row), done)]).astype(np.uint32),
            factor=np.concatenate([np.ones(len(place) - len(row)), of_coefficients[row, column]]),
        )

    def split_effects(self, effects: np.ndarray) -> list[np.ndarray]:
        """Views, shaped (..., level, effect of a level), of each term's part of the last axis."""
        parts, done = [], 0
        for term in self.model.terms:
            part = effects[..., done : done + term.n_levels * term.size]
            parts.append(part.reshape(*effects.shape[:-1], term.n_levels, term.size))
            done += term.n_levels * term.size
        return parts

    def coefficients(self, rotated: Floats) -> Floats:
        """The model's own coefficients, from the rotated ones along the last axis."""
        return np.asarray(self.origin + rotated @ self.basis.T)

    def unknowns(self, effects: Floats, coefficients: Floats) -> Floats:
        """The kernels' unknowns, from the model's own effects and coefficients."""
        unknowns = np.empty(self.n_unknowns)
        unknowns[self.effect_position] = effects
        unknowns[self.n_effects :] = np.linalg.solve(self.basis, coefficients - self.origin)
        return unknowns

    def predictor(self, unknowns: Floats) -> Floats:
        """The linear predictor, in the kernels' order of rows."""
        rows = self.problem.rows
        total = rows.offset + unknowns[self.n_effects :] @ rows.fixed
        for effect, loading in zip(rows.effect, rows.loading, strict=True):
            total += loading * unknowns[effect]
        return total

    def _project(self, weights: Floats) -> Floats:
        """A' times a vector with one element for each row."""
        rows = self.problem.rows
        total = np.concatenate([np.zeros(self.n_effects), rows.fixed @ weights])
        for effect, loading in zip(rows.effect, rows.loading, strict=True):
            total += np.bincount(effect, loading * weights, self.n_unknowns)
        return total

    def approximate(self, stand_in: StandIn, mixing: Floats, margins: Floats) -> Approximation:
        """Form the cross-products of a stand-in."""
        rows, weight = self.problem.rows, stand_in.weight
        matrix = np.zeros(n_values(self.problem.layout))
        for (a, b), places in self._pairs.items():
            sums = np.bincount(places, weight * rows.loading[a] * rows.loading[b])
            matrix[: len(sums)] += sums
        for column, row in zip(rows.fixed, self._coefficient_rows, strict=True):
            matrix[row] = self._project(weight * column)[: len(row)]
        gap = stand_in.target - rows.offset
        linear, squares = self._project(weight * gap), float((weight * gap) @ gap)
        tilts = np.zeros((self.n_parameters - self.problem.first_dispersion + 1, self.n_unknowns))
        tilts[-1, self.n_effects :] = self._prior_tilt
        return Approximation(stand_in, matrix, linear, squares, tilts, mixing, margins)

    def scores(self, predictor: Floats, free: Floats) -> tuple[Floats, float]:
        """Each row's score at these unconstrained parameters, and the stand-in's scale."""
        likelihood, problem, rows = self.model.likelihood, self.problem, self.problem.rows
        assert likelihood.rows is not None
        dispersion = constrain(free, self.model.bounds)[problem.first_dispersion :]
        shared, score = np.empty(self.n_shared), np.empty(len(predictor))
        likelihood.normaliser(dispersion, problem.table, shared)
        likelihood.rows(len(score), predictor, rows.response, rows.trials, shared, score)
        return score, float(shared[0])

    def follow_dispersions(self, guide: Approximation, predictor: Floats) -> None:
        """Set the tilts, so that the unknowns move with a threshold as they would given it."""
        centre, slope, _ = guide.margins
        for j, step in enumerate(np.diag(slope)[self.problem.first_dispersion :]):
            above, high = self.scores(predictor, centre + step)
            below, low = self.scores(predictor, centre - step)
            guide.tilts[j] = self._project((above / high - below / low) * math.sqrt(high * low) / 2)


def _number_effects(terms: Sequence[EffectTerm], n_rows: int) -> tuple[Indices, Indices]:
    """The effect that each group column uses in each row, and the term of each effect."""
    counts = [term.n_levels * term.size for term in terms]
    columns = [
        first + term.codes.astype(np.int64) * term.size + j
        for term, first in zip(terms, np.cumsum([0, *counts]), strict=False)
        for j in range(term.size)
    ]
    effects = np.array(columns, np.int64).reshape(len(columns), n_rows)
    return effects, np.repeat(np.arange(len(terms)), counts)


def _plan(
    terms: Sequence[EffectTerm], effects: Indices, owner: Indices, n_coefficients: int
) -> tuple[Layout, Indices]:
    largest = np.argmax(np.bincount(owner, minlength=1))
    first, second = np.triu_indices(len(effects), 1)
    try:
        return plan_factor(
            effects[first].ravel(), effects[second].ravel(), owner == largest, n_coefficients
        )
    except TooDenseError as error:
        raise UnsupportedError(f"its factors are crossed so widely that {error}") from None


def _arrange_rows(
    terms: Sequence[EffectTerm], layout: Layout, effects: Indices
) -> tuple[Indices, Indices]:
    """Order the rows, and cut them into chunks where the groups are independent.

    A level's rows stay near each other, for the cache, but not adjacent: they would each
    wait for the last one's sum to be stored.
    """
    n_rows = effects.shape[1]
    every = np.arange(n_rows)
    order, runs, chunks = every, every // _SHUFFLED_RUN, np.zeros((1, 3), np.int64)
    if terms and layout.n_sparse == sum(term.n_levels * term.size for term in terms):
        order = np.argsort(effects[0], kind="stable")
        starts = independent_starts(layout)
        rows = np.searchsorted(effects[0][order], starts)
        share = rows * max(n_rows // BLOCK, 1) // (n_rows + 1)
        chosen = np.unique(share, return_index=True)[1]
        entries = np.searchsorted(layout.column, starts)
        chunks = np.column_stack([rows, starts, entries])[chosen]
        runs = runs + np.searchsorted(chunks[:, 0], every, side="right")
    elif terms:
        order = np.argsort(max(terms, key=lambda term: term.n_levels).codes, kind="stable")
    chunks = np.vstack([chunks, [n_rows, layout.n_sparse, len(layout.row)]])
    return order.take(np.argsort(runs + (every * (math.sqrt(5) - 1) / 2) % 1)), chunks


def _orthogonal_basis(fixed: Floats) -> Floats:
    n_rows, n_columns = fixed.shape
    if n_columns == 0:
        return np.empty((0, 0))
    # The extra rows keep the basis finite when some columns repeat others.
    norms = np.linalg.norm(fixed, axis=0)
    padded = np.vstack([fixed, np.diag(1e-7 * np.where(norms > 0, norms, 1.0))])
    triangle = np.linalg.qr(padded, mode="r")
    return np.asarray(linalg.solve_triangular(triangle, np.eye(n_columns)) * math.sqrt(n_rows))


def _covariance(terms: Sequence[EffectTerm]) -> laws.Covariance:
    size = np.array([term.size for term in terms], np.int64)
    pairs = np.array([term.n_correlations for term in terms], np.int64)
    return laws.Covariance(
        size=size,
        n_levels=np.array([term.n_levels for term in terms], np.int64),
        first_sd=np.cumsum(size) - size,
        first_correlation=np.where(pairs > 0, size.sum() + np.cumsum(pairs) - pairs, -1),
    )


def _law(prior: Prior) -> tuple[int, float, float, float]:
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


def _prior_table(model: LatentModel, basis: Floats, origin: Floats) -> tuple[PriorTable, Floats]:
    """The table, and the linear term of its stand-in."""
    on_coefficients, on_parameters = np.hsplit(model.prior_arguments, [len(origin)])
    for prior, row in zip(model.priors, on_coefficients, strict=True):
        if row.any() and prior.support != (-math.inf, math.inf):
            raise UnsupportedError(f"a coefficient has the bounded prior {prior}")
    table = np.array([_law(prior) for prior in model.priors])
    kind, location, scale = table[:, 0].astype(np.int64), table[:, 1], table[:, 2]
    constant, rotated = on_coefficients @ origin, on_coefficients @ basis
    # A heavier-tailed prior gets a normal stand-in of twice its scale.
    weight = np.select([kind == laws.FLAT, kind == laws.NORMAL], [0.0, 1.0], 0.25) / scale**2
    weighted = rotated.T * weight
    priors = PriorTable(
        kind=kind,
        arguments=np.column_stack([table[:, 1:], constant]),
        on_coefficients=np.ascontiguousarray(rotated),
        on_parameters=np.ascontiguousarray(on_parameters),
        bounds=np.array(model.bounds, float, order="C"),
        stand_in=weighted @ rotated,
    )
    return priors, weighted @ (location - constant)
