"""A latent Gaussian model in SciPy's matrices, expanded about any point.

The sampler has its own, compiled form. This one serves classical estimates and score tests.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.engine.arrangement import number_effects
from bayesmix.engine.latent import EffectTerm, LatentModel, Weights
from bayesmix.engine.normal_equations import NormalEquations, Prior
from bayesmix.engine.prior_table import constraint_rows, precision_entries
from bayesmix.engine.target import orthogonal_basis

_MOST_NEWTON_STEPS = 80


def _weights(owner: EffectTerm | Weights, parameters: Floats) -> tuple[Floats, float]:
    precision = owner.precision
    weights, scratch = np.zeros((2, precision.pattern.n_weights))
    own, table = parameters[list(owner.parameters)], np.array(precision.table, float)
    return weights, precision.weights(own, table, weights, scratch)


class _Precisions:
    """The prior precision of some terms' effects."""

    def __init__(self, terms: Sequence[EffectTerm]) -> None:
        self._terms, self.size = terms, sum(term.n_levels * term.size for term in terms)
        self._entries = precision_entries(terms)

    def __call__(self, parameters: Floats) -> tuple[sparse.csr_array, float]:
        """And half its log determinant, up to a constant."""
        first, second, source, factor = self._entries
        found = [_weights(term, parameters) for term in self._terms]
        values = factor * np.concatenate([np.empty(0), *(x for x, _ in found)])[source]
        half = sparse.csr_array(
            (values / (1 + (first == second)), (first, second)), (self.size,) * 2
        )
        return sparse.csr_array(half + half.T), sum(total for _, total in found)


class Setup(NamedTuple):
    """All that follows from the parameters. Rows are stacked predictor by predictor."""

    parameters: Floats
    loadings: sparse.csr_array
    offset: Floats
    prior: Prior
    half_log_determinant: float


class Mode(NamedTuple):
    unknowns: Floats
    predictor: Floats
    log_likelihood: float
    height: float
    """With the exponent of the effects' prior."""
    equations: NormalEquations


