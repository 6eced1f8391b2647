"""Gaps, nested labels, odd names, impossible responses and row order, from table to result."""

import html

import numpy as np
import pandas as pd
import pytest
from scipy import stats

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
RATES = "count ~ scale(x) + arm + offset(log(exposure)) + (1 | g)"


def with_gaps():
    data = DATA.astype({"count": "Int64", "g": object})
    data.loc[[1, 2], "count"] = pd.NA
    data.loc[[2, 30, 31], "x"] = np.nan
    data.loc[50, "g"] = None
    data.loc[60, "arm"] = np.nan
    data.loc[70, "exposure"] = 0
    return data


def test_gaps_are_refused_with_counts():
    with pytest.raises(bmx.InputError, match=r"'count' \(2 rows.*'x' \(3 rows.*'arm'.*'g'"):
        bmx.GLMM(RATES, with_gaps(), "poisson")
    with pytest.raises(bmx.InputError, match=r"log\(exposure\).*70"):
        bmx.GLMM(RATES, with_gaps().dropna(), "poisson")


def test_dropping_equals_fitting_the_complete_rows(tmp_path):
    with pytest.warns(bmx.BayesmixWarning, match="Dropped 7 of 120"):
        dropped = run(bmx.GLMM(RATES, with_gaps(), "poisson", missing="drop"))
    complete = run(bmx.GLMM(RATES, DATA.drop([1, 2, 30, 31, 50, 60, 70]), "poisson"))
    pd.testing.assert_frame_equal(dropped.summary(), complete.summary())
    pd.testing.assert_series_equal(dropped.residuals(), complete.residuals())
    loaded = bmx.load(dropped.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(), complete.predict())
    assert "7 dropped" in repr(dropped)
    assert "7 dropped" in repr(loaded)


def test_gaps_in_unused_columns_change_nothing():
    plain, gappy = (run(bmx.GLMM(RATES, d, "poisson")) for d in (DATA, DATA.assign(y=np.nan)))
    pd.testing.assert_frame_equal(plain.summary(), gappy.summary())


@pytest.mark.parametrize("column", ["x", "arm", "g", "exposure"])
def test_a_gap_in_new_rows_is_no_new_group_or_reference(column):
    fit = run(bmx.GLMM(RATES, DATA, "poisson"), draws=10)
    with pytest.raises(bmx.InputError, match=f"missing in '{column}'"):
        fit.predict(DATA.assign(**{column: DATA[column].mask(DATA.index == 4)}))


