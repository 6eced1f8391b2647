"""Boundary variances, separation, seeds, storage and memory."""

import pickle
import random
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmix as bmx
from tests.glmm.small_fits import (
    assert_summarises,
    draws_of,
    effect_of,
    run,
    standard_errors,
    synthetic,
)

DATA = synthetic()


@pytest.mark.parametrize(
    ("response", "family", "term"),
    [("y", "gaussian", "(1 | g)"), ("y", "gaussian", "(x | g)"), ("event", "bernoulli", "(1 | g)")],
)
def test_identical_groups_approach_the_fit_without_groups(response, family, term):
    one = synthetic(1, 20)
    treated = one.assign(y=one["y"] + 2, event=one["event"] | (one.index % 2))
    data = pd.concat([[one, treated][g % 2].assign(g=g, treated=g % 2) for g in range(40)])
    pooled, grouped = (
        run(bmx.GLMM(f"{response} ~ x + treated{tail}", data, family), draws=500).summary()
        for tail in ("", f" + {term}")
    )
    assert np.isfinite(grouped).all(axis=None)
    assert pooled.loc["treated", "lower"] > 0
    # Smaller than the sampling error of one group's mean.
    noise = pooled.loc["sigma", "mean"] if family == "gaussian" else 2
    assert (grouped.filter(like="sd(", axis=0)["upper"] < noise / np.sqrt(20)).all()
    fixed = grouped.iloc[:3]
    error = np.hypot(standard_errors(fixed), standard_errors(pooled.iloc[:3]))
    assert (abs(fixed["mean"] - pooled["mean"].iloc[:3]) < 4 * error).all()
    np.testing.assert_allclose(fixed["sd"], pooled["sd"].iloc[:3], rtol=0.2)


def test_an_sd_at_the_boundary_has_its_exact_posterior():
    data = pd.DataFrame({"g": np.repeat(np.arange(10), 4), "y": [-1, 1, -2, 2] * 10})
    priors = {"Intercept": "Flat", "sd": "HalfNormal(1)", "sigma": "HalfNormal(3)"}
    summary = run(bmx.GLMM("y ~ (1 | g)", data, priors=priors), draws=2000).summary()
    sd, sigma = np.meshgrid(np.arange(0.001, 4, 0.002), np.arange(0.7, 4, 0.02))
    # One-way analysis of variance: 9 and 30 degrees of freedom, sums of squares 0 and 100.
    weight = (sigma**2 + 4 * sd**2) ** -4.5 * sigma**-30 * np.exp(-50 / sigma**2)
    weight *= stats.norm.pdf(sd) * stats.norm.pdf(sigma, scale=3)
    for label, grid in {"sd(Intercept|g)": sd, "sigma": sigma}.items():
        error = summary["mean"][label] - np.average(grid, weights=weight)
        assert abs(error) < 4 * standard_errors(summary)[label]


@pytest.mark.parametrize(
    ("formula", "family", "link", "label"),
    [
        ("I(x > 0) ~ x", "bernoulli", "logit", "x"),
        ("I(x > 0) ~ x", "bernoulli", "probit", "x"),
        ("I(x > 0) ~ x", "bernoulli", "cloglog", "x"),
        ("I(event > 0 | flag > 0) ~ x + flag", "bernoulli", "logit", "flag"),
        ("cbind(count, 3 * (1 - flag)) ~ x + flag", "binomial", "logit", "flag"),
        ("I(count * flag) ~ x + flag", "poisson", "log", "flag"),
        ("grade ~ x + top", "cumulative", "logit", "top"),
    ],
)
def test_separation_warns_and_stays_finite(formula, family, link, label):
    data = DATA.assign(flag=DATA.index % 2, top=(DATA["grade"] == "high") * (DATA.index % 2))
    formula += " + (1 | g)"
    with pytest.warns(bmx.BayesmixWarning, match=f"separation in {label}:.*prior decides"):
        fit = run(bmx.GLMM(formula, data, family, link), draws=200)
    assert np.isfinite(fit.summary()).all(axis=None)
    assert fit.summary().loc[label, "lower"] > 0
    assert "separation" in repr(fit)
    with pytest.raises(bmx.InputError, match=f"do not bound {label}"):
        bmx.GLMM(formula, data, family, link, priors={"beta": "Flat"})


