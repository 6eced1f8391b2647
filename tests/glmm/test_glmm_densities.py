"""Each family is written three times: for the kernel, PyMC and NumPy. They must agree."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayesmix.posterior.prediction import fitted_rows
from tests.densities import assert_kernel_density_is_pymc
from tests.glmm.family_cases import CASES, model_for

SMALL = {"n_rows": 60, "n_groups": 4}


@pytest.mark.parametrize(("family", "link"), CASES)
def test_kernel_density_equals_pymc(family, link):
    assert_kernel_density_is_pymc(model_for(family, link, **SMALL).pymc)


@pytest.mark.parametrize(
    ("terms", "priors"),
    [
        (
            "x + w + (x + w | g)",
            {"cor": "LKJ(1.5)", "x": "StudentT(3, 1, 2)", "w": "Laplace(0, 1)"},
        ),
        ("x + (x || g)", {"Intercept": "Flat()", "x": "Cauchy(0, 1)", "sd": "Exponential(2)"}),
        ("0 + x + (1 | g/h)", {"x": "Logistic(1, 2)", "sd": "Uniform(0, 5)"}),
        ("(1 | g)", {"sd": "InverseGamma(2, 1)", "sigma": "LogNormal(0, 1)"}),
        ("x + (1 | g)", {"sd": "Weibull(2, 1)", "sigma": "HalfCauchy(1)"}),
        ("0 + (1 | g)", {"sd": "HalfStudentT(3, 1)", "sigma": "TruncatedNormal(1, 1, 0.1)"}),
        ("x", {"sigma": "Gamma(2, 1)"}),
    ],
)
def test_kernel_density_equals_pymc_under_stated_priors(terms, priors):
    assert_kernel_density_is_pymc(model_for("gaussian", None, terms, priors, **SMALL).pymc)


def scipy_law(family, link, eta, draw):
    cdf = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}.get(link)
    shape = float(draw.get("shape", 1.0))
    match family:
        case "gaussian":
            return stats.norm(eta, float(draw["sigma"]))
        case "student_t":
            return stats.t(float(draw["nu"]), eta, float(draw["sigma"]))
        case "bernoulli" | "binomial":
            return stats.binom(6 if family == "binomial" else 1, cdf.cdf(eta))
        case "poisson":
            return stats.poisson(np.exp(eta))
        case "negative_binomial":
            return stats.nbinom(shape, shape / (shape + np.exp(eta)))
        case "cumulative":
            chances = np.diff(cdf.cdf(draw["threshold"].values - eta), prepend=0, append=1)
            return stats.rv_discrete(values=(range(4), chances))
    return stats.gamma(shape, scale=np.exp(eta) / shape)


@pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
@pytest.mark.parametrize(("family", "link"), CASES)
def test_row_distributions_equal_scipy(family, link):
    model = model_for(family, link)
    posterior = model.fit(draws=1, chains=1, tune=60, seed=1).posterior
    draw, row = posterior.isel(chain=0, draw=0), model.data.iloc[7]
    beta = draw["beta"].to_series()
    eta = beta.get("Intercept", 0.0) + beta["x"] * row.x + row.o
    eta += (
        draw["effects_g"].values[int(row.g)] @ [1, row.x] + draw["effects_h"].values[int(row.h), 0]
    )
    law, ours, rows = (
        scipy_law(family, link, eta, draw),
        fitted_rows(model, posterior),
        np.array([7]),
    )
    discrete = hasattr(law, "logpmf") and model.observed().kind != "continuous"
    found = [ours.mean(rows), ours.variance(rows), ours.log_likelihood(rows), *ours.cdf(rows)]
    expected = [law.mean(), law.var(), (law.logpmf if discrete else law.logpdf)(row.y)]
    expected += [law.cdf(row.y - discrete), law.cdf(row.y)]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-9, atol=1e-12)

    simulated = ours.simulate(np.full(20_000, 7), np.random.default_rng(3))[0]
    cuts = np.quantile(simulated, [0.1, 0.5, 0.9], method="lower")
    # Four errors of a share, at its largest.
    shares = (simulated[:, None] <= cuts).mean(axis=0)
    np.testing.assert_allclose(shares, law.cdf(cuts), atol=4 * 0.5 / np.sqrt(20_000))


def test_the_pymc_model_can_be_extended_by_hand():
    model = model_for("poisson", terms="x + (1 | g)")
    with model.pymc:
        ratio = pm.Deterministic("ratio", pm.math.exp(model.pymc["beta"][1]))
    beta, found = pm.draw([model.pymc["beta"], ratio], random_seed=1, mode="FAST_COMPILE")
    assert found == pytest.approx(np.exp(beta[1]))
    assert model.pymc.coords["coefficient"] == ("Intercept", "x")


def test_category_probabilities_equal_a_direct_sum():
    fit = model_for("cumulative", "probit", "x + (1 | g)").fit(seed=1)
    new, draws = fit.model.data.iloc[:3], fit.posterior
    eta = draws["beta"].values * new.x.to_numpy()
    limits = draws["threshold"].values[..., None, :] - eta[..., None]
    widened = np.hypot(1, draws["sd"].values)[..., None]
    for effects, z in (("zero", limits), ("average", limits / widened)):
        expected = np.diff(stats.norm.cdf(z), prepend=0, append=1).mean(axis=(0, 1))
        found = fit.predict_categories(new, effects=effects)
        np.testing.assert_allclose(found, expected, atol=1e-7)
    assert list(found.columns) == ["0", "1", "2", "3"]
