"""Shifting or rescaling a column of a GLMM or PRIMM changes nothing but the units of the answer."""

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.errors import collecting_warnings

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")


def growth(seed=0):
    """Synthetic: 30 subjects at 8 times, with a response of each kind."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(240), 8)
    x, arm = rng.normal(size=240), np.where(g % 2, "b", "a")
    eta = rng.normal(0, 0.7, 30)[g] + (0.1 + rng.normal(0, 0.2, 30))[g] * (t - 3.5) + 0.4 * x
    return pd.DataFrame({"g": g, "t": t * 1.0, "x": x, "arm": arm}).assign(
        y=3 + eta + rng.normal(0, 0.5, 240),
        event=(rng.logistic(size=240) < 2 * eta) * 1,
        count=rng.poisson(rng.gamma(8, np.exp(1 + eta) / 8)),
        size=rng.gamma(5, np.exp(eta) / 5),
        level=rng.gamma(20, (8 + eta) / 20),
        grade=np.digitize(2 * eta + rng.logistic(size=240), [-1, 1]),
        exposure=1.0,
    )


def transformed(data, seed):
    """Another origin, up to a thousand SDs away, and another unit for t and x."""
    rng = np.random.default_rng(seed)
    unit, origin = (
        10.0 ** rng.integers(-6, 7, 2),
        rng.choice([-1, 1], 2) * rng.uniform(500, 2020, 2),
    )
    return data.assign(t=(data.t + origin[0]) * unit[0], x=(data.x + origin[1]) * unit[1]), unit[0]


MODELS = {
    "slopes": lambda d: bmx.GLMM("y ~ t + x + (t | g)", d),
    "interaction": lambda d: bmx.GLMM("event ~ t * arm + t:x + x + (t | g)", d, "bernoulli"),
    "square": lambda d: bmx.GLMM("count ~ t + I(t^2) + (t | g)", d, "poisson"),
    "no intercept": lambda d: bmx.GLMM("y ~ 0 + arm + arm:t + (t + x | g)", d),
    "ordinal": lambda d: bmx.GLMM("grade ~ x * t + (t | g)", d, "cumulative"),
    "sigma": lambda d: bmx.GLMM("y ~ t + (t | g)", d, sigma="~ t * arm"),
    "scale": lambda d: bmx.GLMM("y ~ t + (1 | g)", d, scale={"g": "~ x * arm"}),
    "rates": lambda d: bmx.PRIMM("count ~ t * arm + (t | g)", d, "exposure", stratum=False),
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(MODELS)))
def test_the_prior_predictive_does_not_depend_on_origin_or_unit(seed, name):
    """With one seed the draws are the same, but for the rounding of defaults to three digits."""
    data = growth(seed)
    predictors = []
    for table in (data, transformed(data, seed)[0]):
        model = MODELS[name](table)
        draws = model.sample_prior(50, np.random.default_rng(1))
        given = model.predictive(draws, None, "include", np.random.default_rng(2))
        predictors.append(given.predictor(np.arange(len(data))))
        if name == "ordinal":
            predictors[-1] -= draws["threshold"].values[0, :, :1]
    assert np.abs(predictors[0] - predictors[1]).max() < 0.02 * np.abs(predictors[0]).max()


@pytest.mark.parametrize(("seed", "name"), list(enumerate(MODELS)))
def test_the_posterior_does_not_depend_on_origin_or_unit(seed, name):
    data = growth(seed)
    other, unit = transformed(data, seed)
    one, two = (MODELS[name](table).fit(seed=seed, progress=False) for table in (data, other))
    assert two.diagnostics.ess_bulk.min() > 200
    error = np.sqrt(1 / one.diagnostics.ess_bulk.min() + 1 / two.diagnostics.ess_bulk.min())
    for effects in ("include", "average"):
        first, second = (fit.predict(effects=effects) for fit in (one, two))
        assert (np.abs(first["mean"] - second["mean"]) < 4.5 * error * first["sd"]).all()
    if name != "scale":
        first, second = (fit.summary().loc["sd(t|g)"] for fit in (one, two))
        assert abs(first["mean"] - unit * second["mean"]) < 4 * error * first["sd"]


ESTIMATORS = [
    *[("slopes", method) for method in ("ml", "reml", "em", "henderson")],
    *[("square", method) for method in ("laplace", "pql", "mql", "pql2", "gar", "trottier")],
    *[(name, None) for name in MODELS if name not in ("slopes", "square")],
]


@pytest.mark.parametrize(("name", "method"), ESTIMATORS)
def test_an_estimate_does_not_depend_on_origin_or_unit(name, method):
    data = growth(1)
    other, unit = transformed(data, len(name))
    one, two = (MODELS[name](table).estimate(method) for table in (data, other))
    assert (one.converged, one.cautions) == (two.converged, two.cautions)
    # PRIMM's approximation uses the priors of SDs, whose defaults are rounded to three digits.
    close = 5e-3 if name == "rates" else 1e-4
    if one.log_likelihood is not None:
        expected = one.log_likelihood - (method == "reml") * _volume(data, other)
        assert two.log_likelihood == pytest.approx(expected, 1e-7)
    np.testing.assert_allclose(two.predict(), one.predict(), close)
    if name != "scale":
        first, second = (each.summary().loc["sd(t|g)"] for each in (one, two))
        np.testing.assert_allclose(unit * second, first, 10 * close)


def _volume(data, other):
    """REML's flat prior on the coefficients is in their units."""
    return np.log(other[["t", "x"]].std() / data[["t", "x"]].std()).sum()


