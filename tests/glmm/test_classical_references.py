"""Published fits, the method notes' test vectors, and other libraries' likelihoods."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
import benchmarks
from bayesmix.datasets import sires
from bayesmix.glmm.classical import quadrature
from bayesmix.glmm.classical.methods import Request
from tests.glmm.test_glmm_posteriors import reference_model

LIKELIHOODS = json.loads(
    (Path(benchmarks.__file__).parent / "reference/likelihoods.json").read_text()
)
SIRE_MODEL, FREE = " ~ 0 + C(environment) + (1 | sire)", "~ C(environment)"

# Coefficients, sire variances, residual variances, and the log-likelihood.
SIRE_FITS = {
    ("neither", False): "399.12 519.36 575.34 2383.89 17062.49 -228.1009",
    ("neither", True): "399.29 520.39 577.55 3668.42 18214.49 -213.8703",
    ("residual", False): "399.09 515.42 573.51 1157.29 3717.23 18650.32 36128.34 -221.0564",
    ("residual", True): "399.25 515.91 575.15 1730.24 3878.56 20041.79 39566.60 -207.1688",
    ("sire", False): "398.54 521.82 583.59 679.73 3744.46 5516.45 16365.22 -227.6284",
    ("sire", True): "398.58 522.19 587.80 987.60 5452.92 8895.20 17447.40 -213.3351",
    (
        "both",
        False,
    ): "398.78 519.54 589.47 789.35 3833.50 5772.37 3615.31 17410.67 34052.87 -220.4914",
    (
        "both",
        True,
    ): "398.85 520.00 593.96 1145.29 5523.34 9246.40 3793.80 18703.50 36972.49 -206.5602",
}
METHODS = {
    "neither": [None, "scoring", "henderson", "em", "scaled_em", "pql", "trottier", "gar", "mql"],
    "residual": [None, "henderson", "em", "scaled_em"],
    "sire": [None, "scaled_em"],
    "both": [None, "scaled_em"],
}
VECTORS = """
high logit pql -1.0610 0.2584 1.1347 0.6399
high logit trottier -1.2528 0.2707 1.2031 0.7198
high logit gar -1.1303 0.2844 1.2303 0.8146
high logit mql -0.9994 0.2455 1.0651 0.5815
high logit pql -1.0707 0.2576 1.1176 0.7393 0.6194 0.5679
high logit trottier -1.3518 0.2732 1.1490 1.3124 0.6182 0.5068
high probit pql -0.6662 0.1608 0.7089 0.2462
high probit gar -0.7029 0.1776 0.7700 0.3080
count log pql 2.0100 2.2994 2.4145 0.01551
count log trottier 2.0101 2.2936 2.4070 0.01692
count log gar 2.0059 2.2951 2.4098 0.01422
power log pql -0.7985 0.4403 1.0541 0.3612
power log trottier -0.7985 0.4403 1.0541 0.3612
power log gar -0.8281 0.5347 1.1348 0.1582
power log pql -0.8030 0.4205 1.1131 0.1292 0.4986 0.8570
"""


def coefficients_and_variances(estimate):
    values = estimate.summary()["estimate"].to_numpy()
    assert estimate.converged
    return np.concatenate([values[:3], values[3:] ** 2])


@pytest.mark.parametrize(("varying", "reml"), SIRE_FITS)
def test_published_sire_fits(varying, reml):
    scale = {"sire": FREE} if varying in ("sire", "both") else None
    sigma = FREE if varying in ("residual", "both") else None
    model = bmx.GLMM("y" + SIRE_MODEL, sires(), scale=scale, sigma=sigma)
    *expected, log_likelihood = map(float, SIRE_FITS[varying, reml].split())
    for method in METHODS[varying]:
        estimate = model.estimate(method, reml=reml)
        np.testing.assert_allclose(
            coefficients_and_variances(estimate), expected, atol=0.05, rtol=0, err_msg=str(method)
        )
        assert estimate.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)


@pytest.mark.parametrize("line", VECTORS.strip().splitlines())
def test_linearised_vectors_to_their_printed_digits(line):
    response, link, method, *printed = line.split()
    y = sires().y
    data = sires().assign(high=y > 450, count=y // 50, power=(y / 500) ** 4)
    family = {"high": "bernoulli", "count": "poisson", "power": "exponential"}[response]
    scale = {"sire": FREE} if len(printed) > 4 else None
    estimate = bmx.GLMM(response + SIRE_MODEL, data, family, link, scale=scale).estimate(
        method, reml=True
    )
    found = coefficients_and_variances(estimate)
    assert [
        f"{x:.{len(text.split('.')[1])}f}" for x, text in zip(found, printed, strict=True)
    ] == printed
    assert estimate.log_likelihood is None


def test_one_effect_for_each_animal():
    data = sires().assign(count=lambda table: table.y // 20)
    model = bmx.GLMM("count ~ 0 + C(environment) + (1 | animal)", data, "poisson")
    assert round(coefficients_and_variances(model.estimate("pql", reml=True))[3], 4) == 0.0435


@pytest.mark.parametrize(
    ("refinement", "printed"),
    [
        (partial(quadrature.gauss_hermite, 1), "-3.670271"),
        (quadrature.sixth_order, "-3.638785"),
        (partial(quadrature.gauss_hermite, 15), "-3.6404398"),
        (partial(quadrature.gauss_hermite, 63), "-3.6404397"),
    ],
)
def test_one_group_vector(refinement, printed):
    data = pd.DataFrame(
        {"y": [0, 0, 1, 0, 0] * 2, "o": [-1, -0.5, 0, 0.5, 1] * 2, "g": np.arange(10) // 5}
    )
    laplace = Request(bmx.GLMM("y ~ 0 + offset(o) + (1 | g)", data, "bernoulli")._parts).laplace()
    assert (
        f"{quadrature.refined(laplace, refinement, np.array([2.0])) / 2:.{len(printed) - 3}f}"
        == printed
    )


@pytest.mark.slow
def test_corrected_pql_on_very_many_pairs():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    chance = 1 / (1 + np.exp(1 - np.sqrt(0.02) * nodes))
    both, one = (np.average(x, weights=weights) for x in (chance**2, 2 * chance * (1 - chance)))
    # The number of pairs at which rounding the counts changes them least.
    sizes = np.arange(100_000, 200_000)
    size = sizes[
        np.argmin(sum(np.abs(sizes * share - np.rint(sizes * share)) for share in (both, one)))
    ]
    counts = [round(size * both), round(size * one), size - round(size * both) - round(size * one)]
    y = np.repeat([[1, 1], [1, 0], [0, 0]], counts, axis=0).ravel()
    model = bmx.GLMM(
        "y ~ (1 | g)", pd.DataFrame({"y": y, "g": np.arange(len(y)) // 2}), "bernoulli"
    )
    for method, expected in (("pql", (-0.9954, 0.00994)), ("cpql", (-1.0000, 0.01988))):
        intercept, sd = model.estimate(method, tolerance=1e-9).summary()["estimate"]
        assert (round(intercept, 4), round(sd**2, 5)) == expected


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods_match_glmmtmb_and_lme4(name):
    model, expected = reference_model(name), LIKELIHOODS[name]
    estimate = model.estimate()
    found, errors = (
        estimate.summary().iloc[: len(expected["se"])],
        np.array([*expected["se"].values()]),
    )
    assert estimate.converged
    assert estimate.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
    assert (abs(found["estimate"] - [*expected["estimate"].values()]) < 0.02 * errors).all()
    np.testing.assert_allclose(found["se"], errors, rtol=0.01)
    if "reml_log_likelihood" in expected:
        reml = model.estimate(reml=True).log_likelihood
        assert reml == pytest.approx(expected["reml_log_likelihood"], abs=0.01)


def test_quadrature_on_toenail():
    data = reference_model("toenail").data.assign(
        treated=lambda t: 1 * (t.treatment == "terbinafine")
    )
    estimate = bmx.GLMM("y ~ time + time:treated + (1 | patientID)", data, "bernoulli").estimate(
        "agh"
    )
    assert estimate.converged
    assert round(estimate.log_likelihood, 3) == -625.435
    np.testing.assert_allclose(estimate.summary()["se"][:3], [0.330, 0.0433, 0.0649], rtol=0.005)
