"""Predictions for new groups, whole populations, categories, transforms and offsets."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesmix as bmx
from tests.glmm.small_fits import assert_summarises, draws_of, effect_of, run, synthetic

DATA = synthetic()


@pytest.fixture(scope="module")
def slopes():
    return run(bmx.GLMM("y ~ x + (x | g)", DATA), draws=2000)


@pytest.fixture(scope="module")
def arms():
    return run(bmx.GLMM("y ~ arm + (1 | g)", DATA))


def effect_variance(fit, x):
    first, second = draws_of(fit, "sd(Intercept|g)"), draws_of(fit, "sd(x|g)")
    return (
        first**2 + 2 * x * first * second * draws_of(fit, "cor(Intercept,x|g)") + (x * second) ** 2
    )


def simulated_errors(fit, new, **options):
    """Simulated responses less the fixed part, as (draw, row)."""
    fixed = draws_of(fit, "Intercept")[:, None] + np.outer(draws_of(fit, "x"), new["x"])
    return fit.posterior_predictive(new, seed=2, **options).values.reshape(fixed.shape) - fixed


@pytest.mark.parametrize("effects", ["include", "average"])
def test_a_new_group_follows_the_fitted_covariance_in_each_draw(slopes, effects):
    new = pd.DataFrame({"x": [-30.0, -2.0, 0.0, 2.0], "g": "new"})
    errors = simulated_errors(slopes, new, effects=effects)
    for x, error in zip(new["x"], errors.T, strict=True):
        sd = np.sqrt(effect_variance(slopes, x) + draws_of(slopes, "sigma") ** 2)
        assert stats.kstest(error / sd, "norm").pvalue > 1e-3


def test_new_labels_share_an_effect_only_with_themselves(slopes):
    new = pd.DataFrame({"x": 0.0, "g": ["p", "q", "p"]})
    first, other, again = simulated_errors(slopes, new).T
    sigma, sd = draws_of(slopes, "sigma"), draws_of(slopes, "sd(Intercept|g)")
    assert stats.kstest((first - again) / (sigma * 2**0.5), "norm").pvalue > 1e-3
    assert stats.kstest((first - other) / (np.hypot(sigma, sd) * 2**0.5), "norm").pvalue > 1e-3


def test_a_new_label_keeps_its_effect_through_a_long_table(slopes):
    new = pd.DataFrame({"x": 1.0, "g": ["p", "q", "g03"] * 100})
    predicted = slopes.predict(new, seed=1)["mean"].to_numpy().reshape(100, 3)
    np.testing.assert_allclose(predicted, predicted[[0] * 100], rtol=1e-12)
    assert len(set(predicted[0])) == 3


def test_known_groups_keep_their_effects_beside_new_ones(slopes):
    new = pd.DataFrame({"x": 2.0, "g": ["a new one", "g07"]})
    intercept = draws_of(slopes, "Intercept") + effect_of(slopes, "g", "g07")
    slope = draws_of(slopes, "x") + effect_of(slopes, "g", "g07", "x")
    assert_summarises(slopes.predict(new, seed=1).iloc[1], intercept + 2 * slope)


def test_one_new_label_in_two_crossed_factors_has_two_effects():
    fit = run(bmx.GLMM("y ~ x + (1 | g) + (1 | arm)", DATA), draws=1000)
    (error,) = simulated_errors(fit, pd.DataFrame({"x": [0.0], "g": "new", "arm": "new"})).T
    parts = [draws_of(fit, name) for name in ("sd(Intercept|g)", "sd(Intercept|arm)", "sigma")]
    assert stats.kstest(error / np.linalg.norm(parts, axis=0), "norm").pvalue > 1e-3


@pytest.mark.parametrize("cast", [float, "Int8", "category", object])
def test_numbered_groups_are_known_under_another_type(cast):
    fit = run(bmx.GLMM("y ~ 1 + (1 | g)", DATA.assign(g=np.arange(120) // 10)))
    predicted = fit.predict(pd.DataFrame({"g": [7, 99]}).astype(cast), seed=1)
    assert_summarises(predicted.iloc[0], draws_of(fit, "Intercept") + effect_of(fit, "g", 7))


@pytest.mark.parametrize(
    ("response", "family", "link", "inverse"),
    [
        ("count", "poisson", "log", np.exp),
        ("event", "bernoulli", "logit", special.expit),
        ("event", "bernoulli", "probit", special.ndtr),
        ("event", "bernoulli", "cloglog", lambda eta: -np.expm1(-np.exp(eta))),
    ],
)
def test_typical_and_average_groups_differ_and_say_which(response, family, link, inverse):
    fit = run(bmx.GLMM(f"{response} ~ x + (x | g)", DATA, family, link), draws=30)
    grid = pd.DataFrame({"x": [1.5]})
    eta, sd = (
        draws_of(fit, "Intercept") + 1.5 * draws_of(fit, "x"),
        effect_variance(fit, 1.5) ** 0.5,
    )
    z = np.linspace(-15, 15, 6001)[:, None]
    averaged = integrate.simpson(inverse(eta + sd * z) * stats.norm.pdf(z), x=z[:, 0], axis=0)
    for effects, expected in {"zero": inverse(eta), "average": averaged}.items():
        predicted = fit.predict(grid, effects=effects)
        assert predicted.attrs["effects"] == effects
        assert predicted["mean"].item() == pytest.approx(expected.mean(), rel=1e-4)
    with pytest.raises(bmx.InputError, match="'g'"):
        fit.predict(grid)


def test_a_slope_without_a_fixed_part_is_needed_only_for_averaging():
    fit = run(bmx.GLMM("count ~ 1 + (x | g)", DATA, "poisson"))
    grid = pd.DataFrame(index=["only"])
    typical = fit.predict(grid, effects="zero").loc["only"]
    assert_summarises(typical, np.exp(draws_of(fit, "Intercept")))
    with pytest.raises(bmx.InputError, match="'x'"):
        fit.predict(grid, effects="average")


@pytest.mark.parametrize("terms", ["arm + (1 | g)", "x:arm", "C(arm)", "1 + (0 + arm | g)"])
def test_an_unseen_category_is_refused_even_if_it_was_declared(terms):
    data = DATA.assign(arm=DATA["arm"].cat.add_categories("unseen"))
    fit = run(bmx.GLMM(f"y ~ {terms}", data), draws=10)
    for method in (fit.predict, fit.posterior_predictive):
        with pytest.raises(bmx.InputError, match=r"arm.*unseen|unseen.*arm"):
            method(DATA.head(2).assign(arm=["a", "unseen"]))


@pytest.mark.parametrize(
    "given",
    [
        [*"bca"],
        ["b"],
        pd.Categorical([*"bca"], [*"abc"]),
        pd.Categorical(["b"]),
        pd.Categorical([*"ac"], [*"zbac"], ordered=True),
    ],
)
def test_categories_are_matched_by_label(arms, given):
    assert list(arms.summary().index[:3]) == ["Intercept", "arm[T.a]", "arm[T.b]"]
    predicted = arms.predict(pd.DataFrame({"arm": given}), effects="zero")
    for row, label in enumerate(given):
        contrast = 0 if label == "c" else draws_of(arms, f"arm[T.{label}]")
        assert_summarises(predicted.iloc[row], draws_of(arms, "Intercept") + contrast)


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x):arm + (scale(x) | g)",
        "poly(x, 3) + (poly(exposure, 2) || g)",
        "bs(x, df=5) + (1 | g)",
        "I(scale(log(exposure))^2) + offset(scale(x)) + (1 | g)",
    ],
)
def test_three_rows_alone_keep_their_fitted_values(terms):
    fit = run(bmx.GLMM(f"y ~ {terms}", DATA), draws=20)
    rows = [77, 3, 40]
    pd.testing.assert_frame_equal(fit.predict(DATA.loc[rows]), fit.predict().loc[rows])


def test_scaling_uses_the_fitted_mean_and_sd():
    fit = run(bmx.GLMM("y ~ scale(x)", DATA))
    z = (9 - DATA["x"].mean()) / DATA["x"].std()
    predicted = fit.predict(pd.DataFrame({"x": [9]})).iloc[0]
    assert_summarises(predicted, draws_of(fit, "Intercept") + z * draws_of(fit, "scale(x)"))


@pytest.mark.parametrize(
    ("response", "family"),
    [("count", "poisson"), ("count", "negative_binomial"), ("amount", "gamma")],
)
def test_twice_the_exposure_gives_twice_the_mean(response, family):
    fit = run(bmx.GLMM(f"{response} ~ offset(log(exposure)) + (1 | g)", DATA, family))
    rate = np.exp(draws_of(fit, "Intercept") + effect_of(fit, "g", "g00"))
    assert_summarises(fit.predict().iloc[0], rate * DATA["exposure"][0])
    doubled = DATA.assign(exposure=2 * DATA["exposure"])
    for effects in ("include", "zero", "average"):
        twice = 2 * fit.predict(effects=effects)
        pd.testing.assert_frame_equal(fit.predict(doubled, effects=effects), twice)
        for bad in (DATA[["g"]], DATA.assign(exposure=0), DATA.assign(exposure=np.nan)):
            with pytest.raises(bmx.InputError, match="exposure"):
                fit.predict(bad, effects=effects)
