"""Default and stated priors, what is printed of them, and draws from them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix.priors.laws import parse_prior
from tests.glmm.small_fits import run, standard_errors, synthetic

DATA = synthetic()


def printed(formula, data=DATA, family="gaussian", **priors):
    return bmx.GLMM(formula, data, family, priors=priors).describe().priors


def arguments(text):
    return np.array(parse_prior(text.partition(")")[0] + ")", "a test").arguments)


@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e6, 1e-3), (1e-6, 1e4)])
def test_defaults_and_posteriors_follow_the_units(y_unit, x_unit):
    data = DATA.assign(y=DATA["y"] * y_unit, x=DATA["x"] * x_unit)
    models = [bmx.GLMM("y ~ x + (x | g)", table) for table in (DATA, data)]
    units = np.array([y_unit, y_unit / x_unit, y_unit, y_unit / x_unit, 1, y_unit])
    before, after = (model.describe().priors.values() for model in models)
    for old, new, unit in zip(before, after, units, strict=True):
        np.testing.assert_allclose(arguments(new), arguments(old) * unit, rtol=1e-5)
    first, second = (run(model, draws=500).summary() for model in models)
    error = np.hypot(standard_errors(first), standard_errors(second) / units)
    assert (abs(first["mean"] - second["mean"] / units) < 4 * error).all()


@pytest.mark.parametrize("terms", ["year", "0 + arm + year", "year + I(year^2)"])
def test_defaults_leave_distant_data_at_least_squares(terms):
    data = DATA.assign(y=DATA["y"] + DATA["x"] ** 2 + 5000, year=2000 + DATA["x"])
    columns = {
        "year": [np.ones(120), DATA["x"]],
        "0 + arm + year": [*(DATA["arm"] == arm for arm in "abc"), DATA["x"]],
        "year + I(year^2)": [np.ones(120), DATA["x"], DATA["x"] ** 2],
    }
    design = np.column_stack(columns[terms])
    expected = design @ np.linalg.lstsq(design, data["y"])[0]
    predicted = run(bmx.GLMM(f"y ~ {terms}", data), draws=1000).predict()
    assert (abs(predicted["mean"] - expected) < 0.25 * predicted["sd"]).all()


def test_defaults_allow_for_an_offset_that_the_coefficients_must_undo():
    data = DATA.assign(baseline=100 * DATA["x"] + 30 * DATA["exposure"])
    offset = printed("y ~ x + offset(baseline) + (1 | g)", data)
    change = printed("I(y - baseline) ~ x + (1 | g)", data)
    for label, prior in change.items():
        np.testing.assert_allclose(arguments(offset[label]), arguments(prior), rtol=0.01)


@pytest.mark.parametrize("terms", ["0", "0 + x"])
def test_a_default_sd_reaches_the_level_if_nothing_else_can(terms):
    priors = printed(f"y ~ {terms} + (1 | g)", DATA.assign(y=DATA["y"] + 1000))
    assert arguments(priors["sd(Intercept|g)"]) > 1000


def test_stated_priors_apply_to_uncentred_coefficients():
    data = DATA.head(8).assign(x=DATA["x"] + 5)
    priors = {"Intercept": "Normal(3, 0.5)", "beta": "Normal(1, 2)", "x": "Normal(-1, 0.2)"}
    model = bmx.GLMM("y ~ x + exposure", data, priors=priors | {"sigma": "LogNormal(0, 0.001)"})
    summary = run(model, draws=2000).summary().iloc[:3]
    design = np.column_stack([np.ones(8), data["x"], data["exposure"]])
    precision = np.diag(np.array([0.5, 0.2, 2]) ** -2)
    covariance = np.linalg.inv(design.T @ design + precision)
    mean = covariance @ (design.T @ data["y"] + precision @ [3, -1, 1])
    assert (abs(summary["mean"] - mean) < 4 * standard_errors(summary)).all()
    np.testing.assert_allclose(summary["sd"], np.sqrt(np.diag(covariance)), rtol=0.1)


def test_a_label_beats_its_class_and_all_are_printed():
    priors = {
        "sd(x | g)": "Exponential(3)",
        "sd": "Normal(0, 2)",
        "arm[T.b]": "Normal(1, 4)",
        "beta": "StudentT(3, 0, 1)",
        "cor": "LKJ(4)",
        "sigma": "Gamma(2, 1)",
    }
    model = bmx.GLMM("y ~ arm + (x | g)", DATA, priors=priors)
    shown = dict(model.describe().priors)
    assert all(label in repr(model) and text in repr(model) for label, text in shown.items())
    assert shown.pop("Intercept").endswith("at the predictors' means")
    assert shown == {
        "arm[T.a]": "StudentT(3, 0, 1)",
        "arm[T.b]": "Normal(1, 4)",
        "sd(Intercept|g)": "HalfNormal(2)",
        "sd(x|g)": "Exponential(3)",
        "cor(Intercept,x|g)": "LKJ(4)",
        "sigma": "Gamma(2, 1)",
    }


def test_labels_that_differ_by_a_space_keep_their_own_priors():
    data = DATA.assign(arm=DATA["arm"].cat.rename_categories({"a": "no 1", "b": "no1"}))
    one = printed("y ~ arm", data, **{"arm[T.no 1]": "Normal(7, 1)"})
    assert one["arm[T.no 1]"] == "Normal(7, 1)"
    assert one["arm[T.no1]"] == printed("y ~ arm", data)["arm[T.no1]"]


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("sigma", "y ~ sigma", "gaussian"),
        ("sd", "y ~ sd + (1 | g)", "gaussian"),
        ("beta", "y ~ beta + exposure", "gaussian"),
        ("threshold", "grade ~ threshold", "cumulative"),
    ],
)
def test_backticks_name_a_column_that_is_called_like_a_class(name, formula, family):
    data = DATA.rename(columns={"x": name})
    shown = printed(formula, data, family, **{f"`{name}`": "Normal(7, 1)"})
    assert [key.strip("`") for key, text in shown.items() if text == "Normal(7, 1)"] == [name]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"exposur": "Normal(0, 1)"}, "Did you mean 'exposure'"),
        ({"sd(Intercept|h)": "HalfNormal(1)"}, "no such parameter"),
        ({"nu": "Gamma(2, 1)"}, "no such parameter"),
        ({"cor": "Normal(0, 1)"}, "LKJ"),
        ({"sd": "LKJ(1)"}, "LKJ"),
        ({"sd": "Uniform(-1, 1)"}, "cannot be negative"),
        ({"sigma": 2.5}, "must be text"),
        ({"sd(x|g)": "HalfNormal(1)", "sd(x | g)": "HalfNormal(2)"}, "two priors"),
        ("Normal(0, 1)", "must be a dict"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(bmx.InputError, match=message):
        bmx.GLMM("y ~ exposure + (x | g)", DATA, priors=priors)


@pytest.mark.parametrize("key", ["sigma", "sd"])
def test_a_prior_for_an_absent_class_does_not_pass_for_a_column_silently(key):
    with pytest.warns(bmx.BayesmixWarning, match=f"{key}.*not used"):
        printed("count ~ sd", DATA.assign(sd=DATA["x"]), "poisson", **{key: "HalfNormal(1)"})


def test_prior_predictive_has_the_stated_moments():
    data = pd.DataFrame({"y": [0, 1, 2, 9], "x": [0, 2, 5, 1], "g": [*"aabb"]})
    priors = {"Intercept": "Normal(3, 1)", "x": "Normal(-1, 0.5)", "sigma": "HalfNormal(1)"}
    model = bmx.GLMM("y ~ x + (x | g)", data, priors=priors | {"sd": "HalfNormal(2)"})
    (draws,) = model.prior_predictive(20_000, seed=1).values
    x, same = data["x"].to_numpy(), np.kron(np.eye(2), np.ones((2, 2)))
    covariance = 1 + 0.25 * np.outer(x, x) + 4 * same * (1 + np.outer(x, x)) + np.eye(4)
    errors = draws - (3 - x)
    for excess in (errors, errors[:, :, None] * errors[:, None, :] - covariance):
        assert (abs(excess.mean(axis=0)) < 4 * stats.sem(excess)).all()


def test_the_default_intercept_prior_holds_at_the_predictors_means():
    model = bmx.GLMM("y ~ x", pd.DataFrame({"y": [1, 5, 2], "x": [99, 100, 101]}))
    shown = model.describe().priors
    (mean, sd), (sigma,) = arguments(shown["Intercept"]), arguments(shown["sigma"])
    errors = model.prior_predictive(20_000, seed=1).values[0, :, 1] - mean
    for excess in (errors, errors**2 - sd**2 - sigma**2):
        assert abs(excess.mean()) < 4 * stats.sem(excess)


def test_prior_counts_have_the_lognormal_mean():
    data = DATA.head(3)
    priors = {"Intercept": "Normal(1, 0.5)"}
    model = bmx.GLMM("count ~ offset(log(exposure))", data, "poisson", priors=priors)
    (draws,) = model.prior_predictive(5000, seed=1).values
    assert (abs(draws.mean(axis=0) - data["exposure"] * np.exp(1.125)) < 4 * stats.sem(draws)).all()


def test_a_flat_prior_has_no_predictive():
    with pytest.raises(bmx.InputError, match="proper"):
        bmx.GLMM("y ~ x", DATA, priors={"x": "Flat"}).prior_predictive()


@pytest.mark.parametrize(
    ("values", "event", "named", "share"),
    [
        ([1, 0, 0, 0], None, "1", 0.25),
        ([1, 0, 0, 0], 0, "0", 0.75),
        ([True, False, False, False], None, "True", 0.25),
        (["Yes", "no", "no", "no"], None, "Yes", 0.25),
        (["dead", "well", "well", "well"], "dead", "dead", 0.25),
        (pd.Categorical(["dead", "well", "well", "well"], ["well", "dead"]), None, "dead", 0.25),
    ],
)
def test_the_event_that_is_named_is_the_one_modelled(values, event, named, share):
    data = pd.concat([pd.DataFrame({"y": values})] * 50)
    model = bmx.GLMM("y ~ 1", data, "bernoulli", event=event)
    assert f"y is {named}," in repr(model)
    predicted = run(model).predict().iloc[0]
    assert abs(predicted["mean"] - share) < predicted["sd"]
