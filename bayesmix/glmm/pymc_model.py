"""A GLMM as a PyMC model, non-centred, and the link from its points to the kernel's."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.glmm.compiled import latent_model, name_draws, sampler_values
from bayesmix.glmm.naming import DIMENSIONS, TermNames
from bayesmix.glmm.structure import Parts
from bayesmix.results.prediction import RESPONSE
from bayesmix.steps.latent import LatentModel, constrain, unconstrain
from bayesmix.steps.protocol import Point, Structure
from bayesmix.steps.structured import CompiledTransition


def _by_law(priors: Sequence[Prior]) -> dict[str, list[int]]:
    """The positions that share each distribution, and so one random variable."""
    positions: dict[str, list[int]] = {}
    for position, prior in enumerate(priors):
        positions.setdefault(_law_name(prior), []).append(position)
    return positions


def _law_name(prior: Prior) -> str:
    # PyMC picks a variable's transform from which of its bounds are given.
    bounds = [key for key in ("lower", "upper") if np.isfinite(prior.keywords.get(key, np.inf))]
    return "_".join([prior.name, *bounds * (prior.name == "TruncatedNormal")])


def _random_variable(name: str, priors: Sequence[Prior], **layout: Any) -> Any:
    arguments = {key: np.array([p.keywords[key] for p in priors]) for key in priors[0].keywords}
    if not layout:
        arguments = {key: values[0] for key, values in arguments.items()}
    given = {key: values for key, values in arguments.items() if np.isfinite(values).all()}
    return getattr(pm, priors[0].name)(name, **given, **layout)


def _pieces(name: str, priors: Sequence[Prior]) -> dict[str, list[int]]:
    """The random variables that make up a vector, and the positions of each."""
    positions = _by_law(priors)
    if len(positions) == 1:
        return {name: list(range(len(priors)))}
    return {f"{name}_{law}": where for law, where in positions.items()}


def _vector(name: str, priors: Sequence[Prior], dimension: str) -> Any:
    pieces = _pieces(name, priors)
    if not pieces:
        return pt.zeros(0)
    if len(pieces) == 1:
        return _random_variable(name, priors, dims=dimension)
    parts = [
        _random_variable(piece, [priors[j] for j in where], shape=len(where))
        for piece, where in pieces.items()
    ]
    order = np.argsort(np.concatenate(list(pieces.values())))
    return pm.Deterministic(name, pt.concatenate(parts)[order], dims=dimension)


def _free_name(parts: Parts, name: str) -> str:
    """Where a default prior is on the centred intercept, that is the free variable."""
    centred = name == ("threshold" if parts.family.thresholds else "beta")
    return f"{name}_centred" if centred and parts.priors.centre.any() else name


def _coefficients(parts: Parts) -> Any:
    name, dimension = _free_name(parts, "beta"), DIMENSIONS["beta"]
    beta = _vector(name, parts.priors.beta, dimension)
    if name == "beta":
        return beta
    shifted = pt.inc_subtensor(beta[0], -(beta * parts.priors.centre).sum())
    return pm.Deterministic("beta", shifted, dims=dimension)


def _thresholds(parts: Parts, prior: Prior, beta: Any) -> Any:
    name, dimension = _free_name(parts, "threshold"), DIMENSIONS["threshold"]
    start = parts.family.rough_thresholds()
    ordered = pm.distributions.transforms.ordered
    free = _random_variable(
        name, [prior] * len(start), dims=dimension, default_transform=ordered, initval=start
    )
    if name == "threshold":
        return free
    return pm.Deterministic("threshold", free + (beta * parts.priors.centre).sum(), dims=dimension)


def _correlation_root(size: int, shares: Any) -> Any:
    """The symbolic twin of `Parts.correlation_roots`, for one term."""
    rows, done = [], 0
    for i in range(size):
        row, left = [], pt.ones(())
        for _ in range(i):
            row.append(left * (2 * shares[done] - 1))
            left = left * 2 * pt.sqrt(shares[done] * (1 - shares[done]))
            done += 1
        rows.append(pt.stack([*row, left, *[pt.zeros(())] * (size - i - 1)]))
    return pt.stack(rows)


def _standard_name(term: TermNames) -> str:
    return f"standard_{term.stem}"


def _group_part(parts: Parts) -> Any:
    """Add the effects and their covariance, and return their part of the predictor."""
    terms, total, correlations = parts.names.terms, 0.0, []
    sd = _vector("sd", parts.priors.sd, DIMENSIONS["sd"])
    shapes = parts.priors.partial_correlation_shapes(terms)
    shares = pm.Beta("cor_share", shapes, shapes, shape=len(shapes)) if len(shapes) else None
    for term, rows, own_sd, own_shares in zip(
        terms,
        parts.design.rows.groups,
        parts.split_by_term(np.arange(len(parts.priors.sd))),
        parts.split_by_term(np.arange(len(shapes)), correlations=True),
        strict=True,
    ):
        effects = pm.Normal(_standard_name(term), dims=term.dims)
        if shares is not None and term.pairs:
            root = _correlation_root(len(own_sd), shares[own_shares])
            correlations += [(root[i] * root[j]).sum() for i, j in term.pairs]
            effects = effects @ root.T
        effects = pm.Deterministic(term.variable, effects * sd[own_sd], dims=term.dims)
        for j, values in enumerate(rows.values.T):
            total += effects[:, j][rows.codes] * values
    if correlations:
        pm.Deterministic("cor", pt.stack(correlations), dims=DIMENSIONS["cor"])
    return total


def build_pymc_model(parts: Parts) -> pm.Model:
    """Its variables have the names and dimensions of a fit's posterior."""
    rows = parts.design.rows
    with pm.Model(coords={**parts.names.coords(), "row": np.arange(len(rows.offset))}) as model:
        beta = _coefficients(parts)
        predictor = pt.as_tensor(rows.offset) + _group_part(parts)
        if parts.priors.beta:
            predictor += pt.dot(parts.shown_columns(rows.fixed), beta)
        own = {name: _random_variable(name, [prior]) for name, prior in parts.priors.own.items()}
        if parts.priors.threshold is not None:
            own["threshold"] = _thresholds(parts, parts.priors.threshold, beta)
        parts.family.observe(RESPONSE, predictor, own)
    value_names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
    model.bayesmix_structure = Structure(
        frozenset(rv.name for rv in model.basic_RVs),
        partial(CompiledTransition, PointCoding(parts, value_names)),
    )
    return model


