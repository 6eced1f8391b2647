import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import bayesmix as bmx
from bayesmix.datasets import sires
from bayesmix.glmm.classical.methods import Request, applicable
from tests.glmm.family_cases import CASES, model_for, synthetic
from tests.glmm.test_heterogeneous_models import KINSHIP, positive_model

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")


@pytest.mark.parametrize(("family", "link"), CASES[1:])
def test_laplace_gradient_equals_differences(family, link):
    options = {"scale": {"g": "~ w"}, "covariance": {"g": KINSHIP}}
    laplace = Request(model_for(family, link, options=options, n_groups=5)._parts).laplace()
    point = laplace.start()[0] + 0.05
    rises = [laplace(point + h)[0] - laplace(point - h)[0] for h in 1e-4 * np.eye(len(point))]
    np.testing.assert_allclose(laplace(point)[1], np.array(rises) / 2e-4, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("reml", [False, True])
def test_gaussian_likelihood_equals_a_dense_calculation(reml):
    data = synthetic("gaussian", n_groups=5)
    options = {"covariance": {"g": KINSHIP}, "weights": "k", "Z": {"z": ["w", "o"]}}
    model = bmx.GLMM("y ~ x + (x | g) + (1 | h)", data, **options)
    estimate = model.estimate(reml=reml)
    *beta, a, b, of_h, of_z, r, sigma = estimate.summary()["estimate"]
    fixed, z = np.column_stack([np.ones(len(data)), data.x]), data[["w", "o"]].to_numpy()
    covariance = KINSHIP.loc[data.g, data.g].to_numpy() * (
        fixed @ [[a * a, r * a * b], [r * a * b, b * b]] @ fixed.T
    )
    covariance += (
        of_h**2 * np.equal.outer(*[data.h.to_numpy()] * 2)
        + of_z**2 * z @ z.T
        + np.diag(sigma**2 / data.k)
    )
    information = fixed.T @ np.linalg.solve(covariance, fixed)
    expected = stats.multivariate_normal.logpdf(data.y, fixed @ beta, covariance)
    expected -= reml * np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    assert estimate.converged
    assert estimate.log_likelihood == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(
        estimate.summary()["se"][:2], np.sqrt(np.diag(linalg.inv(information)))
    )
    fitted = data.y - sigma**2 / data.k * np.linalg.solve(covariance, data.y - fixed @ beta)
    np.testing.assert_allclose(estimate.predict(data)["mean"], fitted, atol=1e-6)
    assert model.estimate("henderson", reml).log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("family", "link"), CASES)
def test_every_method_that_applies_lands_near_the_likelihood_fit(family, link):
    model = model_for(family, link, "x + offset(o) + (1 | g)", n_rows=240, n_groups=12)
    best = model.estimate().summary()
    for method in applicable(Request(model._parts)):
        if method == "bootstrap" and (family, link) != ("bernoulli", "logit"):
            continue
        estimate = model.estimate(method, seed=1, replicates=20)
        assert estimate.converged, method
        assert (
            abs(estimate.summary().loc["x", "estimate"] - best.loc["x", "estimate"])
            < 2 * best.loc["x", "se"]
        ), method


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("poisson", "identity"),
        ("exponential", "identity"),
        ("exponential", "inverse"),
        ("gamma", "inverse"),
    ],
)
def test_links_without_a_logarithm(family, link):
    model = positive_model(family, link, 2.0)
    found = {
        method: model.estimate(method) for method in ("laplace", "pql", "mql", "trottier", "gar")
    }
    for estimate in found.values():
        assert estimate.converged, estimate.method
        assert (
            abs(estimate.summary().loc["x", "estimate"] - 2) < 3 * estimate.summary().loc["x", "se"]
        )
    if link == "identity":
        np.testing.assert_allclose(
            *(found[m].summary()["estimate"] for m in ("trottier", "gar")), atol=1e-4
        )


