"""Occasions within subjects, and several responses in one column, beside linear mixed models."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix import InputError, Parameter
from tests.nlmm.dosing_cases import logs, regimen

QUIET = {"seed": 1, "progress": False}


def visits():
    rng = np.random.default_rng(0)
    subject, visit, x = (each.ravel() for each in np.mgrid[:30, :3, :3])
    y = 5 + 0.5 * x + rng.normal(0, 1, 30)[subject] + rng.normal(0, 0.7, (30, 3))[subject, visit]
    table = pd.DataFrame({"id": subject, "visit": visit, "x": x, "y": rng.normal(y, 0.4)})
    return table[(subject % 4 > 0) | (visit != 1)].sample(frac=1, random_state=0)


def by_visit(**options):
    parameters = {"a": Parameter(4.0), "b": Parameter(1.0, varies=False)}
    return bmx.NLMM(
        "y ~ a + b * x", visits(), "id", parameters, occasions={"visit": "a"}, **options
    )


def test_occasions_are_a_nested_term():
    estimate = by_visit().estimate(starts=1, **QUIET)
    ours, table = estimate.summary(), visits()
    assert list(ours.index) == ["a", "b", "sd(a|id)", "sd(a|id:visit)", "sigma"]
    same = np.equal.outer(*[table.id.to_numpy()] * 2)
    parts = same, same & np.equal.outer(*[table.visit.to_numpy()] * 2), np.eye(len(table))

    def height(x):
        covariance = sum(sd**2 * part for sd, part in zip(x[2:], parts, strict=True))
        return stats.multivariate_normal.logpdf(table.y, x[0] + x[1] * table.x, covariance)

    at, steps = ours["estimate"].to_numpy(), np.diag(ours["se"] / 100)
    slope = np.array([height(at + h) - height(at - h) for h in steps]) * 50
    curvature = 2500 * np.array(
        [
            [
                sum(-s * t * height(at + s * h + t * k) for s in (1, -1) for t in (1, -1))
                for h in steps
            ]
            for k in steps
        ]
    )
    # In standard errors, within a tenth of which Newton's steps stop.
    assert np.abs(np.linalg.solve(curvature, slope)).max() < 0.15
    np.testing.assert_allclose(np.diag(np.linalg.inv(curvature)) ** 0.5, 1, atol=0.03)
    assert estimate.log_likelihood == pytest.approx(height(at), abs=4 * estimate.log_likelihood_se)
    assert list(estimate.variances().index) == ["var(a|id)", "var(a|id:visit)"]


@pytest.fixture(scope="module")
def fit():
    priors = {
        "a": "Normal(0, 10)",
        "b": "Normal(0, 10)",
        "sd": "HalfNormal(2)",
        "sigma": "HalfNormal(2)",
    }
    return by_visit(priors=priors).fit(700, chains=2, **QUIET)


def test_the_posterior_with_occasions_is_that_of_the_linear_model(fit):
    priors = {"Intercept": "Normal(0, 10)", "x": "Normal(0, 10)", "sd": "HalfNormal(2)"}
    linear = bmx.GLMM(
        "y ~ x + (1 | id) + (1 | id:visit)", visits(), priors=priors | {"sigma": "HalfNormal(2)"}
    )
    one, two = (each.summary().reset_index() for each in (fit, linear.fit(chains=2, **QUIET)))
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (one, two)))
    assert (np.abs(one["mean"] - two["mean"]) < 4 * error).all()
    assert (np.abs(one["sd"] - two["sd"]) < 4 * error).all()


def test_each_new_occasion_gets_an_effect_of_its_own(fit):
    new = pd.DataFrame({"id": 1, "visit": [2, 7, 7, 8], "x": 0})
    draws = fit.model.predictive(fit.posterior, new, "include", np.random.default_rng(0))
    values = draws.expected(np.arange(4))
    fitted = fit.predict()[visits().eval("id == 1 & visit == 2 & x == 0")]
    assert values[:, 0].mean() == pytest.approx(fitted["mean"].item())
    np.testing.assert_array_equal(values[:, 1], values[:, 2])
    standard = (values[:, 3] - values[:, 1]) / fit.posterior["sd"].to_numpy()[..., 1].ravel()
    assert standard.std() == pytest.approx(2**0.5, rel=4 / np.sqrt(2 * len(standard)))


def test_pymc_has_the_same_likelihood_with_occasions(fit):
    import pymc as pm

    few = fit.idata["posterior"].to_dataset().isel(draw=slice(3))
    built = fit.model.pymc
    function = built.compile_fn(
        built.logp(built.observed_RVs),
        inputs=built.value_vars,
        on_unused_input="ignore",
        mode="FAST_COMPILE",
    )
    point = {}
    for variable in built.free_RVs:
        value, transform = few[variable.name].to_numpy()[0, 0], built.rvs_to_transforms[variable]
        assert transform in (None, pm.distributions.transforms.log)
        point[built.rvs_to_values[variable].name] = np.log(value) if transform else value
    assert function(point) == pytest.approx(fit.log_likelihood()[0, 0].sum().item())


def test_an_occasion_changes_a_system_from_its_first_record():
    rng, tables = np.random.default_rng(1), []
    for subject in range(12):
        for visit, start in enumerate((0, 100)):
            times = np.array([1.0, 5, 12])
            own = regimen([{"TIME": start, "AMT": 100, "EVID": 4}], start + times, subject)
            rate = 0.1 * np.exp(0.1 * (subject - 6) + rng.normal(0, 0.3))
            own.loc[1:, "DV"] = rng.normal(100 * np.exp(-rate * times), 3)
            tables.append(own.assign(visit=visit, since=own.TIME - start))
    records, options = pd.concat(tables, ignore_index=True), {"occasions": {"visit": ["k"]}}
    ours = bmx.NLMM(
        "DV ~ a", records, "ID", logs(k=0.2), doses=True, system="d/dt(a) = -k * a", **options
    )
    theirs = bmx.NLMM(
        "DV ~ 100 * exp(-k * since)", records.query("EVID == 0"), "ID", logs(k=0.2), **options
    )
    one, two = (each.estimate(starts=1, **QUIET) for each in (ours, theirs))
    gaps = one.summary()["estimate"] - two.summary()["estimate"]
    assert (gaps.abs() < 0.2 * two.summary()["se"]).all()
    later = pd.concat(
        [records, records.query("visit == 1").eval("TIME = TIME + 100").assign(visit=2)]
    )
    found = one.predict(later)["mean"].to_numpy()
    np.testing.assert_allclose(found[:72], two.predict()["mean"], rtol=0.01)
    rates = one.individuals()["k"].to_numpy()
    np.testing.assert_allclose(found[72:], 100 * np.exp(-np.outer(rates, times)).ravel())


def two_responses():
    rng, subject = np.random.default_rng(2), np.repeat(np.arange(25), 4)
    level = np.exp(rng.normal(1, 0.3, 25)[subject] + rng.normal(0, 0.1, 100))
    score = rng.normal(-20, 5, 25)[subject] + rng.normal(0, 3, 100)
    parts = {"level": level, "score": score}
    tables = [pd.DataFrame({"id": subject, "kind": name, "y": y}) for name, y in parts.items()]
    return pd.concat(tables, ignore_index=True).sample(frac=1, random_state=0)


def together(table, formula="y ~ switch(kind, level = a, score = b)", **options):
    options = {"error": {"level": "exponential", "score": "constant"}, **options}
    return bmx.NLMM(
        formula, table, "id", {"a": Parameter(2.0, "log"), "b": Parameter(-10.0)}, **options
    )


def test_unrelated_responses_are_two_separate_fits():
    table = two_responses()
    both = together(table).estimate(starts=1, **QUIET)
    level = bmx.NLMM("y ~ a", table.query("kind == 'level'"), "id", logs(a=2.0), "exponential")
    score = bmx.NLMM("y ~ b", table.query("kind == 'score'"), "id", {"b": Parameter(-10.0)})
    apart = {"level": level.estimate(**QUIET), "score": score.estimate(**QUIET)}
    for name, own in apart.items():
        wanted = own.summary().rename({"sigma": f"sigma_{name}"})
        found = both.summary().loc[wanted.index]
        assert (np.abs(found["estimate"] - wanted["estimate"]) < 0.2 * wanted["se"]).all()
        np.testing.assert_allclose(found["se"], wanted["se"], rtol=0.05)
        predicted = own.predict()["mean"]
        np.testing.assert_allclose(both.predict()["mean"][predicted.index], predicted, rtol=0.01)
    error = np.linalg.norm([each.log_likelihood_se for each in (both, *apart.values())])
    total = sum(each.log_likelihood for each in apart.values())
    assert both.log_likelihood == pytest.approx(total, abs=4 * error + 0.01)


def test_each_response_is_simulated_and_reported_with_its_own_error(tmp_path):
    table = two_responses()
    fit = bmx.load(together(table).fit(500, chains=2, **QUIET).save(tmp_path / "fit.nc"))
    for _, own in fit.residuals().groupby(table.kind):
        assert 0.7 < own.std() < 1.1
    simulated = fit.posterior_predictive(seed=1).to_numpy()
    assert (simulated[..., table.kind == "level"] > 0).all()
    titles = [panel.title for panel in fit.model.report_sections(fit.posterior)]
    assert {"Visual predictive check (level)", "Visual predictive check (score)"} <= set(titles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ switch(kind, level = a, other = b)"}, "kind is 'score' in 100 rows"),
        ({"formula": "y ~ switch(kind, a, b)"}, "has curves for '1', '2'"),
        ({"formula": "y ~ switch(kind, level = a + b)"}, "a curve for each of its labels"),
        ({"formula": "y ~ a + b"}, r"needs switch\(\)"),
        ({"error": {"level": "constant"}}, "one entry for each of 'level', 'score'"),
        ({"occasions": {"kind": ["c"]}}, "'c', which is no parameter"),
        ({"occasions": {"id": ["a"]}}, "No subject has more than one id"),
        ({"occasions": "kind"}, "must map one column"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        together(two_responses(), **options)
