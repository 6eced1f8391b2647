"""Draws from a GLMM's prior and posterior."""

import time
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.glmm.compiled import latent_model, name_draws
from bayesmix.glmm.structure import Parts
from bayesmix.steps.options import SamplingOptions
from bayesmix.steps.protocol import STATISTICS
from bayesmix.steps.running import sample_latent
from bayesmix.steps.target import Target

_NUTS_WARM_UP = 1000


@dataclass(frozen=True, eq=False)
class Sampled:
    """A sampler's output, in the form that `finish_fit` takes."""

    posterior: xr.Dataset
    thinned: xr.Dataset | None
    statistics: xr.Dataset
    sampler: str
    tune: int
    seconds: float


def sample_compiled(parts: Parts, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
    """Run the Laplace-proposal kernel. Raises `UnsupportedError` before any sampling."""
    began = time.perf_counter()
    target = Target(latent_model(parts))
    draws = sample_latent(target, options, rng)
    seconds = time.perf_counter() - began
    named = name_draws(parts, draws.coefficients, draws.parameters)
    effects = target.split_effects(draws.effects) if options.store_effects else []
    thinned = None
    if effects and options.thin_effects > 1:
        kept = {name: values[:, options.effect_draws] for name, values in named.items()}
        numbers = np.arange(options.draws)[options.effect_draws]
        thinned, effects = parts.dataset(kept, effects).assign_coords(draw=numbers), []
    statistics: dict[str, tuple[tuple[str, str], np.ndarray]] = {
        name: (("chain", "draw"), draws.statistics[..., j]) for j, name in enumerate(STATISTICS)
    }
    posterior = parts.dataset(named, effects)
    return Sampled(posterior, thinned, xr.Dataset(statistics), "laplace", draws.tune, seconds)


def sample_with_nuts(parts: Parts, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
    """Run nutpie on a fresh PyMC model, which no user has changed."""
    from bayesmix.glmm.pymc_model import build_pymc_model
    from bayesmix.steps.nuts import sample_nuts

    began = time.perf_counter()
    effects = [term.variable for term in parts.names.terms if options.store_effects]
    tune = _NUTS_WARM_UP if options.tune is None else options.tune
    posterior, statistics = sample_nuts(
        build_pymc_model(parts),
        draws=options.draws,
        tune=tune,
        chains=options.chains,
        cores=options.workers,
        rng=rng,
        progress=options.progress,
        var_names=[*parts.names.parameters, *effects],
    )
    thinned = None
    if effects and options.thin_effects > 1:
        thinned = posterior.isel(draw=options.effect_draws).copy(deep=True)
        posterior = posterior[list(parts.names.parameters)]
    return Sampled(posterior, thinned, statistics, "nuts", tune, time.perf_counter() - began)


def sample_prior(parts: Parts, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """Independent draws of every parameter and effect, as one chain."""
    priors, shape = parts.priors, (1, draws)

    def draw_each(each: list[Prior]) -> Floats:
        return np.array([prior.draw(draws, rng) for prior in each]).T.reshape(*shape, len(each))

    beta, sd = draw_each(list(priors.beta)), draw_each(list(priors.sd))
    shapes = priors.partial_correlation_shapes(parts.names.terms)
    shares = rng.beta(shapes, shapes, (*shape, len(shapes)))
    named = {"beta": beta, "sd": sd, "cor": parts.correlations(shares)}
    named |= {name: prior.draw(shape, rng) for name, prior in priors.own.items()}
    shift = (beta @ priors.centre)[..., None]
    if priors.threshold is None:
        beta[..., :1] -= shift
    else:
        unordered = priors.threshold.draw((*shape, len(parts.family.thresholds)), rng)
        named["threshold"] = np.sort(unordered) + shift
    effects = []
    for term, scale, root in zip(
        parts.design.groups, parts.split_by_term(sd), parts.correlation_roots(shares), strict=True
    ):
        noise = rng.standard_normal((*shape, len(term.levels), len(term.terms)))
        effects.append(noise @ root.swapaxes(-1, -2) * scale[..., None, :])
    return parts.dataset(named, effects)
