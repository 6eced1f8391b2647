"""A table saved in format 1 keeps the numbers and labels that it had when it was fitted."""

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.data.design.building import build_design
from bayesmix.results.format_1 import table_from_format_1

DOSE = (np.arange(12) % 4 / 10).astype("float32")
WIDE = ("0", "0.10000000149011612", "0.20000000298023224", "0.30000001192092896")


def rebuilt(formula, column):
    table = pd.DataFrame({"v": column})
    design = build_design(formula, table_from_format_1(table, {"formula": formula}))
    new = design.encode(table)
    np.testing.assert_array_equal(new.fixed, design.rows.fixed)
    assert not any(group.n_new_levels for group in new.groups)
    return design


@pytest.mark.parametrize(
    "column", [DOSE, pd.array(DOSE, "Float32"), pd.Series(list(DOSE), dtype=object)]
)
def test_single_precision_stays_above_its_threshold(column):
    np.testing.assert_array_equal(rebuilt("~ I(v > 0.2)", column).rows.fixed[:, 1], DOSE > 0.15)


@pytest.mark.parametrize(
    ("formula", "column", "labels"),
    [
        ("~ I(v > 0.25) + (1 | v)", DOSE, ("0", "0.1", "0.2", "0.3")),
        ("~ I(v > 0.2) + (1 | v)", DOSE, WIDE),
        ("~ (1 | v)", pd.Categorical(DOSE), WIDE),
        (
            "~ (1 | v)",
            [pd.Timestamp("2024-01-01", tz="UTC"), pd.Timestamp("2024-01-02", tz="Asia/Tokyo")],
            ("2024-01-01 00:00:00+00:00", "2024-01-02 00:00:00+09:00"),
        ),
    ],
)
def test_levels_keep_their_labels_unless_a_number_would_change(formula, column, labels):
    assert rebuilt(formula, column).groups[0].level_labels == labels


def test_two_numbers_held_as_objects_stay_a_binary_response():
    stated = {"formula": "v ~ 1", "family": "bernoulli"}
    table = table_from_format_1(pd.DataFrame({"v": [1, 2, 2]}, dtype=object), stated)
    assert bmx.GLMM(data=table, **stated).observed().values.tolist() == [0, 1, 1]
