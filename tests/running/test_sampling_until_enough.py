"""Without `draws`, chains that have not converged go on, in all four models."""

import numpy as np
import pytest
import xarray as xr

import bayesmix as bmx
from bayesmix.coxpotts import model as survival
from bayesmix.kernels.moves import Schedule
from bayesmix.posterior.diagnostics import Diagnostics
from bayesmix.results import fitting
from bayesmix.results import model as base
from tests.four_models import MODELS, table

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
DATA = table()
BRIEF = {"tune": 20, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture
def short_once(monkeypatch):
    """Fits keep 30 draws, and the next one's first draws are judged three times too few."""
    for module in (base, survival):
        monkeypatch.setattr(module, "DRAWS", 30)
    monkeypatch.setattr(fitting, "_APART", np.inf)
    verdicts = []
    monkeypatch.setattr(Diagnostics, "shortfall", lambda _: verdicts.pop() if verdicts else 1.0)
    return lambda: verdicts.append(3.0)


@pytest.mark.parametrize("name", MODELS)
def test_the_draws_are_later_ones_of_the_same_chains(name, short_once, tmp_path):
    model = MODELS[name](DATA)
    plain = model.fit(30 + 3 * 35, **BRIEF)
    short_once()
    fit = model.fit(**BRIEF)
    assert fit.posterior.sizes["draw"] == 30
    assert sum("kept one draw in 3." in note for note in fit.notes) == 1
    longer = bmx.load(fit.save(tmp_path / "fit.nc")).extend(5, progress=False)
    assert longer.notes == fit.notes
    for variable in model.parameters:
        np.testing.assert_allclose(
            longer.posterior[variable], plain.posterior[variable][:, 32::3], 1e-6
        )


def test_a_checkpoint_of_spaced_draws_resumes(short_once, tmp_path, monkeypatch):
    model, path = MODELS["glmm"](DATA), tmp_path / "run.nc"
    short_once()
    whole, save = model.fit(**BRIEF), fitting._save_unfinished

    def interrupt(*arguments):
        save(*arguments)
        if arguments[-1].state.attrs["spacing"] > 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("bayesmix.results.fitting._save_unfinished", interrupt)
        short_once()
        with pytest.raises(KeyboardInterrupt):
            model.fit(checkpoint=path, checkpoint_every=1e-9, **BRIEF)
    resumed = model.fit(checkpoint=path, **BRIEF)
    xr.testing.assert_allclose(resumed.posterior, whole.posterior)
    assert resumed.notes == whole.notes


def test_slow_chains_are_spaced_until_they_converge(monkeypatch):
    monkeypatch.setattr("bayesmix.engine.tuning.refit", lambda chains, window, last: None)
    monkeypatch.setattr("bayesmix.engine.tuning.Schedule", slow_schedule)
    model = MODELS["glmm"](DATA)
    assert model.fit(1000, seed=1).diagnostics.problems()
    fit = model.fit(seed=1)
    assert not fit.diagnostics.problems()
    assert fit.posterior.sizes["draw"] == 1000
    assert "had not converged" in fit.notes[0]


def slow_schedule(jumps, walks, *rest):
    return Schedule(0, 0.2, *rest)
