"""PyMC and ArviZ take the draws of a GLMM or PRIMM, and those models take PyMC's."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest

import bayesmix as bmx
from tests.test_origins_and_units import MODELS, growth

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
QUIET = {"progressbar": False}
MIXED_PRIORS = {"x": "StudentT(3, 0, 1)", "sd(t|g)": "Exponential(2)"}
CASES = {
    **{name: MODELS[name] for name in ("interaction", "no intercept", "sigma")},
    "ordinal": lambda d: bmx.GLMM("I(2 * grade^2) ~ x * t + (t | g)", d, "cumulative", "probit"),
    "stated": lambda d: bmx.GLMM("y ~ t + x + (t | g) + (1 | t)", d, priors=MIXED_PRIORS),
    "pooled": lambda d: bmx.GLMM("y ~ t + (1 | g)", d, scale={"g": "~ x + (1 | t)"}),
    "rates": lambda d: bmx.PRIMM("count ~ x + (x | g)", d, "exposure"),
}


@pytest.fixture(autouse=True)
def uncompiled():
    """Compiling these graphs takes far longer than running them."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@cache
def fitted(name):
    return CASES[name](growth().eval("t = t + 20")).fit(150, chains=2, seed=1, progress=False)


def response(result, group):
    return result[group]["response"].values


@pytest.mark.parametrize("name", CASES)
def test_pymc_finds_our_likelihood_and_predictions(name):
    fit = fitted(name)
    ours, model = fit.to_arviz(log_likelihood=True, predictive=True), fit.model.pymc
    theirs = pm.compute_log_likelihood(fit.to_arviz(), model=model, **QUIET)
    expected = response(ours, "log_likelihood")
    np.testing.assert_allclose(response(theirs, "log_likelihood"), expected, 1e-6, 1e-6)
    drawn = pm.sample_posterior_predictive(fit.to_arviz(), model=model, random_seed=1, **QUIET)
    gaps = response(drawn, "posterior_predictive") - response(ours, "posterior_predictive")
    z = gaps.mean(axis=(0, 1)) / gaps.std(axis=(0, 1)).clip(0.1) * np.sqrt(300)
    assert np.abs(z).max() < 4.5
    np.testing.assert_array_equal(response(drawn, "observed_data"), response(ours, "observed_data"))
    assert len(model.logp(sum=False)) == len(model.free_RVs) + len(model.potentials) + 1


@pytest.mark.parametrize("name", CASES)
def test_the_free_variables_alone_give_the_fit_back(name):
    fit = fitted(name)
    free = fit.idata["posterior"].to_dataset()[[rv.name for rv in fit.model.pymc.free_RVs]]
    again = fit.model.from_draws(free).posterior
    assert list(again) == list(fit.posterior)
    for variable in again:
        np.testing.assert_allclose(again[variable], fit.posterior[variable], 1e-6, 1e-9)


@pytest.mark.pymc(6)
def test_pymc_takes_idata_itself():
    fit = fitted("sigma")
    theirs = pm.compute_log_likelihood(fit.idata.copy(), model=fit.model.pymc, **QUIET)
    np.testing.assert_allclose(response(theirs, "log_likelihood"), fit.log_likelihood(), 1e-6)


@pytest.mark.parametrize("options", [{"thin_effects": 5}, {"store_effects": False}])
@pytest.mark.parametrize("call", [pm.sample_posterior_predictive, pm.compute_log_likelihood])
def test_pymc_raises_where_effects_were_not_stored(options, call):
    model = fitted("sigma").model
    draws = model.fit(50, chains=2, seed=1, **options).to_arviz()
    assert "sigma" in az.summary(draws).index
    with pytest.raises(TypeError, match="dimensions"):
        call(draws, model=model.pymc, **QUIET)
    with pytest.raises(bmx.InputError, match="lack standard_g"):
        model.from_draws(draws)


def test_arviz_takes_every_group():
    fit = fitted("stated")
    data = fit.to_arviz(log_likelihood=True, predictive=True, prior=True)
    assert float(az.summary(data, round_to=6).loc["sigma", "mean"]) == pytest.approx(
        fit.summary().loc["sigma", "mean"], 1e-5
    )
    np.testing.assert_allclose(az.loo(data, pointwise=True).pareto_k, fit.loo().pareto_k, atol=0.3)
    assert data["prior"]["sigma"].std() > 10 * data["posterior"]["sigma"].std()
    assert data["log_prior"]["parameters"].shape == (2, 150)
    thinned = fit.model.fit(50, chains=2, seed=1, thin_effects=5).to_arviz(log_likelihood=True)
    assert thinned["posterior"].sizes["draw"] == thinned["log_likelihood"].sizes["draw"] == 10


def test_reading_idata_changes_neither_the_file_nor_a_longer_run(tmp_path):
    fit = fitted("sigma")
    assert "standard_g" in fit.idata["posterior"]
    assert "standard_g" not in bmx.load(fit.save(tmp_path / "fit.nc")).posterior
    assert list(fit.extend(10).posterior) == list(fit.posterior)


def test_a_potential_counts_in_from_draws_and_is_announced_by_fit(tmp_path):
    """With a known sigma, a normal potential on the one coefficient has a closed form."""
    data = growth()
    model = bmx.GLMM("y ~ 1", data, sigma=2.0, priors={"Intercept": "Flat"})
    with model.pymc:
        pm.Potential("doubt", -0.5 * 60 * model.pymc["beta"][0] ** 2)
        result = pm.sample(1000, tune=300, chains=2, cores=1, random_seed=1, **QUIET)
    fit = bmx.load(model.from_draws(result).save(tmp_path / "fit.nc"))
    row = fit.summary().loc["Intercept"]
    assert row["mean"] == pytest.approx(data.y.mean() / 2, abs=4 * row.sd / np.sqrt(row.ess_bulk))
    assert "doubt" in fit.report(tmp_path / "report.html").read_text()
    with pytest.raises(bmx.InputError, match="leave out the changes"):
        fit.loo(refit=True)
    with pytest.warns(bmx.BayesmixWarning, match=r"model.pymc was changed \(doubt\)"):
        model.fit(seed=1)


def test_draws_of_other_data_are_refused():
    fit = fitted("sigma")
    for change, problem in (("y = y + 1", "another response"), ("g = g + 1", "g_level")):
        with pytest.raises(bmx.InputError, match=problem):
            fit.model.with_data(fit.model.data.eval(change)).from_draws(fit.to_arviz())


@pytest.mark.parametrize("name", ["slopes", "interaction"])
def test_the_step_starts_from_initvals_and_finds_the_posterior(name):
    model = MODELS[name](growth())
    start = {"sd_centred": np.array([30.0, 0.001])}
    with model.pymc:
        step = bmx.LaplaceProposal()
        point = pm.initial_point.make_initial_point_fn(model=model.pymc, overrides=start)(0)
        step.transition._start(point)
        reached = step.transition.current_point()["sd_centred_log__"]
        np.testing.assert_allclose(np.exp(reached), start["sd_centred"])
        options = {"chains": 2, "cores": 1, "random_seed": 1, "initvals": start, **QUIET}
        result = pm.sample(600, tune=400, step=bmx.LaplaceProposal(), **options)
    theirs, ours = model.from_draws(result).summary(), model.fit(seed=1).summary()
    error = np.hypot(theirs.sd / np.sqrt(theirs.ess_bulk), ours.sd / np.sqrt(ours.ess_bulk))
    assert theirs.ess_bulk.min() > 100
    assert (np.abs(theirs["mean"] - ours["mean"]) < 4 * error).all()
