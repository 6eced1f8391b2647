"""Some terms of a latent Gaussian model, with all its coefficients, laid out for the kernels."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.engine.arrangement import arrange_rows, number_effects, plan_effects
from bayesmix.engine.latent import EffectTerm, LatentModel
from bayesmix.engine.patches import across_patches, patch_of_effects
from bayesmix.engine.prior_table import constraint_rows, precision_entries, term_table
from bayesmix.engine.series import link_entries, linked_effects
from bayesmix.kernels.density import Approximation, PriorEntries, PriorTable, Problem
from bayesmix.kernels.handles import Handle
from bayesmix.kernels.layout import Indices, Layout, locate, n_values
from bayesmix.kernels.offsets import Outside
from bayesmix.kernels.precisions import WEIGHT
from bayesmix.kernels.rows import Moving, RowData, StandIn
from bayesmix.kernels.scales import Scales
from bayesmix.running.sampled import UnsupportedError

# Beyond this, moving all parameters as one block mixes worse than NUTS does.
_MOST_SCALE_PARAMETERS = 60


def _columns(terms: Sequence[EffectTerm], order: Indices) -> tuple[Floats, Indices]:
    """The loadings of some terms' columns, in an order of rows, and the predictor of each."""
    loadings = np.array([x[order] for term in terms for x in term.values.T], float)
    owners = np.array([k for term in terms for k in term.owners], np.int64)
    return loadings.reshape(len(owners), len(order)), owners


def shared_owners(model: LatentModel) -> Indices:
    """The predictor of each dense term's effect, and then of each coefficient."""
    dense = [k for term in model.dense_terms for k in term.owners]
    return np.array([*dense, *(k for k, x in enumerate(model.fixed) for _ in x.T)], np.int64)


def _entries(places: Indices, source: Indices, factor: Floats, pair: Indices) -> PriorEntries:
    narrow = (np.ascontiguousarray(x, np.uint32) for x in (places, source, pair))
    return PriorEntries(next(narrow), next(narrow), np.array(factor, float), next(narrow))


