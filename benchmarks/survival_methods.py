"""Survival methods behind one interface, and the scores that compare them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import integrated_brier_score
from sksurv.util import Surv

import bayesmix as bmx
from bayesmix.arrays import Floats
from benchmarks.processes import CHAINS, CORES

PARTITIONS = {"default": "colours", "bonds": "bonds"}
PEERS: dict[str, Callable[[int], Any]] = {
    # The penalty only keeps Newton's method from failing on a near-singular design.
    "cox": lambda _: CoxPHSurvivalAnalysis(alpha=1e-6, ties="efron"),
    "forest": lambda seed: RandomSurvivalForest(
        100, min_samples_leaf=15, n_jobs=CORES, random_state=seed
    ),
    "boosting": lambda seed: GradientBoostingSurvivalAnalysis(random_state=seed),
}


@dataclass(frozen=True, eq=False)
class Cohort:
    """A table with `time` and `status`, and the columns that methods may use."""

    data: pd.DataFrame
    covariates: list[str]

    @property
    def matrix(self) -> Floats:
        return pd.get_dummies(self.data[self.covariates], drop_first=True).to_numpy(float)

    @property
    def outcome(self) -> Any:
        return Surv.from_arrays(self.data["status"] == 1, self.data["time"])

    def rows(self, positions: Any) -> "Cohort":
        return Cohort(self.data.iloc[positions], self.covariates)


def fit_ours(train: Cohort, method: str, draws: int | None, seed: int) -> Any:
    formula = "Surv(time, status) ~ " + " + ".join(train.covariates)
    model = bmx.CoxPotts(formula, train.data, partition=PARTITIONS[method])
    return model.fit(draws, chains=CHAINS, cores=CORES, seed=seed, progress=False)


class Fitted:
    """One method, fitted to a cohort."""

    def __init__(self, method: str, train: Cohort, draws: int | None, seed: int) -> None:
        self._ours = method in PARTITIONS
        if self._ours:
            self.fit = fit_ours(train, method, draws, seed)
        else:
            self.fit = PEERS[method](seed).fit(train.matrix, train.outcome)

    def survival(self, test: Cohort, times: Floats) -> Floats:
        if self._ours:
            return np.asarray(self.fit.survival(test.data, times, progress=False))
        steps = self.fit.predict_survival_function(test.matrix, return_array=True)
        reached = np.searchsorted(self.fit.unique_times_, times, side="right")
        return np.asarray(np.column_stack([np.ones(len(steps)), steps])[:, reached])

    def restricted_mean(self, test: Cohort, horizon: float) -> Floats:
        if self._ours:
            return np.asarray(self.fit.predict(test.data, horizon=horizon, progress=False)["mean"])
        starts = np.append(0.0, self.fit.unique_times_[self.fit.unique_times_ < horizon])
        return np.asarray(self.survival(test, starts) @ np.diff(starts, append=horizon))


def brier_score(fitted: Fitted, whole: Cohort, test: Cohort) -> float:
    """Integrated from the 10th to the 80th percentile of the whole cohort's follow-up."""
    first, last = np.quantile(whole.data["time"], [0.1, 0.8])
    times = np.linspace(first, last, 50)
    # scikit-survival scores only within the test rows' follow-up.
    times = times[(times >= test.data["time"].min()) & (times < test.data["time"].max())]
    # It also weighs every event, even after these times, where the weight may be infinite.
    outcome = test.outcome
    outcome["event"] &= outcome["time"] <= times[-1]
    curves = fitted.survival(test, times)
    return float(integrated_brier_score(whole.outcome, outcome, curves, times))
