"""The Kaplan–Meier estimate, and what a model expects of it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayesmix.arrays import Floats


@dataclass(frozen=True, eq=False)
class KaplanMeier:
    """A step function, with a pointwise 95% interval. It takes each value from that time on."""

    times: Floats
    survival: Floats
    lower: Floats
    upper: Floats

    def at(self, time: float) -> tuple[float, float, float]:
        step = np.searchsorted(self.times, time, side="right") - 1
        return float(self.survival[step]), float(self.lower[step]), float(self.upper[step])


def kaplan_meier(entry: Floats, time: Floats, event: Floats, start: float = 0.0) -> KaplanMeier:
    """Estimate survival among those alive at `start`. A row is at risk in (entry, time]."""
    times, events = np.unique(time[(event == 1) & (time > start)], return_counts=True)
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(time), times)
    survival = np.cumprod(1 - events / at_risk)
    with np.errstate(all="ignore"):
        # Greenwood's variance, on the scale of log(-log S). At S = 0 there is no interval.
        error = np.sqrt(np.cumsum(events / at_risk / (at_risk - events))) / -np.log(survival)
        lower, upper = (
            np.where(survival > 0, survival ** np.exp(ndtri(tail) * error), 0.0)
            for tail in (0.975, 0.025)
        )
    steps = (np.append(1.0, values) for values in (survival, lower, upper))
    return KaplanMeier(np.append(start, times), *steps)


def expected_survival(entry: Floats, time: Floats, grid: Floats, curves: Floats) -> Floats:
    """Accumulate, along `grid`, the mean predicted hazard of the rows at risk.

    `curves` is (row, grid): survival given entry, and so 1 before it. Unlike the mean of the
    curves, this follows the Kaplan–Meier estimate when entry or censoring depend on covariates.
    Hazards are taken as constant between grid points.
    """
    spent = -np.diff(np.log(np.maximum(curves, 1e-300)), axis=1)
    begun = np.maximum(grid[:-1], entry[:, None])
    exposure = np.maximum(np.minimum(grid[1:], time[:, None]) - begun, 0.0)
    share = np.divide(exposure, grid[1:] - begun, out=np.zeros_like(spent), where=exposure > 0)
    hazard = (share * spent).sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
    return np.exp(-np.append(0.0, np.cumsum(hazard * np.diff(grid))))
