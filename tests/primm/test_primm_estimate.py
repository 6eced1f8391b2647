import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix.datasets.bundled import pumps, vaccine
from bayesmix.primm.adjusted import Block
from bayesmix.primm.adm import UnitNormals, rate_moments

# Shrinkage, mean and SD of the nine distinct pumps.
PLAIN = """0.4583 1.0485 0.8008 0.2972 1.7197 0.8269 0.1447 0.6594 0.3385 0.0780 2.1057 0.4496
0.0534 0.1156 0.0870 0.1297 0.5748 0.1375 0.0694 0.0899 0.0373 0.0473 0.0613 0.0254
0.0359 0.1188 0.0309"""
SHIFTED = """0.4292 1.1005 0.8350 0.2732 1.7762 0.8451 0.1307 0.6696 0.3433 0.0699 2.1239 0.4514
0.0477 0.1162 0.0875 0.1141 0.5850 0.1378 0.0605 0.0907 0.0376 0.0412 0.0616 0.0256
0.0312 0.1193 0.0310"""


def test_pumps_match_christiansen_and_morris():
    data = pumps()
    estimate = bmx.PRIMM("failures ~ x", data, exposure="exposure").estimate()
    found = estimate.summary().loc[["Intercept", "x", "xi"], ["estimate", "se"]]
    assert found.round(2).to_numpy().tolist() == [[-0.54, 0.36], [-0.67, 0.29], [0.96, 0.47]]
    assert estimate.converged
    intercept, slope, shape = found["estimate"]
    mean = data.exposure * np.exp(intercept + slope * data.x)
    np.testing.assert_allclose(estimate.predict(data)["mean"], mean)
    expected = stats.nbinom.logpmf(data.failures, shape, shape / (shape + mean)).sum()
    assert estimate.log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize(("shifted", "table"), [(False, PLAIN), (True, SHIFTED)])
def test_pump_rates_match_the_reference(shifted, table):
    rates = (
        bmx.PRIMM("failures ~ x", pumps(), exposure="exposure").estimate(shifted=shifted).rates()
    )
    expected = np.array(table.split(), float).reshape(9, 3)
    np.testing.assert_allclose(rates[["shrinkage", "mean", "sd"]][1:], expected, atol=1e-4)
    law = stats.gamma((rates["mean"] / rates.sd) ** 2, scale=rates.sd**2 / rates["mean"])
    np.testing.assert_allclose(law.cdf(rates.upper), 0.975)


def test_vaccine_extension_matches_the_reference_and_warns_of_tiny_strata():
    data = vaccine()
    model = bmx.PRIMM("count ~ arm + (1 | body_system)", data, "subjects", priors="published")
    with pytest.warns(bmx.BayesmixWarning) as caught:
        estimate = model.estimate()
    assert any("strata '5', '6'" in str(each.message) for each in caught)
    found = estimate.summary().iloc[:2][["estimate", "se"]]
    np.testing.assert_allclose(found, [[-3.2696, 0.2787], [0.4523, 0.2565]], atol=1e-4)
    totals = (estimate.rates()["mean"] * data.subjects).groupby(data.arm).sum()
    np.testing.assert_allclose(totals, [262.6, 410.2], rtol=0.002)


def test_penalty_derivatives_match_differences():
    rng = np.random.default_rng(1)
    block, values = Block(np.arange(8).reshape(4, 2), 3.0, np.array([1.0, 0.3])), rng.normal(size=8)
    _, gradient, hessian = block.penalty(values)
    for order, exact in enumerate([gradient, hessian]):
        steps = 1e-6 * np.eye(8)
        rises = [block.penalty(values + h)[order] - block.penalty(values - h)[order] for h in steps]
        np.testing.assert_allclose(np.array(rises) / 2e-6, exact, atol=1e-7)


def test_where_the_beta_fails_the_moments_are_those_of_the_normal():
    rng = np.random.default_rng(1)
    covariance = np.array([[0.9, -0.1], [-0.1, 0.2]]) * 3
    eta, tau = rng.multivariate_normal([0.0, -2.0], covariance, 2_000_000).T
    entries = [0.0, -2.0, covariance[0, 0], covariance[1, 1], covariance[0, 1]]
    normals = UnitNormals(*np.array(entries)[:, None])
    mean, _, _, failed = rate_moments(np.array([3.0]), np.array([2.0]), normals, False)
    conditional = (3 + np.exp(tau)) / (2 + np.exp(tau - eta))
    assert failed.all()
    assert abs(mean[0] - conditional.mean()) < 4 * conditional.std() / np.sqrt(len(eta))


@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
@pytest.mark.parametrize("stratum", [None, False])
def test_slopes_and_a_further_term_stay_near_the_exact_posterior(stratum):
    rng = np.random.default_rng(2)
    g, x = np.arange(400) % 10, rng.normal(size=400)
    rate = rng.gamma(4, np.exp(rng.normal(0, 0.5, 10)[g] + rng.normal(0.3, 0.3, 10)[g] * x) / 4)
    data = pd.DataFrame(
        {"z": rng.poisson(5 * rate), "e": 5, "x": x, "g": g, "h": np.arange(400) % 7}
    )
    model = bmx.PRIMM("z ~ x + (x | g) + (1 | h)", data, "e", stratum=stratum)
    estimate, exact = model.estimate(), model.fit(seed=1, progress=False).rates()
    assert estimate.converged
    # The accuracy that the documentation claims for strata that are not tiny.
    assert (abs(estimate.rates()["mean"] - exact["mean"]) < 0.4 * exact["sd"]).all()


@pytest.mark.parametrize(
    ("priors", "method", "message"),
    [("pooled", None, "InverseWishart priors"), (None, "laplace", "one classical method")],
)
def test_what_the_approximation_cannot_do_is_refused(priors, method, message):
    model = bmx.PRIMM("count ~ arm + (1 | body_system)", vaccine(), "subjects", priors=priors)
    with pytest.raises(bmx.InputError, match=message):
        model.estimate(method)
