"""Files that earlier releases wrote, on either PyMC generation, still open whole."""

import json
from pathlib import Path

import arviz as az
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.data.model_file import KINDS, read_model_file
from bayesmix.results.storage import FORMAT_VERSION, read_fit
from tests.saved.write import results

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
    pd.testing.assert_frame_equal(
        fit.model.data, rows[list(fit.model.data)], check_dtype=False, check_column_type=False
    )
    assert az.from_netcdf(path).posterior.sizes["draw"] == 10


@files("*.toml")
def test_a_model_file_builds_its_model(path):
    file = read_model_file(path)
    model = getattr(bmx, file.kind.class_name)(data=file.data.load(), **file.arguments)
    assert (model.kind, len(model.data)) == (path.stem, 36)
