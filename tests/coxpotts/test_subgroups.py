"""Averaging over settings, the verdict, the flexible regression, strata, and rules."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats
from sksurv.nonparametric import kaplan_meier_estimator

import bayesmix as bmx
from bayesmix.coxpotts.colours.selection import stacking_weights
from bayesmix.coxpotts.evidence import ClusterEvidence
from bayesmix.datasets import simulate_survival_clusters
from benchmarks import subgroup_designs as designs
from tests.coxpotts.cohorts import FORMULA, STATED, cohort

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
BRIEF = {"draws": 150, "tune": 100, "chains": 2, "seed": 1, "progress": False}
QUADRANTS = designs.quadrants(500, 5)
# One partition fits these, so short runs from different starts can be compared.
CLOUDS = cohort(300, 1.5)


@cache
def quadrants():
    return bmx.CoxPotts(QUADRANTS.formula, QUADRANTS.data).fit(**BRIEF)


@cache
def averaged():
    """Half of its draws are of one flexible regression, and half of clusters."""
    potts = STATED | {"colours": 2, "densities": True, "smooth": [], "flexible": False}
    members = [potts, {"colours": 1, "smooth": ["x", "z"], "flexible": True}]
    chosen = {"members": members, "weights": [0.5, 0.5], "evidence": None}
    return bmx.CoxPotts(FORMULA, CLOUDS, chosen=chosen).fit(**BRIEF), members


def test_stacking_recovers_the_shares_of_a_mixture():
    rng = np.random.default_rng(1)
    y = rng.normal(np.where(rng.random(5000) < 0.3, 0.0, 4.0))
    weights = stacking_weights(-((y[:, None] - [0.0, 4.0, 9.0]) ** 2) / 2)
    np.testing.assert_allclose(weights, [0.3, 0.7, 0.0], atol=4 * np.sqrt(0.21 / 5000))


@pytest.mark.parametrize(
    ("gain", "se", "events", "answer"),
    [
        (9, 4, 60, "yes"),
        (7, 4, 500, "cannot tell"),
        (1, 3, 500, "cannot tell"),
        (0, 1, 60, "cannot tell"),
        (1, 1, 500, "no"),
    ],
)
def test_the_verdict_has_three_answers(gain, se, events, answer):
    assert ClusterEvidence(gain, se, 600, 0, events).answer == answer


@pytest.mark.parametrize(
    ("gain", "se", "answer"), [(9, 4, "cannot tell"), (13, 4, "yes"), (1, 2, "no")]
)
def test_a_gain_that_only_an_average_of_models_makes_must_be_larger(gain, se, answer):
    evidence = ClusterEvidence(gain, se, 600, 0, 500, lead=-3.0)
    assert evidence.answer == answer
    assert ("None with clusters is clearly better" in str(evidence)) == (answer == "cannot tell")


def test_chains_from_any_labels_find_the_same_number_of_large_clusters():
    # Without the split-and-merge move, each chain keeps the clusters that it starts with.
    known = designs.quadrants(600, 1)
    settings = {"neighbours": 30, "bandwidth": 1.0, "metric": {}, "densities": False}
    model = bmx.CoxPotts(known.formula, known.data, colours=6, temperature=0.19, **settings)
    right, top = (known.data[["x1", "x2"]].to_numpy() > 0).T
    largest = []
    for labels in (right + 2 * top, np.where(top, 2, right), 1 * (right | top)):
        chain = model._engine.target.chain(labels, np.random.default_rng(1))
        chain.advance(300, 0.1)
        largest.append(np.median(chain.advance(6000).shares[-1000:].max(axis=1)))
    assert np.ptp(largest) < 0.05


def test_simulated_covariates_fix_the_true_mean():
    # Here the clusters differ so much in shape that they could be told apart at any scale.
    data = simulate_survival_clusters(2000, 10, 3, seed=np.random.default_rng([2, 10, 3, 1]))
    points = 2 * (np.sqrt(data.filter(regex="^x") + 1) - 1)
    assert np.abs(stats.skew(points[data["cluster"] == 0])).max() < 4 * np.sqrt(6 / 600)


@pytest.mark.parametrize("seed", [102, 103], ids=["curved effects", "humped hazard"])
def test_a_bend_is_not_called_a_subgroup_and_is_fitted(seed):
    known = designs.without_subgroups(600, seed)
    fit = bmx.CoxPotts(known.formula, known.data).fit(**BRIEF)
    assert not fit.evidence.supported
    assert fit.model.settings["flexible"]
    plain = bmx.CoxPotts(known.formula, known.data, colours=1).fit(**BRIEF)
    times = known.data["time"].quantile([0.1, 0.3, 0.5, 0.8]).tolist()
    truth = np.transpose([known.survival(time) for time in times])
    ours, theirs = (
        np.square(x.survival(None, times) - truth).mean(axis=None) for x in (fit, plain)
    )
    assert ours < theirs


def test_quadrants_are_found_and_described():
    fit = quadrants()
    assert fit.evidence.answer == "yes"
    rules, data = fit.rules(), QUADRANTS.data.assign(cluster=fit.partition()["cluster"])
    assert rules.attrs["agreement"] > 0.85
    for number, row in rules.iterrows():
        meet = data.query(row["rule"])
        assert row["purity"] == pytest.approx((meet["cluster"] == number).mean())
        assert row["coverage"] == pytest.approx((meet["cluster"] == number).sum() / row["rows"])
    own = data.query("cluster == 1")
    times, survival = kaplan_meier_estimator(own["status"] == 1, own["time"])
    curve = fit.kaplan_meier().loc[1, "survival"]
    np.testing.assert_allclose(curve.reindex(times, method="ffill"), survival)


def test_an_average_predicts_as_its_members_do():
    fit, members = averaged()
    assert set(np.unique(fit.posterior["member"])) == {0, 1}
    new, times = CLOUDS[:40], [0.2, 1.0]
    alone = [bmx.CoxPotts(FORMULA, CLOUDS, **x).fit(**BRIEF) for x in members]
    for number, own in enumerate(alone):
        draws = fit.posterior.isel(chain=[0], draw=fit.posterior["member"][0].values == number)
        curves = fit.model.predictive(draws, new, "include", None).survival(
            np.arange(40), np.array(times)
        )
        gaps = (curves.mean(axis=0) - own.survival(new, times)) / own.survival(
            new, times, statistic="sd"
        )
        # Some 75 draws stand against 300, and at least 20 of them are effective.
        assert np.sqrt(np.square(gaps).mean(axis=None)) < 2 / np.sqrt(20)


def test_an_average_is_saved_and_extended_without_pilot_runs(tmp_path, monkeypatch):
    fit, chosen = averaged()[0], quadrants()
    longer = fit.model.fit(**BRIEF | {"draws": 155})
    monkeypatch.delattr("bayesmix.coxpotts.colours.engine.choose_settings")
    loaded = bmx.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.model.members, fit.model.members)
    xr.testing.assert_allclose(loaded.extend(5, progress=False).posterior, longer.posterior)
    assert bmx.load(chosen.save(tmp_path / "other.nc")).verdict == chosen.verdict


def stratified(rows=900):
    """The sites' hazards rise and fall, and site is tied to the covariate."""
    rng = np.random.default_rng(2)
    site = rng.integers(3, size=rows)
    x = rng.normal(site - 1.0)
    shape, scale = np.array([0.7, 1.0, 2.5])[site], np.array([2.0, 0.5, 1.0])[site]
    death, lost = (
        scale * (rng.exponential(size=rows) * np.exp(-0.5 * x)) ** (1 / shape),
        rng.uniform(1, 4, rows),
    )
    data = pd.DataFrame({"time": np.minimum(death, lost), "status": death < lost, "x": x})
    return data.assign(site=np.array(["p", "q", "r"])[site]), shape, scale


