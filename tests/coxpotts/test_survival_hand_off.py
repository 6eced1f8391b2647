"""PyMC's own functions on a CoxPotts fit, and a fit from PyMC's own draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix.datasets.catalogue import load_dataset
from tests.coxpotts.cohorts import FORMULA, STATED, cohort, own_laws, quick

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1, "cores": 1}
LATE = "Surv(entry, time, status) ~ x * z"
DATA = cohort(120, 1.5).assign(entry=lambda table: 0.5 * (table.time > 0.5) * (table.index % 2))
CASES = {
    "one colour": (DATA, {"colours": 1, "hazard": "exponential"}),
    "curves": (DATA, {"intervals": 3, "smooth": ["z"], "densities": True}),
    "rounded": (DATA.assign(time=np.ceil(2 * DATA.time) / 2), {"intervals": [0.7, 1.5]}),
}


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    data, arguments = CASES[request.param]
    return quick(LATE, data, 100, **arguments)


def test_pymc_finds_our_log_likelihood(fit):
    found = pm.compute_log_likelihood(fit.to_arviz(), model=fit.model.pymc, progressbar=False)
    values = found.log_likelihood["response"].to_numpy()
    np.testing.assert_allclose(-2 * values.sum(axis=2), fit.posterior["deviance"], rtol=1e-8)
    ours = own_laws(fit).follow_up(np.arange(len(DATA)))[1]
    np.testing.assert_allclose(values.reshape(ours.shape), ours, atol=1e-8)


def test_pymc_predicts_from_our_draws(fit):
    drawn = pm.sample_posterior_predictive(
        fit.to_arviz(), model=fit.model.pymc, progressbar=False, random_seed=1
    )
    times = drawn.posterior_predictive["response"].to_numpy().reshape(-1, len(DATA))
    laws, rows = own_laws(fit), np.arange(len(DATA))
    chances = [laws.dead_by(rows, times[draw])[draw] for draw in range(0, len(times), 2)]
    assert stats.kstest(np.ravel(chances), "uniform").pvalue > 0.001


@pytest.mark.pymc(6)
def test_idata_will_do_on_pymc_6(fit):
    found = pm.compute_log_likelihood(fit.idata.copy(), model=fit.model.pymc, progressbar=False)
    total = found.log_likelihood["response"].sum("row")
    np.testing.assert_allclose(-2 * total, fit.posterior["deviance"], rtol=1e-8)


def test_our_draws_come_back_unchanged(fit, tmp_path):
    free = [variable.name for variable in fit.model.pymc.free_RVs]
    again = fit.model.from_draws(fit.idata["posterior"].to_dataset()[free])
    again = bmx.load(again.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(again.summary()[["mean", "sd"]], fit.summary()[["mean", "sd"]])
    pd.testing.assert_frame_equal(again.predict(), fit.predict())


@pytest.mark.parametrize("function", [pm.sample_posterior_predictive, pm.compute_log_likelihood])
def test_thinned_clusters_are_never_drawn_from_the_prior(function):
    model = bmx.CoxPotts(FORMULA, DATA, **STATED)
    thinned = model.fit(20, 20, 2, seed=1, progress=False, thin_effects=2)
    with pytest.raises((ValueError, TypeError, IndexError, AssertionError)):
        function(thinned.to_arviz(), model=model.pymc, progressbar=False)


def test_bonds_go_to_arviz_but_have_no_pymc_model():
    bonds = quick(FORMULA, DATA, 10, partition="bonds")
    assert bonds.to_arviz(log_likelihood=True).log_likelihood["response"].shape == (2, 10, 120)
    with pytest.raises(bmx.InputError, match="no PyMC model"):
        bonds.model.from_draws(bonds.to_arviz())


def test_fit_warns_of_a_changed_pymc_model():
    model = bmx.CoxPotts(FORMULA, DATA, colours=1)
    with model.pymc:
        pm.Potential("belief", -(model.pymc["beta"] ** 2).sum())
    with pytest.warns(bmx.BayesmixWarning, match="belief"):
        model.fit(5, 5, 1, seed=1, progress=False)


@pytest.mark.parametrize("step", [bmx.LaplaceProposal, bmx.SwendsenWang])
def test_steps_start_from_the_initial_labels(step, monkeypatch):
    # A region move would rightly exchange two clouds' colours, along with their parameters.
    monkeypatch.setattr("bayesmix.coxpotts.colours.chain._CHANCES", (1.0, 0.0, 0.0))
    # So cold that no bond breaks, and with z's effects so opposed that no cloud changes colour.
    data = cohort(200, 2.5).eval("x = x + 50 * side")
    # There is no spare colour, whose parameters might wander to where a cloud could take it.
    model = bmx.CoxPotts(
        FORMULA, data, graph=["x"], **STATED | {"temperature": 0.001, "colours": 2}
    )
    starts = [np.where(data.side > 0, *pair) for pair in ((0, 1), (1, 0), (0, 1))]
    initvals = []
    for labels in starts:
        deviation = np.zeros((2, 4))
        deviation[labels, 3] = 5 * data.side
        initvals.append({"cluster": labels, "deviation": deviation})
    with model.pymc as built:
        others = [variable for variable in built.free_RVs if variable.name != "cluster"]
        steps = (
            step() if step is bmx.LaplaceProposal else [step(), pm.Metropolis(others, scaling=1e-3)]
        )
        drawn = pm.sample(1, tune=1, chains=3, step=steps, initvals=initvals, **QUIET)
    assert (drawn.posterior["cluster"][:, 0].to_numpy() == starts).mean() > 0.95


def test_the_compiled_step_starts_from_the_initial_parameters():
    built = bmx.CoxPotts(FORMULA, DATA, **STATED).pymc
    start = built.initial_point() | {"tau_log__": np.full(3, -12.0)}
    point, _ = built.bayesmix_structure.transition().step(start, True, np.random.default_rng(0))
    assert point["tau_log__"].max() < -8


@pytest.mark.parametrize("arguments", [{}, STATED], ids=["as printed", "three colours"])
def test_pm_sample_agrees_with_fit_on_the_manuals_example(arguments):
    trial = load_dataset("survival::veteran")
    model = bmx.CoxPotts("Surv(time, status) ~ celltype + karno + age", trial, **arguments)
    with model.pymc:
        drawn = pm.sample(2000, tune=300, chains=2, step=bmx.LaplaceProposal(), **QUIET)
    theirs, ours = model.from_draws(drawn).summary(), model.fit(seed=1, progress=False).summary()
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (theirs, ours)))
    assert (error < 0.15 * ours["sd"]).all()
    assert ((theirs["mean"] - ours["mean"]).abs() < 4 * error).all()
    assert theirs["sd"].to_numpy() == pytest.approx(ours["sd"], rel=0.25)
