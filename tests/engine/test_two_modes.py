"""A posterior with two modes draws a warning, unless the chains cross between them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmix as bmx
from bayesmix.engine import sampling
from bayesmix.engine.chain import Chain
from bayesmix.engine.scattering import scatter
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.mixed.compiled import Compiled


def two_clumps():
    """Heavy tails, and half of the data on each side."""
    noise = np.random.default_rng(1).normal(0, 0.5, 20)
    data = pd.DataFrame({"y": np.concatenate([noise + 5, -noise - 5])})
    priors = {"nu": "Gamma(400, 200)", "Intercept": "Normal(0, 10)"}
    return bmx.GLMM("y ~ 1", data, "student_t", sigma=0.5, priors=priors)


def prior_against_the_groups():
    """Either the intercept is where the groups are, or it obeys its prior and the SD is large."""
    g = np.repeat(np.arange(40), 2)
    data = pd.DataFrame({"y": 12 + (-1.0) ** g + 0.1 * (-1.0) ** np.arange(80), "g": g})
    return bmx.GLMM(
        "y ~ (1 | g)", data, sigma=0.1, priors={"Intercept": "Normal(0, 0.87)", "sd": "HalfFlat"}
    )


def test_that_second_example_has_two_modes_of_like_mass():
    sd = np.linspace(0.3, 40, 4000)
    within, of_mean = sd**2 + 0.005, 0.87**2 + (sd**2 + 0.005) / 40
    density = special.softmax(
        -(39 * np.log(within) + 40 / within + np.log(of_mean) + 144 / of_mean) / 2
    )
    assert 0.05 < density[sd < 2.7].sum() < 0.95
    assert np.interp(2.7, sd, density) < 0.01 * min(density[sd < 2].max(), density[sd > 4].max())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("make", "divide"), [(two_clumps, 0.0), (prior_against_the_groups, 7.0)])
def test_two_modes_are_both_found(make, divide, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = make().fit(1000, seed=seed)
    above = (fit.posterior["beta"].values[..., 0] > divide).mean(axis=1)
    assert 0.01 < above.mean() < 0.99
    assert any(w.category is bmx.ConvergenceWarning for w in caught) or np.ptp(above) < 0.15


def test_modes_that_no_move_crosses_draw_a_warning_after_a_longer_run():
    with pytest.warns(bmx.ConvergenceWarning, match="chains disagree about Intercept"):
        fit = two_clumps().fit(seed=1, tune=0)
    assert "one draw in 4." in fit.notes[0]


def test_chains_start_wider_than_the_posterior_and_keep_their_own_places():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(20), 10)
    data = pd.DataFrame({"y": rng.normal(size=20)[g] + rng.normal(size=200), "g": g})
    model = bmx.GLMM("y ~ (1 | g)", data)
    target = Target(Compiled(model._parts).latent)
    start = laplace_approximation(target)
    chains = [Chain(target, start.guides, stream) for stream in rng.spawn(100)]
    scatter(chains, start)
    intercepts = [target.coefficients(chain.unknowns[-1:]) for chain in chains]
    assert np.std(intercepts) > 1.5 * model.fit(seed=1).summary().loc["Intercept", "sd"]
    for chain in chains:
        sampling.tuning.begin(chain)
    window = np.array([sampling.tuning.summarise(chain, chain.advance(9)) for chain in chains])
    before = [chain.state() for chain in chains]
    sampling.tuning.refit(chains, window)
    np.testing.assert_allclose([chain.state() for chain in chains], before, atol=1e-8)
