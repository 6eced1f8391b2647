"""Rounded follow-up, against Cox's regression with Efron's ties and against the synthetic truth."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import bayesmix as bmx
from tests.coxpotts.cohorts import FORMULA, STATED, cohort, own_laws, quick

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Event times are tied"),
]

ROUND = {"up": np.ceil, "down": np.floor, "nearest": np.round}
AVERAGE = pd.DataFrame({"x": [0.0], "z": 0.0})


def exact(seed, shape=1.0, rows=1500):
    """Weibull times of scale 3, followed for 6 years."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=rows), rng.integers(2, size=rows) - 0.5
    death = 3 * (rng.exponential(size=rows) * np.exp(0.5 * z - 0.8 * x)) ** (1 / shape)
    return pd.DataFrame({"x": x, "z": z, "time": np.minimum(death, 6), "status": (death < 6) * 1})


def rounded(data, way, step=1.0):
    return data.assign(time=ROUND[way](data.time / step) * step)


def efron(data):
    outcome = Surv.from_arrays(data.status == 1, data.time)
    return CoxPHSurvivalAnalysis(ties="efron").fit(data[["x", "z"]], outcome).coef_


def errors_from(fit, right):
    """In posterior SDs, which with one colour are standard errors."""
    table = fit.summary().loc[["x", "z"]]
    return (np.abs(table["mean"] - right) / table["sd"]).max()


BASELINES = [("weibull", 0.7, 1), ("weibull", 1.0, 4), ("weibull", 1.6, 8), ("exponential", 1.0, 4)]
CASES = list(itertools.product(ROUND, [1 / 12, 1.0, 2.0], BASELINES))


@pytest.mark.parametrize("seed", range(len(CASES)), ids=lambda seed: str(CASES[seed]))
def test_rounding_leaves_efrons_ratios_and_the_true_curve(seed):
    way, step, (hazard, shape, intervals) = CASES[seed]
    data = rounded(exact(seed, shape), way, step)
    fit = quick(FORMULA, data, 150, colours=1, hazard=hazard, intervals=intervals)
    assert errors_from(fit, efron(data)) < 1
    # The curve has an SD of 0.016, and in the coarsest case Efron's own is 0.02 from the truth.
    times = np.array([0.5, 1, 2, 3, 4, 5.5])
    truth = stats.weibull_min(shape, scale=3)
    assert fit.survival(AVERAGE, times).iloc[0].to_numpy() == pytest.approx(
        truth.sf(times), abs=0.07
    )
    assert np.abs(np.log(fit.hazard(AVERAGE, times) * truth.sf(times) / truth.pdf(times))).max(
        axis=None
    ) < np.log(2)
    assert "Efron" in str(fit.model)


def at_visits(data):
    visits = np.array([0.25, 0.5, 1, 2, 4, 6])
    return data.assign(time=visits[np.searchsorted(visits, data.time)])


IRREGULAR = {
    "visits": at_visits,
    "a few exact": lambda d: d.assign(time=d.time.where(d.index % 20 == 0, np.ceil(d.time))),
    "midpoints": lambda d: d.assign(time=d.time.where(d.status == 0, np.floor(d.time) + 0.5)),
    "months in days": lambda d: d.assign(time=np.round(np.ceil(d.time * 12) * 30.44)),
    "by subtraction": lambda d: d.assign(time=(np.ceil(d.time) / 10 + d.z * d.x) - d.z * d.x),
    "a few zeros": lambda d: d.assign(time=np.ceil(d.time).where(d.time > 0.01, 0)),
}


@pytest.mark.parametrize("intervals", [1, 4])
@pytest.mark.parametrize("case", IRREGULAR)
def test_irregular_ties(case, intervals):
    data = IRREGULAR[case](exact(1))
    fit = quick(FORMULA, data, 150, colours=1, intervals=intervals)
    assert errors_from(fit, efron(data.round({"time": 9}))) < 1
    assert np.abs(np.log(fit.posterior["shape"].mean(("chain", "draw")))).max() < np.log(2)


@pytest.mark.parametrize("way", ROUND)
def test_delayed_entry_in_whole_years(way):
    data = exact(2, rows=3000)
    data["entry"] = ROUND[way](np.random.default_rng(3).uniform(0.5, 4, len(data)))
    data = rounded(data, way).query("entry < time & entry > 0")
    fit = quick("Surv(entry, time, status) ~ x + z", data, 150, colours=1, intervals=3)
    # With a row for each year at risk, and the years as strata, the risk sets are Cox's.
    years = [
        data.query(f"entry < {year} <= time").assign(
            dies=lambda d, y=year: d.status * (d.time == y)
        )
        for year in range(2, 7)
    ]

    def loss(beta):
        total = 0.0
        for year in years:
            risk, dies = np.exp(year[["x", "z"]].to_numpy() @ beta), year.dies.to_numpy() == 1
            gone = np.arange(dies.sum()) / max(dies.sum(), 1) * risk[dies].sum()
            total += np.log(risk.sum() - gone).sum() - np.log(risk[dies]).sum()
        return total

    assert errors_from(fit, optimize.minimize(loss, [0.0, 0.0]).x) < 1


