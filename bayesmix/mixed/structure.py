"""One model, checked: all that its samplers and predictions are built from."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import linalg, sparse

from bayesmix.arrays import Floats
from bayesmix.data.design import Design
from bayesmix.mixed.centring import Bases, centred_design, change_basis
from bayesmix.mixed.family import Family
from bayesmix.mixed.naming import Names, SubmodelNames
from bayesmix.mixed.priors import Priors


@dataclass(frozen=True, eq=False)
class Parts:
    """The design, family, names and priors of a model."""

    design: Design
    family: Family
    names: Names
    priors: Priors
    precisions: Mapping[str, sparse.csr_array] = field(default_factory=dict)
    """For each grouping factor whose levels are related, the inverse of their covariance."""
    collinear: bool = False

    @cached_property
    def centred(self) -> "Parts":
        """The same model in the columns that its priors are on, as the samplers take it."""
        return centred_parts(self, self.priors.bases)

    def reported(
        self, named: Mapping[str, Floats], effects: Sequence[np.ndarray]
    ) -> tuple[dict[str, Floats], list[np.ndarray]]:
        """From draws of `centred` to this model's."""
        return change_basis(self.names, self.priors.bases.inverse(), named, effects)

    def to_centred(self, draws: xr.Dataset) -> tuple[dict[str, Floats], list[np.ndarray]]:
        """From labelled draws of this model to the variables and any effects of `centred`."""
        empty = np.empty((draws.sizes["chain"], draws.sizes["draw"], 0))
        named = dict.fromkeys(["beta", "sd", "cor", *self.priors.of_submodels], empty)
        named |= {name: draws[name].values for name in self.names.parameters}
        effects = [draws[x.variable].values for x in self.names.with_effects if x.variable in draws]
        return change_basis(self.names, self.priors.bases, named, effects)

    @property
    def dispersion_model(self) -> SubmodelNames | None:
        """The submodel of one of the family's parameters. It comes before the others."""
        return next((names for names in self.names.submodels if not names.model.of_groups), None)

    @property
    def scale_models(self) -> dict[str, SubmodelNames]:
        """From a grouping factor to the submodel of its SDs."""
        return {n.model.target: n for n in self.names.submodels if n.model.of_groups}

    def shown_columns(self, fixed: Floats) -> Floats:
        """The columns that `beta` multiplies: all, unless thresholds replace the intercept."""
        return fixed[:, 1:] if self.family.thresholds else fixed

    def split_by_term(self, values: np.ndarray, correlations: bool = False) -> list[np.ndarray]:
        """Cut the last axis, which runs over SDs or over correlations, into the terms' parts."""
        sizes = [len(term.pairs if correlations else term.sds) for term in self.names.terms]
        return np.split(values, np.cumsum(sizes), axis=-1)[:-1]

    def correlation_roots(self, shares: Floats) -> list[Floats]:
        """Each term's Cholesky factor of its correlations, from partial ones as (1 + r)/2."""
        roots = []
        for term, part in zip(self.names.terms, self.split_by_term(shares, True), strict=True):
            size = len(term.sds)
            partial = np.zeros((*shares.shape[:-1], size, size)) + np.eye(size)
            if term.pairs:
                partial[(..., *np.tril_indices(size, -1))] = 2 * part - 1
            left = np.cumprod(np.sqrt(1 - partial[..., :-1] ** 2), axis=-1)
            partial[..., 1:] *= left
            roots.append(partial)
        return roots

    def correlations(self, shares: Floats) -> Floats:
        """The correlations, in the order of their labels, from the partial ones."""
        found = [
            (root[..., i, :] * root[..., j, :]).sum(axis=-1)
            for term, root in zip(self.names.terms, self.correlation_roots(shares), strict=True)
            for i, j in term.pairs
        ]
        return np.stack(found, axis=-1) if found else shares

    def dataset(self, parameters: dict[str, Floats], effects: Sequence[np.ndarray]) -> xr.Dataset:
        """Label draws, shaped (chain, draw, ...). `effects` may be empty, to leave them out."""
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for name in self.names.parameters:
            dims = (self.names.dimensions[name],) if name in self.names.dimensions else ()
            variables[name] = (("chain", "draw", *dims), parameters[name])
        for term, values in zip(self.names.with_effects, effects, strict=False):
            variables[term.variable] = (("chain", "draw", *term.dims), values)
        used = {dim for dims, _ in variables.values() for dim in dims}
        chains, draws = next(iter(variables.values()))[1].shape[:2]
        coords = {dim: labels for dim, labels in self.names.coords().items() if dim in used}
        return xr.Dataset(
            variables, {"chain": np.arange(chains), "draw": np.arange(draws), **coords}
        )


def centred_parts(parts: Parts, bases: Bases) -> Parts:
    names = copy(parts.names)
    names.submodels = [
        replace(each, model=replace(each.model, design=centred_design(design, basis, [])))
        for each in names.submodels
        for design in [each.model.design]
        for basis in [np.asarray(linalg.block_diag(np.eye(1), bases.submodels[each.beta]), float)]
    ]
    design = centred_design(parts.design, bases.fixed, bases.terms)
    return replace(parts, design=design, names=names, priors=replace(parts.priors, bases=bases))
