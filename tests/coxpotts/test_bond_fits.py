"""The bond model as a user meets it."""

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.coxpotts.bonds import engine
from bayesmix.errors import BayesmixWarning, ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.errors.BayesmixWarning")

FORMULA = "Surv(time, status) ~ x + z"
QUICK = {"draws": 100, "tune": 100, "chains": 2, "seed": 1, "progress": False}
CENTRES = pd.DataFrame({"x": [-6.0, 0.0, 6.0], "z": 0.0})
MEANS = np.array([1.0, 10.0, 1.0])


@pytest.fixture(scope="module")
def data():
    """Three groups along x, in which z acts in opposite ways, as no one regression can."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(3), 80)
    time = rng.exponential(MEANS[group])
    x, z = CENTRES.x.to_numpy()[group] + 0.5 * rng.normal(size=240), rng.normal(size=240)
    time *= np.exp(np.where(group == 1, 1.2, -1.2) * z)
    return pd.DataFrame({"x": x, "z": z, "time": np.minimum(time, 20), "status": time < 20})


@pytest.fixture(scope="module")
def model(data):
    return bmx.CoxPotts(FORMULA, data, partition="bonds")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(**QUICK)


def test_predictions_find_the_groups(fit):
    assert fit.idata.attrs["sampler"] == "local"
    assert not any("approximate" in note for note in fit.notes)
    table = fit.predict(CENTRES, horizon=20, progress=False)
    assert (abs(table["mean"] + MEANS * np.expm1(-20 / MEANS)) < 3 * table["sd"]).all()
    assert table["lower"][1] > 3 * table["upper"][[0, 2]].max()
    assert fit.evidence.supported
    cluster = fit.partition()["cluster"].to_numpy()
    assert not set(cluster[80:160]) & set(cluster[:80])


def test_a_new_row_joins_a_cluster_by_its_odds_of_bonding(model, fit):
    draws, points = fit.prediction_draws.isel(chain=[0], draw=[0]), model._study.space.points[:1]
    labels = np.arange(240) % 3
    draws["cluster"] = draws["cluster"].copy(data=labels[None, None])
    weight, cluster = model._engine.membership(draws, points)(np.array([0]))
    links = model._study.links(model._engine.settings, points).toarray()[0]
    odds = np.expm1(np.bincount(labels, links) / model.settings["temperature"])
    np.testing.assert_allclose(np.bincount(cluster.ravel(), weight.ravel()), odds / odds.sum())


def test_remote_and_absent_rows(fit):
    remote = pd.DataFrame({"x": [1e6], "z": [0.0]})
    assert fit.survival(remote, [0.0], progress=False).iloc[0, 0] == pytest.approx(1)
    assert fit.predict(remote[:0], progress=False).empty


def test_save_and_load(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bmx.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.survival(CENTRES), fit.survival(CENTRES))
    assert loaded.model.specification() == fit.model.specification()


def test_a_seed_repeats_on_any_number_of_cores(model, fit):
    again = model.fit(**QUICK, cores=1).idata["posterior"]["theta"]
    np.testing.assert_array_equal(again, fit.idata["posterior"]["theta"])


def test_published_sampler_says_that_it_is_approximate_and_stuck(data):
    hot = bmx.CoxPotts(FORMULA, data, partition="bonds", temperature=0.25)
    with pytest.warns(BayesmixWarning) as caught:
        fit = hot.fit(**QUICK | {"tune": 300}, sampler="published")
    said = {str(warning.message): warning.category for warning in caught}
    approximate, stuck = fit.notes[:2]
    assert "is approximate" in approximate
    assert approximate in said
    assert "is stuck" in stuck
    assert said[stuck] is ConvergenceWarning
    assert fit.idata["sample_stats"]["acceptance_rate"].mean() < 0.1


def test_a_moving_chain_is_not_called_stuck(fit):
    assert fit.idata["sample_stats"]["partition_changed"].mean() > 0.5
    assert not any("stuck" in note for note in fit.notes)


def test_stored_draws_are_bounded(model, monkeypatch):
    monkeypatch.setattr(engine, "_MOST_STORED_PARAMETERS", 500)
    fit = model.fit(**QUICK)
    assert fit.idata["posterior"].sizes["draw"] == 100
    assert fit.prediction_draws.sizes["draw"] <= 25
    assert "stored at one draw in" in fit.notes[0]


def test_prior_predictive(model):
    times = model.prior_predictive(20, seed=1)
    assert times.shape == (1, 20, 240)
    assert (times >= 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"colours": 1}, "at least 2 colours"),
        ({"densities": True}, "densities"),
        ({"pseudo_weight": -1}, "pseudo_weight"),
        ({"intervals": [1.0], "pseudo_time": 2}, "first cut"),
        ({"priors": {"tau[beta]": "HalfNormal(1)"}}, "no prior named"),
        ({"priors": {"x": "Normal(1, 1)"}}, "prior of x"),
        ({"partition": "colours", "pseudo_weight": 0.1}, "need partition"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(bmx.InputError, match=message):
        bmx.CoxPotts(FORMULA, data, **{"partition": "bonds"} | arguments)


def test_what_each_partition_refuses(data, model):
    with pytest.raises(bmx.InputError, match="no PyMC model"):
        _ = model.pymc
    with pytest.raises(bmx.InputError, match="'local' or 'published'"):
        model.fit(sampler="nuts")
    with pytest.raises(bmx.InputError, match="needs partition"):
        bmx.CoxPotts(FORMULA, data).fit(sampler="published")
