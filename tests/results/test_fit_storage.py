import datetime as dt
import decimal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmix as bmx
from bayesmix import loading
from bayesmix.results.storage import read_fit
from tests.results.conjugate_models import GroupMeans, simulate

MOMENTS = pd.date_range("2020-03-28", periods=4, tz="Europe/Paris")
COLUMNS = {
    "a/b [é] $": [0.1, np.nan, -np.inf, 1e-310],
    "chain": np.array([0, 1, 2, 2**64 - 1], dtype=np.uint64),
    "": np.array([1, 2, 3, 4], dtype=np.float16),
    7: [True, False, True, True],
    ("x", 1): pd.Categorical(["a", None, "c", "a"], ["c", "unused", "a"], ordered=True),
    "cut": pd.cut([1, 2, 3, 9], [0, 2.5, 5]),
    "mixed category": pd.Categorical([7, "007", "7", 7]),
    "text": ["a\x00b", None, "NA", "日本"],
    "string": pd.array(["x", None, "", "nan"], dtype="string[python]"),
    "Int64": pd.array([1, None, 2**62 + 1, 4], dtype="Int64"),
    "Float32": pd.array([0.1, None, 3, 4], dtype="Float32"),
    "boolean": pd.array([True, None, False, True], dtype="boolean"),
    "ones": pd.Series([1, 1.0, True, "1"], dtype=object),
    "gaps": pd.Series([None, np.nan, pd.NA, pd.NaT], dtype=object),
    "object text": pd.Series(["a", "b", "a", "b"], dtype=object),
    "objects": [("a:b", 1), dt.date(2020, 1, 2), decimal.Decimal("1.10"), b"\xff"],
    "scalars": pd.Series([np.int8(3), np.str_("a"), MOMENTS[2], pd.Timedelta(5)], dtype=object),
    "time": pd.to_datetime(["2020-01-01", None, "1900-01-01", "2020-01-01"]).as_unit("s"),
    "zoned": MOMENTS,
    "duration": pd.to_timedelta([1, None, 3, 4], unit="h"),
    "period": pd.period_range("2020-01", periods=4, freq="M"),
}
INDEXES = [
    pd.RangeIndex(10, 2, -2, name="row"),
    pd.Index([3, 3, 1, 2]),
    pd.Index(["a", 1, None, 2.5], name=5),
    pd.Index([("a", 1), ("a", 2), ("b", 1), ("b", 1)], tupleize_cols=False),
    pd.MultiIndex.from_arrays([["b", "a", None, "a"], [1, 2, 1, 2]], names=["x/y", None]),
    pd.CategoricalIndex(list("abab"), list("ba")),
    MOMENTS,
]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(loading._MODELS, GroupMeans.kind, (GroupMeans.__module__, "GroupMeans"))


@pytest.fixture(scope="module")
def fit():
    model = simulate("gaussian", np.random.default_rng(1))
    stats = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((4, 1000), dtype=bool))})
    posterior = model.exact_draws(np.random.default_rng(1), draws=1000)
    thinned = posterior.isel(draw=slice(None, None, 4)).astype(np.float32)
    return model.finish(
        posterior.drop_vars("means"), thinned=thinned, sample_stats=stats, seed=2**100, notes=["é"]
    )


@pytest.fixture
def path(fit, tmp_path):
    return fit.save(tmp_path / "new folder" / "fit.nc")


def round_trip(extra, index, tmp_path):
    data = pd.DataFrame({"y": [1.0, 2, 4, 3], "g": [0, 0, 1, 1], **extra}).set_axis(index)
    loaded = bmx.load(GroupMeans(data).fit(draws=5).save(tmp_path / "fit.nc")).model.data
    pd.testing.assert_frame_equal(loaded, data, check_exact=True, check_index_type=True)
    for name in data:
        assert [type(value) for value in loaded[name]] == [type(value) for value in data[name]]


def test_every_kind_of_column_returns_exactly(tmp_path):
    round_trip(COLUMNS, INDEXES[0], tmp_path)


def test_arrow_columns_return_exactly(tmp_path):
    pytest.importorskip("pyarrow")
    values = {"int64": [1, None, 3, 4], "utf8": ["a", None, "b", "a"], "bool": [True, None] * 2}
    columns = {name: pd.array(v, dtype=f"{name}[pyarrow]") for name, v in values.items()}
    round_trip(columns, INDEXES[0], tmp_path)


