"""Tables as people have them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesmix.data.design.building import build_design
from bayesmix.errors import BayesmixWarning, InputError

FORMULA = "y ~ scale(log(x)) + a + offset(z) + (1 | school)"


@pytest.fixture
def gappy(table):
    table = table.astype({"school": "Int64", "a": object, "n": float})
    table.loc[[0, 1], "y"] = np.nan
    table.loc[2, "a"] = None
    table.loc[3, "school"] = pd.NA
    table.loc[4, "n"] = np.nan
    table.loc[5, "x"] = 0
    table.loc[6, "z"] = np.inf
    table.loc[7, "b"] = None
    return table


def test_missing_values_are_counted_by_column(gappy):
    with pytest.raises(InputError, match=r"'y' \(2 rows, first row 0\), 'a' .*'school' .*'n' "):
        build_design(FORMULA, gappy, extra_columns=["n"])


def test_dropping_uses_one_mask_and_learns_from_kept_rows(gappy, table):
    with pytest.warns(BayesmixWarning, match="Dropped 7 of 72 rows"):
        design = build_design(FORMULA, gappy, missing="drop", extra_columns=["n"])
    rest = table[7:]
    logs = np.log(rest.x)
    assert design.n_dropped == 7
    assert_allclose(design.rows.fixed[:, 1], (logs - logs.mean()) / logs.std())
    assert_array_equal(design.response.columns[0], rest.y)
    assert_array_equal(design.rows.offset, rest.z)
    assert_array_equal(design.rows.groups[0].codes, rest.school)
    assert_array_equal(design.kept.n, rest.n)
    assert sorted(design.data) == ["a", "n", "school", "x", "y", "z"]
    with pytest.warns(BayesmixWarning, match="Dropped 7 of 72 rows"):
        rebuilt = build_design(FORMULA, design.data, missing="drop", extra_columns=["n"])
    assert_array_equal(rebuilt.rows.fixed, design.rows.fixed)


@pytest.mark.parametrize(
    "formula",
    [
        *("log(z) ~ x", "y ~ sqrt(z)", "y ~ scale(log(z))", "y ~ I(log(z) > 0)"),
        *("y ~ offset(log(z))", "y ~ (log(z) | school)", "y ~ factor(log(z))"),
    ],
)
def test_non_finite_transforms_are_refused(table, formula):
    with pytest.raises(InputError, match=f"not finite in {(table.z < 0).sum()} rows"):
        build_design(formula, table)


def test_dropping_never_eats_the_table_row_by_row(table):
    with pytest.raises(InputError, match="only moves the problem"):
        build_design("y ~ log(x - min(x))", table, missing="drop")


def test_row_order_and_index_are_kept_and_the_frame_is_private(table):
    order = np.random.default_rng(0).permutation(len(table))
    shuffled = table.iloc[order].set_axis(["r", "s"] * 36)
    before = shuffled.copy()
    design, plain = build_design(FORMULA, shuffled), build_design(FORMULA, table)
    pd.testing.assert_frame_equal(shuffled, before)
    shuffled.iloc[:, 0] = -1.0
    assert design.rows.index.equals(before.index)
    assert_array_equal(design.response.columns[0], before.y)
    assert_allclose(design.rows.fixed, plain.rows.fixed[order])
    assert_array_equal(design.rows.groups[0].codes, plain.rows.groups[0].codes[order])


def test_polars_gives_the_same_design(table):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(table.to_dict("list")).with_columns(
        pl.col("a").cast(pl.Enum(["mid", "lo", "hi"])), pl.col("b").reverse().cast(pl.Categorical)
    )
    table = table.assign(a=pd.Categorical(table.a, ["mid", "lo", "hi"]), b=list(table.b[::-1]))
    expected = build_design(FORMULA + " + b", table)
    for given in (frame, frame.lazy()):
        design = build_design(FORMULA + " + b", given)
        assert design.fixed_labels == expected.fixed_labels
        assert_array_equal(design.encode(given).fixed, expected.rows.fixed)


@pytest.mark.parametrize(
    "values", [[Decimal("1.5"), Decimal(2)], np.array([1.5, 2], object), pd.array([1.5, 2])]
)
def test_numbers_in_other_types_are_numbers(values):
    assert build_design("~ 0 + x", {"x": values}).rows.fixed.tolist() == [[1.5], [2]]


@pytest.mark.parametrize("formula", ["y ~ x", "x ~ y", "y ~ log(x)", "y ~ (x | school)"])
@pytest.mark.parametrize("column", ["x", "class"])
def test_a_stray_word_is_named(table, formula, column):
    table["x"] = table[column].astype(str)
    table.loc[17, "x"] = "see note"
    with pytest.raises(InputError, match=r"'x' .* row 17 is 'see note'"):
        build_design(formula, table)


def test_a_scale_with_an_open_end_is_categories():
    design = build_design("~ children", {"children": ["0", "1", "2", "3+"] * 5})
    assert design.fixed_labels[1:] == ("children[T.1]", "children[T.2]", "children[T.3+]")


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ (1 | a)"])
@pytest.mark.parametrize("variant", ["LO", "lo ", "l o", "lo.", "ｌｏ"])
def test_levels_that_differ_in_case_or_spaces_warn(table, formula, variant):
    table.loc[0, "a"] = variant
    with pytest.warns(BayesmixWarning, match="differ only in case or spaces"):
        build_design(formula, table)


def test_dates_are_categories_only_on_request(table):
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.school, unit="D")
    with pytest.raises(InputError, match="'day' holds dates"):
        build_design("y ~ day", table.assign(day=table.day.dt.strftime("%d/%m/%Y")))
    assert build_design("y ~ day", table).fixed_labels == ("Intercept", "day")
    design = build_design("y ~ factor(day) + (1 | day)", table)
    assert design.fixed_labels[1] == "factor(day)[T.2024-01-02]"
    assert design.encode({"day": ["2024-01-03"]}).groups[0].codes.tolist() == [2]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ shcool", None, "Did you mean 'school'"),
        ("y ~ Periods", None, "Did you mean 'period'"),
        ("y ~ x", lambda t: t.rename(columns={"z": "x"}), "2 columns named 'x'"),
        ("y ~ (1 | school)", lambda t: t.set_index("school"), "reset_index"),
        ("y ~ x", lambda t: t[:0], "no rows"),
        ("y ~ x", lambda t: "data.csv", "read_table"),
        ("y ~ x", lambda t: {"y": [1, 2], "x": [1]}, "equal length"),
        ("y ~ a", lambda t: t[t.a == "lo"], "a has only one level, 'lo'"),
        ("y ~ (1 | school)", lambda t: t[:5], "school has only one level"),
        ("y ~ scale(x)", lambda t: t.assign(x=0.1), "all the same"),
        ("y ~ x", lambda t: t.astype({"x": str}), "numbers stored as text"),
        ("y ~ x", lambda t: t.assign(x=["1.5", "(0.75)"] * 36), r"row 1 is '\(0.75\)'"),
        ("y ~ x", lambda t: t.assign(x=1j), "complex"),
        ("y ~ x", lambda t: t.assign(x=[[1]] * 72), "lists"),
        ("y ~ (1 | a)", lambda t: t.assign(a=[1, "1", 2] * 24), "both 1 and '1'"),
        ("y ~ as.numeric(n)", lambda t: t.astype({"n": "category"}), "as.character"),
        ("y ~ relevel(factor(school), ref=2)", None, "Put the label in quotes"),
        ("y ~ factor(a, levels=c('lo', 'hi'))", None, "also hold 'mid'"),
        ("y ~ poly(class, 2)", None, "distinct values"),
        ("y ~ (1 | school) + (x | school)", None, "Intercept varies by school in two"),
        ("y ~ (1 | school/b) + (1 | b:school)", None, "in two group terms"),
        ("y ~ x:z + `x:z`", lambda t: t.assign(**{"x:z": t.n}), "Two coefficients"),
    ],
)
def test_unusable_data(table, formula, change, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, change(table) if change else table)


def test_faults_in_unused_columns_change_nothing(table):
    messy = pd.concat([table, table.z * np.nan, table.a.map(list)], axis=1)
    assert_array_equal(build_design("y ~ x", messy).rows.fixed[:, 1], table.x)
