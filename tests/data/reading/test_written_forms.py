"""Numbers, dates, notes and names as people write them: the right value, or the reason for none."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayesmix.data.design.building import build_design
from bayesmix.data.reading.tables import read_table
from bayesmix.errors import BayesmixWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bayesmix.errors.BayesmixWarning")

TABLE = "site,dose,count\nnorth,0.5,3\nsouth,1.5,15\neast,2.5,0\nwest,3.5,8\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        return read_table(tmp_path / "data.csv", **options)

    return write_and_read


def column(cells):
    return "n,x\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells.split("|")))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("(0.75)|2|(1,200.5)", [-0.75, 2, -1200.5]),
        ("0.75-|2|3-", [-0.75, 2, -3]),
        ("7%|12.5 %|-3%|", [0.07, 0.125, -0.03, np.nan]),
        ("7,5%|(2%)|0", [0.075, -0.02, 0]),
        ("$1,200.50|($3.25)|$0", [1200.5, -3.25, 0]),
        ("-£5|£-6|£7.10", [-5, -6, 7.1]),
        ("1.200,50 €|3 €|-4,25 €", [1200.5, 3, -4.25]),
    ],
)
def test_amounts_are_read_with_a_note(read, cells, values):
    with pytest.warns(BayesmixWarning, match="'x' was read as numbers"):
        np.testing.assert_array_equal(read(column(cells)).x, values)
    assert read(column(cells), text="x").x[0] == cells.split("|")[0]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("12%|0.3|0.45", "only some of its numbers have a %"),
        ("$5|€6|€7.5", r"both \$ and €"),
        ("(0.5)|-1.5|2", "both a leading minus and brackets"),
        ("(1)|(2)|(3)", "may be labels"),
    ],
)
def test_ambiguous_amounts_stay_text(read, cells, cause):
    with pytest.warns(BayesmixWarning, match=cause):
        frame = read(column(cells))
    assert frame.x.tolist() == cells.split("|")
    with pytest.raises(InputError, match="'x'"):
        build_design("~ exp(x)", frame)


def test_a_few_repeated_percentages_stay_the_arms_of_a_trial(read):
    with pytest.warns(BayesmixWarning, match="stay labels"):
        frame = read(column("5%|10%|5%|10%"))
    assert build_design("~ x", frame).fixed_labels == ("Intercept", "x[T.5%]")
    with pytest.warns(BayesmixWarning, match="'5%' is 0.05"):
        slope = build_design("~ as.numeric(x)", frame).rows.fixed[:, 1]
    assert slope.tolist() == [0.05, 0.1, 0.05, 0.1]


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "Err:502"])
def test_error_cells_are_missing(read, error):
    with pytest.warns(BayesmixWarning, match="spreadsheet error .* on line 3"):
        np.testing.assert_array_equal(read(column(f"1.5|{error}|2")).x, [1.5, np.nan, 2])


@pytest.mark.parametrize(
    "notes",
    [
        "Source: ward records\n",
        "* measured twice,,\n",
        "\nDoses are in mg, as given\n",
        "\nNotes:\n1) Doses are in mg.\n2) Counts are per week.\n",
        "(4 rows)\n",
    ],
)
def test_notes_under_a_table_are_left_out(read, notes):
    with pytest.warns(BayesmixWarning, match="taken as a note"):
        noted = read(TABLE + notes)
    assert_frame_equal(noted, read(TABLE))


@pytest.mark.parametrize("last", ["far north,,", "Source: Nile,1,2", "centre,NA,NA", "\nx y z,4,"])
def test_a_last_row_of_data_is_no_note(read, last):
    assert len(read(TABLE + last)) == 5


@pytest.mark.parametrize(
    "cells",
    [
        "3 Apr 2020|25 Dec 2020",
        "April 3, 2020|December 25, 2020",
        "03APR2020|25DEC2020",
        "2020/04/03|2020/12/25",
        "Friday, 3rd April 2020|Friday, 25th December 2020",
    ],
)
def test_clear_dates(read, cells):
    assert read(column(cells)).x.tolist() == [pd.Timestamp(2020, 4, 3), pd.Timestamp(2020, 12, 25)]


@pytest.mark.parametrize("cells", ["03/04/2020|25/12/2020", "4/3/2020|12/25/2020"])
def test_one_day_above_twelve_settles_a_column(read, cells):
    with pytest.warns(BayesmixWarning, match="is 2020-04-03"):
        assert read(column(cells)).x[0] == pd.Timestamp(2020, 4, 3)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("03/04/2020|05/06/2020|07/08/2020", "either the day or the month"),
        ("03/04/20|25/12/20|26/12/20", "two digits"),
    ],
)
def test_ambiguous_dates_need_their_order(read, cells, cause):
    with pytest.warns(BayesmixWarning, match=cause):
        frame = read(column(cells))
    with pytest.raises(InputError, match="'x' holds dates as text.*date_order"):
        build_design("~ x", frame)


def test_another_column_does_not_settle_the_order_of_dates(read):
    with pytest.warns(BayesmixWarning, match="'start' was read as dates|'end'.*either the day"):
        assert read("start,end\n25/12/2020,03/04/2021\n").end[0] == "03/04/2021"


def test_a_spreadsheets_count_of_days_is_pointed_out(read):
    with pytest.warns(BayesmixWarning, match="45296, which stay numbers"):
        assert read("day,y\n45296,1\n45305,2\n").day.tolist() == [45296, 45305]


def test_a_stated_order_of_dates(read):
    content = column("03/04/2020|05/06/2020")
    assert read(content, date_order="dmy").x[0] == pd.Timestamp(2020, 4, 3)
    assert read(content, date_order="mdy").x[0] == pd.Timestamp(2020, 3, 4)
    with pytest.warns(BayesmixWarning, match="not all dates with the month first"):
        assert read(column("25/12/2020|05/06/2020"), date_order="mdy").x[0] == "25/12/2020"


def test_a_column_is_found_in_another_case_if_only_one_fits(table):
    shouted = table.rename(columns={"x": " X ", "school": "SCHOOL"})
    with pytest.warns(BayesmixWarning, match="' X ' for 'x'"):
        design = build_design("y ~ x + (1 | school)", shouted)
    np.testing.assert_array_equal(design.rows.fixed[:, 1], table.x)
    with pytest.raises(InputError, match="could be any of"):
        build_design("y ~ x", shouted.assign(X=table.z))


def test_two_names_never_share_a_column(table):
    with pytest.raises(InputError, match="no column 'X'"):
        build_design("y ~ x + X", table)
