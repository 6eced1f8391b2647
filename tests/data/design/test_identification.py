"""Collinearity and separation do not depend on origins or units. All data are synthetic."""

import numpy as np
import pytest

from bayesmix.data.design.identification import examine_columns, separated_columns

ORIGINS = [(0, 1), (2010, 1), (19_700, 1), (2010e-6, 1e-6), (2010e6, 1e6)]


@pytest.mark.parametrize("n", [40, 300_000])
@pytest.mark.parametrize(("origin", "unit", "degree"), [(2010, 1, 3), (2e5, 1, 2), (1.7e9, 0.1, 1)])
def test_powers_far_from_zero_are_collinear_only_if_they_are(n, origin, unit, degree):
    rng = np.random.default_rng(n)
    t, x = origin + unit * rng.integers(0, 6, n), rng.normal(size=n)
    fixed = np.column_stack([x, t[:, None] ** np.arange(degree + 1)])
    assert not examine_columns(fixed).aliased.any()
    repeats = examine_columns(np.column_stack([fixed, 0.3 * x])).aliased
    assert np.flatnonzero(repeats).tolist() == [0, degree + 2]
    for same in (np.full(n, 2010.3), t / 7 + 0.1):
        assert examine_columns(np.column_stack([fixed, same])).aliased[-1]


@pytest.mark.parametrize("seed", range(10))
def test_separation_names_the_same_terms_at_any_origin(seed):
    rng, n = np.random.default_rng(seed), 200
    t, x, rare = rng.integers(0, 8, n), rng.normal(size=n), np.arange(n) < 15
    y = 1.0 * (rng.logistic(size=n) < 0.4 * (t - 4) + x)
    for origin, unit in ORIGINS:
        year = origin + unit * t
        fixed = np.column_stack([np.ones(n), year, year**2, x, rare])
        assert not separated_columns((fixed, y), 5).any()
        assert separated_columns((fixed, y * ~rare), 5).tolist() == [False] * 4 + [True]
        by_both = 1.0 * (t + 2 * x > 3.5)
        assert separated_columns((fixed[:, [0, 1, 3]], by_both), 3)[1:].all()
