"""Effects on a map: icar(area) and bym2(area)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.formula.syntax import Call, column_names, label
from bayesmix.data.table.factors import resemblance_key
from bayesmix.data.table.frames import describe_rows, listing, suggestion
from bayesmix.engine.latent import Precision
from bayesmix.kernels.precisions import precision_weights
from bayesmix.posterior.draws import flat_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.blocks import Library
from bayesmix.priors.laws import Prior
from bayesmix.terms import pictures
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting
from bayesmix.terms.intrinsic import Intrinsic
from bayesmix.terms.levels import Contribution
from bayesmix.terms.penalties import scaled_precision
from bayesmix.terms.written import Scores, WrittenTerm


class Spatial(WrittenTerm):
    """Effects sum to zero in each connected part of the map. An island's is independent."""

    calls: ClassVar[tuple[str, ...]] = ("icar",)
    _terms: Sequence[str] = ("effect",)

    def __init__(self, call: Call, setting: Setting) -> None:
        super().__init__(arguments := Arguments(call, setting.design, (), ["area"]), setting)
        self._node = arguments.given["area"]
        names = [x for x in (label(self._node), *column_names(self._node)) if x in setting.maps]
        if not names:
            name = column_names(self._node)[0]
            raise arguments.refuse(f'say which areas touch, with neighbours={{"{name}": ...}}.')
        self.key, self.map = names[0], setting.maps[names[0]]
        links, labels = self.map.links, self.map.labels
        self._index, degree = pd.Index(labels), links.sum(axis=1)
        factor, levels = arguments.factor(self._node), list[Any](labels)
        self.fitted = self.encode(None, setting.design.rows)
        for at, level in zip(
            self._index.get_indexer(pd.Index(factor.labels)), factor.levels, strict=True
        ):
            levels[at] = level
        self.set_levels(levels, labels, self._terms)
        part = connected_components(links, directed=False)[1]
        sizes, joined = np.bincount(part), np.flatnonzero(degree)
        parts, first, number = np.unique(part[joined], return_index=True, return_inverse=True)
        null = sparse.csr_array(
            (sizes[part[joined]] ** -0.5, (number, joined)), (len(parts), len(part))
        )
        structure = sparse.diags_array(np.where(degree > 0, degree, 1.0)) - links
        self._prior = Intrinsic(structure, null, joined[first], part)
        self._sizes, self.blocks = sizes, [self.spread_block()]

    def facts(self) -> Mapping[str, str]:
        n_islands, n_parts = int(np.sum(self._sizes == 1)), int(np.sum(self._sizes > 1))
        empty = len(self.levels) - len(np.unique(self.fitted.codes))
        notes = [f"{len(self.levels):,}", *[f"in {n_parts} connected parts"] * (n_parts > 1)]
        notes += [f"{n_islands:,} without neighbours"] * bool(n_islands)
        notes += [f"{empty:,} without rows"] * bool(empty)
        return {f"Areas of {self.name}": ", ".join(notes)}

    def precision(self) -> Precision:
        return replace(scaled_precision(self._prior.precision, self._prior.null), planar=True)

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        return (free[0] * self._prior.project(standard[..., 0]))[..., None]

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return effects / free[0][..., None]

    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        values = super().draw_standard(count, rng)
        values[..., -1] = self._prior.draw(count, rng)
        return values

    def standard_variable(self) -> Any:
        import pymc as pm

        values = pm.Flat(self.standard_name, dims=self.dims)
        density = self._prior.log_density(values[:, -1]) - 0.5 * (values[:, :-1] ** 2).sum()
        pm.Potential(f"map_{self.stem}", density)
        return values

    def _rows(self, codes: np.ndarray) -> GroupRows:
        return GroupRows(codes, np.tile(np.eye(len(self._terms))[0], (len(codes), 1)))

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        factor = self.arguments.factor(self._node, new)
        codes = self._index.get_indexer(pd.Index(factor.labels))
        if (codes < 0).any():
            absent = [x for x, code in zip(factor.labels, codes, strict=True) if code < 0]
            alike = {resemblance_key(x): x for x in self.map.labels}.get(resemblance_key(absent[0]))
            hint = f" They have {alike!r}." if alike else suggestion(absent[0], self.map.labels)
            raise self.arguments.refuse(
                f"the neighbours lack {listing(absent)}, which the data have in "
                f"{describe_rows(rows.index, codes[factor.codes] < 0)}.{hint} List an island "
                "with no neighbours, or in a table of pairs beside an empty cell."
            )
        return self._rows(codes[factor.codes])

    def encode_unknown(self, predictor: str, new: Any, rows: Rows) -> GroupRows:
        return self._rows(np.zeros(len(rows.index), np.intp))

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        first = np.diag(np.eye(len(self.terms))[0])
        return Contribution(self, draws, rows, lambda: self.sd(draws)[..., None] * first, stream)

    def panels(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[Panel]:
        if not self.map.outlines:
            return ()
        return [
            pictures.map_panel(self, self.map.outlines, flat_draws(draws, self.variable)[..., 0])
        ]


@precision_weights
def _mixture_weights(parameters: Floats, table: Floats, weights: Floats, _: Floats) -> float:
    """From the SD and the share. `table` has the ranks of the independent and the spatial part."""
    variance, share = parameters[0] * parameters[0], parameters[1]
    weights[0], weights[1] = 1 / (variance * (1 - share)), 1 / (variance * share)
    return float(0.5 * (table[0] * math.log(weights[0]) + table[1] * math.log(weights[1])))


class Mixture(Spatial):
    """An area's total effect, and the spatial part of it (Riebler and others, 2016)."""

    calls = ("bym2",)
    _terms = ("total", "spatial")

    def __init__(self, call: Call, setting: Setting) -> None:
        super().__init__(call, setting)
        self.blocks = [*self.blocks, self.own_block("share", Prior("Beta", (1.0, 1.0)), 0.5)]

    def precision(self) -> Precision:
        count, null = len(self.levels), self._prior.null
        matrices = [
            sparse.kron(
                sparse.eye_array(count), sparse.coo_array([[1.0, -1.0], [-1.0, 1.0]]), "coo"
            ),
            sparse.kron(self._prior.precision, sparse.coo_array([[0.0, 0.0], [0.0, 1.0]]), "coo"),
        ]
        held = sparse.kron(null, sparse.coo_array([[0.0, 1.0]]), "csr")
        ranks = [count, count - null.shape[0]]
        return Precision(matrices, _mixture_weights, ranks, held, planar=True)

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        sd, share = free
        spatial = sd * library.sqrt(share) * self._prior.project(standard[..., 1])
        total = spatial + sd * library.sqrt(1 - share) * standard[..., 0]
        return library.stack([total, spatial], axis=-1)

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        (sd, share), total, spatial = free, effects[..., 0], effects[..., 1]
        parts = (total - spatial) / np.sqrt(1 - share), spatial / np.sqrt(share)
        return np.stack(parts, axis=-1) / sd[..., None]
