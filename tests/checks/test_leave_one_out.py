import arviz as az
import numpy as np
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix.checks import importance
from bayesmix.checks.pointwise import check_rows, uniform_band
from bayesmix.posterior import draws as draws_module
from tests.results.conjugate_models import GroupMeans, simulate

LEGACY = az.__version__.startswith("0.")
ELPD, PARAMETERS, POINTWISE = ("elpd_loo", "p_loo", "loo_i") if LEGACY else ("elpd", "p", "elpd_i")


@pytest.fixture(scope="module")
def model():
    return simulate("gaussian", np.random.default_rng(1), groups=4, size=15)


@pytest.mark.parametrize("chains", [1, 4])
def test_blocks_give_what_arviz_gives_on_the_whole_matrix(model, chains, monkeypatch):
    monkeypatch.setattr(draws_module, "BLOCK_VALUES", 7000)
    # Repeats lower the relative ESS, which sets the length of the Pareto tail.
    posterior = model.exact_draws(np.random.default_rng(1), chains, 2000 // chains)
    fit = model.finish(posterior.isel(draw=np.arange(4000 // chains) // 2))
    whole = fit.to_arviz(log_likelihood=True)
    ours, theirs = fit.loo(), az.loo(whole, pointwise=True)
    assert type(ours) is type(theirs)
    assert str(ours) == str(theirs)
    for name in (ELPD, PARAMETERS, POINTWISE, "se", "pareto_k", "good_k"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-8)


def test_pit_and_elpd_match_exact_leave_one_out():
    model = simulate("poisson", np.random.default_rng(1), groups=3, size=15)
    y, codes = model.y, model.factor.codes
    exact = stats.nbinom(2 + np.bincount(codes, y)[codes] - y, 14.5 / 15.5)
    rows = np.arange(len(y))
    runs = [
        check_rows(model, model.fit(seed).posterior, rows, np.random.default_rng(0), False)
        for seed in range(20)
    ]
    pit = exact.cdf(y - 1) + np.random.default_rng(0).random(len(y)) * exact.pmf(y)
    for name, truth in (("elpd", exact.logpmf(y)), ("pit", pit)):
        estimates = np.array([getattr(run, name) for run in runs])
        limit = stats.t.isf(1e-3 / (4 * len(y)), len(runs) - 1)
        assert np.all(np.abs(estimates.mean(axis=0) - truth) < limit * stats.sem(estimates))


def test_degenerate_rows_neither_crash_nor_pass_as_reliable():
    usual = -np.random.default_rng(1).exponential(0.1, 1000)
    stuck, impossible = np.where(np.arange(1000) < 250, -5, usual), np.append(usual[1:], -np.inf)
    log_likelihood = np.column_stack([np.zeros(1000), stuck, impossible])
    result = importance.leave_out(log_likelihood, 1.0, importance.smooth)
    assert list(result.pareto_k) == [0, np.inf, np.inf]
    np.testing.assert_allclose(
        result.elpd, [0, -np.log(np.exp(-stuck).mean()), -np.inf], atol=1e-12
    )


def test_an_outlier_is_flagged(model):
    data = model.data.copy()
    data.loc[7, "y"] += 30
    with pytest.warns(bmx.BayesmixWarning, match="unreliable for 1 of 60 rows"):
        result = GroupMeans(data.set_axis(data.index + 100)).fit().loo()
    assert result.pareto_k["label"][np.argmax(result.pareto_k.values)] == 107


def test_too_few_draws_are_refused(model):
    with pytest.raises(bmx.InputError, match="at least 25 draws"):
        model.fit(draws=5).loo()


@pytest.mark.filterwarnings("ignore:Leave-one-out is unreliable")
def test_compare_pairs_rows_by_position(model):
    pooled = GroupMeans(model.data.assign(g=0).set_axis(model.data.index[::-1]))
    fits = {"pooled": pooled.fit(), "grouped": model.fit()}
    table = bmx.compare(fits)
    assert list(table.index) == ["grouped", "pooled"]
    difference = fits["grouped"].loo()[POINTWISE].values - fits["pooled"].loo()[POINTWISE].values
    assert abs(table.loc["pooled", "elpd_diff"]) == pytest.approx(difference.sum())
    assert table.loc["pooled", "dse"] == pytest.approx(np.sqrt(60 * difference.var()))
    assert list(az.compare({name: fit.loo() for name, fit in fits.items()}).index) == [*table.index]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[1:], "60 and 59 rows"),
        (lambda data: data.assign(y=np.exp(data["y"])), "different values"),
        (lambda data: data[::-1], "different values"),
    ],
)
def test_compare_refuses_different_responses(model, change, message):
    with pytest.raises(bmx.InputError, match=message):
        bmx.compare({"a": model.fit(), "b": GroupMeans(change(model.data)).fit()})


def test_compare_needs_named_fits(model):
    for fits in ([model.fit()] * 2, {"a": model.fit()}, {"a": model.fit(), "b": model}):
        with pytest.raises(bmx.InputError):
            bmx.compare(fits)


def test_the_uniform_band_holds_whole_curves():
    rng, grid = np.random.default_rng(1), np.linspace(0.01, 0.99, 99)
    band = uniform_band(300, grid, rng)
    curves = (rng.random((2000, 300, 1)) <= grid).mean(axis=1)
    coverage = np.all(np.abs(curves - grid) <= band + 1e-12, axis=1).mean()
    # The band and the coverage are each estimated from 2,000 curves.
    assert abs(coverage - 0.95) < 4 * np.sqrt(2 * 0.95 * 0.05 / 2000)
