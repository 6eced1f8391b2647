"""Every option of `read_table` works in every format or is refused. Types keep their meaning."""

import gzip
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.io.stata import StataWriter

from bayesmix import BayesmixWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("error::bayesmix.errors.BayesmixWarning")

R_FILES = Path(__file__).with_name("r_files")
TEXT, TYPED = {"csv", "csv.gz"}, {"parquet", "feather", "dta", "sav", "zsav", "por", "xpt"}
FORMATS = sorted(TEXT | TYPED | {"xlsx", "rds", "RData"})


def synthetic(seed=0, n=30):
    """Each column holds a code for missing values. SPSS's oldest format needs capitals."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "DOSE": np.where(rng.random(n) < 0.3, -99, rng.integers(1, 40, n) / 4),
            "PLOT": rng.choice([1, 2, 12, -99, 99], n),
            "SITE": rng.choice(["north", "south", "lost"], n),
        }
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("formats"), synthetic()
    data.to_csv(folder / "data.csv", index=False)
    (folder / "data.csv.gz").write_bytes(gzip.compress((folder / "data.csv").read_bytes()))
    data.to_excel(folder / "data.xlsx", index=False)
    data.astype({"DOSE": "float32"}).to_parquet(folder / "data.parquet")
    data.astype({"SITE": "category"}).to_feather(folder / "data.feather")
    for suffix, writer in {"dta": "dta", "sav": "sav", "por": "por", "xpt": "xport"}.items():
        getattr(pyreadstat, f"write_{writer}")(data, str(folder / f"data.{suffix}"))
    pyreadstat.write_sav(data, str(folder / "data.zsav"), compress=True)
    script = "d <- read.csv('data.csv'); saveRDS(d, 'data.rds'); save(d, file='data.RData')"
    subprocess.run(["Rscript", "-e", script], cwd=folder, check=True)
    return folder


def cells(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("codes", [["-99", "lost"], [-99.0, "lost"], ["-99.00", " lost", "099"]])
def test_stated_codes_are_missing_in_every_format(folder, suffix, codes):
    read, data = read_table(folder / f"data.{suffix}", missing_values=codes), synthetic()
    for name, column in data.items():
        assert cells(read[name]) == [None if x in (-99, "lost") else x for x in column]


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_column_stays_text_in_every_format(folder, suffix):
    read = read_table(folder / f"data.{suffix}", text="PLOT", missing_values=-99)
    assert cells(read.PLOT) == [None if x == -99 else str(x) for x in synthetic().PLOT]
    with pytest.raises(InputError, match="Did you mean 'PLOT'"):
        read_table(folder / f"data.{suffix}", text=["plots"])


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "option",
    [
        {"sheet": "other"},
        {"encoding": "no-such-encoding"},
        {"separator": ";"},
        {"decimal": ","},
        {"header_row": 2},
    ],
    ids=lambda option: next(iter(option)),
)
def test_no_option_is_ignored(folder, suffix, option):
    """Each value is wrong for these files, so it must change the table or be refused."""
    path = folder / f"data.{suffix}"
    if suffix == "xlsx" and "decimal" in option:
        # Only numbers that a sheet holds as text have a decimal mark.
        pd.DataFrame({"DOSE": ["1.250", "2.500"]}).to_excel(path := folder / "x.xlsx", index=False)
    plain = read_table(path)
    try:
        heeded = not read_table(path, **option).equals(plain)
    except InputError as error:
        heeded = next(iter(option)) in str(error)
    assert heeded


def test_a_stated_encoding_reads_old_stata_and_r_files(tmp_path):
    pd.DataFrame({"town": ["Ïåðìü"]}).to_stata(tmp_path / "old.dta", write_index=False)
    script = "saveRDS(data.frame(town=rawToChar(as.raw(c(207, 229, 240, 236, 252)))), 'old.rds')"
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for name in ("old.dta", "old.rds"):
        assert read_table(tmp_path / name, encoding="cp1251").town.tolist() == ["Пермь"]


def test_codes_in_dates_long_integers_and_labelled_columns(tmp_path):
    days = pd.to_datetime(["2024-05-01", "1900-01-01"])
    frame = pd.DataFrame({"id": [2**53 + 1, -99], "day": days, "list": [[1], [2]]})
    frame.to_parquet(tmp_path / "data.parquet")
    read = read_table(tmp_path / "data.parquet", missing_values=["-99", "1900-01-01"])
    assert (cells(read.id), cells(read.day)) == ([2**53 + 1, None], [days[0], None])
    labels = {"pain": {1: "none", 2: "bad", 9: "refused"}, "age": {9: "refused"}}
    frame = pd.DataFrame({"pain": [2, 9, 1], "age": [30, 9, 41]})
    pyreadstat.write_sav(frame, str(tmp_path / "data.sav"), variable_value_labels=labels)
    for code in ("9", "refused"):
        read = read_table(tmp_path / "data.sav", missing_values=[code])
        assert read.pain.cat.categories.tolist() == ["none", "bad"]
        assert (cells(read.pain), cells(read.age)) == (["bad", None, "none"], [30, None, 41])


@pytest.mark.parametrize("storage", ["float32", "float64", "int32"])
@pytest.mark.parametrize("display", ["%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%d", "%tc"])
def test_stata_dates_in_any_storage_and_display(tmp_path, storage, display):
    numbers = np.array([23_000, -1, 0 if storage == "int32" else np.nan])
    writer = StataWriter(
        tmp_path / "data.dta", pd.DataFrame({"day": numbers.astype(storage)}), write_index=False
    )
    writer.fmtlist = [display]
    writer.write_file()
    elapsed = pd.to_timedelta(numbers, unit="ms" if display == "%tc" else "D")
    expected = pd.Timestamp("1960-01-01") + elapsed
    assert cells(read_table(tmp_path / "data.dta").day) == cells(expected)


def test_an_spss_date_shown_as_a_month(tmp_path):
    frame = pd.DataFrame({"day": pd.to_datetime(["2024-05-01", None])})
    pyreadstat.write_sav(frame, str(tmp_path / "data.sav"), variable_format={"day": "MOYR8"})
    assert cells(read_table(tmp_path / "data.sav").day) == cells(frame.day)


def test_durations_in_text_and_in_a_sheet(tmp_path):
    frame = pd.DataFrame({"wait": pd.to_timedelta([0.25, 40.5], unit="D"), "arm": "7 days"})
    frame.to_csv(tmp_path / "data.csv", index=False)
    book = openpyxl.Workbook()
    for row in [list(frame), *([wait.to_pytimedelta(), "7 days"] for wait in frame.wait)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    for name in ("data.csv", "data.xlsx"):
        assert read_table(tmp_path / name).to_dict("list") == frame.to_dict("list")


def test_r_classes_keep_their_meaning():
    read = read_table(R_FILES / "classes.rds")
    paris = pd.to_datetime(["2024-07-01 10:00", None, "2023-12-31 23:30", "2024-01-01 23:00"])
    assert {name: cells(column) for name, column in read.items()} == {
        "id": [2**53 + 1, 2**53, None, -5],
        "small": [1, 2, 3, -1],
        "income": [1200, None, 800, None],
        "pain": [2, 1, None, 2],
        "town": ["a", None, "b", "a"],
        "sex": [2, 1, 1, None],
        "day": [19_753, None, -1, 19_783],
        "instant": cells(paris.tz_localize("UTC")),
        "wait": cells(pd.to_timedelta([7, 14, None, 3.5], unit="D")),
        "arm": ["b", None, "a", "b"],
        "grade": ["low", None, "high", "low"],
        "alive": [True, None, False, True],
        "row": [1, 2, 3, 4],
        "countdown": [4, 3, 2, 1],
        "code": ["7", None, "12", "7"],
    }
    assert read.arm.cat.categories.tolist() == ["b", "a"]
    assert read.grade.cat.ordered


def test_r_columns_that_hold_matrices_are_spread_out():
    with pytest.warns(BayesmixWarning, match="'nested' holds a list"):
        read = read_table(R_FILES / "matrices.rds")
    time, status = [5, 8, 2, 9], [1, 0, 1, 0]
    assert {name: cells(column) for name, column in read.iloc[:, 3:].items()} == {
        "z": [-1, 0, None, 1],
        "outcome.time": time,
        "outcome.status": status,
        "late.start": [1, 0, 1, 3],
        "late.stop": time,
        "late.status": status,
        "pair.1": [1, 2, 3, 4],
        "pair.2": [5, 6, 7, 8],
        "inner.a": [4, 3, 2, 1],
        "inner.b": ["p", "q", None, "r"],
        "named": [1, 2, 3, 4],
    }


def test_a_workspace_may_also_hold_functions_models_and_environments():
    assert cells(read_table(R_FILES / "workspace.RData").age) == [40, 50, None, 60]


def test_a_workspace_may_hold_compiled_code_of_r_itself(tmp_path):
    script = (
        "m <- glm(c(1, 3, 2) ~ 1, poisson); k <- setRefClass('K', list(x = 'numeric'))$new(x = 1);"
        "d <- data.frame(x = c(2.5, 4)); save(m, k, sd, d, file = 'all.RData')"
    )
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    assert read_table(tmp_path / "all.RData").x.tolist() == [2.5, 4]
