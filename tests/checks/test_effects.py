"""Ratios, grids, contrasts and slopes, against direct calculations from the draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmix as bmx
from tests.four_models import MODELS, glmm, table
from tests.glmm.small_fits import assert_summarises, draws_of, effect_of, run

DATA = table()


@pytest.fixture(scope="module")
def fit():
    return run(glmm(DATA))


def chances(fit, rows, effects="include"):
    """As (draw, row), by hand."""
    eta = draws_of(fit, "Intercept")[:, None] + np.outer(draws_of(fit, "x"), rows.x)
    for level in "ab":
        eta += np.outer(draws_of(fit, f"arm[T.{level}]"), rows.arm == level)
    if effects == "include":
        eta += np.column_stack([effect_of(fit, "g", level) for level in rows.g])
    if effects != "average":
        return expit(eta)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    spread = np.outer(draws_of(fit, "sd(Intercept|g)"), nodes)[:, None]
    return expit(eta[..., None] + spread) @ weights / weights.sum()


@pytest.mark.parametrize("effects", ["include", "zero", "average"])
def test_contrasts_equal_a_direct_calculation(fit, effects):
    means = {arm: chances(fit, DATA.assign(arm=arm), effects).mean(axis=1) for arm in "abc"}
    differences = fit.average_contrast("arm", effects=effects)
    assert list(differences.index) == ["arm: a vs c", "arm: b vs c"]
    for arm in "ab":
        assert_summarises(differences.loc[f"arm: {arm} vs c"], means[arm] - means["c"])
    assert differences.p_above.iloc[0] == np.mean(means["a"] > means["c"])
    ratio = fit.average_contrast("arm", ["b", "a"], comparison="ratio", effects=effects)
    assert_summarises(ratio.iloc[0], means["a"] / means["b"])


def test_a_measurement_is_raised_by_one_unit_within_each_level(fit):
    result = fit.average_contrast("x", by="arm")
    for arm, rows in DATA.groupby("arm", observed=True):
        change = chances(fit, rows.assign(x=rows.x + 1)) - chances(fit, rows)
        assert_summarises(result.loc[("x + 1", arm)], change.mean(axis=1))


def test_the_slope_equals_the_derivative(fit):
    p = chances(fit, DATA)
    assert_summarises(fit.average_slope("x").iloc[0], draws_of(fit, "x") * (p - p**2).mean(axis=1))


def test_a_slope_follows_the_column_through_every_term():
    fit = run(bmx.GLMM("y ~ log(exposure) + I(exposure^2) + (1 | g)", DATA))
    first, second = (draws_of(fit, label) for label in fit.model.parameters["beta"][1:])
    slope = first * (1 / DATA.exposure).mean() + 2 * second * DATA.exposure.mean()
    assert_summarises(fit.average_slope("exposure").iloc[0], slope)


def test_a_grid_averages_over_the_rows_given(fit):
    rows = DATA.iloc[[3, 3, 50]]
    grid = fit.predict_grid({"x": [-1, 2], "arm": None}, rows)
    assert len(grid) == 6
    for (x, arm), row in grid.iterrows():
        assert_summarises(row, chances(fit, rows.assign(x=x, arm=arm)).mean(axis=1))


def test_ratios_are_quantiles_of_the_exponentiated_draws(fit):
    ratios = fit.ratios(0.8)
    assert dict(ratios.kind) == dict.fromkeys(["x", "arm[T.a]", "arm[T.b]"], "odds ratio")
    expected = np.exp(np.quantile(draws_of(fit, "x"), [0.5, 0.1, 0.9]))
    np.testing.assert_allclose(ratios.loc["x"].iloc[:3].astype(float), expected)
    estimate = fit.model.estimate()
    row = estimate.summary().loc["x", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(estimate.ratios().loc["x"].iloc[:3].astype(float), np.exp(row))


@pytest.mark.parametrize(
    ("name", "kind"), [("primm", "rate ratio"), ("coxpotts", "hazard ratio"), ("nlmm", None)]
)
def test_every_model_contrasts_its_own_predictions(name, kind):
    fit = run(MODELS[name](DATA))
    low, high = (fit.predict(DATA.assign(x=x))["mean"].mean() for x in (0.0, 1.0))
    assert fit.average_contrast("x", [0.0, 1.0])["mean"].item() == pytest.approx(high - low, 1e-5)
    assert np.sign(fit.average_slope("x")["mean"].item()) == np.sign(high - low)
    if kind is None:
        with pytest.raises(bmx.InputError, match="average_contrast"):
            fit.ratios()
    else:
        assert set(fit.ratios().kind) == {kind}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.average_contrast("arms"), "Did you mean 'arm'"),
        (lambda fit: fit.average_contrast("arm", ["a", "z"]), "'z'"),
        (lambda fit: fit.average_contrast("arm", ["a"]), "two values"),
        (lambda fit: fit.average_contrast("event"), "it is the response"),
        (lambda fit: fit.predict_grid("event"), "it is the response"),
        (lambda fit: fit.average_contrast("arm", comparison="odds"), "comparison must"),
        (lambda fit: fit.average_slope("arm"), "not numeric"),
        (lambda fit: fit.average_slope("x", by="y"), "Pass the rows"),
        (lambda fit: fit.predict_grid({"x": np.arange(10**5)}), "at most 10,000"),
        (lambda fit: bmx.plot_effects(fit.summary()), "takes the table"),
    ],
)
def test_bad_requests_are_explained(fit, call, message):
    with pytest.raises(bmx.InputError, match=message):
        call(fit)


def test_plots_show_the_table_and_keep_labels_as_text(tmp_path):
    data = DATA.assign(arm=pd.Categorical(DATA.arm.astype(str).map("$\\bad{{{}$".format)))
    fit = run(glmm(data))
    for result in (fit.ratios(), fit.average_contrast("arm"), fit.average_slope("x", by="arm")):
        figure = bmx.plot_effects(result)
        np.testing.assert_allclose(figure.axes[0].lines[0].get_xdata(), result.iloc[:, 0])
        figure.savefig(tmp_path / "intervals.png")
    grid = fit.predict_grid(["x", "arm"])
    figure = bmx.plot_effects(grid)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), grid["mean"].iloc[::3])
    figure.savefig(tmp_path / "grid.png")
