"""Every ordinary spelling of a file gives the same table, or a message that names the cause."""

import gzip
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayesmix.data.design.building import build_design
from bayesmix.data.reading.tables import read_table
from bayesmix.errors import BayesmixWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bayesmix.errors.BayesmixWarning")

CLEAN = "id,site,dose,count\n007,Zürich,0.5,3\n7,Genève,,1500\n12,Bern,-1.25,0\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "7", "12"],
        "site": ["Zürich", "Genève", "Bern"],
        "dose": [0.5, np.nan, -1.25],
        "count": [3, 1500, 0],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def numbered(separator, corner):
    header, *rows = CLEAN.replace(",,", ",NA,").replace(",", separator).splitlines()
    return "\n".join([corner + header, *(f'"{i}"{separator}{x}' for i, x in enumerate(rows, 1))])


SPELLINGS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n,,,\n\n")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")},
    **{f"gap {gap}": CLEAN.replace(",,", f",{gap},") for gap in ("NA", ".", "#N/A", "-", "NULL")},
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1500", "1.500"),
    "thousands spaces": EUROPEAN.replace("1500", "1\u00a0500"),
    "thousands commas": CLEAN.replace("1500", '"1,500"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "dashes under the header": CLEAN.replace("count\n", "count\n,,-,-\n"),
    "title": "Trial 12\n\n" + CLEAN,
    "title with a comma": "Doses, by site;;;\n" + EUROPEAN,
    "spaces around quotes": CLEAN.replace("Bern", ' "Bern" '),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "typographic minus": CLEAN.replace("-", "−"),
    "write.csv": numbered(",", '"",'),
    "write.table": numbered(" ", ""),
    "write.table with commas": numbered(",", ""),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return write_and_read


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_one_table(read, spelling):
    assert_frame_equal(read(SPELLINGS[spelling]), EXPECTED)


def test_compressed(read):
    assert_frame_equal(read(gzip.compress(CLEAN.encode()), "data.CSV.GZ"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252.*Zürich"),
        ("Exported,today\n" + CLEAN, "Line 2 was taken as the header"),
        (CLEAN + "Total,,-0.75,1503\n", "Line 5.*left out"),
    ],
)
def test_guesses_are_announced(read, content, message):
    with pytest.warns(BayesmixWarning, match=message):
        assert_frame_equal(read(content), EXPECTED)


def test_other_code_pages(read):
    content = "город,вес\nМосква,1\nНовосибирск,2\nЕкатеринбург,3\n".encode("cp1251")
    with pytest.warns(BayesmixWarning, match="cp1251"):
        assert read(content)["город"][0] == "Москва"
    assert read(content, encoding="cp1251")["город"][0] == "Москва"


def test_a_mark_that_could_be_either(read):
    content = "a;b\n1.234;1\n2.500;2\n"
    with pytest.warns(BayesmixWarning, match="decimals or thousands"):
        read(content)
    assert read(content, decimal=",").a.tolist() == [1234, 2500]
    assert read(content.replace(";", ",")).a.tolist() == [1.234, 2.5]


def test_column_types(read):
    frame = read(
        "ok,day,pain,long,huge,sign\n"
        "TRUE,2024-01-05,None,9007199254740993,123456789012345678901,-\n"
        "FALSE,2024-02-06,Mild,,123456789012345678902,-\n"
    )
    assert frame.iloc[0].tolist() == [
        *(True, pd.Timestamp("2024-01-05"), "None"),
        *(9007199254740993, "123456789012345678901", "-"),
    ]


def test_stated_missing_values_replace_the_usual_ones(read):
    frame = read("country,x\nNA,-99\nZA,2\n", missing_values=["-99"])
    assert_frame_equal(frame, pd.DataFrame({"country": ["NA", "ZA"], "x": [np.nan, 2]}))


def test_headers_with_numbers_or_row_labels(read):
    assert list(read("id,2019,2020\na,1,2\n")) == ["id", "2019", "2020"]
    assert list(read(",id,2019\n1,a,1\n2,b,5\n")) == ["id", "2019"]
    assert list(read(",f,x\nAnn,a,NA\nBob,b,2\n")) == ["rownames", "f", "x"]
    assert read(",x\nAnn,1\nBob,2\n").rownames.tolist() == ["Ann", "Bob"]


@pytest.mark.parametrize("formula", ["~ dose", "~ log(dose)"])
def test_a_stray_word_stops_only_a_model_that_uses_the_column(read, formula):
    frame = read("dose;n\n0,5;1\n1,5;2\nlow;3\n2,5;4\n")
    assert build_design("~ n", frame).rows.fixed.shape == (4, 2)
    with pytest.raises(InputError, match="row 2 is 'low'"):
        build_design(formula, frame)


def test_a_cut_off_row_warns(read):
    with pytest.warns(BayesmixWarning, match="Line 4 has fewer cells"):
        read(CLEAN[:-5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "column names"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("id,y\n1,2,5\n2,3,5\n", "line 2 has 3 cells"),
        ('a,b\n1,"x\n2,y\n', "line 2 .* quotation"),
        ("w,h\nkg,cm\n1,2\n3,4\n", "line 2 .* units"),
        (CLEAN.encode() + b"1,Caf\xe9,1,1\n", "line 5 has a byte, 0xe9"),
        (bytes(range(256)), "not text"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"data.txt: .*{message}"):
        read(content)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "sas7bdat", "rds", "csv.gz"])
def test_damaged_files(read, suffix):
    with pytest.raises(InputError, match="Cannot read"):
        read(b"PK\x03\x04 cut short", f"data.{suffix}")


def test_labels_that_are_one_number_warn_and_can_stay_text(tmp_path):
    (path := tmp_path / "plots.csv").write_text("plot,y\n" + "1.1,2.5\n1.10,3\n" * 2)
    with pytest.warns(BayesmixWarning, match=r"both 1\.1 and 1\.10.*text=\['plot'\]"):
        read_table(path)
    assert read_table(path, text="plot").to_dict("list") == {
        "plot": ["1.1", "1.10"] * 2,
        "y": [2.5, 3] * 2,
    }
    with pytest.raises(InputError, match="Did you mean 'plot'"):
        read_table(path, text=["Plots"])


def test_a_misspelt_path(read, tmp_path):
    read(CLEAN, "herds.csv")
    with pytest.raises(InputError, match="Did you mean 'herds.csv'"):
        read_table(tmp_path / "herd.csv")


def test_an_absent_library_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"\.\[stats\]"):
        read("", "data.sav")


