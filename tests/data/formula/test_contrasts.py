"""Reference levels as patsy and R state them."""

import numpy as np
import pytest

from bayesmix.data.design.building import build_design
from bayesmix.errors import InputError


@pytest.mark.parametrize(
    ("term", "others"),
    [
        ("C(a, Treatment('mid'))", ["hi", "lo"]),
        ("C(a, Treatment(reference='lo'))", ["hi", "mid"]),
        ("C(a, Treatment)", ["lo", "mid"]),
        ("C(a, contrast=Treatment('lo'))", ["hi", "mid"]),
        ("C(a, levels=['mid', 'lo', 'hi'])", ["lo", "hi"]),
        # In patsy a number is a label, or else a position from 0.
        ("C(period, Treatment(2))", [1, 10]),
        ("C(a, Treatment(1))", ["hi", "mid"]),
        ("C(a, Treatment(-1))", ["hi", "lo"]),
        ("C(a, Treatment(2), levels=['mid', 'hi', 'lo'])", ["mid", "hi"]),
        # R counts from 1.
        ("C(a, contr.treatment)", ["lo", "mid"]),
        ("C(a, contr.treatment(3, base=2))", ["hi", "mid"]),
        ("C(a, contr.treatment, base=3)", ["hi", "lo"]),
        ("C(a, contr.treatment(base='mid'))", ["hi", "lo"]),
        ("C(a, c('mid', 'lo', 'hi'))", ["lo", "hi"]),
    ],
)
def test_every_level_but_the_reference_has_a_column(table, term, others):
    design, column = build_design(f"~ {term}", table), table[term[2:].partition(",")[0]]
    assert design.fixed_labels[1:] == tuple(f"{term}[T.{level}]" for level in others)
    np.testing.assert_array_equal(design.rows.fixed[:, 1:], column.to_numpy()[:, None] == others)
    np.testing.assert_array_equal(design.encode(table[:1]).fixed, design.rows.fixed[:1])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(a, Simple)", "Simple is not available"),
        ("C(a, contr.poly(4))", "number of levels must be 3"),
        ("C(a, cbind(c(1, 0), c(0, 1)))", "need 3 rows and 2 columns"),
        ("C(a, Treatment('top'))", "one of the levels 'hi', 'lo', 'mid'"),
        ("C(a, Treatment(3))", "one of the levels"),
        ("C(a, Treatment(ref='lo'))", "are: reference"),
        ("C(a, contr.treatment(2))", "number of levels, 3"),
        ("C(b, Treatment('u'), base=2)", "one reference level"),
    ],
)
def test_impossible_contrasts_are_refused(table, term, message):
    with pytest.raises(InputError, match=message):
        build_design(f"y ~ {term}", table)
