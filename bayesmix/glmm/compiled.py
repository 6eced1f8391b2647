"""A GLMM in the compiled sampler's terms, and its draws back in the model's."""

import math

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.glmm.priors import effect_units
from bayesmix.glmm.structure import Parts
from bayesmix.steps.latent import EffectTerm, LatentModel


def _sections(parts: Parts) -> list[int]:
    """Where the SDs, partial correlations and family's dispersions end among the parameters."""
    counts = [len(parts.names.parameters.get(name, ())) for name in ("sd", "cor")]
    return list(np.cumsum([*counts, len(parts.family.dispersions)]))


def _gap_sums(parts: Parts) -> Floats:
    """The matrix from the gaps between thresholds to their distances from the anchor."""
    n_thresholds = len(parts.family.thresholds)
    sums = np.tri(n_thresholds, n_thresholds - 1, -1)
    return np.asarray(sums - sums[parts.family.anchor])


def _inside(value: float, lower: float, upper: float) -> float:
    if lower < value < upper:
        return value
    return (lower + upper) / 2 if upper < math.inf else 2 * lower


def latent_model(parts: Parts) -> LatentModel:
    """Describe the model to the sampler.

    For thresholds, the sampler keeps the design's intercept, as minus the anchor, and
    takes the gaps between them as the last parameters.
    """
    design, family, priors = parts.design, parts.family, parts.priors
    shapes = priors.partial_correlation_shapes(parts.names.terms)
    scalars = [*priors.sd, *(Prior("Beta", (a, a)) for a in shapes), *priors.own.values()]
    gaps = np.diff(family.rough_thresholds())
    bounds = [prior.support for prior in scalars] + [(0.0, math.inf)] * len(gaps)
    start = [
        *(0.5 * family.scale * unit for rows in design.rows.groups for unit in effect_units(rows)),
        *np.full(len(shapes), 0.5),
        *(dispersion.start for dispersion in family.dispersions),
        *gaps,
    ]

    n_fixed = len(design.fixed_labels)
    arguments = np.eye(n_fixed + len(scalars), n_fixed + len(start))
    every = [*priors.beta, *scalars]
    if priors.threshold is not None:
        thresholds = np.zeros((len(family.thresholds), arguments.shape[1]))
        thresholds[:, :n_fixed] = -np.concatenate([[1.0], priors.centre])
        thresholds[:, n_fixed + len(scalars) :] = _gap_sums(parts)
        arguments = np.vstack([arguments[1:], thresholds])
        every += [priors.threshold] * len(thresholds)
    elif design.has_intercept:
        arguments[0, :n_fixed] += priors.centre
    return LatentModel(
        fixed=design.rows.fixed,
        offset=design.rows.offset,
        terms=[
            EffectTerm(rows.codes, rows.values, len(term.levels), term.correlated)
            for term, rows in zip(design.groups, design.rows.groups, strict=True)
        ],
        likelihood=family.likelihood(),
        priors=every,
        prior_arguments=arguments,
        bounds=np.array(bounds).reshape(-1, 2),
        start=np.array([_inside(x, *ends) for x, ends in zip(start, bounds, strict=True)]),
    )


def name_draws(parts: Parts, coefficients: Floats, parameters: Floats) -> dict[str, Floats]:
    """The model's variables, and its partial correlations as "shares", from the sampler's."""
    sd, shares, own, gaps = np.split(parameters, _sections(parts), axis=-1)
    named = {"beta": coefficients, "sd": sd, "shares": shares, "cor": parts.correlations(shares)}
    if parts.family.thresholds:
        named["beta"] = coefficients[..., 1:]
        named["threshold"] = gaps @ _gap_sums(parts).T - coefficients[..., :1]
    return named | {name: own[..., j] for j, name in enumerate(parts.priors.own)}


def sampler_values(parts: Parts, named: dict[str, Floats]) -> tuple[Floats, Floats]:
    """Undo `name_draws` for one draw: the coefficients, and the parameters."""
    coefficients, gaps = named["beta"], np.empty(0)
    if parts.family.thresholds:
        coefficients = np.concatenate([[-named["threshold"][parts.family.anchor]], coefficients])
        gaps = np.diff(named["threshold"])
    own = [named[name] for name in parts.priors.own]
    return coefficients, np.concatenate([named["sd"], named["shares"], own, gaps])
