"""Prior sensitivity and simulation-based calibration."""

import re

import arviz_stats
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesmix as bmx
from benchmarks.calibration import CASES, BrokenSampler
from tests.four_models import MODELS, table
from tests.glmm.small_fits import draws_of, run

DATA = table()
DRAWS = ("chain", "draw")


def assert_same_up_to_a_constant(first, second):
    assert np.ptp(first - second) < 1e-8 < np.ptp(first)


def test_the_log_prior_is_the_stated_one():
    priors = {"Intercept": "Normal(1, 2)", "x": "Laplace(0, 1)", "sd": "Gamma(2, 3)"}
    priors |= {"cor": "LKJ(3)", "sigma": "Exponential(2)"}
    fit = run(bmx.GLMM("y ~ x + (x | g)", DATA, priors=priors))
    laws = [stats.norm(1, 2), stats.laplace(), *[stats.gamma(2, scale=1 / 3)] * 2]
    laws += [stats.beta(3, 3, -1, 2), stats.expon(scale=0.5)]
    pairs = zip(laws, fit.summary().index, strict=True)
    expected = sum(law.logpdf(draws_of(fit, label)) for law, label in pairs)
    assert_same_up_to_a_constant(fit.model.log_prior(fit.posterior), expected)


def test_a_nonlinear_models_log_prior_is_the_stated_one():
    parameters = {"base": bmx.Parameter(1.0, "log"), "rate": bmx.Parameter(0.3)}
    priors = {"base": "Gamma(2, 1)", "rate": "Normal(0, 1)", "sd": "HalfNormal(2)"}
    priors |= {"cor": "LKJ(3)", "sigma": "Exponential(2)"}
    model = bmx.NLMM("y ~ base + rate * x", DATA, "g", parameters, covariance="full", priors=priors)
    fit = run(model)
    laws = [stats.gamma(2), stats.norm(), *[stats.halfnorm(scale=2)] * 2]
    laws += [stats.beta(3, 3, -1, 2), stats.expon(scale=0.5)]
    pairs = zip(laws, fit.summary().index, strict=True)
    expected = sum(law.logpdf(draws_of(fit, label)) for law, label in pairs)
    assert_same_up_to_a_constant(model.log_prior(fit.posterior), expected)


def test_sensitivity_equals_arviz_and_names_the_cause(tmp_path):
    data = DATA.assign(tiny=1e-4 * DATA.exposure)
    priors = {"x": "Normal(3, 0.1)", "tiny": "Normal(0, 1)"}
    fit = run(bmx.GLMM("y ~ x + tiny", data, priors=priors), 1000, 4)
    result, shape = fit.sensitivity(), (4, 1000)
    prior = xr.Dataset(
        {"all": (("chain", "draw"), fit.model.log_prior(fit.posterior).reshape(shape))}
    )
    tree = fit.idata.copy()
    tree["log_prior"] = prior.assign_coords(chain=fit.posterior.chain, draw=fit.posterior.draw)
    tree["log_likelihood"] = fit.log_likelihood().drop_vars("label", errors="ignore").to_dataset()
    for group in ("prior", "likelihood"):
        theirs = arviz_stats.psense(tree, var_names=["beta"], group=group)["beta"]
        np.testing.assert_allclose(result[group].iloc[:3], theirs, rtol=1e-6)
    assert result.diagnosis["x"] == "prior and data may conflict"
    page = fit.report(tmp_path / "page.html").read_text(encoding="utf-8")
    section = page.split('<section id="sensitivity">')[1].split("</section>")[0]
    flagged = result[result.prior >= 0.05].sort_values("prior", ascending=False)
    assert f"The prior matters for {len(flagged)} of 4 parameters" in section
    assert re.findall(r'"row">(.*?)</th><td>(.*?)</td><td>(.*?)</td><td>(.*?)</td>', section) == [
        (label, f"{prior:.3f}", f"{likelihood:.3f}", diagnosis)
        for label, prior, likelihood, diagnosis in flagged.itertuples()
    ]
    alone = run(bmx.GLMM("y ~ x + tiny", data, priors={"tiny": "Normal(0, 1)"}), 1000, 4)
    assert alone.sensitivity().diagnosis[["x", "tiny"]].tolist() == ["", "the prior decides"]


@pytest.mark.parametrize("name", MODELS)
def test_every_models_sensitivity_equals_arviz(name):
    fit = run(MODELS[name](DATA), 250)
    result = fit.sensitivity()
    assert result.index.equals(fit.summary().index)
    log_densities = {
        "log_prior": fit.model.log_prior(fit.posterior).reshape(2, 250),
        "log_likelihood": fit.log_likelihood().sum("row").values,
    }
    values = np.stack([draws_of(fit, label).reshape(2, 250) for label in result.index], axis=-1)
    groups = {name: xr.Dataset({"all": (DRAWS, total)}) for name, total in log_densities.items()}
    groups["posterior"] = xr.Dataset({"value": ((*DRAWS, "label"), values)})
    for group in ("prior", "likelihood"):
        theirs = arviz_stats.psense(xr.DataTree.from_dict(groups), group=group)["value"]
        np.testing.assert_allclose(result[group], theirs, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "simulations"),
    [("GLMM, binary", 80), ("PRIMM", 40), ("Cox–Potts, colours", 300), ("NLMM, continuous", 20)],
)
def test_the_compiled_samplers_pass_calibration(name, simulations):
    result = bmx.calibrate(CASES[name](), simulations, seed=1, draws=300, chains=1, progress=False)
    assert result.passed, result
    assert not result.failures


@pytest.mark.parametrize("fault", ["jacobian", "prior only"])
def test_calibration_catches_a_broken_sampler(fault):
    sample = BrokenSampler(fault, draws=300)
    result = bmx.calibrate(CASES["GLMM, binary"](), 80, sample=sample, seed=1, progress=False)
    assert not result.passed
    assert "FAILED" in repr(result)
    assert [x.get_title() for x in result.plot().axes if x.get_visible()] == list(result.ranks)
