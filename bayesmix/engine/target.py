"""A latent Gaussian model laid out for the kernels."""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.engine.arrangement import arrange_rows, number_effects, plan_effects
from bayesmix.engine.latent import LatentModel, constrain
from bayesmix.engine.prior_table import precision_entries, prior_table, term_table
from bayesmix.kernels.density import Approximation, PriorEntries, Problem
from bayesmix.kernels.layout import Indices, Layout, locate, n_values
from bayesmix.kernels.precisions import WEIGHT
from bayesmix.kernels.rows import RowData, StandIn
from bayesmix.kernels.scales import Scales
from bayesmix.running.sampled import UnsupportedError

# Beyond this, moving all parameters as one block mixes worse than NUTS does.
_MOST_SCALE_PARAMETERS = 60
_LEAST_WEIGHT = 1e-6
_MOST_CORRELATION = 0.9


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
        self.n_coefficients = sum(each.shape[1] for each in model.fixed)
        n_predictors, n_rows = model.offset.shape
        effects, owner = number_effects(model.terms, n_rows)
        self.n_effects = len(owner)
        self.n_unknowns = self.n_effects + self.n_coefficients
        entries = precision_entries(model.terms)
        layout, self.effect_position = plan_effects(
            effects, owner, entries[:2], self.n_coefficients
        )
        order, chunks = arrange_rows(model.terms, layout, self.effect_position[effects])
        self.guess = np.ascontiguousarray(model.guess[:, order])
        self.reach = np.array([model.likelihood.scale, *[1.0] * (n_predictors - 1)])[:, None]
        """The size of a large change in each predictor."""
        rows = self._arrange(order, self.effect_position[effects[:, order]])
        priors, self._prior_tilt = prior_table(model, self.basis, self.origin)
        self._plan_assembly(layout, rows)
        terms, scales = term_table(model.terms), self._plan_scales(order)
        self.n_weights = int(terms.starts[-1, WEIGHT])
        self.problem = Problem(
            rows=rows,
            layout=layout,
            chunks=chunks,
            priors=priors,
            terms=terms,
            entries=self._prior_entries(layout, entries, priors.stand_in),
            scales=scales,
            normaliser=model.likelihood.normaliser.address,
            table=np.array(model.likelihood.table, float),
            first_dispersion=model.first_dispersion,
        )
        self._plain = rows
        if len(scales.column):
            self._plain = rows._replace(loading=rows.loading.copy())
            self._plain.loading[scales.column] = 0.0

    @property
    def normal_response(self) -> bool:
        """Whether the rows' stand-in is exact, so that the sampler never visits them."""
        return self.model.likelihood.rows is None

    def _arrange(self, order: Indices, effect: Indices) -> RowData:
        """Also sets `basis` and `origin`."""
        model, likelihood = self.model, self.model.likelihood
        owner = np.repeat(np.arange(len(model.fixed)), [each.shape[1] for each in model.fixed])
        stacked = linalg.block_diag(*model.fixed) if len(model.fixed) > 1 else model.fixed[0]
        self.basis = orthogonal_basis(np.asarray(stacked, float)) * (owner == owner[:, None])
        fixed = self.basis.T @ np.hstack(model.fixed)[order].T
        # Measuring from a rough fit keeps a large mean from swamping sums of squares.
        offset = np.ascontiguousarray(model.offset[:, order])
        rough = (fixed @ (self.guess - offset).T)[np.arange(len(owner)), owner] / offset.size
        self.origin = self.basis @ rough
        loadings = [column[order] for term in model.terms for column in term.values.T]
        return RowData(
            fixed=np.ascontiguousarray(fixed),
            effect=np.ascontiguousarray(effect, np.uint32),
            loading=np.array(loadings, float).reshape(effect.shape),
            fixed_predictor=owner.astype(np.int64),
            effect_predictor=np.array(
                [t.predictor for t in model.terms for _ in t.values.T], np.int64
            ),
            offset=offset + (rough * (owner == np.arange(len(offset))[:, None])) @ fixed,
            response=np.array([column[order] for column in likelihood.response], float),
            likelihood=likelihood.rows.address if likelihood.rows else 0,
        )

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
        models = self.model.scale_models
        if (count := sum(len(model.parameters) for model in models)) > _MOST_SCALE_PARAMETERS:
            raise UnsupportedError(f"its models of group SDs have {count:,} parameters")
        designs, strata = [np.empty((0, self.n_parameters))], {}
        times = np.full(self.n_parameters, -1, np.int64)
        for model in models:
            design = model.design
            if model.strata is not None:
                tau, *deltas = model.parameters[design.shape[1] :]
                times[deltas] = tau
                design = np.hstack([design, np.eye(1 + len(deltas))[model.strata + 1]])
            distinct, stratum = np.unique(design, axis=0, return_inverse=True)
            strata[model] = sum(map(len, designs)) + stratum[data_row]
            designs.append(distinct @ np.eye(self.n_parameters)[model.parameters])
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
        # The slot after the terms' weights always holds 1.
        one = np.full(len(row), self.n_weights)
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
        """The linear predictors, in the kernels' order of rows, under a frame's loadings."""
        rows = self.problem.rows
        rows = rows._replace(loading=scaled) if len(scaled) else rows
        owned = rows.fixed_predictor == np.arange(len(rows.offset))[:, None]
        total = rows.offset + (unknowns[self.n_effects :] * owned) @ rows.fixed
        for k, effect, loading in zip(
            rows.effect_predictor, rows.effect, rows.loading, strict=True
        ):
            total[k] += loading * unknowns[effect]
        return np.asarray(total)

    @cached_property
    def _cells(self) -> Indices:
        """Rows that share all their effects in the predictors after the first."""
        rows = self.problem.rows
        used = rows.effect[rows.effect_predictor > 0]
        cells = np.unique(used, axis=1, return_inverse=True)[1] if len(used) else 0
        return np.zeros(used.shape[1], np.int64) + cells

    def stand_in(self, predictor: Floats, score: Floats, weight: Floats, scale: float) -> StandIn:
        """The quadratic with these scores, and with these curvatures made positive definite.

        The curvatures of predictors other than the mean's are noisy, so they are pooled.
        """
        least, count = _LEAST_WEIGHT / (scale * self.reach**2), len(weight)
        if count == 1:
            weight = np.maximum(weight, least)
            return StandIn(weight, predictor + score / weight[0])

        def pooled(values: Floats) -> Floats:
            return np.asarray(np.bincount(self._cells, values) / np.bincount(self._cells))[
                self._cells
            ]

        own = np.maximum([weight[0, 0], *(pooled(weight[k, k]) for k in range(1, count))], least)
        usable, limit = np.sqrt(own * own[:, None]), _MOST_CORRELATION / (count - 1)
        for a, b in itertools.combinations(range(count), 2):
            correlation = pooled(weight[a, b] + weight[b, a]) / pooled(2 * usable[a, b])
            usable[a, b] = usable[b, a] = usable[a, b] * np.clip(correlation, -limit, limit)
        step = np.linalg.solve(usable.T, score.T[..., None])[..., 0]
        return StandIn(usable, predictor + step.T)

    def _project(self, values: Floats) -> Floats:
        """A' times an array by predictor and row. Scaled columns count as zero."""
        rows = self._plain
        of_fixed = (values @ rows.fixed.T)[rows.fixed_predictor, np.arange(len(rows.fixed))]
        total = np.concatenate([np.zeros(self.n_effects), of_fixed])
        for k, effect, loading in zip(
            rows.effect_predictor, rows.effect, rows.loading, strict=True
        ):
            total += np.bincount(effect, loading * values[k], self.n_unknowns)
        return total

    def approximate(self, stand_in: StandIn, mixing: Floats, margins: Floats) -> Approximation:
        """Form the cross-products of a stand-in. The kernel adds those of scaled columns."""
        stand_in = StandIn(*map(np.ascontiguousarray, stand_in))
        rows, weight, own = self._plain, stand_in.weight, self._plain.effect_predictor
        matrix = np.zeros(n_values(self.problem.layout))
        for (a, b), places in self._pairs.items():
            sums = np.bincount(places, weight[own[a], own[b]] * rows.loading[a] * rows.loading[b])
            matrix[: len(sums)] += sums
        for k, column, row in zip(
            rows.fixed_predictor, rows.fixed, self._coefficient_rows, strict=True
        ):
            matrix[row] = self._project(weight[k] * column)[: len(row)]
        gap = stand_in.target - rows.offset
        pull = np.einsum("abi,bi->ai", weight, gap)
        tilts = np.zeros((self.n_parameters - self.problem.first_dispersion + 1, self.n_unknowns))
        tilts[-1, self.n_effects :] = self._prior_tilt
        squares = float(np.vdot(pull, gap))
        return Approximation(stand_in, matrix, self._project(pull), squares, tilts, mixing, margins)

    def scores(self, predictor: Floats, free: Floats) -> tuple[Floats, float]:
        """Each row's scores at these unconstrained parameters, and the stand-in's scale."""
        likelihood, problem, n_rows = self.model.likelihood, self.problem, predictor.shape[1]
        assert likelihood.rows is not None
        dispersion = constrain(free, self.model.bounds)[problem.first_dispersion :]
        shared, score = np.empty(self.n_shared), np.empty(predictor.shape)
        likelihood.normaliser(dispersion, problem.table, shared)
        predictor = np.ascontiguousarray(predictor)
        likelihood.rows(n_rows, predictor, problem.rows.response, n_rows, shared, score)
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