class PointCoding:
    """Translates between PyMC's value variables and the sampler's own quantities."""

    def __init__(self, parts: Parts, value_names: dict[str, str]) -> None:
        self._parts, self._value_names = parts, value_names
        self.latent: LatentModel = latent_model(parts)
        priors = parts.priors
        self._beta = _pieces(_free_name(parts, "beta"), priors.beta)
        # The sampler's parameters are unconstrained exactly as PyMC's are.
        self._parameters: dict[str, Any] = dict(_pieces("sd", priors.sd))
        done = len(priors.sd) + len(parts.names.parameters.get("cor", ()))
        if done > len(priors.sd):
            self._parameters["cor_share"] = slice(len(priors.sd), done)
        self._parameters |= {name: done + j for j, name in enumerate(priors.own)}

    def _factors(self, named: dict[str, Floats]) -> list[Floats]:
        """Each term's Cholesky factor of its covariance."""
        sds = self._parts.split_by_term(named["sd"])
        roots = self._parts.correlation_roots(named["shares"])
        return [sd[:, None] * root for sd, root in zip(sds, roots, strict=True)]

    def to_point(self, coefficients: Floats, free: Floats, effects: Sequence[Floats]) -> Point:
        """The values of all free variables."""
        parts = self._parts
        named = name_draws(parts, coefficients, constrain(free, self.latent.bounds))
        beta, shift = named["beta"].copy(), named["beta"] @ parts.priors.centre
        values = {name: np.asarray(free[where]) for name, where in self._parameters.items()}
        if parts.family.thresholds:
            first, gaps = named["threshold"][0] - shift, np.diff(named["threshold"])
            values[_free_name(parts, "threshold")] = np.concatenate([[first], np.log(gaps)])
        else:
            beta[:1] += shift
        values |= {name: beta[where] for name, where in self._beta.items()}
        for term, factor, part in zip(
            parts.names.terms, self._factors(named), effects, strict=True
        ):
            values[_standard_name(term)] = part @ np.linalg.inv(factor).T
        return {self._value_names[name]: value for name, value in values.items()}

    def from_point(self, point: Point) -> tuple[Floats, Floats, list[Floats]]:
        """Undo `to_point`."""
        parts, bounds = self._parts, self.latent.bounds
        values = {name: point[value] for name, value in self._value_names.items()}
        free, beta = np.zeros(len(bounds)), np.empty(len(parts.priors.beta))
        for name, where in self._parameters.items():
            free[where] = values[name]
        for name, where in self._beta.items():
            beta[where] = values[name]
        named = name_draws(parts, np.zeros(len(parts.design.fixed_labels)), constrain(free, bounds))
        named["beta"], shift = beta, beta @ parts.priors.centre
        if parts.family.thresholds:
            steps = values[_free_name(parts, "threshold")]
            named["threshold"] = np.cumsum([steps[0] + shift, *np.exp(steps[1:])])
        else:
            beta[:1] -= shift
        coefficients, parameters = sampler_values(parts, named)
        effects = [
            values[_standard_name(term)] @ factor.T
            for term, factor in zip(parts.names.terms, self._factors(named), strict=True)
        ]
        return coefficients, unconstrain(parameters, bounds), effects
