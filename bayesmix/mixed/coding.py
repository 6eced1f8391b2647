"""The link between the PyMC model's value variables and the compiled sampler's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.mixed.centring import covariance_root, moves
from bayesmix.mixed.compiled import (
    Run,
    delta_name,
    latent_model,
    name_draws,
    parameter_runs,
    sampler_values,
)
from bayesmix.mixed.naming import TermNames
from bayesmix.mixed.structure import Parts
from bayesmix.results.hand_off import not_stored
from bayesmix.steps.latent import LatentModel, constrain, unconstrain
from bayesmix.steps.protocol import Point

SHARES = "cor_share"


def _law_name(prior: Prior) -> str:
    # PyMC picks a variable's transform from which of its bounds are given.
    bounds = [key for key in ("lower", "upper") if np.isfinite(prior.keywords.get(key, np.inf))]
    return "_".join([prior.name, *bounds * (prior.name == "TruncatedNormal")])


def pieces(name: str, priors: Sequence[Prior]) -> dict[str, list[int]]:
    """The random variables that make up a vector, one for each law, and their positions."""
    positions: dict[str, list[int]] = {}
    for position, prior in enumerate(priors):
        positions.setdefault(_law_name(prior), []).append(position)
    if len(positions) == 1:
        return {name: list(range(len(priors)))}
    return {f"{name}_{law}": where for law, where in positions.items()}


def free_name(parts: Parts, name: str) -> str:
    """Where default priors are on centred values, those are the free variable."""
    bases = parts.priors.bases
    if name == "beta" and parts.family.thresholds:
        return f"{name}_centred" if moves(bases.fixed[1:, 1:]) else name
    return f"{name}_centred" if bases.changes(name) else name


def standard_name(term: TermNames) -> str:
    return f"standard_{term.stem}"


class PointCoding:
    """`shapes` and `value_names` are those of the PyMC model's free variables."""

    def __init__(
        self, parts: Parts, value_names: Mapping[str, str], shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        parts = parts.centred
        self._parts, self._value_names, self._shapes = parts, value_names, shapes
        self.latent: LatentModel = latent_model(parts)
        self._runs, priors = parameter_runs(parts), parts.priors
        every = [Run("beta", priors.beta, []), *self._runs[:-1]]
        renamed = {"shares": SHARES}
        self._centred = list(parts.names.terms)
        for names in parts.names.submodels:
            if not names.model.of_groups:
                target = names.model.target
                every.append(Run(target, [priors.own[target]], [], scalar=True))
                every.append(Run(names.beta, priors.of_submodels[names.beta], []))
                self._centred += [names.strata] if names.strata else []
            elif names.strata:
                renamed[delta_name(names)] = standard_name(names.strata)
        self._variables = [
            (run, pieces(renamed.get(run.name, free_name(parts, run.name)), run.priors))
            for run in every
        ]

    def _factors(self, named: dict[str, Floats]) -> list[Floats]:
        """The Cholesky factor of the covariance of each term that the sampler holds centred."""
        sds = self._parts.split_by_term(named["sd"])
        roots = self._parts.correlation_roots(named["shares"])
        factors = [sd[:, None] * root for sd, root in zip(sds, roots, strict=True)]
        if (names := self._parts.dispersion_model) and names.strata:
            factors.append(np.reshape(named[names.sd], (1, 1)))
        return factors

    def to_point(self, coefficients: Floats, free: Floats, effects: Sequence[Floats]) -> Point:
        """The values of all free variables."""
        parts, values = self._parts, {}
        named = name_draws(parts, self._runs, coefficients, constrain(free, self.latent.bounds))
        if parts.family.thresholds:
            first = named["threshold"][0]
            values[free_name(parts, "threshold")] = np.concatenate([[first], np.log(named["gaps"])])
        for run, own in self._variables:
            unconstrained = unconstrain(np.ravel(named[run.name]), run.bounds)
            values |= {
                name: unconstrained[at].reshape(self._shapes[name]) for name, at in own.items()
            }
        for term, factor, part in zip(self._centred, self._factors(named), effects, strict=True):
            values[standard_name(term)] = part @ np.linalg.inv(factor).T
        return {self._value_names[name]: value for name, value in values.items()}

    def from_point(self, point: Point) -> tuple[Floats, Floats, list[Floats]]:
        """Undo `to_point`."""
        parts, named = self._parts, {}
        values = {name: point[value] for name, value in self._value_names.items()}
        for run, own in self._variables:
            free = np.empty(len(run.priors))
            for name, at in own.items():
                free[at] = np.ravel(values[name])
            named[run.name] = constrain(free, run.bounds).reshape(() if run.scalar else -1)
        if parts.family.thresholds:
            steps = values[free_name(parts, "threshold")]
            named["threshold"] = np.cumsum([steps[0], *np.exp(steps[1:])])
        coefficients, parameters = sampler_values(parts, self._runs, named)
        effects = [
            values[standard_name(term)] @ factor.T
            for term, factor in zip(self._centred, self._factors(named), strict=True)
        ]
        return coefficients, unconstrain(parameters, self.latent.bounds), effects


def free_variables(parts: Parts, draws: xr.Dataset) -> xr.Dataset:
    """The PyMC model's free variables, from a fit's draws."""
    (named, effects), names, priors = parts.to_centred(draws), parts.names, parts.priors
    found: dict[str, Any] = {}

    def add(name: str, values: np.ndarray, *dims: str) -> None:
        found[name] = (("chain", "draw", *(dims or [f"{name}_dim_0"])), values)

    vectors = {"beta": priors.beta, "sd": priors.sd}
    vectors |= {each.beta: priors.of_submodels[each.beta] for each in names.submodels}
    for name, laws in vectors.items():
        for piece, at in (own := pieces(free_name(parts, name), laws)).items():
            add(piece, named[name][..., at], *[names.dimensions[name]] * (len(own) == 1))
    if parts.family.thresholds:
        add(free_name(parts, "threshold"), named["threshold"], names.dimensions["threshold"])
    sds, correlations = parts.split_by_term(named["sd"]), parts.split_by_term(named["cor"], True)
    roots = [
        _lower(covariance_root(*each)) for each in zip(names.terms, sds, correlations, strict=True)
    ]
    shares = [_shares(root) for term, root in zip(names.terms, roots, strict=True) if term.pairs]
    if shares:
        add(SHARES, np.concatenate(shares, axis=-1))
    roots += [named[each.sd][..., None, None] for each in names.submodels if each.strata]
    for term, root, values in zip(names.with_effects, roots, effects, strict=False):
        standard = np.linalg.solve(root, values.swapaxes(-1, -2)).swapaxes(-1, -2)
        add(standard_name(term), standard, *term.dims)
    for term in () if effects else names.with_effects:
        found[standard_name(term)] = not_stored(draws)
    return xr.Dataset(found)


def _lower(root: Floats) -> Floats:
    """The Cholesky factor of root @ root.T."""
    upper = np.linalg.qr(root.swapaxes(-1, -2), mode="r")
    signs = np.copysign(1.0, np.diagonal(upper, axis1=-2, axis2=-1))
    return np.asarray(upper.swapaxes(-1, -2) * signs[..., None, :])


def _shares(factor: Floats) -> Floats:
    """Partial correlations as (1 + r)/2, below the diagonal, row by row."""
    left = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1])
    below = (..., *np.tril_indices(factor.shape[-1], -1))
    return np.asarray((1 + factor[below] / left[below]) / 2)
