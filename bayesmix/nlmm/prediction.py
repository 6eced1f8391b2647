"""The response's distribution in fitted or new rows, given draws."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.stats import qmc

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.table.frames import select_columns
from bayesmix.errors import InputError, warn
from bayesmix.nlmm.family import Named
from bayesmix.nlmm.structure import Structure, run_on_rows
from bayesmix.posterior.protocol import Effects
from bayesmix.terms.levels import Contribution

_NODES = {1: 61, 2: 21}
_SOBOL_PAIRS = 512
_WIDENING = 1.3


def normal_quadrature(d: int) -> tuple[Floats, Floats]:
    """Nodes, as (node, dimension), and weights for an average over standard normals."""
    if d in _NODES:
        line = np.linspace(-1, 1, _NODES[d]) * (6.5 if d == 1 else 5.5)
        nodes = np.stack(np.meshgrid(*[line] * d), axis=-1).reshape(-1, d)
        weights = np.exp(-np.square(nodes).sum(axis=1) / 2)
        return nodes, weights / weights.sum()
    # One fixed scramble: the plain sequence starts in a far corner, which swamps a skewed mean.
    half = _WIDENING * special.ndtri(qmc.Sobol(d, seed=0).random(_SOBOL_PAIRS))
    nodes = np.vstack([half, -half])
    weights = special.softmax(-np.square(nodes).sum(axis=1) / 2 * (1 - _WIDENING**-2))
    return nodes @ np.linalg.inv(np.linalg.cholesky((nodes.T * weights) @ nodes)).T, weights


class Predictions:
    """A nonlinear mixed model's `posterior.protocol.Predictive`."""

    def __init__(
        self,
        structure: Structure,
        draws: xr.Dataset,
        new: Any,
        effects: Effects,
        rng: np.random.Generator,
    ) -> None:
        self._structure, self._family, self._effects = structure, structure.family, effects
        self._population, self._fitted = structure.population(draws), new is None
        self._inputs, self._codes = structure.inputs, structure.codes
        self.index: pd.Index[Any] = structure.design.rows.index
        if new is not None:
            needed = [
                name for name in structure.expression.columns if name in structure.design.data
            ]
            frame, read = (
                select_columns(new, needed, like=structure.design.data),
                partial(structure.expression.read, fitting=False),
            )
            advice = "Correct or remove those rows before predicting."
            self.index, self._inputs = frame.index, on_complete_rows(frame, read, advice)
            self._new_design = structure.covariates.encode(new, len(frame))
            if effects == "include":
                self._codes = structure.design.encode(new).groups[0].codes
        if effects == "include":
            stream, root = [int(rng.integers(2**63))], self._population.root
            rows = GroupRows(self._codes, np.empty((len(self._codes), 0)))
            self._levels = Contribution(structure.term, draws, rows, lambda: root, stream)
            self._levels.require_stored()

    def _values(self, rows: Integers) -> Floats:
        """As (parameter, draw, row), with the subjects' effects if those were asked for."""
        structure = self._structure
        design = (
            structure.covariates.by_subject[self._codes[rows]]
            if self._fitted
            else self._new_design[rows]
        )
        values = structure.means(self._population.coefficients, design)
        if self._effects == "include":
            values[..., : structure.n_varying] += self._levels.effects(self._levels.codes[rows])
        return np.moveaxis(values, -1, 0)

    def _moved(self, values: Floats, standard: Floats) -> Floats:
        """Add effects, given in units of the root as (draw, term, row)."""
        moved = values.copy()
        moved[: standard.shape[-2]] += np.moveaxis(self._population.root @ standard, 1, 0)
        return moved

    def _apply(self, of: Callable[[Floats, Named], Any], values: Floats, rows: Integers) -> Any:
        curve = run_on_rows(self._structure.curve.value, values, self._inputs[:, rows])[0]
        with np.errstate(all="ignore"):
            return of(curve, self._structure.natural(list(values)))

    @cached_property
    def _quadrature(self) -> tuple[Floats, Floats]:
        return normal_quadrature(self._structure.n_varying)

    def expectation(self, rows: Integers, of: Callable[[Floats, Named], Floats]) -> Floats:
        """A function of the curve, averaged over subjects if that was asked for."""
        values = self._values(rows)
        if self._effects != "average":
            return self._checked(self._apply(of, values, rows), rows)
        total = sum(
            weight * self._apply(of, self._moved(values, node[:, None]), rows)
            for node, weight in zip(*self._quadrature, strict=True)
        )
        return self._checked(np.asarray(total), rows)

    def _checked(self, results: Floats, rows: Integers) -> Floats:
        if (undefined := np.isnan(results).reshape(-1, len(rows)).any(axis=0)).any():
            warn(
                "Under some draws the curve is undefined or out of range in rows such as "
                f"{self.index[rows[undefined.argmax()]]}. Those results are NaN."
            )
        return results

    def expected(self, rows: Integers) -> Floats:
        return self.expectation(rows, lambda curve, own: self._family.moments(curve, own)[0])

    mean = expected

    def variance(self, rows: Integers) -> Floats:
        return self.expectation(rows, lambda curve, own: self._family.moments(curve, own)[1])

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats:
        values = self._values(rows)
        if self._effects == "average":
            shape = values.shape[1], self._structure.n_varying, len(rows)
            values = self._moved(values, rng.standard_normal(shape))
        draw = partial(self._family.simulate, rng=rng)
        if self._fitted:
            draw = partial(self._family.replicate, data=self._data(rows), rng=rng)
        return self._checked(self._apply(draw, values, rows), rows)

    def _data(self, rows: Integers) -> Floats:
        return self._structure.columns[len(self._inputs) :, rows]

    def log_likelihood(self, rows: Integers) -> Floats:
        return self._density(self._structure, rows, self._data(rows))

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        other: Structure = whole._structure
        if (other.names, other.expression.inputs) != (
            self._structure.names,
            self._structure.expression.inputs,
        ):
            raise InputError("These rows lack a category of the response, or have another curve.")
        return self._density(other, rows, other.columns[len(other.inputs) :, positions])

    def _density(self, structure: Structure, rows: Integers, data: Floats) -> Floats:
        columns = np.vstack([self._inputs[:, rows], data])
        density: Floats = run_on_rows(structure.density.value, self._values(rows), columns)[0]
        return np.where(np.isnan(density), -np.inf, density)

    def survival(self, rows: Integers, times: Floats) -> Floats:
        curves = [self.expectation(rows, partial(self._family.survival, time=t)) for t in times]
        return np.stack(curves, axis=-1)

    def replace_effects(self, variable: str, effects: Floats, codes: Integers) -> None:
        self._levels.replace(effects, codes)

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        bounds = partial(self._family.cdf, data=self._data(rows))
        below, at_most = self._apply(bounds, self._values(rows), rows)
        return below, at_most