def test_each_stratum_has_its_own_baseline():
    data, shape, scale = stratified()
    fit = bmx.CoxPotts("Surv(time, status) ~ x + strata(site)", data, colours=1).fit(**BRIEF)
    slope = fit.summary().loc["x"]
    assert abs(slope["mean"] - 0.5) < 3 * slope["sd"]
    times = np.array([0.2, 0.6, 1.2])
    truth = np.exp(
        -((times / scale[:, None]) ** shape[:, None]) * np.exp(0.5 * data.x.to_numpy())[:, None]
    )
    shared = bmx.CoxPotts("Surv(time, status) ~ x + site", data, colours=1).fit(**BRIEF)
    ours, theirs = (np.abs(x.survival(data, times) - truth).mean(axis=None) for x in (fit, shared))
    assert ours < min(0.03, theirs / 2)
    with pytest.raises(bmx.InputError, match=r"strata\(site\) is 'z' in .*only for"):
        fit.predict(data[:2].assign(site="z"))


def test_time_varying_laws_agree_with_one_another_and_with_pymc():
    data = stratified(120)[0].assign(entry=lambda d: d.time * (np.arange(120) % 3) / 4)
    formula = "Surv(entry, time, status) ~ x + strata(site)"
    model = bmx.CoxPotts(formula, data, 2, colours=1, smooth=["x"], flexible=True)
    fit = model.fit(4, 30, 1, seed=1)
    ours = fit.log_likelihood().values[0]
    theirs = pm.compute_log_likelihood(
        fit.to_arviz(), model=model.pymc, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    np.testing.assert_allclose(theirs["log_likelihood"]["response"].values[0], ours, atol=1e-5)
    np.testing.assert_allclose(fit.posterior["deviance"][0], -2 * ours.sum(axis=1))
    laws, rows = model.predictive(fit.posterior, data[:3], "include", None).as_new, np.arange(3)
    grid = np.linspace(0, 1, 8001) ** 3 * 1.5
    curves = laws.curve(rows, grid)
    np.testing.assert_allclose(laws.restricted(rows, 1.5), integrate.trapezoid(curves, grid), 1e-4)
    falls = -np.diff(curves, axis=2)
    middles = (grid[1:] + grid[:-1]) / 2
    np.testing.assert_allclose(
        laws.mean_before(rows, 1.5), falls @ middles / falls.sum(axis=2), 1e-3
    )
    assert laws.curve(rows[:1], laws.median(rows)[:1, 0])[0].item() == pytest.approx(0.5)
    many = np.zeros(20_000, int)
    lived = laws.simulate(many, 0.0 * many, np.random.default_rng(1)) > 0.7
    expected = laws.curve(rows[:1], np.array([0.7])).ravel()
    np.testing.assert_allclose(lived.mean(axis=1), expected, atol=4 * 0.5 / np.sqrt(len(many)))


def test_an_averages_draws_go_to_pymc_with_a_word_of_caution():
    fit = averaged()[0]
    with pytest.warns(bmx.BayesmixWarning, match="averages over several settings"):
        model = fit.model._engine.pymc()
    few = type(fit)(fit.model, fit.idata.isel(draw=slice(6), missing_dims="ignore"))
    theirs = pm.compute_log_likelihood(
        few.to_arviz(), model=model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    total = theirs["log_likelihood"]["response"].sum("row")
    np.testing.assert_allclose(-2 * total, few.posterior["deviance"], 1e-6)


def test_the_published_sampler_moves_on_the_thesis_design():
    data = simulate_survival_clusters(400, seed=1, truncated=True)
    assert data["status"].all()
    gaps = data["time"] - data["true_mean"]
    assert abs(gaps.mean()) < 4 * gaps.sem()
    model = bmx.CoxPotts("Surv(time, status) ~ x1 + x2", data, partition="bonds")
    fit = model.fit(100, 100, 2, seed=1, sampler="published", progress=False)
    assert fit.model.settings["temperature"] < model.settings["temperature"]
    assert fit.idata["sample_stats"]["partition_changed"].mean("draw").min() > 0.1


def test_a_patient_between_clusters_has_the_doubt_of_their_densities():
    """With the labels held, the log odds of two normal densities vary by the delta method."""
    rng, size = np.random.default_rng(3), 400
    labels = np.repeat([0, 1], size)
    data = pd.DataFrame({"x": rng.normal(4 * labels - 2.0), "status": 1})
    data["time"] = rng.exponential(size=len(data))
    stated = STATED | {"colours": 2, "densities": True, "temperature": 1e6}
    model = bmx.CoxPotts("Surv(time, status) ~ x", data, **stated)
    points, held = model._study.space.points, np.tile(labels.astype(np.int8), (2000, 1))
    chances = model._engine.target.membership(held, np.zeros((2, 1)))
    both = chances(np.arange(2))[0]
    np.testing.assert_allclose(chances(np.array([1]))[0][:, 0], both[:, 1])
    z = np.array([x.mean() / x.std() for x in np.split(points[:, 0], 2)])
    variance = np.sum(1 + z**2 + (z**2 - 1) ** 2 / 2) / size
    odds = np.log(both[:, 0, 0] / both[:, 0, 1])
    assert odds.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / len(odds)))
