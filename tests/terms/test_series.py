"""Correlated residuals and latent series, beside dense normal algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayesmix as bmx
from tests.agreement import assert_same_posterior, draws_by_label
from tests.terms.tables import VISITS, model, table

ROWS = table()


@cache
def fitted(formula="y ~ w + ar(visit, g) + (1 | g)"):
    return model(formula).fit(seed=1, progress=False)


def one_draw(fit, copies=1):
    draws = fit.posterior.isel(chain=[0], draw=[0] * copies)
    return draws, {k: v[0, 0] for k, v in draws_by_label(fit.model, draws).items()}


def conditional(correlation, known, n_new):
    gains = correlation[-n_new:, :-n_new] @ np.linalg.inv(correlation[:-n_new, :-n_new])
    return gains @ known, correlation[-n_new:, -n_new:] - gains @ correlation[:-n_new, -n_new:]


def assert_normal(values, mean, covariance):
    standard = np.linalg.solve(np.linalg.cholesky(covariance), (values - mean).T)
    error = 4.5 / np.sqrt(len(values))
    assert np.abs(standard.mean(axis=1)).max() < error
    assert np.abs(np.cov(standard) - np.eye(len(standard))).max() < error * np.sqrt(2)


def test_unseen_times_are_conditioned_on_the_series_jointly_across_blocks():
    fit, rng, times = fitted(), np.random.default_rng(1), np.array([15, 6, 14, -2, 7])
    (draws, at), own = one_draw(fit, 20_000), ROWS[ROWS.g == 2]
    level = at["Intercept"] + float(draws["effects_g"][0, 0, 2, 0])
    every = np.r_[VISITS, times]
    covariance = at["sigma"] ** 2 * at["rho(ar(visit, g))"] ** np.abs(every[:, None] - every)
    mean, covariance = conditional(covariance, own.y - level - at["w"] * own.w, 5)
    new = pd.DataFrame({"visit": times, "g": 2, "w": 0.0})
    predictive = fit.model.predictive(draws, new, "include", rng)
    np.testing.assert_allclose(predictive.expected(np.arange(5))[0], level + mean)
    values = np.hstack([predictive.simulate(np.array(x), rng) for x in ([0, 1], [2], [3, 4])])
    assert_normal(values, level + mean, covariance)


def test_fitted_times_and_new_groups_get_fresh_correlated_residuals():
    fit, rng = fitted(), np.random.default_rng(1)
    pd.testing.assert_frame_equal(fit.predict(ROWS), fit.predict())
    draws, at = one_draw(fit, 20_000)
    within = at["sigma"] ** 2 * at["rho(ar(visit, g))"] ** np.abs(VISITS[:, None] - VISITS)
    for new, shared in ((None, 0), (ROWS.assign(g=99 + ROWS.g), at["sd(Intercept|g)"] ** 2)):
        predictive, rows = fit.model.predictive(draws, new, "include", rng), np.arange(10)
        mean = (
            predictive.mean(rows).mean(axis=0)
            if new is None
            else at["Intercept"] + at["w"] * ROWS.w[:10].to_numpy()
        )
        assert_normal(predictive.simulate(rows, rng), mean, within + shared)


def test_a_latent_series_is_continued_and_forgets():
    fit, times = fitted("count ~ w + ou(visit, g)"), np.array([2.5, 13.5, 15, 1e4])
    draws, at = one_draw(fit, 20_000)
    every = np.r_[VISITS, times]
    covariance = np.exp(-np.abs(every[:, None] - every) / at["range(ou(visit, g))"])
    known = draws["effects_ou_visit_g"].values[0, 0, 20:30, 0]
    mean, covariance = conditional(at["sd(ou(visit, g))"] ** 2 * covariance, known, 4)
    new = pd.DataFrame({"visit": times, "g": 2, "w": 0.0})
    predictive = fit.model.predictive(draws, new, "include", np.random.default_rng(1))
    assert_normal(predictive.predictor(np.arange(4)) - at["Intercept"], mean, covariance)
    averaged = fit.model.predictive(draws, new[["w"]], "average", np.random.default_rng(1))
    expected = np.exp(at["Intercept"] + at["sd(ou(visit, g))"] ** 2 / 2)
    np.testing.assert_allclose(averaged.expected(np.arange(4))[0], expected)


def test_leaving_a_row_out_matches_a_refit_without_it():
    fit = fitted()
    ours = fit.loo(progress=False).loo_i if pm.__version__ < "6" else fit.loo(progress=False).elpd_i
    for row in (0, 14, 59, 87, 123):
        refit = model("y ~ w + ar(visit, g) + (1 | g)", ROWS.drop(index=row)).fit(seed=row)
        at = {k: v.ravel() for k, v in draws_by_label(refit.model, refit.posterior).items()}
        own = ROWS[ROWS.g == ROWS.g[row]]
        levels = at["Intercept"] + refit.posterior["effects_g"].values[..., ROWS.g[row], 0].ravel()
        errors = own.y.to_numpy() - levels[:, None] - np.outer(at["w"], own.w)
        correlations = at["rho(ar(visit, g))"][:, None, None] ** np.abs(VISITS[:, None] - VISITS)
        precision = np.linalg.inv(correlations)[:, row % 10] / at["sigma"][:, None] ** 2
        own_precision = precision[:, row % 10]
        densities = stats.norm.pdf(
            (precision * errors).sum(axis=1) / own_precision, 0, own_precision**-0.5
        )
        # Both sides average about 2,000 effective draws of such a density.
        error = densities.std() / densities.mean() * np.sqrt(2 / 2000)
        assert abs(float(ours[row]) - np.log(densities.mean())) < 4.5 * error


def test_whole_groups_are_scored_by_their_joint_density():
    fit = fitted()
    at = {k: v.ravel()[::4] for k, v in draws_by_label(fit.model, fit.posterior).items()}
    own, lags = ROWS[ROWS.g == 3], np.abs(VISITS[:, None] - VISITS)
    logs = np.array(
        [
            stats.multivariate_normal.logpdf(own.y, a + b * own.w, sd**2 + sigma**2 * rho**lags)
            for a, b, sd, sigma, rho in zip(*at.values(), strict=True)
        ]
    )
    found = fit.leave_group_out(progress=False)
    found = (found.loo_i if pm.__version__ < "6" else found.elpd_i)[3]
    error = np.exp(-logs).std() / np.exp(-logs).mean() * np.sqrt(2 / 700)
    assert abs(found + special.logsumexp(-logs) - np.log(len(logs))) < 4.5 * error


def test_long_series_give_one_posterior_in_both_forms_of_the_sampler():
    rows = table(120).sample(frac=1, random_state=1)
    first, second = (
        model("y ~ w + ar(visit, g) + (1 | g)", rows, priors={"w": prior}).fit(seed=1)
        for prior in ("Normal(0, 1)", "TruncatedNormal(0, 1, -9, 9)")
    )
    assert_same_posterior(*(draws_by_label(x.model, x.posterior) for x in (first, second)))


def test_time_as_a_covariate_has_its_own_slope():
    fit = model("y ~ when + ou(when, g)").fit(seed=1)
    slope = fit.average_slope("when", progress=False)["mean"].iloc[0]
    assert slope == pytest.approx(fit.summary().loc["when", "mean"], rel=1e-4)


def test_pymc_simulates_correlated_residuals():
    fit = fitted("y ~ ar(visit, g)")
    draws = fit.to_arviz()
    found = pm.sample_posterior_predictive(
        draws, model=fit.model.pymc, random_seed=1, progressbar=False
    )
    values = found["posterior_predictive"]["response"].values.reshape(-1, 16, 10)
    rho = fit.summary().loc["rho(ar(visit, g))", "mean"]
    assert np.corrcoef(values[..., 0].ravel(), values[..., 1].ravel())[0, 1] == pytest.approx(
        rho, abs=0.03
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ ar(visit)", "visit is repeated within a series, as in row 0 and row 10"),
        ("y ~ ar(when, g)", "whole steps.*use ou"),
        ("y ~ ar(visit, g, p=2)", "p must be 1"),
        ("y ~ ar(gr=g)", "name a column"),
        ("y ~ ou(g, g)", "no series has two different times"),
        ("y ~ ou(f, g)", "must hold numbers"),
    ],
)
def test_bad_times_are_named(formula, message):
    with pytest.raises(bmx.InputError, match=message):
        model(formula)
