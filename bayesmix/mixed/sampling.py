"""Draws from a mixed model's prior and posterior."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.data.relations import symmetric_factor
from bayesmix.mixed.compiled import latent_model, name_draws, parameter_runs, scale_effects
from bayesmix.mixed.prediction import covariance_roots
from bayesmix.mixed.structure import Parts
from bayesmix.results.draws import flat_draws
from bayesmix.steps.options import SamplingOptions
from bayesmix.steps.running import Draws, sample_latent
from bayesmix.steps.sampled import Sampled
from bayesmix.steps.target import Target


def sample_compiled(parts: Parts, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
    """Run the Laplace-proposal kernel. Raises `UnsupportedError` before any sampling."""
    target = Target(latent_model(parts.centred))
    return sample_latent(target, options, rng, partial(_label, parts, target))


def _label(
    parts: Parts, target: Target, draws: Draws, options: SamplingOptions
) -> tuple[xr.Dataset, xr.Dataset | None]:
    named = name_draws(parts, parameter_runs(parts.centred), draws.coefficients, draws.parameters)
    kept = {name: values[:, options.effect_draws] for name, values in named.items()}
    effects, thinned = [], None
    if options.store_effects:
        effects = [*target.split_effects(draws.effects), *scale_effects(parts, kept)]
    if effects and options.thin_effects > 1:
        numbers = np.array(options.stored)
        thinned = parts.dataset(*parts.reported(kept, effects)).assign_coords(draw=numbers)
        effects = []
    return parts.dataset(*parts.reported(named, effects)), thinned


def sample_with_nuts(parts: Parts, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
    """Run nutpie on a fresh PyMC model, which no user has changed."""
    from bayesmix.mixed.pymc_model import build_pymc_model
    from bayesmix.steps.nuts import sample_model

    effects = [term.variable for term in parts.names.with_effects]
    return sample_model(
        build_pymc_model(parts), options, rng, list(parts.names.parameters), effects
    )


def sample_prior(parts: Parts, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """Independent draws of every parameter and effect, as one chain."""
    priors, shape = parts.priors, (1, draws)

    def draw_each(each: list[Prior]) -> Floats:
        return np.array([prior.draw(draws, rng) for prior in each]).T.reshape(*shape, len(each))

    beta, sd = draw_each(list(priors.beta)), draw_each(list(priors.sd))
    shapes = priors.partial_correlation_shapes(terms := parts.names.terms)
    shares = rng.beta(shapes, shapes, (*shape, len(shapes)))
    named = {"beta": beta, "sd": sd, "cor": parts.correlations(shares)}
    named |= {name: prior.draw(shape, rng) for name, prior in priors.own.items()}
    if priors.threshold is not None:
        unordered = priors.threshold.draw((*shape, len(parts.family.thresholds)), rng)
        named["threshold"] = np.sort(unordered)
    effects = []
    for term, own, joint, scale, root, cor in zip(
        terms,
        priors.of_terms(terms),
        priors.joint(terms),
        parts.split_by_term(sd),
        parts.correlation_roots(shares),
        parts.split_by_term(named["cor"], correlations=True),
        strict=True,
    ):
        if joint:
            scale[:], root = _draw_wishart(own, draws, rng)
            cor[:] = (root @ root.swapaxes(-1, -2))[(..., *np.transpose(term.pairs))]
        noise = rng.standard_normal((*shape, len(term.term.levels), len(term.sds)))
        if (precision := parts.precisions.get(term.term.group)) is not None:
            noise = _relate(noise, precision)
        effects.append(noise @ root.swapaxes(-1, -2) * scale[..., None, :])
    for names in parts.names.submodels:
        named[names.beta] = draw_each(list(priors.of_submodels[names.beta]))
        if names.strata:
            named[names.sd] = priors.of_submodels[names.sd][0].draw(shape, rng)
            noise = rng.standard_normal((*shape, len(names.strata.term.levels), 1))
            effects.append(named[names.sd][..., None, None] * noise)
    return parts.dataset(*parts.reported(named, effects))


def log_prior(parts: Parts, draws: xr.Dataset) -> Floats:
    """Of each draw, on the scales on which the priors are stated, up to a constant."""
    priors, terms = parts.priors, parts.names.terms
    draws = parts.dataset(parts.to_centred(draws[list(parts.names.parameters)])[0], [])
    beta = flat_draws(draws, "beta")
    total = np.zeros(len(beta))
    if priors.threshold is not None:
        total += priors.threshold.log_density(flat_draws(draws, "threshold")).sum(axis=1)
    pairs = list(zip(priors.beta, beta.T, strict=True))
    for name, laws in {
        **{n: [law] for n, law in priors.own.items()},
        **priors.of_submodels,
    }.items():
        pairs += zip(laws, flat_draws(draws, name).T, strict=True)
    for laws, joint, eta, root in zip(
        priors.of_terms(terms),
        priors.joint(terms),
        priors.concentration,
        covariance_roots(parts, draws),
        strict=True,
    ):
        sd, log_determinant = np.linalg.norm(root, axis=2), 2 * np.linalg.slogdet(root)[1]
        if joint:
            degrees, scale = np.array([law.arguments for law in laws]).T
            precisions = np.square(np.linalg.inv(root)).sum(axis=1)
            total -= ((degrees[0] + len(laws) + 1) * log_determinant + precisions @ scale) / 2
        else:
            pairs += zip(laws, sd.T, strict=True)
            total += (eta - 1) * (log_determinant - 2 * np.log(sd).sum(axis=1))
    return np.asarray(total + sum(law.log_density(values) for law, values in pairs))


def _draw_wishart(
    priors: Sequence[Prior], draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """SDs, and Cholesky factors of the correlations."""
    from scipy import stats

    degrees, scale = np.array([prior.arguments for prior in priors]).T
    matrices = stats.invwishart(degrees[0], np.diag(scale)).rvs(draws, random_state=rng)
    root = np.linalg.cholesky(np.reshape(matrices, (1, draws, len(scale), len(scale))))
    sd = np.linalg.norm(root, axis=-1)
    return sd, root / sd[..., None]


def _relate(noise: Floats, precision: sparse.csr_array) -> Floats:
    """Give independent noise, as (chain, draw, level, term), this precision between levels."""
    factor = symmetric_factor(precision)
    by_level = np.moveaxis(noise, 2, 0)
    # With P K P' = L D L', the vector P' L sqrt(D) z has covariance K; K^-1 times it has K^-1.
    scaled = np.sqrt(factor.U.diagonal())[:, None] * by_level.reshape(len(by_level), -1)
    related = factor.solve((factor.L @ scaled)[factor.perm_r])
    return np.moveaxis(np.asarray(related, float).reshape(by_level.shape), 0, 2)
