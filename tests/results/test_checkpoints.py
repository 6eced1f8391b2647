"""Fits that stop and go on. The reference is always one uninterrupted run of the same seed."""

import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesmix as bmx
from bayesmix.results import fitting
from tests import four_models
from tests.four_models import MODELS, table

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")

DATA = table(8, 6)
BRIEF = {"tune": 40, "chains": 2, "seed": 3}
CASES = MODELS | {
    "gaussian": lambda data: bmx.GLMM("y ~ x + (x | g)", data),
    "modelled SDs": lambda data: bmx.GLMM(
        "y ~ x + (1 | g)", data, sigma="~ x", scale={"g": "~ arm"}
    ),
    "bonds": lambda data: four_models.coxpotts(data, partition="bonds"),
    "pilot runs": lambda data: bmx.CoxPotts("Surv(time, status) ~ x", data),
}


@cache
def model(name):
    return CASES[name](DATA)


def assert_same_draws(fit, reference):
    assert (set(fit.idata), fit.notes) == (set(reference.idata), reference.notes)
    for name in set(reference.idata) - {fitting.STATE}:
        ours, theirs = fit.idata[name].to_dataset(), reference.idata[name].to_dataset()
        xr.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def interrupt_after_a_checkpoint(monkeypatch):
    write = fitting.write_fit

    def write_and_stop(*arguments):
        write(*arguments)
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "write_fit", write_and_stop)


@pytest.mark.parametrize("thin", [1, 4])
@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_extends_to_the_longer_run(name, thin, tmp_path):
    short = bmx.load(model(name).fit(13, thin_effects=thin, **BRIEF).save(tmp_path / "fit.nc"))
    longer = short.extend(8).extend(9, cores=1)
    assert_same_draws(longer, model(name).fit(30, thin_effects=thin, **BRIEF))
    assert longer.posterior.isel({d: slice(n) for d, n in short.posterior.sizes.items()}).equals(
        short.posterior
    )
    assert type(longer) is type(short)
    assert np.isfinite(bmx.load(longer.save(tmp_path / "fit.nc")).predict()).all(axis=None)


@pytest.mark.parametrize("name", CASES)
def test_an_interrupted_fit_resumes_to_the_same_draws(name, tmp_path, monkeypatch):
    options = BRIEF | {"draws": 30, "thin_effects": 3}
    saving = {"checkpoint": tmp_path / "run.nc", "checkpoint_every": 1e-9}
    interrupt_after_a_checkpoint(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        model(name).fit(**options, **saving)
    assert "unfinished fit: 3 of 30 draws" in bmx.load(saving["checkpoint"]).notes[-1]
    reference = model(name).fit(**options)
    assert_same_draws(model(name).fit(**options | {"seed": None}, **saving), reference)
    assert_same_draws(bmx.load(saving["checkpoint"]), reference)


def test_a_killed_process_resumes_without_repeating_its_draws(tmp_path):
    path = tmp_path / "run.nc"
    script = (
        "import sys; from tests.four_models import *; "
        f"glmm(table(8, 6)).fit(10**6, checkpoint=sys.argv[1], checkpoint_every=1e-3, **{BRIEF})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, path], cwd=Path(__file__).parents[2]
    ) as run:
        while not path.exists() and run.poll() is None:
            time.sleep(0.01)
        run.kill()
    assert run.returncode == -signal.SIGKILL
    # A mark on the saved draws shows that they are kept, and not made again.
    saved = bmx.load(path)
    done = saved.posterior.sizes["draw"]
    saved.idata["sample_stats"]["acceptance_rate"][:] = -1
    saved.save(path)
    fit = model("glmm").fit(done + 20, checkpoint=path, **BRIEF)
    assert (fit.idata["sample_stats"]["acceptance_rate"] < 0).sum() == 2 * done
    xr.testing.assert_allclose(
        fit.posterior, model("glmm").fit(done + 20, **BRIEF).posterior, atol=1e-6
    )


def test_a_finished_checkpoint_is_returned_without_sampling(tmp_path, monkeypatch):
    first = model("glmm").fit(10, checkpoint=tmp_path / "run.nc", **BRIEF)
    monkeypatch.delattr("bayesmix.mixed.compiled.sample_latent")
    assert_same_draws(model("glmm").fit(10, checkpoint=tmp_path / "run.nc", **BRIEF), first)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (lambda: model("primm"), {}, "another kind of model"),
        (lambda: four_models.glmm(DATA, priors={"sd": "HalfNormal(9)"}), {}, "another priors="),
        (lambda: four_models.glmm(DATA.assign(x=DATA.x + 1e-9)), {}, "other data"),
        (lambda: model("glmm"), {"seed": 4}, "seed=3, not 4"),
        (lambda: model("glmm"), {"chains": 3}, "chains=2, not 3"),
        (lambda: model("glmm"), {"draws": 5}, "10 draws a chain, and 5"),
    ],
)
def test_another_fits_checkpoint_is_refused_and_kept(other, options, message, tmp_path):
    path = tmp_path / "run.nc"
    model("glmm").fit(10, checkpoint=path, **BRIEF)
    before = path.read_bytes()
    with pytest.raises(bmx.InputError, match=message):
        other().fit(checkpoint=path, **BRIEF | {"draws": 20} | options)
    assert path.read_bytes() == before


def test_a_foreign_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "data.csv").write_text("a,b\n")
    with pytest.raises(bmx.InputError, match="not a bayesmix fit"):
        model("glmm").fit(checkpoint=path)
    assert path.read_text() == "a,b\n"


def test_a_full_disk_does_not_end_the_fit(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(fitting, "write_fit", full)
    with pytest.warns(bmx.BayesmixWarning, match="not brought up to date.*No space"):
        fit = model("glmm").fit(30, checkpoint=tmp_path / "run.nc", checkpoint_every=1e-9, **BRIEF)
    assert_same_draws(fit, model("glmm").fit(30, **BRIEF))


@pytest.mark.parametrize("name", [*MODELS, "bonds"])
def test_an_altered_state_is_refused(name):
    fit = model(name).fit(5, **BRIEF)
    state = fit.idata[fitting.STATE]["state"].to_numpy()
    state[:, 0] = 1 - state[:, 0] if name == "bonds" else 1e6
    with pytest.raises(bmx.InputError, match="cannot go on"):
        fit.extend(5)


def test_fits_that_cannot_be_extended_say_why():
    with pytest.raises(bmx.InputError, match="one draw in 10, so add at least 8"):
        model("glmm").fit(13, thin_effects=10, **BRIEF).extend(2)
    with pytest.raises(bmx.InputError, match="Only a fit from `model.fit`"):
        bmx.fit_chains(model("glmm"), 2, draws=10, seed=1).extend(5)


def test_nuts_starts_again_and_says_so(tmp_path):
    simple = bmx.GLMM("y ~ 1", DATA)
    with pytest.warns(bmx.BayesmixWarning, match="written only when it ends"):
        simple.fit(10, sampler="nuts", checkpoint=tmp_path / "run.nc", **BRIEF)
    with pytest.warns(bmx.BayesmixWarning, match="sampled again"):
        longer = bmx.load(tmp_path / "run.nc").extend(5)
    assert (longer.sampler, longer.posterior.sizes["draw"]) == ("nuts", 15)