class Expansion:
    """The unknowns are the sparse terms' effects, the dense terms', and rotated coefficients.

    Coefficients have flat priors, as do the dense effects that `flat` marks.
    """

    def __init__(self, model: LatentModel, flat: np.ndarray | None = None) -> None:
        self.model, (self.count, self.n_rows) = model, model.offset.shape
        self._sparse, self._dense = _Precisions(model.sparse_terms), _Precisions(model.dense_terms)
        self.bases = [orthogonal_basis(np.asarray(fixed, float)) for fixed in model.fixed]
        blocks = [(term.owners[0], term.values) for term in model.dense_terms]
        blocks += [(k, fixed @ self.bases[k]) for k, fixed in enumerate(model.fixed)]
        self.columns = np.hstack([self.placed(k, values) for k, values in blocks])
        self.n_sparse, self.size = self._sparse.size, self._sparse.size + self.columns.shape[1]
        self.n_effects = self.n_sparse + self._dense.size
        self.flat = np.arange(self.columns.shape[1]) >= self._dense.size
        self.flat[: self._dense.size] = False if flat is None else flat
        self._constraints = constraint_rows(model.sparse_terms).toarray()
        self.response = np.array(model.likelihood.response, float)
        self._table = np.array(model.likelihood.table, float)
        self._fixed_loadings: sparse.csr_array | None = None

    def placed(self, predictor: int, values: Floats) -> Floats:
        """Columns of one predictor, among the stacked rows."""
        rest = predictor * self.n_rows, (self.count - 1 - predictor) * self.n_rows
        return np.pad(values, (rest, (0, 0))) if self.count > 1 else values

    def _loadings(self, parameters: Floats) -> sparse.csr_array:
        if self._fixed_loadings is not None:
            return self._fixed_loadings
        terms, values = self.model.sparse_terms, [np.empty((0, self.n_rows))]
        for term in terms:
            logs: Floats | float = 0.0
            if scale := term.scale:
                own, width = parameters[scale.parameters], scale.design.shape[1]
                logs = scale.design @ own[:width]
                logs += 0.0 if scale.strata is None else own[width] * own[width + 1 + scale.strata]
            values.append(term.values.T * np.exp(logs))
        owners = np.array([k for term in terms for k in term.owners], np.int64)
        rows = owners[:, None] * self.n_rows + np.arange(self.n_rows)
        places = rows.ravel(), number_effects(terms, self.n_rows)[0].ravel()
        found = sparse.csr_array(
            (np.vstack(values).ravel(), places), (len(self.columns), self.n_sparse)
        )
        self._fixed_loadings = None if any(term.scale for term in terms) else found
        return found

    def setup(self, parameters: Floats) -> Setup:
        model, offset = self.model, self.model.offset.copy()
        weights = np.concatenate([*(_weights(x, parameters)[0] for x in model.weights), [1.0]])
        for each in model.pinned:
            offset[each.predictor] += (
                parameters[each.parameter] * weights[each.weight] * each.values
            )
        (of_sparse, first), (of_dense, second) = self._sparse(parameters), self._dense(parameters)
        diagonal = np.pad(of_dense.diagonal(), (0, self.size - self.n_effects)) * ~self.flat
        prior = Prior(of_sparse, diagonal, self._constraints)
        return Setup(parameters, self._loadings(parameters), offset.ravel(), prior, first + second)

    def linear(self, setup: Setup, unknowns: Floats) -> Floats:
        """The stacked predictors, without the offset."""
        effects, rest = unknowns[: self.n_sparse], unknowns[self.n_sparse :]
        return np.asarray(setup.loadings @ effects + self.columns @ rest)

    def project(self, setup: Setup, values: Floats) -> Floats:
        return np.concatenate([setup.loadings.T @ values, self.columns.T @ values])

    def scores(self, setup: Setup, predictor: Floats) -> tuple[float, Floats]:
        """The log-likelihood, up to a constant, and its slopes in the stacked predictors."""
        likelihood, n_rows = self.model.likelihood, self.n_rows
        shared = np.empty(2 * len(setup.parameters) + 8 + likelihood.n_shared)
        dispersion = np.ascontiguousarray(setup.parameters[self.model.first_dispersion :])
        total = likelihood.normaliser(dispersion, self._table, shared)
        if likelihood.rows is None:
            score = shared[0] * self.response[1] * (self.response[0] - predictor)
            return total - 0.5 * float(score @ (self.response[0] - predictor)), score
        score = np.empty(len(predictor))
        return total + likelihood.rows(
            n_rows, predictor, self.response, n_rows, shared, score
        ), score

    def curvature(self, setup: Setup, predictor: Floats) -> sparse.csr_array:
        """Minus the second derivatives. Rows three apart in a series are nudged at once."""
        model, n_rows, every = self.model, self.n_rows, np.arange(self.n_rows)
        colour, pairs = 0 * every, (every, every)
        if serial := model.serial:
            colour[serial.order], later = every % 3, every[serial.before != every]
            pairs = (
                np.r_[every, later, serial.before[later]],
                np.r_[every, serial.before[later], later],
            )
        room = (
            model.likelihood.room(predictor[:n_rows])
            if model.likelihood.walled
            else model.likelihood.scale
        )
        parts = []
        for a, shade in np.ndindex(self.count, colour.max() + 1):
            nudge = np.zeros((self.count, n_rows))
            nudge[a] = 3e-4 * (1.0 if a else room) * (colour == shade)
            above, below = (self.scores(setup, predictor + x * nudge.ravel())[1] for x in (1, -1))
            moved, felt = (x[colour[pairs[0]] == shade] for x in pairs)
            for b, change in enumerate((below - above).reshape(self.count, n_rows)):
                parts.append(
                    (change[felt] / (2 * nudge[a, moved]), a * n_rows + moved, b * n_rows + felt)
                )
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values / 2, (places[0], places[1])), (len(predictor),) * 2)
        return sparse.csr_array(matrix + matrix.T)

    def equations(
        self, setup: Setup, weight: sparse.csr_array, held: bool = False
    ) -> NormalEquations:
        """With `held`, the unknowns that have flat priors do not move."""
        return NormalEquations(setup.loadings, self.columns, weight, setup.prior, self.flat & held)

    def start(self, setup: Setup) -> Floats:
        """Zero effects, and coefficients that give about the response's mean."""
        guess, first = self.model.guess.copy(), self.n_effects - self.n_sparse
        guess[0] = guess[0].mean() if self.model.likelihood.walled else guess[0]
        found = np.linalg.lstsq(self.columns[:, first:], guess.ravel() - setup.offset)[0]
        return np.concatenate([np.zeros(self.n_effects), found])

    def mode(self, setup: Setup, unknowns: Floats, held: bool = False) -> Mode | None:
        """Newton's method, with halved steps. None if it finds no maximum."""

        def height_at(at: Floats) -> tuple[float, float, Floats, Floats]:
            predictor = setup.offset + self.linear(setup, at)
            total, score = self.scores(setup, predictor)
            height = total - 0.5 * float(at @ setup.prior.times(at))
            return height if math.isfinite(height) else -math.inf, total, predictor, score

        height, total, predictor, score = height_at(unknowns)
        for _ in range(_MOST_NEWTON_STEPS if math.isfinite(height) else 0):
            weight, pull = self.curvature(setup, predictor), self.project(setup, score)
            equations = exact = self.equations(setup, weight, held)
            if not exact.definite:
                safe = np.abs(weight.diagonal()).reshape(self.count, -1)
                safe = np.maximum(safe, safe.mean(axis=1, keepdims=True))
                equations = self.equations(setup, sparse.diags_array(safe.ravel()).tocsr(), held)
            if not equations.definite:
                break
            step = equations.solve(pull := pull - setup.prior.times(unknowns))
            if step @ pull < 1e-17 * (100 + self.n_rows):
                return Mode(unknowns, predictor, total, height, exact) if exact.definite else None
            for _ in range(40):
                if (reached := height_at(unknowns + step))[0] >= height - 1e-12 * (1 + abs(height)):
                    break
                step /= 2
            else:
                break
            unknowns, (height, total, predictor, score) = unknowns + step, reached
            if self.model.likelihood.rows is None:
                return Mode(unknowns, predictor, total, height, exact)
        return None

    def split(self, unknowns: Floats) -> tuple[list[Floats], Floats]:
        """Each term's effects, as (level, term), and the model's own coefficients."""
        terms, found, done = [*self.model.sparse_terms, *self.model.dense_terms], {}, 0
        for term in terms:
            size = term.n_levels * term.size
            found[term], done = unknowns[done : done + size].reshape(-1, term.size), done + size
        rotated = np.split(unknowns[done:], np.cumsum([len(x) for x in self.bases])[:-1])
        own = [basis @ values for basis, values in zip(self.bases, rotated, strict=True)]
        return [found[term] for term in self.model.terms], np.concatenate(own)

    def join(self, effects: Sequence[Floats], coefficients: Floats) -> Floats:
        """Undo `split`."""
        found = dict(zip(self.model.terms, effects, strict=True))
        own = np.split(coefficients, np.cumsum([len(x) for x in self.bases])[:-1])
        ordered = [found[x].ravel() for x in (*self.model.sparse_terms, *self.model.dense_terms)]
        return np.concatenate([*ordered, *map(np.linalg.solve, self.bases, own)])
