"""One Weibull regression for events that are known only to lie within periods."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmix.arrays import Floats


class Periods(NamedTuple):
    """Each row is at risk from `entry`. It dies between `low` and `high`, or outlives both."""

    entry: Floats
    low: Floats
    high: Floats

    @property
    def died(self) -> np.ndarray:
        return np.asarray(self.low < self.high)


class GroupedFit(NamedTuple):
    shape: float
    risk: Floats
    """Each row's hazard, up to a common factor."""
    log_likelihood: float


def fit_grouped(periods: Periods, covariates: Floats, offset: Floats) -> GroupedFit:
    """Maximise the likelihood, with a mild penalty. The covariates are standardised."""
    times, died = np.array(periods) / periods.high.mean(), periods.died
    logs = np.log(times, out=np.zeros(times.shape), where=times > 0)
    columns, offset = np.column_stack([np.ones(len(died)), covariates]), offset - offset.mean()
    # Two or three periods leave the shape open, and separation a coefficient.
    precision = np.r_[2.0, 0.01, np.full(covariates.shape[1], 0.25)]

    def risk(values: Floats) -> Floats:
        return np.asarray(np.exp(np.clip(columns @ values[1:] + offset, -50, 50)))

    def loss(values: Floats) -> tuple[float, Floats]:
        shape = np.exp(values[0])
        spent = risk(values) * times**shape
        within = np.maximum((spent[2] - spent[1])[died], 1e-300)
        odds = np.zeros(len(died))
        odds[died] = np.exp(-within) / -np.expm1(-within)
        total = np.sum(spent[0] - spent[1]) + np.log(-np.expm1(-within)).sum()
        slopes = spent * [np.ones(len(died)), -1 - odds, odds]
        score = np.r_[shape * np.sum(slopes * logs), slopes.sum(axis=0) @ columns]
        return (precision @ values**2 / 2 - total) / len(died), (precision * values - score) / len(
            died
        )

    bounds = [(-2.0, 3.0), *[(-np.inf, np.inf)] * columns.shape[1]]
    best = optimize.minimize(loss, 0 * precision, jac=True, bounds=bounds, tol=1e-12)
    # Rounded, so that a saved fit finds the same values on any machine.
    values = best.x.round(2)
    return GroupedFit(float(np.exp(values[0])), risk(values), -float(best.fun) * len(died))