# Bond clusters share no parameters, so only a cold graph's few large ones estimate Cox's ratios.
@pytest.mark.parametrize(
    "arguments", [{}, {"partition": "bonds", "temperature": 0.02}], ids=["colours", "bonds"]
)
def test_clusters_give_efrons_ratios_too(arguments):
    data = rounded(exact(4, rows=600), "up")
    fit = quick(FORMULA, data, 150, intervals=4, graph=["x"], **arguments)
    assert not any("closer to 1" in note for note in fit.notes)
    assert errors_from(fit, efron(data)) < 1
    times = np.array([0.5, 1.5, 3, 5])
    assert fit.survival(AVERAGE, times).iloc[0].to_numpy() == pytest.approx(
        np.exp(-times / 3), abs=0.08
    )


def test_small_bond_clusters_say_that_their_ratios_are_not_coxs():
    data = exact(4, rows=300)
    fit = bmx.CoxPotts(FORMULA, data, partition="bonds").fit(30, 60, 2, seed=1, progress=False)
    assert 0 < fit.summary().loc["x", "mean"] < 0.8 * efron(data)[0]
    assert "closer to 1 than Cox's" in str(fit)


@pytest.mark.parametrize("partition", ["colours", "bonds"])
@pytest.mark.parametrize("cuts", [[], [1.0, 2.3]], ids=len)
def test_the_sampler_and_the_pointwise_likelihood_agree(partition, cuts):
    data = rounded(exact(5, rows=100), "nearest").assign(entry=lambda d: (d.time > 2) * 1.0)
    fit = quick("Surv(entry, time, status) ~ x + z", data, 5, intervals=cuts, partition=partition)
    total = own_laws(fit).follow_up(np.arange(len(data)))[1].sum(axis=1)
    np.testing.assert_allclose(-2 * total, fit.posterior["deviance"].to_numpy().ravel(), rtol=1e-8)


def test_the_log_likelihood_is_just_below_the_log_chance_of_the_period():
    data = rounded(exact(6, 1.3), "up", 0.5)
    fit = quick(FORMULA, data, 5, colours=1)
    draw = fit.posterior.isel(chain=0, draw=0)
    rate = np.exp(draw["intercept"].item() + data[["x", "z"]] @ draw["beta"].to_numpy())
    before, after = (
        np.exp(-rate * t ** draw["shape"].item()) for t in (data.time - 0.5, data.time)
    )
    chance = np.log(np.where(data.status, (before - after) / 0.5, after))
    gap = chance - fit.log_likelihood()[0, 0].to_numpy()
    assert gap.min() > -1e-3
    assert gap.mean() < 0.01


def test_quantile_residuals_of_rounded_times_are_uniform():
    data = rounded(exact(7), "down")
    fit = quick(FORMULA, data, 5, colours=1)
    rng = np.random.default_rng(0)
    predictive = fit.model.predictive(fit.prediction_draws, None, "include", rng)
    below, up_to = (each.mean(axis=0) for each in predictive.cdf(np.arange(len(data))))
    assert stats.kstest(rng.uniform(below, up_to), "uniform").pvalue > 0.01


def test_the_rounding_can_be_stated_and_is_saved(tmp_path):
    data = rounded(exact(8, rows=300), "up")
    fits = {
        way: quick(FORMULA, data, colours=1, intervals=6, hazard="exponential", rounding=way)
        for way in ("up", "down", "none")
    }
    # Read as rounded down, every time is a year later.
    early, late = fits["up"].survival(AVERAGE, [2, 3]), fits["down"].survival(AVERAGE, [3, 4])
    np.testing.assert_allclose(early, late, atol=0.03)
    assert "Tied times" not in str(fits["none"].model)
    loaded = bmx.load(fits["down"].save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(), fits["down"].predict())
    with pytest.raises(bmx.InputError, match="rounding must be"):
        bmx.CoxPotts(FORMULA, data, rounding="floor")
    with pytest.raises(bmx.InputError, match="resolution must be"):
        bmx.CoxPotts(FORMULA, data, resolution=0)


def test_a_few_ties_are_left_alone():
    model = bmx.CoxPotts(FORMULA, rounded(cohort(), "up", 0.005), **STATED)
    assert model.observed().values.size > np.unique(model.observed().values).size
    assert model.specification()["rounding"] == "none"


@pytest.mark.parametrize("time", [0.0, 1.0])
def test_all_events_at_one_time(time):
    data = exact(9, rows=400)
    data = data.assign(status=(data.time < 1) * 1, time=np.where(data.time < 1, time, 1.0))
    fit = quick(FORMULA, data, 150, colours=1)
    assert errors_from(fit, efron(data)) < 1
    assert fit.survival(data, [1.0]).mean(axis=None) == pytest.approx(
        1 - data.status.mean(), abs=0.03
    )