def test_corrections_reduce_the_bias_of_pql():
    rng = np.random.default_rng(1)
    group = np.arange(1500) // 3
    y = rng.binomial(1, special.expit(-0.5 + rng.normal(0, 0.9, 500)[group]))
    model = bmx.GLMM("y ~ (1 | g)", pd.DataFrame({"y": y, "g": group}), "bernoulli")
    methods = ("agh", "pql", "pql2", "cpql", "bootstrap", "laplace6")
    exact, plain, *others = (
        model.estimate(m, seed=1, replicates=20).summary()["estimate"] for m in methods
    )
    for other in others:
        assert (abs(other - exact) < abs(plain - exact)).all()


@pytest.mark.parametrize("method", [None, "pql"])
def test_a_boundary_fit_is_announced_and_equals_the_fit_without_groups(method):
    data = pd.DataFrame(
        {"y": np.tile([1, 4, 2, 6], 5), "x": np.tile([0, 1, 0, 1], 5), "g": np.arange(20) // 4}
    )
    with pytest.warns(bmx.BayesmixWarning, match=r"boundary in 'sd\(Intercept\|g\)'"):
        estimate = bmx.GLMM("y ~ x + (1 | g)", data, "poisson").estimate(method)
    np.testing.assert_allclose(
        estimate.summary()["estimate"], [np.log(1.5), np.log(5 / 1.5), 0], atol=1e-4
    )
    assert estimate.converged
    assert estimate.summary()["se"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("method", ["laplace", "pql", "agh"])
def test_separation_is_reported_as_a_failure(method):
    data = synthetic("bernoulli").assign(w=lambda table: table.y * (table.h == 0))
    with pytest.warns(bmx.BayesmixWarning) as caught:
        estimate = bmx.GLMM("y ~ w + (1 | g)", data, "bernoulli").estimate(method)
    assert not estimate.converged
    assert any("separation in 'w'" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("agh", "one scalar effect.*are: laplace, pql"),
        ("trottier", "one of the links"),
        ("lapalce", "Did you mean 'laplace'"),
    ],
)
def test_a_method_that_does_not_apply_names_those_that_do(method, message):
    with pytest.raises(bmx.InputError, match=message):
        model_for("bernoulli", "probit").estimate(method)


def test_comparison_holds_each_estimate_and_the_posterior():
    model = bmx.GLMM("y ~ 0 + C(environment) + (1 | sire)", sires(), sigma="~ C(environment)")
    fit = model.fit(seed=1)
    comparison, label = model.compare_estimators(fit=fit), "sigma[environment 2]"
    assert comparison.estimates.loc[label].to_dict() == pytest.approx(
        {"posterior": fit.scales()["mean"].iloc[1], "ml": 18650.32**0.5, "reml": 20041.79**0.5}
    )
    assert [axes.get_title() for axes in comparison.plot().axes][5] == label


def test_heritability_is_a_share_of_the_draws():
    fit = bmx.GLMM("y ~ 0 + C(environment) + (1 | sire)", sires()).fit(seed=1)
    between, within = fit.posterior["sd"].values[..., 0] ** 2, fit.posterior["sigma"].values ** 2
    assert fit.icc()["mean"].item() == pytest.approx((between / (between + within)).mean())
    assert fit.heritability("sire", 4)["median"].item() == pytest.approx(
        4 * fit.icc()["median"].item()
    )


@pytest.mark.parametrize("method", ["laplace", "pql", "trottier", "gar"])
def test_a_row_without_trials_changes_nothing(method):
    data = synthetic("binomial").assign(n=6)
    padded = pd.concat([data, data.head(1).assign(y=0, n=0)])
    models = (
        bmx.GLMM("cbind(y, n - y) ~ x + (1 | g)", rows, "binomial") for rows in (data, padded)
    )
    np.testing.assert_allclose(*(model.estimate(method).summary() for model in models), atol=1e-3)
