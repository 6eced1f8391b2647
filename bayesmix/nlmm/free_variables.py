"""The free variables of the PyMC model, and how they map to the sampler's and to stored draws."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.nlmm.parameters import TRANSFORMS
from bayesmix.nlmm.priors import Priors, from_free, partial_correlations, to_free
from bayesmix.nlmm.structure import CENTRED, Structure
from bayesmix.posterior.prediction import RESPONSE
from bayesmix.priors.blocks import DIMENSIONS
from bayesmix.results.hand_off import not_stored

STANDARD = "standard_subject"
"""The subjects' effects, in units of the root of their covariance."""

_LEADING = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class FreeVariables:
    """One scalar for each prior, on the scale on which that prior is stated, and `STANDARD`."""

    structure: Structure
    priors: Priors

    @cached_property
    def names(self) -> list[str]:
        """Of the scalars. They are distinct, and safe in PyMC and netCDF."""
        structure, errors = self.structure, self.structure.family.errors
        varying, n_beta = structure.names, len(structure.parameters["beta"])
        wanted = [
            *map(self._coefficient_name, range(n_beta)),
            *(f"sd_{name}" for name in varying[: structure.n_between]),
            *(
                f"sd_{varying[structure.bases[j]]}_occasion"
                for j in structure.distinct[structure.n_between :]
            ),
            *(f"partial_{varying[k]}_{varying[j]}" for j, k in partial_correlations(structure)),
        ]
        taken = {*_LEADING, "sample", "row", "centred", CENTRED, RESPONSE, STANDARD, *errors}
        taken |= {*DIMENSIONS, *DIMENSIONS.values(), structure.term.variable, *structure.term.dims}
        names = []
        for text in wanted:
            name = stem = re.sub(r"[\W_]+", "_", text).strip("_") or "parameter"
            copies = 1
            while name in taken:
                copies += 1
                name = f"{stem}_{copies}"
            taken.add(name)
            names.append(name)
        return [*names[:n_beta], *errors, *names[n_beta:]]

    def _coefficient_name(self, k: int) -> str:
        covariates, transform = self.structure.covariates, self.structure.transforms[k]
        label = covariates.labels[k]
        scale = f"{transform}_" * (transform != self.priors.transforms[k])
        return scale + label + "_centred" * (label in self.priors.centred)

    def values(self, free: Floats) -> dict[str, Any]:
        """The scalars, from the sampler's free values. Leading axes are kept."""
        on_line = np.moveaxis(free @ self.priors.arguments.T, -1, 0)
        parts = zip(self.names, self.priors.transforms, on_line, strict=True)
        return {name: np.asarray(TRANSFORMS[scale].inverse(x)) for name, scale, x in parts}

    def free(self, values: Mapping[Any, Any]) -> Floats:
        """Undo `values`."""
        pairs = zip(self.names, self.priors.transforms, strict=True)
        on_line = [TRANSFORMS[scale].forward(np.asarray(values[name])) for name, scale in pairs]
        return np.asarray(np.stack(on_line, axis=-1) @ np.linalg.inv(self.priors.arguments).T)

    def of_draws(self, draws: xr.Dataset) -> xr.Dataset:
        """Those that stored draws lack."""
        structure, term = self.structure, self.structure.term
        population, shape = structure.population(draws), [draws.sizes[dim] for dim in _LEADING]
        values = self.values(to_free(structure, population).reshape(*shape, -1))
        lacking = {name: (_LEADING, each) for name, each in values.items() if name not in draws}
        found = xr.Dataset(lacking, {dim: draws[dim] for dim in _LEADING if dim in draws.coords})
        if term.variable not in draws:
            return found.assign({STANDARD: not_stored(draws)})
        effects = draws[term.variable].transpose(*_LEADING, *term.dims)
        root = population.root.reshape(*shape, *population.root.shape[1:])
        standard = effects.to_numpy() @ np.linalg.inv(root).swapaxes(-1, -2)
        return found.assign({STANDARD: effects.copy(data=standard)})

    def stored(self, posterior: xr.Dataset) -> xr.Dataset:
        """What our own sampler would have stored for these draws."""
        posterior = posterior.transpose(*_LEADING, ...)
        population = from_free(self.structure, self.free(posterior))
        effects = posterior[STANDARD].to_numpy() @ population.root.swapaxes(-1, -2)
        return self.structure.dataset(population, effects)