@pytest.mark.parametrize(("terms", "n"), [("(1|school/class)", 12), ("(1|school) + (1|class)", 2)])
def test_nested_and_crossed_classes(terms, n):
    data = DATA.assign(school=DATA.index // 20, **{"class": DATA.index % 2 + 1})
    fit = run(bmx.GLMM(f"y ~ {terms}", data))
    counts = fit.group_effects()["group"].value_counts().to_dict()
    assert counts.pop("school") == 6
    ((classes, count),) = counts.items()
    assert count == n
    assert fit.model.describe().facts[f"Levels of {classes}"] == str(n)
    assert f"Levels of {classes}" in repr(fit)
    place = {"school": 4, "class": 2}
    level = tuple(place[name] for name in classes.split(":")) if n == 12 else 2
    effects = effect_of(fit, "school", 4) + effect_of(fit, classes, level)
    predicted = fit.predict(pd.DataFrame([place])).iloc[0]
    assert_summarises(predicted, draws_of(fit, "Intercept") + effects)


def test_pairs_that_join_to_the_same_text_stay_apart(tmp_path):
    data = DATA.assign(p=["a:b", "a"] * 60, q=["c", "b:c"] * 60, y=DATA["y"] + [10, -10] * 60)
    fit = bmx.load(run(bmx.GLMM("y ~ (1 | p:q)", data)).save(tmp_path / "fit.nc"))
    assert set(fit.group_effects()["level"]) == {("a:b", "c"), ("a", "b:c")}
    means = data.groupby(["p", "q"])["y"].mean()
    predicted = fit.predict(means.reset_index())
    assert (abs(predicted["mean"] - means.to_numpy()) < predicted["sd"]).all()


@pytest.mark.parametrize(
    "names",
    [
        ("poids (kg/m²)", "dose [mg/l]", "école <b>&"),
        ("draw", "sigma", "chain"),
        ("row", "beta", "sd"),
        ("response", "chain", "病院"),
        ("beta", "Intercept", "coefficient"),
    ],
)
def test_odd_names_change_only_the_spelling(names, tmp_path):
    y, x, g = names
    data = DATA.rename(columns={"y": y, "x": x, "g": g})
    odd = run(bmx.GLMM(f"`{y}` ~ `{x}` + (`{x}` | `{g}`)", data))
    odd, plain = bmx.load(odd.save(tmp_path / "fit.nc")), run(bmx.GLMM("y ~ x + (x | g)", DATA))
    labels = odd.summary().index
    assert labels.is_unique
    assert x in labels[1]
    assert labels[2] == f"sd(Intercept|{g})"
    np.testing.assert_allclose(odd.summary(), plain.summary())
    pd.testing.assert_frame_equal(odd.predict(data), plain.predict())
    assert len(odd.model.describe().priors) == len(labels)


def test_pages_escape_names(tmp_path):
    name = "école <b>& $/m_$"
    fit = run(bmx.GLMM(f"y ~ x + (1 | `{name}`)", DATA.rename(columns={"g": name})))
    page = fit.report(tmp_path / "report.html", progress=False).read_text(encoding="utf-8")
    for text in (page, fit._repr_html_(), fit.model._repr_html_()):
        assert html.escape(name) in text
        assert name not in text


@pytest.mark.parametrize(
    ("response", "family", "value"),
    [
        ("r", "poisson", 1.5),
        ("r", "poisson", -1),
        ("r", "negative_binomial", 0.5),
        ("r", "bernoulli", 2),
        ("r", "binomial", 0.5),
        ("cbind(r, 5 - r)", "binomial", 6),
        ("cbind(r, 5 - r)", "binomial", -1),
        ("cbind(r, 5 - r)", "binomial", 2.5),
        ("r", "gamma", 0),
        ("r", "exponential", -3),
        ("r", "gaussian", np.inf),
        ("r", "student_t", -np.inf),
    ],
)
def test_an_impossible_response_is_refused_by_row_when_building(response, family, value):
    data = pd.DataFrame({"r": [1.0, 1.0, value, 1.0]}, index=["ann", "bo", "cy", "di"])
    with pytest.raises(bmx.InputError, match=r"\br\b.*cy"):
        bmx.GLMM(f"{response} ~ 1", data, family)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "bernoulli"])
def test_three_labels_are_not_taken_for_numbers(family):
    with pytest.raises(bmx.InputError, match="grade"):
        bmx.GLMM("grade ~ x", DATA, family)


def test_row_order_and_a_repeated_index_change_nothing():
    order = np.random.default_rng(1).permutation(len(DATA))
    shuffled = DATA.iloc[order].set_axis(order % 7)
    untouched = shuffled.copy(deep=True)
    formula = "count ~ x + offset(log(exposure)) + (1 | g)"
    first, fit = (run(bmx.GLMM(formula, d, "poisson"), draws=1000) for d in (DATA, shuffled))
    before, after = first.summary(), fit.summary()
    error = np.hypot(standard_errors(before), standard_errors(after))
    assert (abs(before["mean"] - after["mean"]) < 4 * error).all()

    effects = np.column_stack([effect_of(fit, "g", level) for level in shuffled["g"]])
    eta = draws_of(fit, "Intercept")[:, None] + np.outer(draws_of(fit, "x"), shuffled["x"])
    rates, counts = np.exp(eta + effects) * shuffled["exposure"].values, shuffled["count"].values
    mean = rates.mean(axis=0)
    for predicted in (fit.predict(), fit.predict(shuffled)):
        assert predicted.index.equals(shuffled.index)
        np.testing.assert_allclose(predicted["mean"], mean, rtol=1e-5)
    np.testing.assert_allclose(fit.residuals(), (counts - mean) / np.sqrt(mean), atol=1e-4)
    log_likelihood = fit.log_likelihood().values.reshape(rates.shape)
    np.testing.assert_allclose(log_likelihood, stats.poisson.logpmf(counts, rates), atol=1e-4)
    simulated = fit.posterior_predictive(seed=1).mean(["chain", "draw"])
    assert (abs(simulated - mean) < 4.5 * np.sqrt(mean / len(rates))).all()
    pd.testing.assert_frame_equal(shuffled, untouched)


def test_later_edits_to_the_table_do_not_reach_the_model():
    data = DATA.copy(deep=True)
    model = bmx.GLMM("y ~ x + (1 | g)", data)
    data.loc[:, ["x", "y"]] = 0.0
    expected = run(bmx.GLMM("y ~ x + (1 | g)", DATA))
    pd.testing.assert_frame_equal(run(model).summary(), expected.summary())
    np.testing.assert_array_equal(model.data["x"], DATA["x"])
