"""What a fit of the wider families gives, against closed forms and other libraries."""

import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesmix as bmx
from bayesmix.posterior.draws import parameter_draws
from tests.families.cases import CASES, NAMES, fit_of, model_of, other_data

pytestmark = pytest.mark.filterwarnings(
    "ignore:The data say little", "ignore:The fit is on the boundary"
)
KINDS = [
    "nbinom hurdle",
    "gamma censored",
    "gaussian weighted",
    "categorical",
    "cox",
    "weibull intervals",
    "joint effects",
    "ordinal by threshold",
]


def draws_of(fit):
    labels, values = parameter_draws(fit.model, fit.posterior)
    return pd.DataFrame(values.reshape(len(labels), -1).T, columns=labels)


@pytest.mark.parametrize("name", NAMES)
def test_the_estimate_lies_in_the_bulk_of_the_posterior(name):
    fit, estimate = fit_of(name), fit_of(name).model.estimate("laplace")
    ours, posterior = estimate.summary(), fit.summary()
    assert estimate.converged
    assert list(ours.index) == list(posterior.index)
    labels = list(fit.model.parameters["beta"])
    assert ((ours["estimate"] - posterior["mean"]).abs() < 0.5 * posterior["sd"])[labels].all()
    new = fit.model.fitted_data.head(20)
    # On the boundary, an estimate's group effects are shrunk much further than the posterior's.
    effects = "zero" if estimate.cautions else "include"
    ours, predicted = (each.predict(new, effects=effects) for each in (estimate, fit))
    assert ((ours["mean"] - predicted["mean"]).abs() < predicted["sd"]).all()


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_fit_predicts_new_rows_as_it_did_the_fitted_ones(name, tmp_path):
    fit = fit_of(name)
    loaded = bmx.load(fit.save(tmp_path / "fit.nc"))
    assert type(loaded) is type(fit)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    rows, few = np.arange(5), fit.posterior.isel(draw=slice(20))
    before, after = (
        model.predictive(few, new, "include", np.random.default_rng(0))
        for model, new in ((fit.model, None), (loaded.model, fit.model.data.iloc[rows]))
    )
    np.testing.assert_allclose(after.expected(rows), before.expected(rows))
    np.testing.assert_allclose(after.score(rows, fit.model, rows), before.log_likelihood(rows))


@pytest.mark.filterwarnings("ignore:With ")
@pytest.mark.parametrize("name", KINDS)
def test_left_out_scores_agree_and_a_right_model_passes_the_report(name, tmp_path):
    fit = fit_of(name)
    with warnings.catch_warnings(action="ignore"):
        loo = fit.loo(progress=False)
    folds = bmx.cross_validate(fit, 4, seed=1, draws=200, n_jobs=1, progress=False)
    assert not folds.failures
    assert folds.scores()["log_score"] == pytest.approx(
        float(loo.loo_i.sum() if hasattr(loo, "loo_i") else loo.elpd) / 240,
        abs=folds.scores()["log_score_se"],
    )
    page = fit.report(tmp_path / "report.html", seed=1, progress=False).read_text()
    assert not re.search("finds? a misfit", page)
    assert "left out" not in page.lower().replace("left-out", "")


def test_the_mean_has_its_zeros_and_each_parameter_can_be_predicted():
    fit, new = fit_of("poisson inflated"), pd.DataFrame({"x": [0.7]})
    d = draws_of(fit)
    zi, mu = special.expit(d["zi:Intercept"] + 0.7 * d["zi:x"]), np.exp(d.Intercept + 0.7 * d.x)
    for parameter, expected in [(None, (1 - zi) * mu), ("zi", zi), ("mu", mu)]:
        found = fit.predict(new, effects="zero", parameter=parameter)["mean"].item()
        assert found == pytest.approx(expected.mean())
    slope = fit.average_slope("x", new, effects="zero")["mean"].item()
    assert slope == pytest.approx(((1 - zi) * mu * (d.x - zi * d["zi:x"])).mean(), rel=1e-5)
    with pytest.raises(bmx.InputError, match="one of 'mu', 'zi'"):
        fit.predict(parameter="hu")


