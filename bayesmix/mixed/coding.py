"""The values of the PyMC model's free variables, from a fit's draws or the compiled sampler's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.engine.latent import constrain, unconstrain
from bayesmix.mixed.compiled import Compiled
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import blocks
from bayesmix.priors.blocks import own_values
from bayesmix.results.hand_off import not_stored
from bayesmix.steps.protocol import Point
from bayesmix.terms.base import Term


def free_variables(parts: Parts, draws: xr.Dataset) -> xr.Dataset:
    table, free = parts.table, parts.table.unreport(draws)
    found: dict[str, Any] = {}
    for variable, values in table.join(np, free).items():
        for name, at in (pieces := table.pieces(variable)).items():
            dims = table.dims(variable) if len(pieces) == 1 else (f"{name}_dim_0",)
            found[name] = ("chain", "draw", *dims), values[..., at if dims else 0]
    for term in parts.terms:
        found[term.standard_name] = not_stored(draws)
        if term.variable in draws:
            standard = _standardised(term, own_values(term, free), draws[term.variable].values)
            found[term.standard_name] = ("chain", "draw", *term.dims), standard
    return xr.Dataset(found)


def _standardised(term: Term, free: Sequence[Floats], effects: np.ndarray) -> np.ndarray:
    """A few draws at a time, and in the effects' precision, since those can fill the memory."""
    standard = np.empty_like(effects)
    for at in blocks(effects.shape[1], effects[:, :1].size):
        own = term.unreport_effects(effects[:, at])
        standard[:, at] = term.standardise([values[:, at] for values in free], own)
    return standard


class PointCoding:
    """`value_names` gives each free variable's name in a PyMC point, where it is unconstrained."""

    def __init__(self, parts: Parts, value_names: Mapping[str, str]) -> None:
        self._parts, self._value_names, self._compiled = parts, value_names, Compiled(parts)
        self.latent = self._compiled.latent
        self._bounds = {
            variable: np.array([prior.support for prior in parts.table.priors(variable)])
            for variable in parts.table.variables
        }

    def to_point(self, coefficients: Floats, free: Floats, effects: Sequence[Floats]) -> Point:
        table, point = self._parts.table, {}
        values = self._compiled.free_values(coefficients, constrain(free, self.latent.bounds))
        for variable, own in table.join(np, values).items():
            own = unconstrain(own, self._bounds[variable])
            if table.variables[variable][0].ordered:
                own = np.concatenate([own[:1], np.log(np.diff(own))])
            for name, at in table.pieces(variable).items():
                point[name] = own[at].reshape(-1 if table.dims(variable) else ())
        every = self._compiled.all_effects(values, effects)
        for term, own in zip(self._parts.terms, every, strict=True):
            point[term.standard_name] = term.standardise(own_values(term, values), own)
        return {self._value_names[name]: value for name, value in point.items()}

    def from_point(self, point: Point) -> tuple[Floats, Floats, list[Floats]]:
        """Undo `to_point`."""
        table, variables = self._parts.table, {}
        for variable, bounds in self._bounds.items():
            own = np.empty(len(bounds))
            for name, at in table.pieces(variable).items():
                own[at] = point[self._value_names[name]]
            if table.variables[variable][0].ordered:
                own = np.cumsum([own[0], *np.exp(own[1:])])
            variables[variable] = constrain(own, bounds)
        values = table.split(variables, np.empty(0))
        effects = [
            term.effects(np, own_values(term, values), point[self._value_names[term.standard_name]])
            for term in self._parts.terms
        ]
        coefficients, parameters, effects = self._compiled.sampler_values(values, effects)
        return coefficients, unconstrain(parameters, self.latent.bounds), effects