@pytest.mark.parametrize("index", INDEXES[1:], ids=lambda index: type(index).__name__)
def test_every_kind_of_index_returns_exactly(index, tmp_path):
    round_trip({}, index, tmp_path)


def test_a_label_that_would_need_pickling_is_refused(tmp_path):
    with pytest.raises(bmx.InputError, match="column 'odd'.*type set"):
        round_trip({"odd": [{1}] * 4}, INDEXES[0], tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_loaded_fit_is_the_same_and_can_replace_its_own_file(fit, path):
    loaded = bmx.load(bmx.load(path).save(path))
    assert loaded.idata.identical(fit.idata)
    assert (loaded.seed, loaded.notes, loaded.sampler) == (2**100, ["é"], "exact")
    assert loaded.summary().equals(fit.summary())
    assert loaded.posterior_predictive(seed=1).equals(fit.posterior_predictive(seed=1))


def test_arviz_alone_opens_the_draws(fit, path):
    import arviz as az

    opened = az.from_netcdf(path)
    np.testing.assert_array_equal(opened.posterior["sigma"], fit.posterior["sigma"])
    np.testing.assert_array_equal(opened.observed_data["response"], fit.model.y)


@pytest.mark.parametrize("killed", [False, True])
def test_a_failed_or_killed_save_leaves_the_old_file_whole(path, killed):
    pytest.importorskip("resource")
    before = path.read_bytes()
    script = f"""
import resource, signal, sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
from bayesmix.results.storage import read_fit
from conjugate_models import GroupMeans
fit = GroupMeans(read_fit({str(path)!r}).data).fit(draws=1000)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL if {killed} else signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    fit.save({str(path)!r})
except OSError:
    print("refused")
"""
    result = subprocess.run([sys.executable, "-Bc", script], capture_output=True, text=True)
    assert path.read_bytes() == before
    if killed:
        assert result.returncode < 0
        assert [left.suffix for left in path.parent.iterdir() if left != path] == [".tmp"]
    else:
        assert (result.returncode, result.stdout.strip(), result.stderr) == (0, "refused", "")
        assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bmx.InputError, match="incomplete or damaged"):
        bmx.load(path)


def test_a_changed_draw_is_noticed(fit, path):
    draw = fit.posterior["sigma"].values[2, 17].tobytes()
    path.write_bytes(path.read_bytes().replace(draw, np.float64(1).tobytes()))
    with pytest.raises(bmx.InputError, match="incomplete or damaged"):
        bmx.load(path)


def test_other_files_are_refused(fit, tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    fit.idata.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    for name in ("table.csv", "draws.nc"):
        with pytest.raises(bmx.InputError, match="not a bayesmix fit"):
            bmx.load(tmp_path / name)
    for name in ("absent.nc", "."):
        with pytest.raises(bmx.InputError, match="Cannot read"):
            bmx.load(tmp_path / name)
    with pytest.raises(bmx.InputError, match="is a folder"):
        fit.save(tmp_path)


@pytest.mark.parametrize(
    ("group", "attribute", "value", "message"),
    [
        ("/", "bayesmix_format", 99, "format version 99"),
        ("bayesmix_model", "kind", "os.system", "kind 'os.system'"),
        ("bayesmix_model", "specification", '{"future": 1}', "cannot be rebuilt"),
        ("bayesmix_model", "specification", '{"family": "poisson"}', "do not match"),
        ("bayesmix_model", "layout", "{", "damaged"),
    ],
)
def test_a_file_from_elsewhere_is_refused(path, group, attribute, value, message):
    with h5py.File(path, "r+") as file:
        file[group].attrs[attribute] = value
    with pytest.raises(bmx.InputError, match=message):
        bmx.load(path)


def test_reordered_levels_do_not_match_the_draws(path):
    stored = read_fit(path)
    assert stored.matches(GroupMeans(stored.data))
    reordered = pd.Categorical(stored.data["g"], range(7, -1, -1))
    assert not stored.matches(GroupMeans(stored.data.assign(g=reordered)))
