"""The response's distribution in fitted or new rows, given draws."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.stats import qmc

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows
from bayesmix.errors import InputError, warn
from bayesmix.nlmm.family import Named
from bayesmix.nlmm.layout import Layout, new_rows
from bayesmix.nlmm.structure import Structure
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
        also: Sequence[str] = (),
    ) -> None:
        self.layout = layout = (
            Layout.fitted(structure)
            if new is None
            else new_rows(structure, new, effects == "include", also)
        )
        self._structure, self._family, self._effects = layout.structure, structure.family, effects
        self._population, self._fitted = layout.structure.population(draws), new is None
        self.index: pd.Index[Any] = layout.frame.index
        self.given: dict[int, Floats] = {}
        """From the code of a new subject to effects that replace those of the population."""
        if effects == "include":
            stream, root = [int(rng.integers(2**63))], self._population.root
            rows = GroupRows(layout.codes, np.empty((len(layout.codes), 0)))
            self._levels = Contribution(structure.term, draws, rows, lambda: root, stream)
            self._levels.require_stored()
            if layout.structure is not structure and self._levels.known.size:
                self._add_occasions(structure.term.terms, rng)

    def _add_occasions(self, stored: Sequence[str], rng: np.random.Generator) -> None:
        """Draw the known subjects' effects on occasions beyond those that the fit had room for."""
        known, terms = self._levels.known, self._structure.term.terms
        effects = rng.standard_normal((*known.shape[:2], len(terms))) * self._population.sd[:, None]
        effects[..., [terms.index(name) for name in stored]] = known
        self._levels.replace(effects, self._levels.codes)

    def _values(self, rows: Integers) -> Floats:
        """As (parameter, draw, row), with the subjects' effects if those were asked for."""
        structure = self._structure
        values = structure.means(self._population.coefficients, self.layout.covariates(rows))
        if self._effects == "include":
            effects = self._levels.effects(codes := self._levels.codes[rows])
            for code in self.given.keys() & set(codes.tolist()):
                effects[:, codes == code] = self.given[code][:, None]
            values[..., : structure.n_varying] += effects
        return np.moveaxis(values, -1, 0)

    def _moved(self, values: Floats, standard: Floats) -> Floats:
        """Add effects, given in units of the root as (draw, term, row)."""
        moved = values.copy()
        moved[: standard.shape[-2]] += np.moveaxis(self._population.root @ standard, 1, 0)
        return moved

    def _apply(self, of: Callable[[Floats, Named], Any], values: Floats, rows: Integers) -> Any:
        curve = self.layout.run(self._structure.curve.value, values, rows)
        with np.errstate(all="ignore"):
            return of(curve, self._structure.named(list(values), self.layout.inputs[:, rows]))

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
            # A system is solved for whole subjects, so their rows share the effects.
            owners = rows if self.layout.events is None else self.layout.courses[rows]
            owners = pd.factorize(owners)[0]
            shape = values.shape[1], self._structure.n_varying, owners.max() + 1
            values = self._moved(values, rng.standard_normal(shape)[..., owners])
        draw = partial(self._family.simulate, rng=rng)
        if self._fitted:
            draw = partial(self._family.replicate, data=self._data(rows), rng=rng)
        return self._checked(self._apply(draw, values, rows), rows)

    def _data(self, rows: Integers) -> Floats:
        return self._structure.columns[len(self._structure.inputs) :, rows]

    def log_likelihood(self, rows: Integers) -> Floats:
        return self._density(self._structure, rows, self._data(rows))

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        other: Structure = whole._structure
        if (list(other.declared), other.expression.inputs) != (
            list(self._structure.declared),
            self._structure.expression.inputs,
        ):
            raise InputError("These rows lack a category of the response, or have another curve.")
        data = other.columns[len(other.inputs) :, positions]
        if other.names != self._structure.names:
            other = replace(other, occasions=self._structure.occasions)
        return self._density(other, rows, data)

    def _density(self, structure: Structure, rows: Integers, data: Floats) -> Floats:
        density = self.layout.run(structure.density.value, self._values(rows), rows, data)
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
