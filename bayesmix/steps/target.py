"""A latent Gaussian model laid out for the kernels."""

import itertools
import math

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.kernels.density import Approximation, PriorEntries, Problem
from bayesmix.kernels.layout import ROW, Indices, Layout, locate, n_values
from bayesmix.kernels.rows import BLOCK, RowData, StandIn
from bayesmix.kernels.scales import Scales
from bayesmix.steps.arrangement import arrange_rows, interleave, number_effects, plan_effects
from bayesmix.steps.latent import LatentModel, UnsupportedError, constrain
from bayesmix.steps.prior_table import covariance_table, precision_entries, prior_table

# Beyond this, moving all parameters as one block mixes worse than NUTS does.
_MOST_SCALE_PARAMETERS = 60
_LEAST_WEIGHT = 1e-6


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
        effects, owner = number_effects(model.terms, len(model.offset))
        self.n_effects = len(owner)
        self.n_unknowns = self.n_effects + self.n_coefficients
        entries = precision_entries(model.terms)
        layout, self.effect_position = plan_effects(
            effects, owner, entries[:2], self.n_coefficients
        )

        likelihood, n_rows = model.likelihood, len(model.likelihood.response)
        order, chunks = arrange_rows(model.terms, layout, self.effect_position[effects[:, :n_rows]])
        if likelihood.second_guess is not None:
            order, chunks = interleave(order, chunks)
        data_row = order % n_rows
        self.second = np.flatnonzero(order >= n_rows)
        """Where the rows of a second predictor are."""
        self.guess = likelihood.guess[data_row]
        self.guess[self.second] = likelihood.second_guess or 0.0
        self.reach = np.where(order >= n_rows, 1.0, likelihood.scale)
        """The size of a large change in each row's predictor."""
        self.basis = orthogonal_basis(model.fixed)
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
            response=likelihood.response[data_row],
            trials=likelihood.trials[data_row],
            likelihood=likelihood.rows.address if likelihood.rows else 0,
        )
        priors, self._prior_tilt = prior_table(model, self.basis, self.origin)
        self._plan_assembly(layout, rows)
        scales = self._plan_scales(data_row)
        self.problem = Problem(
            rows=rows,
            layout=layout,
            chunks=chunks,
            priors=priors,
            covariance=covariance_table(model.terms),
            entries=self._prior_entries(layout, entries, priors.stand_in),
            scales=scales,
            normaliser=likelihood.normaliser.address,
            table=np.array(likelihood.table, float),
            first_dispersion=self._first_scale + sum(s.n_parameters for s in model.scale_models),
        )
        self._plain = rows
        if len(scales.column):
            self._plain = rows._replace(loading=rows.loading.copy())
            self._plain.loading[scales.column] = 0.0
        used = rows.effect[:, self.second] * (rows.loading[:, self.second] != 0)
        self._cells = (
            np.unique(used, axis=1, return_inverse=True)[1] if used.size else 0 * self.second
        )

    @property
    def normal_response(self) -> bool:
        """Whether the rows' stand-in is exact, so that the sampler never visits them."""
        return self.model.likelihood.rows is None

    @property
    def _first_scale(self) -> int:
        return sum(term.size + term.n_correlations for term in self.model.terms)

    def _plan_assembly(self, layout: Layout, rows: RowData) -> None:
        effect = rows.effect.astype(np.int64)
        pairs = itertools.combinations_with_replacement(range(len(effect)), 2)
        self._pairs = {
            (a, b): locate(layout, effect[a], effect[b]).astype(np.uint32) for a, b in pairs
        }
        every = np.arange(self.n_unknowns)
        self._coefficient_rows = [
            locate(layout, np.full(row + 1, row), every[: row + 1])
            for row in every[self.n_effects :]
        ]

    def _plan_scales(self, data_row: Indices) -> Scales:
        models, first = self.model.scale_models, self._first_scale
        if (count := sum(model.n_parameters for model in models)) > _MOST_SCALE_PARAMETERS:
            raise UnsupportedError(f"its models of group SDs have {count:,} parameters")
        designs, strata = [np.empty((0, self.n_parameters))], {}
        times = np.full(self.n_parameters, -1, np.int64)
        for model in models:
            design = model.design
            if model.strata is not None:
                tau = first + design.shape[1]
                times[tau + 1 : first + model.n_parameters] = tau
                indicators = np.eye(model.n_parameters - design.shape[1])[model.strata + 1]
                design = np.hstack([design, indicators])
            distinct, stratum = np.unique(design, axis=0, return_inverse=True)
            strata[model] = sum(map(len, designs)) + stratum[data_row]
            after = self.n_parameters - first - model.n_parameters
            designs.append(np.pad(distinct, ((0, 0), (first, after))))
            first += model.n_parameters
        of_column = [term.scale for term in self.model.terms for _ in term.values.T]
        scaled = {j: strata[model] for j, model in enumerate(of_column) if model}
        pairs = [pair for pair in self._pairs if scaled.keys() & pair]
        border = [row[: self.n_effects] for row in self._coefficient_rows if scaled]
        return Scales(
            column=np.array(list(scaled), np.int64),
            stratum=np.array(list(scaled.values()), np.uint32).reshape(-1, len(data_row)),
            design=np.ascontiguousarray(np.vstack(designs)),
            times=times,
            pair=np.array(pairs, np.int64).reshape(-1, 2),
            pair_place=np.array([self._pairs[p] for p in pairs], np.uint32).reshape(
                -1, len(data_row)
            ),
            border_place=np.array(border, np.uint32).reshape(len(border), self.n_effects),
        )

    def _prior_entries(
        self, layout: Layout, entries: tuple[Indices, Indices, Indices, Floats], others: Floats
    ) -> PriorEntries:
        first, second, source, factor = entries
        row, column = np.tril_indices(self.n_coefficients)
        place = locate(
            layout,
            np.concatenate([self.effect_position[first], self.n_effects + row]),
            np.concatenate([self.effect_position[second], self.n_effects + column]),
        )
        # The slot after the terms' precisions always holds 1.
        one = np.full(len(row), sum(term.size**2 for term in self.model.terms))
        return PriorEntries(
            place=place.astype(np.uint32),
            source=np.concatenate([source, one]).astype(np.uint32),
            factor=np.concatenate([factor, others[row, column]]),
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

    def predictor(self, unknowns: Floats, scaled: Floats) -> Floats:
        """The linear predictor, in the kernels' order of rows, under a frame's loadings."""
        rows = self.problem.rows
        rows = rows._replace(loading=scaled) if len(scaled) else rows
        total = rows.offset + unknowns[self.n_effects :] @ rows.fixed
        for effect, loading in zip(rows.effect, rows.loading, strict=True):
            total += loading * unknowns[effect]
        return total

    def usable_weights(self, weight: Floats, scale: float) -> Floats:
        """Make curvatures positive. Those of a dispersion are noisy, so they are pooled."""
        if len(self.second):
            cells, weight = self._cells, weight.copy()
            weight[self.second] = (np.bincount(cells, weight[self.second]) / np.bincount(cells))[
                cells
            ]
        return np.asarray(np.maximum(weight, _LEAST_WEIGHT / (scale * self.reach**2)))

    def _project(self, weights: Floats) -> Floats:
        """A' times a vector with one element for each row. Scaled columns count as zero."""
        rows = self._plain
        total = np.concatenate([np.zeros(self.n_effects), rows.fixed @ weights])
        for effect, loading in zip(rows.effect, rows.loading, strict=True):
            total += np.bincount(effect, loading * weights, self.n_unknowns)
        return total

    def approximate(self, stand_in: StandIn, mixing: Floats, margins: Floats) -> Approximation:
        """Form the cross-products of a stand-in. The kernel adds those of scaled columns."""
        rows, weight = self._plain, stand_in.weight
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
        pieces = [slice(None)]
        if len(self.second):
            ends = itertools.pairwise(problem.chunks[:, ROW].tolist())
            pieces = [
                slice(i, min(i + BLOCK, end))
                for start, end in ends
                for i in range(start, end, BLOCK)
            ]
        for at in pieces:
            arrays = predictor[at], rows.response[at], rows.trials[at], shared, score[at]
            likelihood.rows(len(score[at]), *arrays)
        return score, float(shared[0])

    def follow_dispersions(self, guide: Approximation, predictor: Floats) -> None:
        """Set the tilts, so that the unknowns move with a threshold as they would given it."""
        centre, slope, _ = guide.margins
        for j, step in enumerate(np.diag(slope)[self.problem.first_dispersion :]):
            above, high = self.scores(predictor, centre + step)
            below, low = self.scores(predictor, centre - step)
            guide.tilts[j] = self._project((above / high - below / low) * math.sqrt(high * low) / 2)


def orthogonal_basis(fixed: Floats) -> Floats:
    n_rows, n_columns = fixed.shape
    if n_columns == 0:
        return np.empty((0, 0))
    # The extra rows keep the basis finite when some columns repeat others.
    norms = np.linalg.norm(fixed, axis=0)
    padded = np.vstack([fixed, np.diag(1e-7 * np.where(norms > 0, norms, 1.0))])
    triangle = np.linalg.qr(padded, mode="r")
    return np.asarray(linalg.solve_triangular(triangle, np.eye(n_columns)) * math.sqrt(n_rows))
