"""New rows are coded exactly as the fitted ones were."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesmix.data.design.building import build_design
from bayesmix.errors import BayesmixWarning, InputError


def test_new_groups_follow_known_ones_alike_in_every_term(table):
    design = build_design("y ~ (1 | school) + (0 + x | factor(school))", table)
    rows = design.encode({"school": [99, 2, 50, 99], "x": [1, 2, 3, 4]})
    for group in rows.groups:
        assert group.codes.tolist() == [7, 2, 6, 7]
        assert group.n_new_levels == 2


def test_nested_pairs_are_rebuilt_from_the_columns(table):
    design = build_design("y ~ (1 | school/class)", table)
    schools, classes = design.encode({"school": [3, 3, 9], "class": [2, 7, 2]}).groups
    assert schools.codes.tolist() == [3, 3, 6]
    assert design.groups[1].levels[classes.codes[0]] == (3, 2)
    assert classes.codes[1:].tolist() == [12, 13]


def test_population_level_needs_no_grouping_column(table):
    design = build_design("y ~ x + (z | school)", table)
    assert design.encode({"x": [1.0]}, groups=False).groups == ()
    (group,) = design.encode({"x": [1.0], "z": [5.0]}, groups=False, slopes=True).groups
    assert (group.codes.tolist(), group.values.tolist()) == ([0], [[1, 5]])
    with pytest.raises(InputError, match="no column 'school'"):
        design.encode({"x": [1.0], "z": [5.0]})


def test_rows_without_columns_and_columns_without_rows(table):
    design = build_design("y ~ (1 | school)", table)
    assert design.encode(pd.DataFrame(index=[4, 5]), groups=False).fixed.shape == (2, 1)
    rows = build_design("y ~ a*ns(x, 2) + (x | school:b)", table).encode(table[:0])
    assert (rows.fixed.shape, rows.groups[0].values.shape) == ((0, 9), (0, 2))


@pytest.mark.parametrize("terms", ["a", "C(a)", "x:a", "(a | school)", "relevel(a, ref='lo')"])
def test_unseen_fixed_level_is_refused(table, terms):
    with pytest.raises(InputError, match=r"a.* 'Lo' in 1 row, row 1.*Did you mean 'lo'"):
        build_design(f"y ~ {terms}", table).encode(table[:2].assign(a=["lo", "Lo"]))


def test_declared_order_fixes_the_reference_and_unused_categories_go():
    declared = pd.Categorical(list("abc"), categories=["c", "unused", "a", "b"])
    design = build_design("~ f + (1 | f)", {"f": declared})
    assert design.fixed_labels == ("Intercept", "f[T.a]", "f[T.b]")
    assert design.groups[0].levels == ("c", "a", "b")
    for given in (["b"], pd.Categorical(["b"]), pd.Categorical(["b"], categories=["z", "b"])):
        rows = design.encode({"f": given})
        assert (rows.fixed.tolist(), rows.groups[0].codes.tolist()) == ([[1, 0, 1]], [2])
    with pytest.raises(InputError, match="'unused'"):
        design.encode({"f": ["unused"]})


@pytest.mark.parametrize("fitted", [int, float, str, "Int64", "category", "float32"])
@pytest.mark.parametrize("given", [2, 2.0, "2"])
def test_levels_match_by_label_whatever_the_type(fitted, given):
    design = build_design("~ C(g) + (1 | g)", {"g": pd.Series([1, 2, 3]).astype(fitted)})
    rows = design.encode({"g": [given]})
    assert (rows.fixed.tolist(), rows.groups[0].codes.tolist()) == ([[1, 1, 0]], [1])


@pytest.mark.parametrize("given", [7, "ann"])
def test_a_new_group_that_resembles_a_known_one_warns(given):
    design = build_design("~ (1 | g)", {"g": ["007", "Ann"]})
    with pytest.warns(BayesmixWarning, match="new group, although"):
        assert design.encode({"g": [given]}).groups[0].n_new_levels == 1


@pytest.mark.parametrize(
    "transform",
    [
        *("scale(x)", "center(x)", "scale(log(x))", "I((x - mean(x)) / sd(x))", "I(x / max(x))"),
        *("poly(x, 3)", "bs(x, df=5)", "ns(scale(x), 3)", "I(x > median(x))", "factor(x > 5)"),
        "relevel(factor(school), ref='5')",
    ],
)
def test_transforms_are_frozen_everywhere(table, transform):
    design = build_design(f"y ~ {transform} + offset(scale(z)) + ({transform} | class)", table)
    some = [7, 3, 40]
    rows = pickle.loads(pickle.dumps(design)).encode(table.iloc[some].drop(columns="y"))
    assert_allclose(rows.fixed, design.rows.fixed[some])
    assert_allclose(rows.offset, design.rows.offset[some])
    assert_allclose(rows.groups[0].values, design.rows.groups[0].values[some])


def test_natural_spline_extends_linearly_with_a_warning(table):
    with pytest.warns(BayesmixWarning, match="extrapolated in 3 rows"):
        fixed = build_design("y ~ ns(x, 3)", table).encode({"x": [10, 20, 30]}).fixed
    assert_allclose(fixed[2] - fixed[1], fixed[1] - fixed[0], atol=1e-12)


def test_offsets_come_from_the_new_rows(table):
    design = build_design("y ~ offset(log(n))", table)
    assert_allclose(np.exp(design.encode({"n": [3, 6]}).offset), [3, 6])
    with pytest.raises(InputError, match="no column 'n'"):
        design.encode({"x": [1]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [1, np.nan]}, "missing in 'x'"),
        ({"school": [1, None]}, "missing in 'school'"),
        ({"x": [1, 0]}, r"log\(x\) is not finite in 1 row, row 1"),
        ({"x": ["1", "tall"]}, "row 1 is 'tall'"),
    ],
)
def test_bad_new_rows_are_refused_even_if_fitting_dropped(table, change, message):
    design = build_design("y ~ log(x) + (1 | school)", table, missing="drop")
    with pytest.raises(InputError, match=message):
        design.encode(table[:2].assign(**change))


def test_truth_values_may_come_back_as_numbers():
    design = build_design("~ treated", {"treated": [True, False]})
    assert design.fixed_labels == ("Intercept", "treated")
    assert_array_equal(design.encode({"treated": [0, 1]}).fixed[:, 1], [0, 1])
