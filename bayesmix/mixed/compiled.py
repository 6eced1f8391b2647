"""A model in the compiled sampler's terms, and its draws back in the model's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.mixed.family import Family
from bayesmix.mixed.naming import SubmodelNames
from bayesmix.mixed.priors import WISHART, effect_units
from bayesmix.mixed.structure import Parts
from bayesmix.steps.latent import EffectTerm, LatentModel, ScaleModel, stack_predictors

_STANDARD = Prior("Normal", (0.0, 1.0))


@dataclass(frozen=True)
class Run:
    """Some neighbouring parameters of the sampler, which make one named variable."""

    name: str
    priors: Sequence[Prior]
    start: Sequence[float]
    scalar: bool = False

    @property
    def bounds(self) -> Floats:
        return np.array([prior.support for prior in self.priors]).reshape(-1, 2)


def delta_name(names: SubmodelNames) -> str:
    return f"{names.stem}_delta"


def _sd_run(parts: Parts, names: SubmodelNames | None) -> list[Run]:
    if names is None or names.strata is None:
        return []
    return [Run(names.sd, parts.priors.of_submodels[names.sd], [0.3], scalar=True)]


def parameter_runs(parts: Parts) -> list[Run]:
    """The sampler's parameters, in its order."""
    family, priors, modelled = parts.family, parts.priors, parts.dispersion_model
    units = [unit for rows in parts.design.rows.groups for unit in effect_units(rows)]
    shapes = priors.partial_correlation_shapes(parts.names.terms)
    runs = [
        Run("sd", priors.sd, [0.5 * family.scale * unit for unit in units]),
        *_sd_run(parts, modelled),
        Run("shares", [Prior("Beta", (a, a)) for a in shapes], [0.5] * len(shapes)),
    ]
    for names in parts.scale_models.values():
        runs.append(
            Run(names.beta, priors.of_submodels[names.beta], [0.0] * len(names.model.labels))
        )
        if names.strata:
            count = len(names.strata.term.levels)
            runs += [
                *_sd_run(parts, names),
                Run(delta_name(names), [_STANDARD] * count, [0.0] * count),
            ]
    runs += [
        Run(own.name, [priors.own[own.name]], [own.start], scalar=True)
        for own in family.dispersions
        if modelled is None or own.name != modelled.model.target
    ]
    # The priors of thresholds are on sums of these gaps and the coefficients.
    gaps = np.diff(family.rough_thresholds()).tolist()
    return [*runs, Run("gaps", [Prior("HalfFlat")] * len(gaps), gaps)]


def _gap_sums(family: Family) -> Floats:
    """The matrix from the gaps between thresholds to their distances from the anchor."""
    n_thresholds = len(family.thresholds)
    sums = np.tri(n_thresholds, n_thresholds - 1, -1)
    return np.asarray(sums - sums[family.anchor])


def thresholds_from(family: Family, gaps: Floats, intercept: Floats) -> Floats:
    return gaps @ _gap_sums(family).T - intercept


def _inside(value: float, lower: float, upper: float) -> float:
    if lower < value < upper:
        return value
    return (lower + upper) / 2 if upper < math.inf else lower + max(abs(lower), 0.1)


def _scatter(priors: Sequence[Prior]) -> Floats:
    return np.array([prior.arguments[1] if prior.name == WISHART else 0.0 for prior in priors])


def _kernel_priors(parts: Parts, runs: Sequence[Run]) -> list[Prior]:
    """An inverse Wishart is a power of each SD, a power of |R|, and the terms' `scatter`."""
    terms, powers = parts.names.terms, []
    for term, priors, joint in zip(
        terms, parts.priors.of_terms(terms), parts.priors.joint(terms), strict=True
    ):
        powers += [-(priors[0].arguments[0] + len(priors) + 1) / 2 if joint else 0.0] * len(
            term.pairs
        )
    found = []
    for run in runs:
        if run.name == "shares":
            shapes = [p.arguments[0] + power for p, power in zip(run.priors, powers, strict=True)]
            found += [Prior("Beta", (a, a)) for a in shapes]
        else:
            found += [
                Prior("Gamma", (-p.arguments[0], 0.0)) if p.name == WISHART else p
                for p in run.priors
            ]
    return found


def effect_terms(parts: Parts) -> list[EffectTerm]:
    design = parts.design
    scales = {
        group: ScaleModel(
            names.model.columns, names.model.design.rows.groups[0].codes if names.strata else None
        )
        for group, names in parts.scale_models.items()
    }
    return [
        EffectTerm(
            rows.codes,
            rows.values,
            len(term.levels),
            term.correlated,
            parts.precisions.get(term.group),
            scales.get(term.group),
            _scatter(priors),
        )
        for term, rows, priors in zip(
            design.groups, design.rows.groups, parts.priors.of_terms(parts.names.terms), strict=True
        )
    ]