def test_the_average_over_groups_has_the_correlation_between_predictors():
    rng, g = np.random.default_rng(1), np.arange(600) % 30
    u = rng.normal(size=30)[g]
    data = pd.DataFrame(
        {
            "g": g,
            "y": rng.poisson(np.exp(1 + 0.7 * u)) * (rng.random(600) > special.expit(-1.5 * u)),
        }
    )
    fit = bmx.GLMM("y ~ 1 + (1 | p | g); zi ~ 1 + (1 | p | g)", data, "poisson").fit(
        seed=1, progress=False
    )
    d = draws_of(fit).iloc[0]
    assert fit.summary().loc["cor(Intercept,zi|g)", "upper"] < 0
    first, second, r = d["sd(Intercept|g)"], d["sd(zi|g)"], d["cor(Intercept,zi|g)"]
    # Tilting by the exponential moves the other predictor by their covariance.
    rest = stats.norm(d["zi:Intercept"] + r * first * second, second).expect(
        lambda x: special.expit(-x)
    )
    expected, one = (
        np.exp(d.Intercept + first**2 / 2) * rest,
        fit.posterior.isel(chain=[0], draw=[0]),
    )
    averaged = fit.model.predictive(one, data.head(1), "average", rng)
    assert averaged.expected(np.arange(1)).item() == pytest.approx(expected, rel=1e-5)
    for effects in ("average", "include"):
        new = pd.DataFrame({"g": np.arange(100, 5100)})
        values = fit.model.predictive(one, new, effects, rng).simulate(np.arange(5000), rng)[0]
        assert abs(values.mean() - expected) < 4.5 * stats.sem(values)


def test_categories_have_probabilities_and_effects_but_no_mean():
    fit, new = fit_of("categorical"), pd.DataFrame({"x": [1.0]})
    d = draws_of(fit)
    odds = [0 * d["bee:x"], d["bee:Intercept"] + d["bee:x"], d["cat:Intercept"] + d["cat:x"]]
    expected = special.softmax(odds, axis=0).mean(axis=1)
    np.testing.assert_allclose(fit.predict_categories(new, effects="zero").iloc[0], expected)
    table = fit.predict(new, effects="zero")
    assert list(table.index) == [(0, "ant"), (0, "bee"), (0, "cat")]
    np.testing.assert_allclose(table["mean"], expected)
    slopes = fit.average_slope("x")
    assert slopes["mean"].sum() == pytest.approx(0, abs=1e-7)
    assert slopes.loc[("x", "bee"), "lower"] > 0 > slopes.loc[("x", "cat"), "upper"]
    assert list(fit.ratios().index) == ["bee:x", "cat:x"]
    assert bmx.plot_effects(fit.predict_grid({"x": [-1, 0, 1]})).axes


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("count", "nbinom2"),
        ("grade", "cumulative"),
        ("kind", "categorical"),
        ("y", "gaussian"),
        ("Surv(entry, time, status)", "weibull"),
    ],
)
def test_whole_weights_are_repeated_rows(left, family):
    data = other_data(120, 6)
    weighted = bmx.GLMM(f"{left} | weights(w) ~ x + (1 | g)", data, family).estimate()
    repeated = bmx.GLMM(
        f"{left} ~ x + (1 | g)", data.loc[data.index.repeat(data.w)], family
    ).estimate()
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(
        weighted.summary()[["estimate", "se"]],
        repeated.summary()[["estimate", "se"]],
        rtol=0.01,
        atol=1e-3,
    )


def test_effects_by_threshold_saturate_a_table():
    data = other_data(300, 3)
    estimate = bmx.GLMM("grade ~ cs(site)", data, "cumulative").estimate()
    counts = pd.crosstab(data.site, data.grade).to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    assert estimate.log_likelihood == pytest.approx((counts * np.log(shares)).sum(), abs=1e-5)
    odds = special.logit(shares.cumsum(axis=1)[:, :-1])
    np.testing.assert_allclose(estimate.summary()["estimate"][:3], odds[0] - odds[1], atol=1e-3)


def test_an_exposure_scales_the_negative_binomials_mean_and_shape():
    data = other_data(150, 3)
    estimate = bmx.GLMM("count | rate(w) ~ 1", data, "negative_binomial").estimate()
    level, shape = estimate.summary()["estimate"]
    law = stats.nbinom(shape * data.w, shape / (shape + np.exp(level)))
    assert estimate.log_likelihood == pytest.approx(law.logpmf(data["count"]).sum())


@pytest.mark.parametrize("effects", ["zero", "average"])
@pytest.mark.parametrize("name", ["cox", "weibull delayed"])
def test_survival_hazard_median_and_mean_describe_one_curve(name, effects):
    fit = fit_of(name)
    one = type(fit)(fit.model, fit._tree.isel(chain=[0], draw=[0], missing_dims="ignore"))
    new, times = (
        pd.DataFrame({"x": [-1.0, 1.0], "site": ["north", "south"]}),
        np.linspace(0, 3, 601) ** 2,
    )
    alive, hazard = (f(new, times, effects=effects).to_numpy() for f in (one.survival, one.hazard))
    spent = integrate.cumulative_trapezoid(hazard[:, 20:], times[20:])
    np.testing.assert_allclose(alive[:, 21:] / alive[:, [20]], np.exp(-spent), atol=2e-4)
    mean = one.predict(new, horizon=9, effects=effects)["mean"]
    np.testing.assert_allclose(mean, np.trapezoid(alive, times), rtol=2e-4)
    for i, median in enumerate(one.median(new, effects=effects)["mean"]):
        assert np.interp(median, times, alive[i]) == pytest.approx(0.5, abs=2e-4)


