"""Tests, information criteria and a free dispersion, against lme4 1.1-31 and MASS's glmmPQL."""

import numpy as np
import pytest

import bayesmix as bmx
from bayesmix.datasets.catalogue import load_dataset

SLEEP, CBPP = load_dataset("lme4::sleepstudy"), load_dataset("lme4::cbpp")
HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"


def sleep(terms, data=SLEEP, **options):
    return bmx.GLMM(f"Reaction ~ {terms}", data).estimate(**options)


def test_the_table_is_lme4s_anova():
    terms = {
        "slopes": "Days + (Days | Subject)",
        "none": "(1 | Subject)",
        "days": "Days + (1 | Subject)",
    }
    estimates = {name: sleep(text) for name, text in terms.items()}
    table = bmx.compare(estimates)
    assert table.index.tolist() == ["none", "days", "slopes"]
    assert table["n_parameters"].tolist() == [3, 4, 6]
    assert table["against"].tolist()[1:] == ["none", "days"]
    np.testing.assert_allclose(table["aic"], [1916.54106, 1802.07864, 1763.93934], atol=1e-3)
    np.testing.assert_allclose(table["bic"], [1926.11993, 1814.85047, 1783.09709], atol=1e-3)
    np.testing.assert_allclose(table["chisq"], [np.nan, 116.4624151, 42.1392985], atol=1e-3)
    np.testing.assert_allclose(table["p"], [np.nan, 3.76446148e-27, 7.07241264e-10], 1e-3)
    # From lme4's residuals and hatvalues.
    assert estimates["slopes"].conditional_aic == pytest.approx(1709.08245, abs=0.01)


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ("Days + (1 | Subject)", "poly(Days, 2) + (1 | Subject)", True),
        ("Days + (Days || Subject)", "Days + (Days | Subject)", True),
        ("Days", "I(Days + 1e6) + (1 | Subject)", True),
        ("log(Days + 1) + (1 | Subject)", "poly(Days, 2) + (1 | Subject)", False),
        ("Days + (1 | Subject)", "1 + (Days | Subject)", False),
        ("1 + (1 | Days)", "Days + (1 | Subject)", False),
    ],
)
def test_only_nested_models_are_tested(small, large, nested):
    table = bmx.compare({"large": sleep(large), "small": sleep(small)})
    assert np.isfinite(table.loc["large", "p"]) == nested


def test_likelihoods_that_cannot_be_compared_are_refused():
    restricted = sleep("Days + (1 | Subject)", reml=True)
    for other, message in [
        (sleep("(1 | Subject)", reml=True), "different fixed terms"),
        (sleep("I(Days / 7) + (Days | Subject)", reml=True), "different fixed terms"),
        (sleep("Days + (Days | Subject)"), "Only one of"),
        (sleep("Days + (1 | Subject)", SLEEP[1:], reml=True), "180 and 179 rows"),
    ]:
        with pytest.raises(bmx.InputError, match=message):
            bmx.compare({"a": restricted, "b": other})
    slopes = sleep("Days + (Days | Subject)", reml=True)
    assert bmx.compare({"a": restricted, "b": slopes}).loc["b", "df"] == 2
    herds = bmx.GLMM(HERDS, CBPP, "binomial")
    with pytest.raises(bmx.InputError, match="maximises no likelihood"):
        bmx.compare({"a": herds.estimate(), "b": herds.estimate("pql")})


def test_wald_tests_are_glmers():
    estimate = bmx.GLMM(HERDS, CBPP, "binomial").estimate()
    # glmer's errors come from a coarser search, and differ by up to 1.5%.
    np.testing.assert_allclose(estimate.tests()["z"], [-6.0478, -3.2721, -3.4948, -3.7430], 0.015)
    assert estimate.tests()["p"].iloc[1] == pytest.approx(0.00107, 0.15)
    assert estimate.aic == pytest.approx(194.0531, abs=0.005)


@pytest.mark.parametrize(
    ("model", "expected", "error"),
    [
        (
            lambda: bmx.GLMM(HERDS, CBPP, "binomial"),
            [-1.327364, -1.016126, -1.149984, -1.605217, 0.556353, 1.403105],
            0.230325,
        ),
        (
            lambda: bmx.GLMM(
                "y ~ lbase * trt + lage + V4 + (1 | subject)", load_dataset("MASS::epil"), "poisson"
            ),
            [1.869668, 0.881823, -0.309525, 0.533546, -0.159770, 0.341543, 0.444270, 1.962260],
            0.104212,
        ),
    ],
)
def test_a_free_dispersion_is_glmmpqls(model, expected, error):
    estimate = model().estimate("pql", dispersion=True)
    table = estimate.summary()
    assert table.index[-1] == "dispersion"
    np.testing.assert_allclose(table["estimate"], expected, 2e-3)
    assert table["se"].iloc[0] == pytest.approx(error, 2e-3)
    assert estimate.aic is None
    assert np.isfinite(estimate.predict()["mean"]).all()


def test_a_dispersion_is_refused_where_it_has_no_meaning():
    with pytest.raises(bmx.InputError, match="needs dispersion=False.*pql, mql, trottier, gar"):
        bmx.GLMM(HERDS, CBPP, "binomial").estimate("laplace", dispersion=True)
    with pytest.raises(bmx.InputError, match="binomial and Poisson"):
        sleep("Days + (1 | Subject)", dispersion=True)


def test_saem_agrees_with_the_linear_model_on_variances_and_tests():
    parameters = {"base": bmx.Parameter(250.0), "slope": bmx.Parameter(10.0)}
    estimates = {
        name: bmx.NLMM(
            "Reaction ~ base + slope * Days", SLEEP, "Subject", parameters, covariance=name
        ).estimate(seed=1, starts=1)
        for name in ("diagonal", "full")
    }
    exact = sleep("Days + (Days | Subject)").summary()
    sd, cor, table = exact.iloc[2:4], exact["estimate"].iloc[4], estimates["full"].variances()
    assert table.index.tolist() == [
        "var(base|Subject)",
        "var(slope|Subject)",
        "cov(base,slope|Subject)",
    ]
    np.testing.assert_allclose(table["estimate"][:2], sd["estimate"] ** 2, 0.02)
    np.testing.assert_allclose(table["rse"][:2], 200 * sd["se"] / sd["estimate"], 0.03)
    assert table["estimate"].iloc[2] == pytest.approx(cor * sd["estimate"].prod(), abs=1.0)
    assert bmx.compare(estimates).loc["full", "chisq"] == pytest.approx(0.0639, abs=0.03)
