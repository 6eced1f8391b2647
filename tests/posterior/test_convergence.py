"""The diagnostics are ArviZ's, and they cover the group effects."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from bayesmix import ConvergenceWarning
from bayesmix.posterior.diagnostics import diagnose
from tests.results.conjugate_models import simulate


def test_ranks_with_ties_give_arvizs_own_figures():
    values = np.random.default_rng(0).normal(size=(3, 4, 301)).cumsum(axis=-1).round()
    found = diagnose("abc", values, 0)
    np.testing.assert_allclose(found.ess_bulk, array_stats.ess(values, method="bulk"))
    np.testing.assert_allclose(found.r_hat, array_stats.rhat(values))


def shifted(draws):
    draws[0] += 1.5 * draws.std()


def narrow(draws):
    draws[0] = draws.mean() + 0.05 * (draws[0] - draws.mean())


def slow(draws):
    draws[:] = signal.lfilter([1], [1, -0.99], draws - draws.mean())


def stuck(draws):
    draws[:] = 1.0


@pytest.mark.parametrize("spoil", [shifted, narrow, slow, stuck])
def test_one_bad_effect_among_thousands_is_named(spoil):
    rng = np.random.default_rng(1)
    model = simulate("gaussian", rng, groups=2000, size=3)
    draws = model.exact_draws(rng, draws=500)
    assert not model.finish(draws).diagnostics.problems()
    spoil(draws["means"].values[:, :, 1234, 0])
    with pytest.warns(ConvergenceWarning, match=r"effects Intercept\|g\[1234\] have not converged"):
        model.finish(draws)