def test_cox_has_no_intercept_and_no_unit_of_time():
    data = other_data(240, 8)
    formula, fit = fit_of("cox").model.specification()["formula"], fit_of("cox")
    assert list(fit.summary().index[:3]) == ["x", "sd(Intercept|g)", "baseline"]
    assert fit.ratios()["kind"].tolist() == ["hazard ratio"]
    changed = data.assign(entry=365 * data.entry, time=365 * data.time, x=data.x + 2000)
    one, other = (bmx.GLMM(formula, each, "cox").estimate().summary() for each in (data, changed))
    np.testing.assert_allclose(
        one[["estimate", "se"]], other[["estimate", "se"]], rtol=0.01, atol=2e-3
    )


def test_splitting_follow_up_changes_no_likelihood():
    data = other_data(120, 4)
    middle = (data.entry + data.time) / 2
    split = pd.concat([data.assign(time=middle, status=False), data.assign(entry=middle)])
    one, other = (
        bmx.GLMM("Surv(entry, time, status) ~ x + (1 | g)", each, "weibull").estimate()
        for each in (data, split)
    )
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-5)


def test_cumulative_incidence_under_constant_hazards():
    rng = np.random.default_rng(4)
    times = rng.exponential([1.0, 2.5, 3.0], (400, 3))
    data = pd.DataFrame({"time": times.min(axis=1), "cause": times.argmin(axis=1)})
    fits = {
        k: bmx.GLMM(f"Surv(time, cause == {k}) ~ 1", data, "exponential").fit(
            seed=1, progress=False
        )
        for k in (0, 1)
    }
    table = bmx.cumulative_incidence(fits, data.head(1), [0.5, 2], seed=1)
    rates = np.array([np.exp(-draws_of(fit).Intercept) for fit in fits.values()])
    rates[1] = rng.permutation(rates[1])
    for k, time in table.columns:
        values = rates[k] / rates.sum(axis=0) * -np.expm1(-rates.sum(axis=0) * time)
        assert table[k, time].item() == pytest.approx(
            values.mean(), abs=4.5 * values.std() / np.sqrt(800)
        )
    with pytest.raises(bmx.InputError, match="causes compete"):
        bmx.cumulative_incidence({"a": fits[0], "b": fits[0]})


def test_hazards_that_cross_fail_the_report(tmp_path):
    rng, arm = np.random.default_rng(5), np.arange(400) % 2
    data = pd.DataFrame({"arm": arm, "time": rng.weibull(np.where(arm, 1.6, 0.9)), "status": 1})
    fit = bmx.GLMM("Surv(time, status) ~ arm", data, "cox").fit(seed=1, progress=False)
    page = fit.report(tmp_path / "report.html", seed=1, progress=False).read_text()
    assert "No: one check finds a misfit" in page
    assert "hazard ratio of arm changes with time" in page
    assert "Survival curves" in page


def test_the_test_of_proportional_hazards_is_rs():
    """The statistic of cox.zph in R's survival 3.5, on the same synthetic rows."""
    data = other_data(240, 8)
    fit = fit_of("cox")
    plain = bmx.GLMM("Surv(entry, time, status) ~ x + z + strata(site)", data, "cox").fit(
        seed=1, progress=False
    )
    table = plain.model.report_sections(plain.posterior)[-1].table
    np.testing.assert_allclose(table["chi-squared"], [0.137708, 0.768137], rtol=1e-4)
    assert fit.model.report_sections(fit.posterior)[-1].finding is None


def test_the_fit_says_when_the_prior_decides_the_inflation():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"y": rng.negative_binomial(0.6, 0.6, 150)})
    with pytest.warns(bmx.BayesmixWarning, match="say little about .*zi"):
        fit = bmx.GLMM("y ~ 1", data, "zero_inflated_negative_binomial").fit(seed=1, progress=False)
    assert any("prior decides" in note for note in fit.notes)
    assert not any("prior decides" in note for note in fit_of("poisson inflated").notes)


@pytest.mark.parametrize(
    ("formula", "family", "priors"),
    [
        (
            "count ~ x + (1 | g); zi ~ z",
            "zero_inflated_poisson",
            {
                "Intercept": "Normal(1, 0.5)",
                "zi:Intercept": "Normal(-1, 0.5)",
                "zi:z": "Normal(0, 0.5)",
            },
        ),
        (
            "Surv(time) ~ x + (1 | g)",
            "cox",
            {
                "baseline": "LogNormal(0, 0.3)",
                "baseline_shape": "LogNormal(0, 0.2)",
                "baseline_change": "Normal(0, 0.2)",
            },
        ),
    ],
)
def test_calibration(formula, family, priors):
    priors = {"x": "Normal(0, 0.5)", "sd": "HalfNormal(0.5)", **priors}
    model = bmx.GLMM(formula, other_data(40, 5), family, priors=priors)
    result = bmx.calibrate(
        model, 150, seed=1, n_jobs=1, progress=False, draws=500, chains=1, tune=300
    )
    assert not result.failures
    assert result.passed


