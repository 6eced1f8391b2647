"""The answers of glmmTMB, survival, nnet, metafor, nlme and mgcv.

The tables are GPL, so they are read from the folder that also holds the saemix data.
"""

import json
import os
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx

DATA = Path(
    os.environ.get("BAYESMIX_SAEMIX", Path(__file__).parents[3] / "shared/data/saemix")
).parent
WITH_LIKELIHOOD = [
    *(
        "zero_inflated_poisson",
        "hurdle",
        "zero_inflated_mixed",
        "modelled_shape",
        "linear_variance",
    ),
    *("tweedie", "generalised_poisson", "beta", "beta_binomial", "risk_ratio", "categorical"),
    *("tobit", "weibull", "lognormal", "meta_analysis", "autoregression", "continuous_time"),
]
COX = ["cox_strata", "cox_time_varying", "cox_frailty"]
PRIOR_MATTERS = "zero_inflated_mixed"
pytestmark = pytest.mark.filterwarnings(
    "ignore:The data say little", "ignore:The fit is on the boundary"
)


@cache
def case(name):
    if not (path := DATA.parent / "reference/wider.json").exists():
        pytest.skip("the reference fits need GPL data; set BAYESMIX_SAEMIX")
    peer = json.loads(path.read_text(encoding="utf-8"))[name]
    data = pd.read_csv(DATA / "r" / f"{peer['data']}.csv")
    maps = {"county": DATA / "r/sids_neighbours.csv"} if "neighbours" in peer else None
    return bmx.GLMM(peer["formula"], data, peer["family"], peer.get("link"), neighbours=maps), peer


def as_in_r(label):
    return re.sub(r"\[T\.(.*)\]", r"\1", label).replace("Intercept", "(Intercept)")


def gaps(values, peer):
    theirs = peer["coefficients"]
    names = [name.replace("intrcpt", "(Intercept)") for name in theirs["names"]]
    assert list(map(as_in_r, values.index[: len(names)])) == names
    return np.abs(values.to_numpy()[: len(names)] - theirs["estimate"]) / theirs["se"]


@pytest.mark.parametrize("name", WITH_LIKELIHOOD)
def test_the_estimate_is_the_peers(name):
    model, peer = case(name)
    estimate = model.estimate("laplace")
    table, errors = estimate.summary(), peer["coefficients"]["se"]
    assert estimate.converged
    assert estimate.log_likelihood == pytest.approx(peer["log_likelihood"], abs=0.002)
    assert gaps(table["estimate"], peer).max() < 0.01
    np.testing.assert_allclose(table["se"][: len(errors)], errors, rtol=0.02)
    if "mean_prediction" in peer:
        assert estimate.predict()["mean"].mean() == pytest.approx(
            peer["mean_prediction"], abs=0.001
        )
    for theirs in peer.get("others", {}).values():
        ours = table.filter(regex="^(zi|hu|shape):", axis=0)
        np.testing.assert_allclose(
            ours["estimate"], theirs["estimate"], atol=0.01 * max(theirs["se"])
        )


@pytest.mark.parametrize("name", [x for x in WITH_LIKELIHOOD if x != PRIOR_MATTERS] + COX[:2])
def test_the_posterior_lies_near_the_peers_estimate(name):
    model, peer = case(name)
    fit = model.fit(seed=1, progress=False)
    assert not fit.diagnostics.problems()
    assert gaps(fit.summary()["mean"], peer).max() < (0.25 if name in COX else 0.5)


def test_where_inflation_is_barely_identified_the_posterior_is_that_of_nuts():
    """The effect of mining is then 0.51 of glmmTMB's standard errors from its estimate."""
    # From nutpie on `model.pymc`: 4 chains of 5,000 draws, with no divergence.
    nuts, error = [1.3976, -0.5256, -0.4107, -1.4612, -0.1697, -0.7276, -2.0997, -1.7401], 0.006
    model, peer = case(PRIOR_MATTERS)
    fit = model.fit(seed=1, progress=False)
    table = fit.summary()[: len(nuts)]
    assert not fit.diagnostics.problems()
    errors = np.hypot(table["sd"] / np.sqrt(table["ess_bulk"]), error)
    assert (np.abs(table["mean"] - nuts) < 4 * errors).all()
    assert gaps(table["mean"], peer)[:-1].max() < 0.5


@pytest.mark.parametrize("name", COX)
def test_coxs_estimate_lies_near_that_of_the_partial_likelihood(name):
    model, peer = case(name)
    assert gaps(model.estimate().summary()["estimate"], peer).max() < 0.25


def test_the_frailty_posterior_differs_from_coxphs_because_its_sd_is_uncertain():
    model, peer = case("cox_frailty")
    known = {"sd": f"LogNormal({np.log(peer['sd'])}, 0.01)"}
    held = bmx.GLMM(peer["formula"], model.data, "cox", priors=known).fit(
        4000, seed=1, progress=False
    )
    assert gaps(held.summary()["mean"], peer).max() < 0.25


@pytest.mark.parametrize("name", ["smooth", "smooth_spread", "map"])
def test_curves_and_maps_are_mgcvs(name):
    model, peer = case(name)
    fit, offset = model.fit(seed=1, progress=False), model.designs[0].rows.offset
    assert not fit.diagnostics.problems()
    assert not fit.notes
    for draws in (fit.posterior, model.estimate().prediction_draws):
        predictive = model.predictive(draws, None, "include", np.random.default_rng(0))
        link = predictive.predictor(np.arange(len(offset))).mean(axis=0) - offset
        assert np.sqrt(np.mean(((link - peer["link_fit"]) / peer["link_se"]) ** 2)) < 0.5


def test_the_restricted_likelihood_under_ar_is_nlmes():
    estimate = case("autoregression")[0].estimate(reml=True)
    assert estimate.log_likelihood == pytest.approx(-775.2233, abs=0.001)
