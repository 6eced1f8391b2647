"""Comparing subsets of random factors, and selecting inside the folds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

import bayesmix as bmx
from bayesmix.workflow import Selector, compare_random, screen, select_terms

EVERYTHING = "severe ~ EES + COL + AGE + YEAR + LOC + GENDER"
pytestmark = pytest.mark.filterwarnings("ignore:.* warned:bayesmix.BayesmixWarning")


@pytest.fixture(scope="module")
def synthetic_crashes():
    return bmx.datasets.simulate_crashes(seed=1)


@pytest.fixture(scope="module")
def model(synthetic_crashes):
    data = synthetic_crashes.rename(columns={"COL": "impact side"})
    return bmx.GLMM("severe ~ EES + `impact side` + LOC", data, "binomial")


@pytest.fixture(scope="module")
def comparison(model):
    # With no seed of its own, this splitter gives other folds at each call.
    splitter = KFold(3, shuffle=True, random_state=np.random.RandomState(1))
    return compare_random(model, ["EES", "impact side"], splitter)


def held_out(comparison, name):
    return comparison.validations[name].predictions


def test_every_subset_is_fitted_and_scored_on_the_same_folds(comparison):
    assert {name: fit.model.describe().formula for name, fit in comparison.fits.items()} == {
        "(none)": "severe ~ EES + `impact side` + LOC",
        "EES": "severe ~ `impact side` + LOC + (1 | EES)",
        "impact side": "severe ~ EES + LOC + (1 | `impact side`)",
        "EES + impact side": "severe ~ LOC + (1 | EES) + (1 | `impact side`)",
    }
    table = comparison.table
    for name, validation in comparison.validations.items():
        assert validation.predictions["fold"].equals(held_out(comparison, "(none)")["fold"])
        shared = ["log_score", "auc", "sensitivity", "specificity", "error_rate"]
        assert table.loc[name, shared].tolist() == pytest.approx(list(validation.scores()[shared]))
    assert table["log_score"].is_monotonic_decreasing
    assert table["difference"].tolist() == pytest.approx(table.log_score - table.log_score.max())


def test_paired_errors_match_the_direct_formula_and_the_jackknife(comparison):
    first, second = held_out(comparison, "impact side"), held_out(comparison, "(none)")
    found = comparison.differences().loc["impact side"]
    assert found["log_score_se"] == pytest.approx((first.log_score - second.log_score).sem())
    y = first["observed"].to_numpy() == 1
    wins = [
        (np.sign(p[y][:, None] - p[~y]) + 1) / 2
        for p in (first["predicted"].to_numpy(), second["predicted"].to_numpy())
    ]
    assert wins[0].mean() == pytest.approx(roc_auc_score(y, first["predicted"]))
    gain = wins[0] - wins[1]
    left_out = np.concatenate(
        [(gain.sum() - gain.sum(axis)) / (gain.size - gain.shape[axis]) for axis in (0, 1)]
    )
    assert found["auc"] == pytest.approx(gain.mean())
    # The two estimates differ by a factor of order 1/events.
    assert found["auc_se"] == pytest.approx(left_out.std() * np.sqrt(len(y) - 1), rel=1 / y.sum())


def test_errors_allow_for_groups_and_for_rows_tested_twice(model):
    groups = np.arange(826) // 20
    result = compare_random(model, "impact side", 2, groups, seed=1)
    gain = held_out(result, "impact side").log_score - held_out(result, "(none)").log_score
    totals = (gain - gain.mean()).groupby(groups).sum()
    expected = totals.std() * np.sqrt(len(totals)) / 826
    assert result.differences().loc["impact side", "log_score_se"] == pytest.approx(expected)
    fold = [(np.arange(600), np.arange(600, 826))]
    once, twice = (compare_random(model, "impact side", fold * k).differences() for k in (1, 2))
    pd.testing.assert_frame_equal(once, twice)


def test_a_fold_that_one_model_cannot_predict_is_left_out_for_all(synthetic_crashes):
    data = synthetic_crashes.astype({"COL": str})
    data.loc[0, "COL"] = "rollover"
    with pytest.warns(bmx.BayesmixWarning, match="1 of 3 folds are left out of every.*rollover"):
        result = compare_random(bmx.GLMM("severe ~ COL", data, "binomial"), "COL", KFold(3))
    rows = held_out(result, "COL").query("fold > 0")
    assert result.table.loc["COL", "log_score"] == pytest.approx(rows["log_score"].mean())


def test_posteriors_can_be_compared(model):
    result = compare_random(model, "impact side", 2, method=None, seed=1, draws=100, chains=1)
    assert result.fits["impact side"].posterior.sizes["draw"] == 100
    assert result.table["auc"].between(0.85, 0.95).all()


def test_only_a_free_factor_can_be_made_random(synthetic_crashes):
    data = synthetic_crashes.assign(x=np.arange(826))
    model = bmx.GLMM("severe ~ x + LOC * GENDER", data, "binomial")
    for name, message in [("x", "not a factor"), ("LOC", "interaction"), ("loc", "Did you mean")]:
        with pytest.raises(bmx.InputError, match=message):
            compare_random(model, name)


def test_the_selector_repeats_the_steps_and_survives_pickling(synthetic_crashes):
    model = bmx.GLMM(EVERYTHING, synthetic_crashes, "binomial")
    screened = screen(synthetic_crashes, "severe", keep="YEAR").formula
    by_hand = select_terms(bmx.GLMM(screened, synthetic_crashes, "binomial"), keep="YEAR").model
    selector = pickle.loads(pickle.dumps(Selector(keep="YEAR")))
    assert selector(model).describe().formula == by_hand.describe().formula
    assert "YEAR" in by_hand.describe().formula
    assert Selector(random=["COL", "AGE"])(model).parameters["sd"] == ["sd(Intercept|COL)"]


def test_on_synthetic_crashes_the_cross_validated_auc_is_near_the_published_090():
    synthetic = bmx.datasets.simulate_crashes(rows=4000, seed=1)
    assert synthetic.attrs["synthetic"]
    model = bmx.GLMM(EVERYTHING, synthetic, "binomial")
    scores = bmx.cross_validate(model, 8, method="laplace", select=Selector(), seed=1).scores()
    # The true model has 0.913. With 4,000 rows the AUC has a standard error of 0.006.
    assert scores["auc"] == pytest.approx(0.90, abs=0.013 + 3 * 0.006)


def test_on_pure_noise_selecting_outside_the_folds_is_optimistic_and_inside_is_not():
    rng, inside, outside = np.random.default_rng(1), [], []
    for seed in range(3):
        noise = pd.DataFrame(rng.integers(2, size=(200, 150))).add_prefix("x")
        model = bmx.GLMM("y ~ " + " + ".join(noise), noise.assign(y=[0, 1] * 100), "binomial")
        options = {"cv": 3, "method": "laplace", "seed": seed}
        outside.append(bmx.cross_validate(Selector()(model), **options).scores()["auc"])
        honest = bmx.cross_validate(model, select=Selector(), **options)
        assert len(set(honest.formulas.values())) == 3
        inside.append(honest.scores()["auc"])
    # Of a mean of three Mann-Whitney statistics. Folds that train each other can double a variance.
    error = np.sqrt(2 * 201 / (12 * 100 * 100) / 3)
    assert np.mean(outside) > 0.5 + 3 * error
    assert np.mean(inside) == pytest.approx(0.5, abs=3 * error)