DATA = other_data(40, 4).assign(
    share=lambda d: d.z.abs(), zero=lambda d: d.index % 20 * 0.04, code=lambda d: d.index % 7
)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("zero ~ x", "beta", "ordered_beta.*row 0 is 0"),
        ("zero ~ x", "lognormal", "hurdle_lognormal.*row 0"),
        ("y ~ x", "tweedie", "0 or more, but row"),
        ("code ~ x", "truncated_poisson", "first row 0.*hurdle_"),
        ("code | trunc(ub = 5) ~ x", "poisson", "no probability to code in .*first row 6"),
        ("share | trunc(lb = 0.9, ub = 0.1) ~ x", "gaussian", "no probability"),
        ("y | cens(code) ~ x", "gaussian", "censoring code 3 in .*first row 3"),
        ("y | cens(2) ~ x", "gaussian", "upper end is missing"),
        ("code | trials(w) ~ x", "binomial", "more successes than trials.*row"),
        ("y | weights(z) ~ x", "gaussian", "weight of 0 or more, but row"),
        ("y | se(z) ~ x", "gaussian", "standard error above zero, but row"),
        ("y | se(w) ~ x; sigma ~ x", "gaussian", "sigma = TRUE"),
        ("code | se(w) ~ x", "poisson", "takes no se"),
        ("code | rate(z) ~ x", "poisson", "log.z.*row"),
        ("code ~ x; phi ~ x", "poisson", "no parameter phi"),
        ("status ~ x", "zero_inflated_bernoulli", "no family"),
        ("time ~ x", "cox", "needs a response such as Surv"),
        ("time ~ x + strata(site)", "weibull", "strata.. needs Surv"),
        ("Surv(time, status) ~ site + strata(site)", "cox", "site.*cannot be told"),
        ("Surv(time, entry, status) ~ x", "cox", "later than time.*row"),
        ("grade ~ x + cs(x)", "cumulative", "'x' cannot be told"),
        ("y ~ cs(x)", "gaussian", "cs.. is for"),
        ("Surv(time, status) ~ x", "poisson", "whole number|Times need"),
    ],
)
def test_what_is_impossible_is_named(formula, family, message):
    with pytest.raises(bmx.InputError, match=message):
        bmx.GLMM(formula, DATA, family)


def test_scikit_learn_takes_further_formulas_categories_and_survival():
    from bayesmix.sklearn import MixedClassifier, MixedRegressor, MixedSurvival

    data, options = CASES["poisson inflated"].data(240, 8), {"groups": "g", "method": "laplace"}
    regressor = MixedRegressor("x; zi ~ x", family="zero_inflated_poisson", **options).fit(
        data[["x", "g"]], data.y
    )
    np.testing.assert_allclose(
        regressor.predict(data[["x", "g"]]),
        model_of("poisson inflated", 240, 8).estimate().predict()["mean"],
    )
    data = other_data(240, 8)
    features = data[["x", "g"]]
    classifier = MixedClassifier(groups="g", random_state=1).fit(features, data.kind)
    np.testing.assert_allclose(
        classifier.predict_proba(features), fit_of("categorical").predict_categories(), atol=0.02
    )
    survival = MixedSurvival(groups="g", random_state=1).fit(features, data[["time", "status"]])
    assert survival.score(features, data[["time", "status"]]) > 0.6


def test_rows_that_another_formula_cannot_use_are_dropped_everywhere():
    dropped = bmx.GLMM("count ~ x; zi ~ log(z)", DATA, "poisson", missing="drop")
    pd.testing.assert_index_equal(dropped.fitted_data.index, DATA.index[DATA.z > 0])


def test_the_command_line_names_each_category(tmp_path):
    fit, new = fit_of("categorical"), other_data(240, 8)[["x", "g"]].head(2)
    new.to_csv(tmp_path / "new.csv", index=False)
    arguments = [
        "predict",
        fit.save(tmp_path / "fit.nc"),
        tmp_path / "new.csv",
        "--out",
        tmp_path / "out.csv",
    ]
    subprocess.run([sys.executable, "-m", "bayesmix", *arguments], check=True)
    table = pd.read_csv(tmp_path / "out.csv").pivot(index="g", columns="category", values="mean")
    np.testing.assert_allclose(table, fit.predict_categories(new))