def _second_predictor(
    parts: Parts, names: SubmodelNames
) -> tuple[Floats, Floats, list[EffectTerm]]:
    rows, scatter = names.model.design.rows, _scatter(parts.priors.of_submodels[names.sd])
    terms = [
        EffectTerm(group.codes, group.values, len(term.levels), False, scatter=scatter)
        for term, group in zip(names.model.design.groups, rows.groups, strict=True)
    ]
    return np.hstack([rows.fixed[:, :1], names.model.columns]), rows.offset, terms


def latent_model(parts: Parts) -> LatentModel:
    """Describe the model to the sampler.

    For thresholds, the sampler keeps the design's intercept, as minus the anchor, and
    takes the gaps between them as the last parameters. A modelled dispersion has its
    logarithm, and then its submodel's coefficients, after the other coefficients.
    """
    design, family, priors, runs = parts.design, parts.family, parts.priors, parameter_runs(parts)
    fixed, offset, terms = design.rows.fixed, design.rows.offset, effect_terms(parts)
    bounds = np.vstack([run.bounds for run in runs])
    start = [value for run in runs for value in run.start]

    n_fixed, every = fixed.shape[1], priors.on_columns
    arguments, on_exponential = np.eye(n_fixed), set[int]()
    if names := parts.dispersion_model:
        fixed, offset, terms = stack_predictors(
            (fixed, offset, terms), _second_predictor(parts, names)
        )
        every += [priors.own[names.model.target], *priors.of_submodels[names.beta]]
        on_exponential = set() if family.is_logarithmic(names.model.target) else {n_fixed}
    every += _kernel_priors(parts, runs)
    arguments = linalg.block_diag(arguments, np.eye(len(every) - n_fixed))
    if priors.threshold is not None:
        thresholds = np.zeros((len(family.thresholds), len(every)))
        thresholds[:, 0] = -1.0
        thresholds[:, len(every) - len(runs[-1].start) :] = _gap_sums(family)
        arguments = np.vstack([arguments[1:], thresholds])
        every = every[1:] + [priors.threshold] * len(thresholds)
    return LatentModel(
        fixed=fixed,
        offset=offset,
        terms=terms,
        likelihood=family.likelihood(),
        priors=every,
        prior_arguments=np.asarray(arguments, float),
        bounds=bounds,
        start=np.array([_inside(x, *ends) for x, ends in zip(start, bounds, strict=True)]),
        on_exponential=frozenset(on_exponential),
    )


def name_draws(
    parts: Parts, runs: Sequence[Run], coefficients: Floats, parameters: Floats
) -> dict[str, Floats]:
    """The model's variables, and the sampler's own runs, from the sampler's draws."""
    n_fixed, named, done = len(parts.design.fixed_labels), {}, 0
    for run in runs:
        named[run.name] = parameters[
            ..., done if run.scalar else slice(done, done + len(run.start))
        ]
        done += len(run.start)
    named |= {"beta": coefficients[..., :n_fixed], "cor": parts.correlations(named["shares"])}
    if parts.family.thresholds:
        named["beta"] = coefficients[..., 1:]
        named["threshold"] = thresholds_from(parts.family, named["gaps"], coefficients[..., :1])
    if names := parts.dispersion_model:
        base, named[names.beta] = coefficients[..., n_fixed], coefficients[..., n_fixed + 1 :]
        target = names.model.target
        named[target] = base if parts.family.is_logarithmic(target) else np.exp(base)
    return named


def sampler_values(
    parts: Parts, runs: Sequence[Run], named: dict[str, Floats]
) -> tuple[Floats, Floats]:
    """Undo `name_draws` for one draw: the coefficients, and the parameters."""
    coefficients, named = named["beta"], named | {"gaps": np.empty(0)}
    if parts.family.thresholds:
        coefficients = np.concatenate([[-named["threshold"][parts.family.anchor]], coefficients])
        named["gaps"] = np.diff(named["threshold"])
    if names := parts.dispersion_model:
        base = named[names.model.target]
        base = base if parts.family.is_logarithmic(names.model.target) else np.log(base)
        coefficients = np.concatenate([coefficients, [base], named[names.beta]])
    return coefficients, np.concatenate([np.ravel(named[run.name]) for run in runs])


def scale_effects(parts: Parts, named: dict[str, Floats]) -> list[Floats]:
    """The effects of the pooled strata of scale models, which the sampler holds as parameters."""
    return [
        (named[names.sd][..., None] * named[delta_name(names)])[..., None]
        for names in parts.scale_models.values()
        if names.strata
    ]