RESPONSES = [
    *[("y", "gaussian", None, m) for m in ("ml", "em", "scaled_em", "henderson", "scoring", "pql")],
    *[("y", "student_t", None, m) for m in ("laplace", "agh", "laplace6")],
    *[("level", "gamma", link, m) for link in ("identity", "inverse") for m in ("laplace", "pql")],
    *[("size", "gamma", "log", m) for m in ("laplace", "agh", "pql", "gar")],
]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(("response", "family", "link", "method"), RESPONSES)
def test_an_estimate_follows_the_unit_of_the_response(response, family, link, method, unit):
    data = growth(2)
    data["y"] += np.random.default_rng(3).standard_t(3, len(data))
    one, two = (
        bmx.GLMM(f"{response} ~ x + (1 | g)", table, family, link).estimate(method)
        for table in (data, data.assign(**{response: data[response] * unit}))
    )
    factor = {"log": 1, "inverse": 1 / unit}.get(link, unit)
    labels = ["x", "sd(Intercept|g)"]
    assert one.converged
    assert two.converged
    np.testing.assert_allclose(two.summary().loc[labels] / factor, one.summary().loc[labels], 2e-3)
    np.testing.assert_allclose(two.predict() / unit, one.predict(), 1e-4)
    if one.log_likelihood is not None:
        assert two.log_likelihood + len(data) * np.log(unit) == pytest.approx(one.log_likelihood)


@pytest.mark.parametrize("method", ["ml", "em", "henderson", "scoring"])
def test_an_estimate_follows_the_origin_of_the_response(method):
    data = growth(2)
    one, two = (
        bmx.GLMM("y ~ x + (1 | g)", data.assign(y=data.y + shift)).estimate(method).summary()
        for shift in (0, 1e7)
    )
    np.testing.assert_allclose(two.iloc[1:], one.iloc[1:], 2e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("response", "family", "link"), list(dict.fromkeys(case[:3] for case in RESPONSES))
)
def test_the_posterior_follows_the_unit_of_the_response(response, family, link, unit):
    data = growth(2)
    one, two = (
        bmx.GLMM(f"{response} ~ x + (1 | g)", table, family, link).fit(seed=1, progress=False)
        for table in (data, data.assign(**{response: data[response] * unit}))
    )
    error = np.sqrt(2 / min(one.diagnostics.ess_bulk.min(), two.diagnostics.ess_bulk.min()))
    first, second = one.predict(), two.predict() / unit
    assert error < 0.1
    assert (np.abs(first["mean"] - second["mean"]) < 4.5 * error * first["sd"]).all()


@pytest.mark.parametrize(
    ("formula", "options", "depends"),
    [
        ("y ~ t + (t || g)", {}, True),
        ("y ~ t + (1 | g) + (0 + t | g)", {}, True),
        ("y ~ t:arm + (1 | g)", {}, True),
        ("y ~ 0 + t", {}, True),
        ("y ~ I(t^2)", {}, True),
        ("y ~ t + (t | g)", {"priors": {"sd": "HalfNormal(1)"}}, True),
        ("y ~ t * arm + poly(x, 2, raw = TRUE) + (t | g)", {}, False),
        ("y ~ I((t - 2010)^2) + (center(t) || g)", {}, False),
    ],
)
def test_a_model_that_depends_on_a_far_origin_says_so(formula, options, depends):
    data = growth()
    for shift in (0, 2010):
        model = bmx.GLMM(formula, data.assign(t=data.t + shift, x=data.x + shift), **options)
        with collecting_warnings() as given:
            model.fit(20, 20, 1, seed=1)
        assert any("Zero lies far" in text for text, _ in given) == bool(depends and shift)


def test_a_stated_prior_is_on_the_reported_parameter():
    data = growth().assign(t=lambda d: d.t + 50)
    stated = {"arm[T.b]": "Normal(2, 0.1)", "sd(Intercept|g)": "Gamma(400, 100)"}
    model = bmx.GLMM("y ~ t * arm + (t | g)", data, priors=stated)
    draws = model.sample_prior(2000, np.random.default_rng(0))
    assert draws["beta"].sel(coefficient="arm[T.b]").std() == pytest.approx(0.1, 0.07)
    assert draws["sd"].sel(sd_label="sd(Intercept|g)").mean() == pytest.approx(4, 0.005)
