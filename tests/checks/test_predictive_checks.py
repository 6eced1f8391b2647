import numpy as np
import pytest
from scipy import stats

from bayesmix.checks.discrepancies import ALARM, run_checks
from bayesmix.checks.replicates import Simulator
from tests.results.conjugate_models import simulate

MISFITS = {
    "overdispersion": ("poisson", lambda rng, m: rng.poisson(m * rng.gamma(2, 0.5, m.shape))),
    "underdispersion": ("poisson", lambda rng, m: rng.binomial(np.ceil(m).astype(int), 0.9)),
    "more zeros": ("poisson", lambda rng, m: rng.poisson(m) * (rng.random(m.shape) > 0.25)),
    "heavier tails": ("gaussian", lambda rng, m: m + rng.standard_t(3, m.shape)),
    "skewed to the right": ("gaussian", lambda rng, m: m + rng.gamma(3, 1, m.shape)),
    "skewed to the left": ("gaussian", lambda rng, m: m - rng.gamma(3, 1, m.shape)),
    "changes with the predicted": ("gaussian", lambda rng, m: rng.normal(m, np.exp(m / 4))),
}


def findings(model, rng):
    draws = model.exact_draws(rng, chains=1, draws=400)
    replicates = Simulator(model, draws, rng).replicate(np.arange(len(model.y)))
    return [check.finding for check in run_checks(model.observed().kind, replicates)]


@pytest.mark.parametrize("fault", MISFITS)
def test_misfit_is_found_and_named(fault):
    family, noise = MISFITS[fault]
    rng = np.random.default_rng(1)
    for _ in range(3):
        model = simulate(family, rng, groups=15, size=30, noise=lambda means: noise(rng, means))
        assert any(fault in finding for finding in findings(model, rng) if finding)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
@pytest.mark.parametrize("size", [3, 30])
def test_a_correct_model_is_rarely_blamed(family, size):
    rng, runs = np.random.default_rng(1), 40
    alarms = sum(any(findings(simulate(family, rng, 120 // size, size), rng)) for _ in range(runs))
    # No kind of response has more than eight tails to fail in.
    assert alarms <= stats.binom.isf(1e-3, runs, 8 * ALARM)


def test_calibration_is_not_fooled_by_shrinkage():
    # With two rows a group, binning by posterior means would sort rows by their response.
    rng = np.random.default_rng(1)
    assert not any(findings(simulate("bernoulli", rng, groups=1000, size=2), rng))


def test_a_wrong_slope_is_miscalibrated():
    rng = np.random.default_rng(1)
    model = simulate("bernoulli", rng, groups=20, size=50)
    draws = model.exact_draws(rng)
    draws["means"] = 0.25 + draws["means"] / 2
    replicates = Simulator(model, draws, rng).replicate(np.arange(1000))
    failed = [check.name for check in run_checks("binary", replicates) if check.finding]
    assert "Miscalibration" in failed


def test_group_means_belong_to_their_levels():
    rng = np.random.default_rng(1)
    model = simulate("gaussian", rng, groups=30, size=5)
    means = Simulator(model, model.exact_draws(rng), rng).group_means(model.factor, 10)
    expected = model.data.groupby("g")["y"].mean()[means.levels].to_numpy()
    assert (len(means.levels), means.n_levels, means.all_rows) == (10, 30, True)
    np.testing.assert_allclose(means.observed, expected)
    assert np.all(abs(means.simulated.mean(axis=0) - expected) < 4 * stats.sem(means.simulated))
