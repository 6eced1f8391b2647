import platform
import re

import mpmath
import numba
import numpy as np
import pytest
from scipy import special, stats

from bayesmix.families import binomial, counts, normal, positive
from bayesmix.kernels import elementary, links

WIDE = np.concatenate([np.linspace(-700, 700, 4001), np.linspace(-2, 2, 4001)])
POSITIVE = np.concatenate([np.geomspace(1e-300, 1e300, 4001), np.linspace(0.5, 2, 4001)])


def apply(function, values):
    return numba.njit(lambda xs: [function(x) for x in xs])(np.asarray(values, float))


@pytest.mark.parametrize(
    ("ours", "theirs", "values", "tolerance"),
    [
        (elementary.exp, np.exp, WIDE, 1e-15),
        (elementary.log, np.log, POSITIVE, 1e-15),
        (elementary.log1p, np.log1p, np.r_[POSITIVE, -np.geomspace(1e-20, 0.99, 500)], 1e-15),
        (elementary.one_minus_exp, lambda x: -np.expm1(-x), POSITIVE, 1e-12),
        (elementary.erfcx, special.erfcx, POSITIVE, 1e-13),
    ],
)
def test_functions_match_scipy(ours, theirs, values, tolerance):
    np.testing.assert_allclose(apply(ours, values), theirs(values), rtol=tolerance)


def test_nan_and_infinity_keep_their_meaning():
    np.testing.assert_equal(apply(elementary.exp, [np.nan, -np.inf]), [np.nan, 0.0])
    np.testing.assert_equal(apply(elementary.log, [np.nan, np.inf, 0]), [np.nan, np.inf, -np.inf])


def test_rising_factorial_does_not_cancel_at_large_shapes():
    excess = numba.njit(lambda shape, count: elementary.log_rising_excess(shape, count))
    for shape in (0.01, 3.0, 999.0, 1001.0, 1e8, 1e14):
        for count in (0.0, 1.0, 7.0, 5000.0):
            with mpmath.workdps(50):
                exact = float(mpmath.log(mpmath.rf(shape, count) / mpmath.mpf(shape) ** count))
                slope = float(
                    shape * (mpmath.digamma(shape + mpmath.mpf(count)) - mpmath.digamma(shape))
                    - count
                )
            assert excess(shape, count) == pytest.approx((exact, slope), abs=1e-10, rel=1e-12)


@pytest.mark.parametrize(
    ("link", "law", "largest"),
    [
        (links.LOGIT, stats.logistic, 300),
        (links.PROBIT, stats.norm, 30),
        (links.CLOGLOG, stats.gumbel_l, 5),
    ],
)
def test_tails_match_scipy_far_out(link, law, largest):
    x = np.linspace(-max(largest, 30), largest, 2001)
    found = np.array(numba.njit(lambda xs: [links.tails(link, v) for v in xs])(x)).T
    below, above, density = law.logcdf(x), law.logsf(x), law.logpdf(x)
    expected = [below, above, np.exp(density - below), np.exp(density - above)]
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
@pytest.mark.parametrize(
    "rows",
    [
        binomial._bernoulli_logit,
        binomial._probit,
        counts._negative_binomial_rows,
        normal._student_rows,
        positive._gamma_rows,
    ],
)
def test_the_pass_over_rows_uses_vector_instructions(rows):
    code = rows.machine_code()
    assert len(re.findall(r"(?:mul|fmadd\d+)pd\s.*[xyz]mm", code)) >= 10
