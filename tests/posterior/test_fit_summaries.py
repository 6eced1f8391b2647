import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesmix import ConvergenceWarning, InputError
from bayesmix.posterior import draws as draws_module
from bayesmix.posterior.display import describe_html, describe_text, format_estimate
from bayesmix.posterior.protocol import Description
from tests.results.conjugate_models import GroupMeans, simulate


@pytest.fixture
def model():
    data = simulate("gaussian", np.random.default_rng(1)).data
    return GroupMeans(data.set_axis(np.arange(len(data))[::-1] // 2))


@pytest.fixture
def posterior(model):
    return model.exact_draws(np.random.default_rng(2), draws=1000)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(draws_module, "BLOCK_VALUES", 7000)


def intervals(values, prob):
    limits = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return np.column_stack([values.mean(axis=0), values.std(axis=0, ddof=1), *limits])


def test_summary_agrees_with_numpy_and_arviz(model, posterior):
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        summary = model.finish(posterior).summary(prob=0.8)
    sigma = posterior["sigma"].values
    diagnostics = [az.ess(sigma), az.ess(sigma, method="tail", prob=(0.05, 0.95)), az.rhat(sigma)]
    assert list(summary) == ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    np.testing.assert_allclose(summary.loc["sigma"][:4], intervals(sigma.reshape(-1, 1), 0.8)[0])
    # The two generations of ArviZ fold about slightly different medians.
    np.testing.assert_allclose(summary.loc["sigma"][4:], diagnostics, rtol=1e-4)


def test_row_results_through_blocks_equal_the_whole_array(model, small_blocks):
    fit = model.fit()
    means = fit.posterior["means"].values.reshape(1000, -1)
    by_row = means[:, model.data["g"]]
    predicted = fit.predict(prob=0.5)
    assert predicted.index.equals(model.data.index)
    assert predicted.attrs == {"effects": "include", "prob": 0.5}
    np.testing.assert_allclose(predicted, intervals(by_row, 0.5))

    effects = fit.group_effects()
    assert list(effects) == ["group", "level", "term", "mean", "sd", "lower", "upper"]
    assert list(effects["level"]) == list(range(8))
    np.testing.assert_allclose(effects.iloc[:, 3:], intervals(means, 0.95))

    scale = np.sqrt(np.mean(fit.posterior["sigma"].values ** 2))
    np.testing.assert_allclose(fit.residuals(), (model.y - by_row.mean(axis=0)) / scale)


def test_simulated_responses_follow_the_model_and_the_seed(model, small_blocks):
    fit = model.fit()
    simulated = fit.posterior_predictive(seed=3)
    assert simulated.dims == ("chain", "draw", "row")
    assert list(simulated["row"].values) == list(model.data.index)
    assert simulated.equals(fit.posterior_predictive(seed=3))
    assert not simulated.equals(fit.posterior_predictive(seed=4))
    means = fit.posterior["means"].values[:, :, model.data["g"], 0]
    scores = (simulated.values - means) / fit.posterior["sigma"].values[..., None]
    assert abs(scores.mean()) < 4 / np.sqrt(scores.size)
    assert abs(scores.var() - 1) < 4 * np.sqrt(2 / scores.size)


def test_new_rows_keep_any_index_and_may_be_none_at_all(model):
    fit = model.fit()
    new = pd.DataFrame({"g": [3, 1]}, pd.MultiIndex.from_tuples([("b", 2), ("a", 1)]))
    assert fit.predict(new).index.equals(new.index)
    assert list(fit.posterior_predictive(new)["row"].values) == [("b", 2), ("a", 1)]
    assert fit.predict(new[:0]).shape == (0, 4)
    assert fit.posterior_predictive(new[:0]).shape == (4, 250, 0)


@pytest.mark.parametrize("option", [{"prob": 95}, {"prob": "a"}, {"effects": False}, {"seed": -1}])
def test_bad_options_are_named(model, option):
    with pytest.raises(InputError, match=next(iter(option))):
        model.fit().predict(**option)


def test_thinned_effects_are_paired_with_their_own_draws(model, posterior):
    thinned = posterior.isel(draw=slice(None, None, 10))
    fit = model.finish(posterior.drop_vars("means"), thinned=thinned)
    assert fit.summary().equals(model.finish(posterior).summary())
    assert fit.log_likelihood().shape == (4, 100, 96)
    expected = thinned["means"].mean(["chain", "draw"]).values.ravel()
    np.testing.assert_allclose(fit.group_effects()["mean"], expected)


def test_dropped_effects_are_an_error(model, posterior):
    with pytest.raises(InputError, match="'g' were not stored"):
        model.finish(posterior.drop_vars("means")).group_effects()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x + np.arange(4)[:, None] * x.std(), "chains disagree about sigma"),
        (lambda x: np.repeat(x[:, ::20], 20, axis=1), "too few effective draws of sigma"),
        (lambda x: np.ones_like(x), "sigma never move"),
        (lambda x: np.where(x == x.max(), np.nan, x), "sigma never move or are not finite"),
    ],
)
def test_poor_draws_draw_a_warning(model, posterior, spoil, message):
    posterior["sigma"].values = spoil(posterior["sigma"].values)
    with pytest.warns(ConvergenceWarning, match=message):
        assert message in repr(model.finish(posterior))


def test_divergences_draw_a_warning(model, posterior):
    stats = xr.Dataset({"diverging": (("chain", "draw"), np.eye(4, 1000, dtype=bool))})
    with pytest.warns(ConvergenceWarning, match="4 of 4,000 transitions diverged"):
        model.finish(posterior, sample_stats=stats)


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (2, 3), (1, 4), (1, 50), (4, 5)])
def test_tiny_runs_warn_once_and_display(model, posterior, chains, draws):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.finish(posterior.isel(chain=slice(chains), draw=slice(draws)))
        assert "sigma" in repr(fit)
    assert [warning.category for warning in caught] == [ConvergenceWarning]


def test_displays_escape_the_users_text(model):
    text = "<b>x</b> & y"
    description = Description(text, text, {text: text}, {text: text}, [text])
    assert describe_text(description).count(text) == 7
    assert describe_html(description).count("&lt;b&gt;x&lt;/b&gt; &amp; y") == 7
    model.parameters["sigma"] = [text]
    html = model.fit()._repr_html_()
    assert "<b>" not in html
    assert all(part in html for part in ("&lt;b&gt;x", "Levels of g", "exact"))


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (251.405, 6.8, "251.4"),
        (-1.3983, 0.23, "-1.40"),
        (-0.0001, 0.23, "0.00"),
        (12345.67, 450, "12346"),
        (3.21e-9, 1.2e-9, "3.2e-09"),
        (float("nan"), 1, "-"),
    ],
)
def test_estimates_are_rounded_by_their_sd(value, sd, text):
    assert format_estimate(value, sd) == text
