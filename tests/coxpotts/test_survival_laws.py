"""Mixtures of piecewise Weibull laws, against quadrature of their hazards."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from bayesmix.checks.kaplan_meier import expected_survival, kaplan_meier
from bayesmix.coxpotts.cohort import Reading
from bayesmix.coxpotts.laws import Laws
from bayesmix.coxpotts.study import patients, read_study

DATA = pd.DataFrame(
    {"entry": [0, 1, 2.5, 0], "time": [2, 7, 4, 0.5], "status": [1, 0, 1, 1], "x": [0, 1, 3, -1.0]}
)
WEIGHTS, ROWS = np.array([0.3, 0.7]), np.arange(4)
CUTS = pytest.mark.parametrize("cuts", [[], [2.0], [1.0, 3.0, 5.0]], ids=len)


class Mixture:
    """Two clusters: as `Laws`, and written out from the hazard in natural units."""

    def __init__(self, cuts, level=0.0, log_shape=0.0):
        study = read_study("Surv(entry, time, status) ~ x", DATA, Reading(cuts), None, "raise")
        theta = np.random.default_rng(1).normal(0, 0.3, (1, 2, study.cohort.n_parameters))
        theta[..., 0] += level
        theta[..., len(cuts) + 1] += log_shape
        self.cuts = cuts
        self.laws = Laws(
            study,
            theta,
            patients(study, None),
            lambda rows: (np.tile(WEIGHTS, (1, len(rows), 1)), np.arange(2)),
        )
        self.log_rate, self.shape, self.beta = study.cohort.natural(theta[0])

    def hazards(self, time, row):
        j = np.searchsorted(self.cuts, time)
        rate = np.exp(self.log_rate[:, j] + self.beta[:, 0] * DATA.x[row])
        return rate * self.shape[:, j] * time ** (self.shape[:, j] - 1)

    def alive(self, time, row, entry=0.0):
        spent = integral(lambda t: self.hazards(t, row), entry, time, self.cuts)
        return WEIGHTS * np.exp(-spent)


def integral(function, start, stop, breaks):
    """In log time, where neither a pole at zero nor a steep fall troubles quadrature."""
    edges = np.log([start or 1e-100, *(b for b in breaks if start < b < stop), stop])
    return sum(
        integrate.quad_vec(lambda u: function(np.exp(u)) * np.exp(u), *ends, epsrel=1e-10)[0]
        for ends in pairwise(edges)
    )


@CUTS
def test_survival_hazard_and_median(cuts):
    mixture, times = Mixture(cuts), np.array([0.2, 2.0, 3.5, 9.0])
    alive = np.array([mixture.alive(time, 2) for time in times])
    dying = alive * [mixture.hazards(time, 2) for time in times]
    assert mixture.laws.curve(ROWS, times)[0, 2] == pytest.approx(alive.sum(axis=1))
    hazard = mixture.laws.curve(ROWS, times, hazard=True)[0, 2]
    assert hazard == pytest.approx(dying.sum(axis=1) / alive.sum(axis=1))
    assert mixture.alive(mixture.laws.median(ROWS)[0, 2], 2).sum() == pytest.approx(0.5)


@CUTS
@pytest.mark.parametrize("level", [-25, 0, 4, 12])
@pytest.mark.parametrize("log_shape", [-1, 0, 1.5])
def test_restricted_mean_and_median_at_extreme_rates(cuts, level, log_shape):
    laws, row = Mixture(cuts, level, log_shape).laws, np.array([1])

    def survival(time):
        return laws.curve(row, np.array([time])).item()

    median = laws.median(row).item()
    area = integral(survival, 0, 6.0, sorted([*cuts, median]))
    assert laws.restricted(row, 6.0).item() == pytest.approx(area, rel=1e-6, abs=0)
    assert survival(median) == pytest.approx(0.5)


@pytest.mark.parametrize(("log_shape", "hazard"), [(-1, np.inf), (1.5, 0)])
def test_at_time_zero(log_shape, hazard):
    laws = Mixture([2.0], 0, log_shape).laws
    assert laws.curve(ROWS, np.zeros(1)) == pytest.approx(1)
    assert (laws.curve(ROWS, np.zeros(1), hazard=True) == hazard).all()


@CUTS
def test_likelihood_and_curves_are_conditional_on_entry(cuts):
    mixture = Mixture(cuts)
    log_likelihood = mixture.laws.follow_up(ROWS)[1][0]
    curves = mixture.laws.since_entry(ROWS, np.append(DATA.time, 0.9))[0]
    for row, (entry, time, status, _) in DATA.iterrows():
        alive = mixture.alive(time, row, entry)
        density = (alive * mixture.hazards(time, row) ** status).sum()
        assert log_likelihood[row] == pytest.approx(np.log(density))
        assert curves[row, row] == pytest.approx(alive.sum())
    assert curves[1:3, -1] == pytest.approx(1)


@CUTS
@pytest.mark.parametrize("row", [0, 2])
def test_simulated_times_follow_the_curve(cuts, row):
    laws, entry = Mixture(cuts).laws, np.full(5000, DATA.entry[row])
    times = laws.simulate(np.full(5000, row), entry, np.random.default_rng(2))[0]
    assert (times > entry).all()
    assert stats.kstest(laws.since_entry(np.array([row]), times)[0, 0], "uniform").pvalue > 0.001


def test_kaplan_meier_matches_scipy_with_ties():
    rng = np.random.default_rng(3)
    time, event = np.append(rng.integers(1, 12, 80), 20.0), np.append(rng.integers(2, size=80), 0)
    ours = kaplan_meier(np.zeros(81), time, event)
    theirs = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    band = theirs.confidence_interval(method="log-log")
    for values, curve in zip((ours.survival, ours.lower, ours.upper), (theirs, *band), strict=True):
        assert values == pytest.approx(curve.evaluate(ours.times))


def test_kaplan_meier_counts_a_row_only_after_its_entry():
    estimate = kaplan_meier(np.array([0, 0, 2, 2.5]), np.array([2, 3, 4, 5.0]), np.ones(4))
    assert estimate.survival == pytest.approx([1, 1 / 2, 1 / 3, 1 / 6, 0])


def test_true_curves_follow_kaplan_meier_when_entry_and_censoring_depend_on_risk():
    rng = np.random.default_rng(4)
    rate = rng.choice([0.2, 2.0], 20_000)
    entry = rng.uniform(0, rate / 2) * (rng.random(len(rate)) < 0.7)
    death, lost = entry + rng.exponential(1 / rate), entry + rng.exponential(rate * 2)
    time, grid = np.minimum(death, lost), np.linspace(0, 2, 41)
    curves = np.exp(-rate[:, None] * np.maximum(grid - entry[:, None], 0))
    expected = expected_survival(entry, time, grid, curves)
    survival, lower, upper = np.transpose(
        [kaplan_meier(entry, time, death < lost).at(t) for t in grid[10::10]]
    )
    assert (np.abs(expected[10::10] - survival) < upper - lower).all()