class Block:
    """Its effects are in elimination order, and its rows in an order that suits them.

    To the kernels, the effects of dense terms are the first coefficients.
    """

    def __init__(self, model: LatentModel, terms: Sequence[EffectTerm], cut: bool) -> None:
        self.model, self.terms = model, terms
        self.n_parameters, self.n_coefficients = len(model.start), len(shared_owners(model))
        effects, owner = number_effects(terms, model.offset.shape[1])
        self.n_effects, self.n_unknowns = len(owner), len(owner) + self.n_coefficients
        self._latest: tuple[Approximation, Handle] | None = None
        self.patch = patch_of_effects(terms) if cut else np.zeros(len(owner), np.int64)
        first, second = precision_entries(terms)[:2]
        kept = ~across_patches(self.patch, first, second)
        first, second = first[kept], second[kept]
        if model.links:
            first, second = np.hstack([[first, second], linked_effects(model.links, effects)])
        of_map = any(term.precision.constraints is not None for term in terms)
        self.layout, self.effect_position = plan_effects(
            effects, owner, (first, second), self.n_coefficients, of_map
        )
        self.effect = self.effect_position[effects].astype(np.uint32)
        """The unknown that each group column uses in each row, in the data's order."""
        self.order, self.chunks = arrange_rows(
            terms, self.layout, self.effect_position[effects], model.serial is not None
        )

    def bind(
        self,
        fixed: Floats,
        offset: Floats,
        priors: PriorTable,
        others: Sequence[tuple["Block", int]],
    ) -> None:
        """Make `problem`, given the model's rotated columns and the other blocks' first effects."""
        model, order, likelihood = self.model, self.order, self.model.likelihood
        loading, effect_predictor = _columns(self.terms, order)
        weighed = [*self.terms, *model.dense_terms]
        of_links = [model.links.weights] if model.links and model.links.weights else []
        terms = term_table([*weighed, *model.weights, *of_links])
        self.n_weights, further = int(terms.starts[-1, WEIGHT]), terms.starts[len(weighed), WEIGHT]
        rows = RowData(
            fixed=fixed.take(order, axis=1),
            effect=self.effect.take(order, axis=1),
            loading=loading,
            fixed_predictor=shared_owners(model),
            effect_predictor=effect_predictor,
            offset=offset.take(order, axis=1),
            response=np.array([column[order] for column in likelihood.response], float),
            likelihood=likelihood.rows.address if likelihood.rows else 0,
        )
        theirs = [block.effect.take(order, axis=1) + np.uint32(first) for block, first in others]
        outside = Outside(
            np.vstack([rows.effect[:0], *theirs]),
            *_columns([term for block, _ in others for term in block.terms], order),
            np.array([each.values[order] for each in model.pinned], float).reshape(-1, len(order)),
            np.array([each.predictor for each in model.pinned], np.int64),
            np.array([each.parameter for each in model.pinned], np.int64),
            np.array([-1 if x.weight < 0 else further + x.weight for x in model.pinned], np.int64),
        )
        self._plan_assembly(self.layout, rows)
        scales, held = self._plan_scales(order), constraint_rows(self.terms)
        constraints = np.zeros((held.shape[0], self.n_unknowns))
        constraints[:, self.effect_position] = held.toarray()
        entries, pulls, seams = self._prior_entries(priors.stand_in, rows, terms.starts[:, WEIGHT])
        self.problem = Problem(
            rows=rows,
            outside=outside,
            layout=self.layout,
            chunks=self.chunks,
            priors=priors,
            terms=terms,
            entries=entries,
            pulls=pulls,
            seams=seams,
            anchor=np.zeros(self.n_unknowns),
            constraints=constraints,
            scales=scales,
            normaliser=likelihood.normaliser.address,
            table=np.array(likelihood.table, float),
            first_dispersion=model.first_dispersion,
            rows_follow=bool(len(scales.column) or model.pinned),
        )
        self.handle, self._plain = Handle(self.problem), rows
        if len(scales.column):
            self._plain = rows._replace(loading=rows.loading.copy())
            self._plain.loading[scales.column] = 0.0

    def handle_of(self, guide: Approximation) -> Handle:
        """The chains take up each approximation one after another, and share its handle."""
        if self._latest is None or self._latest[0] is not guide:
            self._latest = guide, Handle(guide)
        return self._latest[1]

    def in_data_order(self, values: Floats) -> Floats:
        """Undo the block's order of rows, along the last axis."""
        restored = np.empty_like(values)
        restored[..., self.order] = values
        return restored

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
        models = list(dict.fromkeys(term.scale for term in self.terms if term.scale))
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
        of_column = [term.scale for term in self.terms for _ in term.values.T]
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
        self, of_coefficients: Floats, rows: RowData, first_weights: Indices
    ) -> tuple[PriorEntries, PriorEntries, PriorEntries]:
        """The problem's `entries`, `pulls` and `seams`."""
        first, second, source, factor = precision_entries([*self.terms, *self.model.dense_terms])
        position = np.r_[self.effect_position, self.n_effects : self.n_unknowns]
        cut, pair = across_patches(self.patch, first, second), position[[first, second]]
        seams = _entries(pair[0, cut], source[cut], factor[cut], pair[:, cut])
        below = np.nonzero(np.tril(of_coefficients))
        # The slot after the terms' weights always holds 1.
        one = np.full(len(below[0]), self.n_weights)
        parts: list[tuple[np.ndarray, ...]] = [
            (*pair[:, ~cut], source[~cut], factor[~cut]),
            (self.n_effects + below[0], self.n_effects + below[1], one, of_coefficients[below]),
        ]
        if self.model.links:
            links = link_entries(self.model.links, self._weighted_columns(rows))
            parts.append((*links[:2], links[2] + first_weights[-2], links[3]))
        first, second, source, factor = map(np.concatenate, zip(*parts, strict=True))
        pair, inside = np.array([first, second], np.int64), first < self.n_unknowns
        places = locate(self.layout, *pair[:, inside])
        return (
            _entries(places, source[inside], factor[inside], pair[:, inside]),
            _entries(second[~inside], source[~inside], factor[~inside], pair[:, ~inside]),
            seams,
        )

    def _weighted_columns(self, rows: RowData) -> sparse.csr_array:
        """A, and then the response less the offset, for a normal response in the data's order."""
        (values, weights), n_rows = rows.response, rows.offset.shape[1]
        places = np.broadcast_to(np.arange(n_rows), rows.effect.shape).ravel(), rows.effect.ravel()
        effects = sparse.coo_array((rows.loading.ravel(), places), (n_rows, self.n_effects))
        rest = sparse.coo_array(np.vstack([rows.fixed, values - rows.offset]).T)
        return sparse.csr_array(
            sparse.diags_array(np.sqrt(weights)) @ sparse.hstack([effects, rest])
        )

    def predictor(self, unknowns: Floats, moving: Moving) -> Floats:
        """The linear predictors, in the block's order of rows."""
        rows = self.problem.rows
        owned = rows.fixed_predictor == np.arange(len(rows.offset))[:, None]
        total = moving.offset + (unknowns[self.n_effects :] * owned) @ rows.fixed
        for k, effect, loading in zip(
            rows.effect_predictor, rows.effect, moving.loading, strict=True
        ):
            total[k] += loading * unknowns[effect]
        return np.asarray(total)

    def project(self, values: Floats) -> Floats:
        """A' times an array by predictor and row. Scaled columns count as zero."""
        rows = self._plain
        of_fixed = (values @ rows.fixed.T)[rows.fixed_predictor, np.arange(len(rows.fixed))]
        total = np.concatenate([np.zeros(self.n_effects), of_fixed])
        for k, effect, loading in zip(
            rows.effect_predictor, rows.effect, rows.loading, strict=True
        ):
            total += np.bincount(effect, loading * values[k], self.n_unknowns)
        return total

    def approximate(
        self, stand_in: StandIn, tilt: Floats, mixing: Floats, margins: Floats
    ) -> Approximation:
        """Form the cross-products of a stand-in. The kernel adds those of scaled columns."""
        stand_in = StandIn(*(each.take(self.order, axis=-1) for each in stand_in))
        rows, weight, own = self._plain, stand_in.weight, self._plain.effect_predictor
        matrix = np.zeros(n_values(self.problem.layout))
        for (a, b), places in self._pairs.items():
            sums = np.bincount(places, weight[own[a], own[b]] * rows.loading[a] * rows.loading[b])
            matrix[: len(sums)] += sums
        for k, column, row in zip(
            rows.fixed_predictor, rows.fixed, self._coefficient_rows, strict=True
        ):
            matrix[row] = self.project(weight[k] * column)[: len(row)]
        tilts = np.zeros((self.n_parameters - self.model.first_dispersion + 1, self.n_unknowns))
        tilts[-1, self.n_effects :] = tilt
        return Approximation(stand_in, matrix, tilts, np.empty((2, 0, 0)), mixing, margins)
