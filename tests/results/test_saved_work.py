"""Files that earlier releases wrote, on either PyMC generation, still open whole."""

import json
import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.model_files.schema import KINDS, read_model_file
from bayesmix.results.storage import FORMAT_VERSION, read_fit
from tests.glmm.small_fits import run
from tests.saved.write import dated_model, extension, results, rounded

SAVED = Path(__file__).parents[1] / "saved"


def files(pattern):
    paths = sorted(SAVED.glob(f"format_*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


def test_the_current_format_has_a_fit_of_every_model():
    folder = SAVED / f"format_{FORMAT_VERSION}"
    assert {read_fit(path).kind for path in folder.glob("*.nc")} == set(KINDS)


@files("*.nc")
def test_a_saved_fit_gives_what_it_gave(path):
    fit, rows = bmx.load(path), bmx.read_table(path.with_name("rows.csv"))
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, table in results(fit, rows.head(4)).items():
        pd.testing.assert_frame_equal(pd.DataFrame(table), pd.DataFrame(expected[name]), rtol=1e-7)
    rows = rounded(rows) if path.name.startswith("ties") else rows
    pd.testing.assert_frame_equal(
        fit.model.data, rows[list(fit.model.data)], check_dtype=False, check_column_type=False
    )
    assert az.from_netcdf(path).posterior.sizes["draw"] == 10


def assert_begins_with(longer, fit):
    start = longer.posterior.isel({dim: slice(n) for dim, n in fit.posterior.sizes.items()})
    assert start.equals(fit.posterior)


@files("*.extended.json")
def test_a_saved_fit_extends_under_the_priors_that_it_had(path, tmp_path):
    saved = bmx.load(path.with_suffix("").with_suffix(".nc"))
    fit = bmx.load(saved.save(tmp_path / "saved again.nc"))
    (longer, found), expected = extension(fit), json.loads(path.read_text())
    assert dict(fit.model.describe().priors) == found["priors"] == expected["priors"]
    error = np.hypot(found["error"], expected["error"])
    np.testing.assert_array_less(abs(np.subtract(found["mean"], expected["mean"])), 4.5 * error)
    if fit.sampler != "nuts":
        assert_begins_with(longer, fit)


@pytest.mark.filterwarnings("ignore:The checkpoint .* has the defaults")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("folder", ["format_1_release", "format_2"])
def test_a_checkpoint_resumes_under_either_pandas(folder, version, tmp_path):
    path = shutil.copy(SAVED / folder / "checkpoints" / f"pandas{version}.nc", tmp_path)
    before = bmx.load(path)
    assert json.loads(before.idata.attrs["versions"])["pandas"].startswith(f"{version}.")
    resumed = run(dated_model(SAVED / folder), draws=15, checkpoint=path)
    assert resumed.posterior.sizes["draw"] == 15
    assert_begins_with(resumed, before)


@files("*.toml")
def test_a_model_file_builds_its_model(path):
    model = read_model_file(path).build()
    assert (model.kind, len(model.data)) == (path.stem, 36)