def test_a_separated_coefficient_has_its_exact_posterior():
    data = pd.DataFrame({"x": [-2, -1, -0.5, 0.5, 1, 2], "y": [0, 0, 0, 1, 1, 1]})
    model = bmx.GLMM("y ~ 0 + x", data, "bernoulli", priors={"x": "Normal(0, 5)"})
    with pytest.warns(bmx.BayesmixWarning, match="separation"):
        summary = run(model, draws=2000).summary()
    grid = np.linspace(-10, 40, 2001)
    weight = special.expit(np.outer(grid, abs(data["x"]))).prod(axis=1) * stats.norm.pdf(grid / 5)
    error = summary["mean"]["x"] - np.average(grid, weights=weight)
    assert abs(error) < 4 * standard_errors(summary)["x"]


def test_one_overlapping_row_is_not_separation():
    data = pd.DataFrame({"x": np.arange(40), "y": [0] * 19 + [1, 0] + [1] * 19})
    assert not bmx.GLMM("y ~ x", data, "bernoulli").describe().cautions


def test_collinear_columns_are_named():
    with pytest.warns(bmx.BayesmixWarning, match="columns for x, twice are collinear"):
        fit = run(bmx.GLMM("y ~ x + twice + exposure", DATA.assign(twice=2 * DATA["x"])))
    assert np.isfinite(fit.summary()).all(axis=None)


def test_a_seed_repeats_on_any_cores_and_chains_differ():
    model = bmx.GLMM("count ~ x + (x | g)", DATA, "poisson")
    states = pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002
    serial, parallel = (run(model, chains=3, cores=cores) for cores in (1, 3))
    assert serial.posterior.equals(parallel.posterior)
    assert len(set(serial.posterior["beta"].values[:, -1, 0])) == 3
    assert not serial.posterior.equals(run(model, chains=3, seed=2).posterior)
    unseeded = run(model, seed=None)
    assert unseeded.posterior.equals(run(model, seed=unseeded.seed).posterior)
    serial.posterior_predictive(DATA.assign(g="new"))
    model.prior_predictive(5)
    assert pickle.dumps((np.random.get_state(), random.getstate())) == states  # noqa: NPY002


ELSEWHERE = """
import numpy as np, pandas as pd, bayesmix as bmx
fit, new = bmx.load("fit.nc"), pd.read_csv("new.csv")
np.savez(
    "results.npz",
    summary=fit.summary(),
    predicted=fit.predict(new, seed=5),
    simulated=fit.posterior_predictive(new, seed=5),
    refitted=fit.model.fit(draws=100, chains=2, seed=fit.seed, progress=False).posterior["beta"],
)
"""


def test_a_new_process_repeats_a_saved_fit(tmp_path):
    formula = "count ~ poly(x, 2) + arm + offset(log(exposure)) + (scale(x) | g) + (1 | g:arm)"
    fit = run(bmx.GLMM(formula, DATA, "poisson", priors={"sd": "Exponential(2)"}))
    new = pd.DataFrame({"x": [0.5, 3, -1], "arm": [*"bca"], "exposure": 2, "g": ["g01", "p", "q"]})
    fit.save(tmp_path / "fit.nc")
    new.to_csv(tmp_path / "new.csv")
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, check=True)
    with np.load(tmp_path / "results.npz") as results:
        np.testing.assert_allclose(results["summary"], fit.summary())
        np.testing.assert_allclose(results["refitted"], fit.posterior["beta"])
        np.testing.assert_allclose(results["predicted"], fit.predict(new, seed=5))
        np.testing.assert_array_equal(results["simulated"], fit.posterior_predictive(new, seed=5))


