"""What makes the sampler faster must leave its posterior as it is."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import bayesmix as bmx
from bayesmix.engine.chain import Chain
from bayesmix.engine.repeats import merge_repeats
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.kernels.cycle import N_STATISTICS
from bayesmix.kernels.moves import Schedule
from bayesmix.mixed.compiled import Compiled


def chain_of(latent):
    target = Target(latent)
    return Chain(target, laplace_approximation(target).guides, np.random.default_rng(1))


def test_merged_rows_have_the_likelihood_of_all_rows():
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame({name: rng.integers(2, size=n) for name in ("x", "z", "t")})
    data = data.assign(g=rng.integers(4, size=n), y=rng.poisson(1, n), w=rng.integers(1, 3, n))
    formula = "y | weights(w) ~ x + offset(t) + (1 | g); zi ~ z"
    model = bmx.GLMM(formula, data, "zero_inflated_poisson")
    whole = Compiled(model._parts).latent
    merged = merge_repeats(whole)
    assert merged.offset.shape[1] == len(data.drop(columns="w").drop_duplicates())

    effects, (term,) = rng.normal(size=4), merged.terms
    predictors = np.array([fixed @ [0.3, -0.4] for fixed in merged.fixed]) + merged.offset
    predictors[0] += effects[term.codes]
    likelihood, count = merged.likelihood, predictors.shape[1]
    shared = np.empty(likelihood.n_shared + 8)
    likelihood.normaliser(np.empty(1), np.array(likelihood.table, float), shared)
    predictors = np.ascontiguousarray(predictors)
    response, scores = np.array(likelihood.response), np.empty_like(predictors)
    found = likelihood.rows(count, predictors, response, count, shared, scores)

    mean = np.exp(whole.fixed[0] @ [0.3, -0.4] + data["t"] + effects[data["g"]])
    zero = special.expit(whole.fixed[1] @ [0.3, -0.4])
    chances = zero * (data["y"] == 0) + (1 - zero) * stats.poisson.pmf(data["y"], mean)
    assert found == pytest.approx(data["w"] @ np.log(chances), rel=1e-10)


@pytest.mark.parametrize("recoil", [0.0, 0.8])
def test_any_carrying_and_recoil_leave_the_posterior_that_quadrature_gives(recoil):
    rng, g = np.random.default_rng(0), np.arange(36) // 6
    y = (rng.random(36) < special.expit(2 * rng.normal(size=6))[g]).astype(int)
    model = bmx.GLMM("y ~ 0 + (1 | g)", {"y": y, "g": g}, "bernoulli", priors={"sd": "Gamma(3, 2)"})
    sd, (nodes, weights) = np.linspace(0.005, 12, 1200), np.polynomial.hermite_e.hermegauss(120)
    chance = special.expit(np.outer(sd, nodes))
    by_group = [stats.binom.pmf(k, 6, chance) @ weights for k in np.bincount(g, y)]
    exact = np.average(sd, weights=stats.gamma.pdf(sd, 3, scale=0.5) * np.prod(by_group, axis=0))

    chain = chain_of(Compiled(model._parts).latent)
    # Far from what warm-up would learn, so that a wrong Jacobian would show.
    guide = chain.parts[0].guide._replace(carrying=np.full((2, 1, 6), 0.2))
    chain.retune([guide], [Schedule(1, 1.0, 1.0, False, *chain.parts[0].span[1:], recoil)], 1)
    draws = chain.advance(40_000)[None, 500:, N_STATISTICS]
    assert abs(draws.mean() - exact) < 4 * array_stats.mcse(draws, method="mean")
