"""An effect is right, or refused with the reason, whatever part its column plays."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesmix as bmx
from bayesmix.checks.effects import Averages, slope_table
from tests.four_models import MODELS, POTTS, table
from tests.glmm.small_fits import assert_summarises, draws_of, run

DATA = table()
DATA = DATA.assign(dose=np.arange(len(DATA)) % 5 * 1.0, month=np.arange(len(DATA)) % 12)
DATA["ward"] = DATA.g.str[1:].astype(int)
CURVE = {"base": bmx.Parameter(0.5), "rate": bmx.Parameter(0.3, varies=False)}
WITH_TERMS = {
    "glmm": lambda terms, data=DATA: bmx.GLMM(f"y ~ {terms} + (1 | g)", data),
    "primm": lambda terms, data=DATA: bmx.PRIMM(f"count ~ {terms} + (1 | g)", data, "exposure"),
    "coxpotts": lambda terms, data=DATA: bmx.CoxPotts(
        f"Surv(time, status) ~ {terms}", data, colours=1
    ),
    "nlmm": lambda terms, data=DATA: bmx.NLMM(f"y ~ base + rate * ({terms})", data, "g", CURVE),
}


def mean_of(result):
    return result["mean"].item()


def secant(fit, rows, name, width, **options):
    """From `predict`, which shares no code with the slope."""
    low, high = (
        fit.predict(rows.assign(**{name: rows[name] + side * width / 2}), **options)["mean"].mean()
        for side in (-1, 1)
    )
    return (high - low) / width


@pytest.mark.parametrize(
    ("name", "step"),
    [
        *((name, "dose > 0") for name in WITH_TERMS),
        ("glmm", "ifelse(dose >= 2, 1, 0)"),
        ("glmm", "floor(dose / 2)"),
        ("glmm", "round(dose / 2)"),
        ("glmm", "dose %in% c(0, 3)"),
        ("glmm", "dose %% 2"),
        ("glmm", "scale(dose) > 0"),
    ],
)
def test_a_slope_is_refused_on_a_step_and_right_beside_it(name, step):
    fit = run(WITH_TERMS[name](f"dose + I({step})"), draws=30)
    with pytest.raises(bmx.InputError, match="no slope") as refusal:
        fit.average_slope("dose")
    assert step.removeprefix("ifelse(").removesuffix(", 1, 0)") in str(refusal.value)
    beside = DATA.assign(dose=DATA.dose.clip(0, 3) + 2e-6)
    with pytest.warns(bmx.BayesmixWarning, match="leaves out any jump"):
        slope = mean_of(fit.average_slope("dose", beside))
    assert slope == pytest.approx(secant(fit, beside, "dose", 2e-6), rel=1e-4)


def test_a_step_at_a_parameter_spoils_no_draw():
    curve = {"base": bmx.Parameter(0.5), "rate": CURVE["rate"], "lag": bmx.Parameter(0.1)}
    model = bmx.NLMM("y ~ base + rate * x + 0.5 * (x > lag) + 0.01 * lag", DATA, "g", curve)
    draws = model.sample_prior(2000, np.random.default_rng(1))
    averages = Averages(model, draws, None, None, "include", 1, 0.95, False)
    with pytest.warns(bmx.BayesmixWarning, match="x > lag"):
        slope = slope_table(averages, "x")
    assert_summarises(slope.iloc[0], draws["beta"].values[0, :, 1])


def test_a_row_at_the_instant_of_a_dose_has_no_slope():
    curve = {"V": bmx.Parameter(1.0, "log"), "CL": bmx.Parameter(0.5, "log", varies=False)}
    data = DATA.assign(y=(DATA.dose >= 2) * np.exp(1 - DATA.dose / 2) + DATA.y / 20)
    fit = run(bmx.NLMM("y ~ one_compartment_iv(dose - 2, 1, V, CL)", data, "g", curve), draws=30)
    with pytest.raises(bmx.InputError, match="where it is 2 .*jumps"):
        fit.average_slope("dose")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(x > 0.123)", "only in steps, through x > 0.123"),
        ("sqrt(x - min(x))", "vertical"),
    ],
)
def test_other_slopes_that_do_not_exist(terms, message):
    fit = run(WITH_TERMS["glmm"](terms), draws=30)
    with pytest.raises(bmx.InputError, match=message):
        fit.average_slope("x")


def test_a_contrast_within_one_step_is_zero():
    fit = run(WITH_TERMS["glmm"]("I(dose > 0)"), draws=30)
    assert mean_of(fit.average_contrast("dose", [1, 2])) == pytest.approx(0, abs=1e-12)


FACTORS = {
    **{
        name: lambda name=name: WITH_TERMS[name]("factor(month)")
        for name in ("glmm", "primm", "coxpotts")
    },
    "scale": lambda: bmx.GLMM("y ~ month + (1 | g)", DATA, scale={"g": "~ C(month)"}),
    "nlmm": lambda: bmx.NLMM(
        "y ~ base + rate * x",
        DATA.assign(month=DATA.ward, g=np.arange(len(DATA)) // 5),
        "g",
        CURVE | {"base": bmx.Parameter(0.5, covariates=["factor(month)"])},
    ),
}


@pytest.mark.parametrize("name", FACTORS)
def test_a_factor_made_in_a_formula_is_compared_by_level(name):
    fit = run(FACTORS[name](), draws=30)
    rows = fit.model.fitted_data
    means = np.array([fit.predict(rows.assign(month=m))["mean"].mean() for m in range(12)])
    np.testing.assert_allclose(fit.predict_grid("month")["mean"], means, 1e-6)
    np.testing.assert_allclose(fit.average_contrast("month")["mean"], means[1:] - means[0], 0, 1e-6)
    with pytest.raises(bmx.InputError, match=r"is a factor in \w+\(month\)"):
        fit.average_slope("month")


@pytest.mark.parametrize("name", ["glmm", "primm", "nlmm"])
def test_a_column_that_also_names_the_groups(name):
    fit = run(WITH_TERMS[name]("g", DATA.assign(g=DATA.ward)), draws=30)
    with pytest.raises(bmx.InputError, match='grouping factor.*effects="zero"'):
        fit.average_slope("g")
    rows = fit.model.fitted_data
    slope = mean_of(fit.average_slope("g", effects="zero"))
    assert slope == pytest.approx(secant(fit, rows, "g", 1e-4, effects="zero"), rel=1e-5)
    first, last = (fit.predict(rows.assign(g=g))["mean"].mean() for g in (0, 11))
    assert fit.average_contrast("g")["mean"]["g: 11 vs 0"] == pytest.approx(last - first, 1e-5)


def test_two_new_groups_differ_by_two_independent_effects():
    fit = run(WITH_TERMS["glmm"]("x"), draws=1000)
    spread = np.sqrt(2 * np.mean(draws_of(fit, "sd(Intercept|g)") ** 2))
    # The SD of 2,000 draws of a scale mixture has a relative error of about 2%.
    contrast = fit.average_contrast("g", ["new", "other"], seed=1)
    assert contrast["sd"].item() == pytest.approx(spread, rel=0.08)


@pytest.mark.parametrize("response", ["cbind(k, n - k)", "cbind(k, rest)"])
def test_grouped_trials_average_as_one_row_a_trial_does(response):
    rng = np.random.default_rng(3)
    data = DATA.assign(n=rng.choice([1, 2, 40], len(DATA)))
    data["k"] = rng.binomial(data.n, expit(data.x + np.log(data.n) / 2))
    data["rest"] = data.n - data.k
    fit = run(bmx.GLMM(f"{response} ~ x * arm + log(n) + (1 | g)", data, "binomial"), draws=30)
    trials = data.loc[data.index.repeat(data.n)]
    means = {
        arm: fit.predict(trials.assign(arm=arm))["mean"].groupby(trials.g).mean() for arm in "ca"
    }
    for new in (None, data, data.drop(columns="k") if "- k" in response else data):
        contrast = fit.average_contrast("arm", ["c", "a"], new, by="g")
        np.testing.assert_allclose(contrast["mean"], means["a"] - means["c"], 0, 1e-6)
    for name in ("x", "n"):
        slope = mean_of(fit.average_slope(name))
        assert slope == pytest.approx(secant(fit, trials, name, 1e-4), rel=1e-5)
    grid = fit.predict_grid({"n": [5]})
    assert mean_of(grid) == pytest.approx(fit.predict(trials.assign(n=5))["mean"].mean())


def test_a_weighted_row_counts_as_that_many_rows():
    data = DATA.assign(w=np.where(DATA.x > 0, 7, 1))
    fit = run(bmx.GLMM("y ~ x + I(x^2) + (1 | g)", data, weights="w"), draws=30)
    slopes = draws_of(fit, "x") + 2 * draws_of(fit, "I(x ** 2)") * data.x.repeat(data.w).mean()
    assert_summarises(fit.average_slope("x").iloc[0], slopes)
    with pytest.raises(bmx.InputError, match="a weight"):
        fit.average_slope("w")


def test_an_exposure_has_the_rate_as_its_slope():
    for model in (
        MODELS["primm"](DATA),
        bmx.GLMM("count ~ x + offset(log(exposure))", DATA, "poisson"),
    ):
        fit = run(model, draws=30)
        rate = (fit.predict()["mean"] / DATA.exposure).mean()
        assert mean_of(fit.average_slope("exposure")) == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize(("origin", "unit"), [(2010, 1), (1e9, 1), (0, 1e-9), (-3e12, 1e9)])
def test_a_slope_ignores_origin_and_unit(origin, unit):
    data = DATA.assign(z=origin + unit * DATA.x)
    x = f"I((z - {origin}) / {unit})"
    fit = run(bmx.GLMM(f"count ~ {x} + (1 | g)", data, "poisson"), draws=30)
    ratio = mean_of(fit.average_slope("z")) / secant(fit, data, "z", unit / 1024)
    assert ratio == pytest.approx(1, abs=2e-4)
    fit = run(bmx.GLMM("y ~ z", data), draws=30)
    assert mean_of(fit.average_slope("z")) == pytest.approx(draws_of(fit, "z").mean(), rel=1e-4)


def test_a_logarithm_is_differenced_well_over_many_decades():
    data = DATA.assign(z=np.exp(6 * DATA.x))
    fit = run(bmx.GLMM("y ~ log(z)", data), draws=30)
    slope = draws_of(fit, "log(z)").mean() * (1 / data.z).mean()
    assert mean_of(fit.average_slope("z")) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("name", WITH_TERMS)
@pytest.mark.parametrize("start", [pd.Timedelta(0), pd.Timestamp("2024-03-01", tz="Europe/Paris")])
def test_dates_and_durations_count_in_days(name, start):
    day = pd.Timedelta(days=1)
    data = DATA.assign(when=start + (4 * DATA.x + 20).round() * day)
    term = "when - min(when)" if name == "nlmm" else "when"
    fit = run(WITH_TERMS[name](term, data), draws=30)
    before, now, later, next_day = (
        fit.predict(data.assign(when=data.when + days * day))["mean"].mean()
        for days in (-0.01, 0, 0.01, 1)
    )
    assert mean_of(fit.average_slope("when")) == pytest.approx((later - before) / 0.02, rel=1e-4)
    assert fit.average_contrast("when")["mean"]["when + 1 day"] == pytest.approx(next_day - now)
    grid = fit.predict_grid("when", data.head(3))
    assert [grid.index[0], grid.index[-1]] == [data.when.min(), data.when.max()]
    axes = bmx.plot_effects(grid).axes[0]
    assert np.ptp(axes.lines[0].get_xydata()[:, 0]) == pytest.approx(np.ptp(data.when) / day)


def test_rows_need_no_column_that_the_grid_sets():
    fit = run(bmx.GLMM("y ~ x", DATA), draws=30)
    grid = fit.predict_grid({"x": [0]}, pd.DataFrame({"other": [1, 2]}))
    assert_summarises(grid.iloc[0], draws_of(fit, "Intercept"))


def test_a_slope_among_tied_neighbours_is_the_change_between_values():
    data = DATA.assign(x=(2 * DATA.x).round())
    fit = run(bmx.CoxPotts("Surv(time, status) ~ x", data, **POTTS), draws=30)
    inner = data[(data.x > data.x.min()) & (data.x < data.x.max())]
    with pytest.warns(bmx.BayesmixWarning, match="across 1 on each side"):
        slope = mean_of(fit.average_slope("x", inner))
    assert slope == pytest.approx(secant(fit, inner, "x", 2.0))


@pytest.mark.parametrize("name", ["glmm", "primm", "coxpotts"])
@pytest.mark.parametrize(("arm", "site"), [("c", "north"), ("b", "north")])
def test_an_average_over_an_empty_cell_says_that_the_prior_decides(name, arm, site, recwarn):
    data = DATA.assign(site=np.where(DATA.month < 6, "north", "south"))
    data = data[(data.arm != arm) | (data.site != site)]
    fit = run(WITH_TERMS[name]("x + arm * site", data), draws=30)
    for call in (fit.average_contrast, fit.predict_grid):
        with pytest.warns(bmx.BayesmixWarning, match=f"arm = {arm} and site = {site}.*prior"):
            call("arm")
    recwarn.clear()
    fit.average_slope("x")
    fit.average_contrast("arm", new=data[data.site == "south"])
    assert not recwarn.list
