"""Origins and units change nothing but the transform itself. All data are synthetic."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmix as bmx
from bayesmix import Parameter
from tests.agreement import assert_same_posterior, draws_by_label

pytestmark = pytest.mark.filterwarnings(
    "error::bayesmix.BayesmixWarning", "ignore:Zero lies far.*the reported"
)
QUIET = {"seed": 1, "progress": False}
SUBJECT, VISIT = np.divmod(np.arange(160), 8)


def growth(y_unit=1.0, y_zero=0.0, t_unit=1.0, t_zero=0.0, w_unit=1.0, w_zero=0.0):
    """The model, and for each label the unit and the zero that undo the change."""
    rng = np.random.default_rng(1)
    w, top, middle = rng.normal(size=(3, 20))
    w -= w.mean()
    share = special.expit((VISIT - (3.5 + 0.6 * middle[SUBJECT])) / 0.8)
    y = 2 + (10 + w + top)[SUBJECT] * share + rng.normal(0, 0.4, 160)
    columns = {"y": y * y_unit + y_zero, "t": VISIT * t_unit + t_zero}
    data = pd.DataFrame({"id": SUBJECT, "w": w[SUBJECT] * w_unit + w_zero, **columns})
    parameters = {
        "base": Parameter(1.5 * y_unit + y_zero, varies=False),
        "top": Parameter(8 * y_unit, covariates="w"),
        "middle": Parameter(3 * t_unit + t_zero),
        "width": Parameter(t_unit, "log", varies=False),
    }
    model = bmx.NLMM("y ~ base + logistic_growth(t, top, middle, width)", data, "id", parameters)
    undo = {"base": (y_unit, y_zero), "middle": (t_unit, t_zero), "top:w": (y_unit / w_unit, 0)}
    undo |= dict.fromkeys(["sigma", "sd(top|id)"], (y_unit, 0))
    return model, undo | dict.fromkeys(["width", "sd(middle|id)"], (t_unit, 0))


def decay(y_unit=1.0, t_unit=1.0, w_unit=1.0, w_zero=0.0):
    rng = np.random.default_rng(2)
    w, top, rate = rng.normal(size=(3, 20))
    curve = 20 * np.exp(0.3 * top[SUBJECT] - 0.5 * np.exp(0.2 * (w + rate))[SUBJECT] * VISIT)
    y = curve + np.hypot(0.3, 0.1 * curve) * rng.normal(size=160)
    columns = {"y": y * y_unit, "t": VISIT * t_unit, "w": w[SUBJECT] * w_unit + w_zero}
    parameters = {"top": Parameter(15 * y_unit, "log"), "rate": Parameter(0.3 / t_unit, "log", "w")}
    data = pd.DataFrame({"id": SUBJECT, **columns})
    model = bmx.NLMM("y ~ top * exp(-rate * t)", data, "id", parameters, "combined")
    undo = dict.fromkeys(["sd(top|id)", "sd(rate|id)", "sigma_proportional"], (1, 0))
    return model, undo | {"top": (y_unit, 0), "sigma": (y_unit, 0), "rate:w": (1 / w_unit, 0)}


def spells(y_unit=1.0, w_unit=1.0, w_zero=0.0):
    rng = np.random.default_rng(3)
    w, frailty = rng.normal(size=(2, 20))
    time = 3 * np.exp(0.5 * w + 0.6 * frailty)[SUBJECT] * rng.weibull(1.5, 160)
    columns = {"y": np.minimum(time, 6) * y_unit, "w": w[SUBJECT] * w_unit + w_zero}
    data = pd.DataFrame({"id": SUBJECT, "seen": time < 6, **columns})
    model = bmx.NLMM(
        "Surv(y, seen) ~ life", data, "id", {"life": Parameter(2 * y_unit, "log", "w")}
    )
    return model, {"life:w": (1 / w_unit, 0), "shape": (1, 0), "sd(life|id)": (1, 0)}


CHANGES = [
    (growth, {"y_unit": 1e9, "t_unit": 1e-9, "w_unit": 1e-9}),
    (growth, {"y_unit": 1e-9, "t_unit": 1e9, "w_unit": 1e9}),
    (growth, {"t_zero": 2010.0, "w_zero": 2010.0}),
    (growth, {"y_zero": -1e9, "t_zero": 1e9, "w_zero": 1e9}),
    (decay, {"y_unit": 1e9, "t_unit": 1e9, "w_unit": 1e-9}),
    (decay, {"y_unit": 1e-9, "t_unit": 1e-9, "w_zero": 500.0}),
    (spells, {"y_unit": 1e9, "w_zero": 2010.0}),
    (spells, {"y_unit": 1e-9, "w_unit": 1e9}),
]
IDS = [f"{make.__name__}-{number}" for number, (make, _) in enumerate(CHANGES)]


def expected(fit, row):
    predictive = fit.model.predictive(fit.posterior, None, "include", np.random.default_rng(1))
    return predictive.expected(np.array([row])).reshape(fit.posterior.sizes["chain"], -1)


@cache
def plain(make, method):
    return getattr(make()[0], method)(**QUIET)


@pytest.mark.parametrize(("make", "change"), CHANGES, ids=IDS)
def test_estimates_follow_the_change(make, change):
    (model, undo), before = make(**change), plain(make, "estimate")
    after = model.estimate(**QUIET)
    for label, (unit, zero) in undo.items():
        old, new = before.summary().loc[label], after.summary().loc[label]
        # Each converges to within 0.1 standard errors of the maximum.
        assert (new.estimate - zero) / unit == pytest.approx(old.estimate, abs=0.2 * old.se), label
        assert new.se / unit == pytest.approx(old.se, rel=0.05), label
    seen, y_unit = model.observed().events, change.get("y_unit", 1.0)
    jacobian = np.log(y_unit) * (len(SUBJECT) if seen is None else seen.sum())
    error = 0.01 + 4 * np.hypot(before.log_likelihood_se, after.log_likelihood_se)
    assert after.log_likelihood + jacobian == pytest.approx(before.log_likelihood, abs=error)


@pytest.mark.parametrize(("make", "change"), CHANGES, ids=IDS)
def test_priors_posteriors_and_predictions_follow_the_change(make, change):
    (model, undo), before = make(**change), plain(make, "fit")
    after, y_unit, y_zero = model.fit(**QUIET), change.get("y_unit", 1), change.get("y_zero", 0)

    def undone(draws):
        return {label: (draws[label] - zero) / unit for label, (unit, zero) in undo.items()}

    priors = [
        draws_by_label(each, each.sample_prior(50, np.random.default_rng(1)))
        for each in (before.model, model)
    ]
    for label, values in undone(priors[1]).items():
        # Defaults are rounded to three digits.
        old = priors[0][label]
        np.testing.assert_allclose(values, old, rtol=0.02, atol=0.02 * np.median(np.abs(old)))

    old, new = (draws_by_label(fit.model, fit.posterior) for fit in (before, after))
    old, new = {label: old[label] for label in undo}, undone(new)
    for row in (3, 77, 159):
        old[f"row {row}"] = expected(before, row)
        new[f"row {row}"] = (expected(after, row) - y_zero) / y_unit
    assert_same_posterior(old, new)


@pytest.mark.parametrize(
    ("curve", "warns"),
    [
        ("a + b * year", True),
        ("a * exp(b * year / 1000)", True),
        ("a + b * (year - 2010)", False),
        ("a + b * center(year)", False),
        ("year * a * exp(-b * t) / 2010", False),
    ],
)
def test_an_intercept_far_from_the_data_is_pointed_out(curve, warns):
    rng = np.random.default_rng(4)
    y = (3 + rng.normal(size=20))[SUBJECT] + rng.normal(0.5, 0.3, 20)[SUBJECT] * VISIT
    data = pd.DataFrame({"id": SUBJECT, "t": VISIT, "year": 2010 + VISIT, "y": rng.normal(y, 0.5)})
    model = bmx.NLMM(f"y ~ {curve}", data, "id", {"a": 3.0, "b": 0.1})
    assert ("Zero lies far from the values of year" in str(model)) == warns
    if warns:
        estimate = partial(model.estimate, iterations=(20, 10), starts=1)
        for method in (estimate, partial(model.fit, 20, 20, 1)):
            with pytest.warns(bmx.BayesmixWarning) as caught:
                method(**QUIET)
            assert any("Zero lies far" in str(each.message) for each in caught)


def test_a_label_that_may_overflow_is_pointed_out():
    assert "values of w, and the reported rate" in str(decay(w_zero=1e6)[0])
    assert "Zero lies far" not in str(decay(w_zero=10.0)[0])


def test_the_first_conventions_keep_their_priors():
    model = growth(t_zero=2010.0)[0]
    first = bmx.NLMM(data=model.data, **model.specification() | {"conventions": 1})
    assert first.describe().priors["middle"] == "StudentT(3, 2000, 10100)"
