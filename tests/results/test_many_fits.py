"""Many fits through joblib, serially, in processes and on a Dask cluster on loopback."""

import os
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import bayesmix as bmx
from bayesmix.running.options import usable_cores
from tests.agreement import assert_same_posterior, draws_by_label
from tests.four_models import MODELS, glmm, table
from tests.glmm.small_fits import run

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")

DATA = table()
BRIEF = {"draws": 50, "tune": 50, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options |= {"local_directory": tmp_path_factory.mktemp("dask"), "silence_logs": 60}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def everything(n_jobs):
    options = BRIEF | {"n_jobs": n_jobs}
    folds = bmx.cross_validate(glmm(DATA), 3, chains=1, **options).predictions
    ranks = bmx.calibrate(glmm(DATA), 10, chains=1, **options).ranks
    groups = bmx.fit_by(glmm(DATA), DATA.exposure > 2, chains=1, **options).results
    chains = [bmx.fit_chains(make(DATA), 2, **options) for make in MODELS.values()]
    # The draws themselves: R-hat uses ranks, and rounding can break a tie either way.
    draws = [draws_by_label(fit.model, fit.posterior) for fit in (*groups.values(), *chains)]
    return [folds, ranks, *(pd.DataFrame({k: v.ravel() for k, v in d.items()}) for d in draws)]


def test_results_do_not_depend_on_the_backend(client):
    serial = everything(None)
    # Workers load kernels from the cache, and a kernel just compiled may order a sum otherwise.
    for backend, rounding in [("threading", 0), ("dask", 1e-8)]:
        with joblib.parallel_config(backend):
            for expected, found in zip(serial, everything(2), strict=True):
                pd.testing.assert_frame_equal(found, expected, rtol=rounding, atol=rounding)
    in_processes = bmx.cross_validate(glmm(DATA), 3, chains=1, n_jobs=2, **BRIEF)
    pd.testing.assert_frame_equal(in_processes.predictions, serial[0], rtol=1e-8)


@pytest.mark.parametrize("backend", ["dask", "loky"])
def test_workers_keep_to_one_core_and_a_lost_one_loses_no_result(backend, client, tmp_path):
    def replicate(marker, rng):
        value = rng.random()
        if marker and value < 0.3 and not marker.exists():
            marker.touch()
            os._exit(1)
        return value, usable_cores(), max(pool["num_threads"] for pool in threadpool_info())

    expected = bmx.simulation_study(partial(replicate, None), 12, seed=1).results
    with joblib.parallel_config(backend):
        found = bmx.simulation_study(partial(replicate, tmp_path / "died"), 12, seed=1, n_jobs=2)
    assert (tmp_path / "died").exists()
    assert found.results == {number: (value, 1, 1) for number, (value, *_) in expected.items()}


def test_a_failed_fit_is_reported_and_the_rest_are_kept(client):
    site = np.where(DATA.index == 0, "lone", np.where(DATA.exposure > 2, "north", "south"))
    with joblib.parallel_config("dask"), pytest.warns(bmx.BayesmixWarning, match="1 of 3.*'lone'"):
        outcomes = bmx.fit_by(glmm(DATA), site, n_jobs=2, **BRIEF)
    assert list(outcomes.results) == ["north", "south"]
    assert list(outcomes.failures) == ["lone"]
    assert outcomes.results["north"].predict().index.equals(DATA.index[site == "north"])


def test_when_every_fit_fails_the_cause_is_raised():
    with pytest.raises(bmx.InputError, match="All 2 chains failed.*draws must be"):
        bmx.fit_chains(glmm(DATA), 2, draws=0)


def test_separate_chains_sample_the_same_posterior():
    model = glmm(DATA)
    fits = bmx.fit_chains(model, seed=2, progress=False), run(model, 1000, 4)
    assert_same_posterior(*(draws_by_label(model, fit.posterior) for fit in fits))


@pytest.mark.parametrize("name", [*MODELS, "thinned"])
def test_joined_chains_differ_and_make_a_whole_fit(name, tmp_path):
    options = {"thin_effects": 3} if name == "thinned" else {}
    fit = bmx.fit_chains(MODELS.get(name, glmm)(DATA), 2, **BRIEF, **options)
    values = next(iter(draws_by_label(fit.model, fit.posterior).values()))
    assert values.shape == (2, 50)
    assert not np.allclose(*values)
    assert not [name for name in fit.posterior if name.startswith("standard")]
    loaded = bmx.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(loaded.prediction_draws, fit.prediction_draws)
    pd.testing.assert_frame_equal(loaded.predict(seed=1), fit.predict(seed=1))