def test_an_unknown_format_version_is_refused(tmp_path):
    path = run(bmx.GLMM("y ~ x", DATA), draws=10).save(tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["bayesmix_format"] = 99
    with pytest.raises(bmx.InputError, match="version 99"):
        bmx.load(path)


def with_peak_bytes(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:Leave-one-out is unreliable")
def test_no_array_of_draws_by_rows_is_made():
    def sizes(n_rows):
        model = bmx.GLMM("y ~ x + (1 | g)", synthetic(10, n_rows // 10))
        fit, peak = with_peak_bytes(lambda: run(model, draws=2000))
        peaks = [with_peak_bytes(method)[1] for method in (fit.predict, fit.residuals, fit.loo)]
        return np.array([fit.idata.nbytes, peak, *peaks])

    one_array = 4000 * 250 * 8
    # Imports and caches add one-off peaks at any size, so take the lesser of two runs.
    small, large = (np.minimum(sizes(n_rows), sizes(n_rows)) for n_rows in (250, 500))
    assert (large - small < one_array / 10).all()


def test_memory_grows_with_rows_plus_levels():
    run(bmx.GLMM("y ~ x + (1 | g)", DATA))
    data = synthetic(20_000, 5)

    def whole_path():
        fit = run(bmx.GLMM("y ~ x + (1 | g)", data), draws=5, tune=5, chains=1)
        return fit, fit.predict(data)

    (fit, predicted), peak = with_peak_bytes(whole_path)
    assert peak < 1000 * (100_000 + 20_000)
    fixed = draws_of(fit, "Intercept") + draws_of(fit, "x") * data["x"].iloc[-1]
    assert_summarises(predicted.iloc[-1], fixed + effect_of(fit, "g", "g19999"))


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_the_draws_for_pymc_add_one_copy_of_the_effects(precision, monkeypatch):
    if precision is np.float32:
        monkeypatch.setattr("bayesmix.engine.sampling._SINGLE_PRECISION_FROM", 0)
    fit = run(bmx.GLMM("y ~ x + (1 | g)", synthetic(4000, 2)), draws=1000, tune=20)
    effects = fit.posterior["effects_g"]
    idata, peak = with_peak_bytes(lambda: fit.idata)
    assert effects.dtype == precision
    assert peak < 1.6 * effects.nbytes
    expected = effects.values / fit.posterior["sd"].values[..., None]
    np.testing.assert_allclose(idata["posterior"]["standard_g"], expected, rtol=1e-6)


def test_thinned_effects_stay_with_their_own_draws(tmp_path):
    model = bmx.GLMM("y ~ x + (1 | g)", DATA)
    full, thin = run(model), bmx.load(run(model, thin_effects=7).save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(thin.summary(), full.summary())
    expected = draws_of(full, "Intercept") + draws_of(full, "x") + effect_of(full, "g", "g05")
    predicted = thin.predict(pd.DataFrame({"x": [1], "g": "g05"})).iloc[0]
    assert_summarises(predicted, expected.reshape(2, 100)[:, ::7])


def test_without_stored_effects_only_known_groups_are_refused():
    model = bmx.GLMM("y ~ x + (1 | g)", DATA)
    full, bare = run(model), run(model, store_effects=False)
    assert set(bare.posterior) == {"beta", "sd", "sigma"}
    new = DATA.head(3).assign(g="new")
    for effects in ("include", "zero", "average"):
        expected = full.predict(new, seed=1, effects=effects)
        pd.testing.assert_frame_equal(bare.predict(new, seed=1, effects=effects), expected)
    for method in (bare.predict, bare.residuals, bare.loo, bare.group_effects):
        with pytest.raises(bmx.InputError, match="store"):
            method()