def test_excel_with_a_notes_sheet_and_a_margin(tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("openpyxl")
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A trial"]}).to_excel(book, sheet_name="Notes", index=False)
        EXPECTED.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    assert_frame_equal(read_table(path), EXPECTED)
    assert list(read_table(path, sheet="Notes")) == ["About"]
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read_table(path, sheet="data")


def test_parquet_keeps_a_named_index_as_a_column(tmp_path):
    pytest.importorskip("pyarrow")
    EXPECTED.set_index("id").to_parquet(tmp_path / "data.parquet")
    assert_frame_equal(read_table(tmp_path / "data.parquet"), EXPECTED)


@pytest.mark.parametrize(("suffix", "writer"), [("dta", "dta"), ("sav", "sav"), ("xpt", "xport")])
def test_statistical_packages(tmp_path, suffix, writer):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")
    path = tmp_path / f"data.{suffix}"
    write(EXPECTED, str(path))
    assert_frame_equal(read_table(path), EXPECTED, check_dtype=False)


def test_statas_single_precision_keeps_the_typed_digits(tmp_path):
    doses = pd.DataFrame({"dose": [0.1, np.nan, 5.1]})
    doses.astype("float32").to_stata(tmp_path / "doses.dta", write_index=False)
    assert_frame_equal(read_table(tmp_path / "doses.dta"), doses, check_exact=True)


def test_value_labels_become_categories_in_code_order(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"pain": {1: "none", 2: "mild", 3: "bad"}, "age": {99: "refused"}}
    frame = pd.DataFrame({"pain": [3, 1, 2], "age": [30, 99, 41]})
    pyreadstat.write_sav(frame, str(tmp_path / "data.sav"), variable_value_labels=labels)
    with pytest.warns(BayesmixWarning, match="'age' keeps its codes.*refused"):
        result = read_table(tmp_path / "data.sav")
    assert result.pain.tolist() == ["bad", "none", "mild"]
    assert result.pain.cat.categories.tolist() == ["none", "mild", "bad"]
    assert result.age.tolist() == [30, 99, 41]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_files(tmp_path):
    pytest.importorskip("rdata")
    script = (
        "d <- data.frame(f=factor(c('a', 'b', 'b'), c('b', 'a')), n=c(1L, NA, 3L));"
        "e <- d[1, ]; saveRDS(d, 'one.rds'); save(d, e, file='two.RData')"
    )
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for frame in (read_table(tmp_path / "one.rds"), read_table(tmp_path / "two.RData", sheet="d")):
        assert frame.n.isna().tolist() == [False, True, False]
        assert build_design("~ f", frame).fixed_labels == ("Intercept", "f[T.a]")
    with pytest.raises(InputError, match="'d', 'e'"):
        read_table(tmp_path / "two.RData")
