"""A coefficient with a bounded prior stays on the compiled sampler."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import bayesmix as bmx
from tests.densities import assert_kernel_density_is_pymc

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"x": RNG.normal(3, 1, 40), "z": RNG.normal(size=40), "g": np.arange(40) % 4})
DATA["y"] = 1 - 0.8 * DATA.x + RNG.normal(size=40)
DATA["n"] = RNG.poisson(2, 40).clip(0, 3)


@pytest.mark.parametrize(
    ("formula", "family", "options", "priors"),
    [
        ("y ~ x + z + (1 | g)", "gaussian", {}, {"x": "TruncatedNormal(0, 1, upper=0)"}),
        (
            "n ~ x + z + (1 | g)",
            "negative_binomial",
            {},
            {"beta": "Uniform(-1, 2)", "Intercept": "HalfNormal(1)"},
        ),
        ("n ~ x + z + (1 | g)", "cumulative", {}, {"z": "Exponential(1)"}),
        (
            "y ~ x",
            "gaussian",
            {"sigma": "~ z"},
            {"sigma": "Uniform(0, 3)", "sigma:z": "HalfNormal(1)"},
        ),
        ("y ~ x + (1 | g)", "gaussian", {"scale": {"g": "~ z"}}, {"x": "Uniform(-1, 0)"}),
    ],
)
def test_the_kernel_has_the_density_of_the_pymc_model(formula, family, options, priors):
    assert_kernel_density_is_pymc(bmx.GLMM(formula, DATA, family, priors=priors, **options).pymc)


@pytest.mark.filterwarnings("error::bayesmix.BayesmixWarning")
@pytest.mark.parametrize(("lower", "upper"), [(0, 5), (-0.9, 0), (-100, 100), (-9, -1.2)])
def test_a_slope_is_a_truncated_normal_even_against_the_data(lower, upper):
    priors = {"Intercept": "Flat", "x": f"Uniform({lower}, {upper})"}
    fit = bmx.GLMM("y ~ x", DATA, sigma=1.0, priors=priors).fit(seed=1)
    mean, sd = np.polyfit(DATA.x, DATA.y, 1)[0], 1 / np.linalg.norm(DATA.x - DATA.x.mean())
    exact = stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)
    draws = fit.posterior["beta"].values[..., 1]
    assert fit.sampler == "laplace"
    assert abs(draws.mean() - exact.mean()) < 4 * array_stats.mcse(draws, method="mean")
    assert abs(draws.std() - exact.std()) < 4 * array_stats.mcse(draws, method="sd")
