"""Survival, hazard, quantiles and restricted moments of mixtures of piecewise Weibull laws."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.elementary import exp
from bayesmix.kernels.vectors import Floats, add_scaled

_NEGLIGIBLE = 1e-12


class Mixtures(NamedTuple):
    """For each draw and row, the clusters that the row may belong to."""

    weight: Floats
    cluster: np.ndarray
    risk: Floats
    """These three are (draw, row, component). The risk multiplies the baseline hazard."""
    rate: Floats
    shape: Floats
    """These two are (draw, cluster, interval)."""
    starts: Floats
    """Of the intervals; the first is zero."""
    bend: Floats
    """As (draw, row, interval): a further factor on the hazard of every component."""


@inner
def _within(laws: Mixtures, draw: int, cluster: int, j: int, time: float) -> tuple[float, float]:
    """The baseline hazard accumulated in interval j, and the hazard if the time lies in it."""
    if j > 0 and time <= laws.starts[j]:
        return 0.0, 0.0
    end = min(time, laws.starts[j + 1]) if j + 1 < len(laws.starts) else time
    rate, shape = laws.rate[draw, cluster, j], laws.shape[draw, cluster, j]
    spent = rate * (end**shape - (laws.starts[j] ** shape if j else 0.0))
    return spent, rate * shape * end ** (shape - 1) if end == time else 0.0


@inner
def _baseline(
    laws: Mixtures, draw: int, row: int, cluster: int, time: float
) -> tuple[float, float]:
    """The cumulative hazard and the hazard."""
    spent = hazard = 0.0
    for j in range(len(laws.starts)):
        own, pace = _within(laws, draw, cluster, j, time)
        spent, hazard = (
            spent + own * laws.bend[draw, row, j],
            hazard + pace * laws.bend[draw, row, j],
        )
    return spent, hazard


@entry
def survival_and_hazard(laws: Mixtures, times: Floats, survival: Floats, hazard: Floats) -> None:
    """Fill two arrays of shape (draw, row, time). An empty `hazard` is left alone."""
    _, n_clusters, n_intervals = laws.rate.shape
    within = np.empty((2, n_clusters, n_intervals, len(times)))
    spent, pace = (
        np.empty((laws.weight.shape[2], len(times))),
        np.empty((laws.weight.shape[2], len(times))),
    )
    least = np.zeros(len(times))
    for draw in range(len(laws.weight)):
        known = np.zeros(n_clusters, np.bool_)
        for row in range(laws.weight.shape[1]):
            weights, alive = laws.weight[draw, row], survival[draw, row]
            least[:], alive[:] = math.inf, 0.0
            for m in range(len(weights)):
                c, risk = laws.cluster[draw, row, m], laws.risk[draw, row, m]
                if weights[m] < _NEGLIGIBLE:
                    continue
                spent[m], pace[m] = 0.0, 0.0
                for j in range(n_intervals):
                    for t in range(0 if known[c] else len(times)):
                        within[0, c, j, t], within[1, c, j, t] = _within(laws, draw, c, j, times[t])
                    add_scaled(spent[m], risk * laws.bend[draw, row, j], within[0, c, j])
                    add_scaled(pace[m], risk * laws.bend[draw, row, j], within[1, c, j])
                known[c] = True
                for t in range(len(times)):
                    alive[t] += weights[m] * exp(-spent[m, t])
                    least[t] = min(least[t], spent[m, t])
            for t in range(len(times) if len(hazard) else 0):
                # Relative to the longest-lived component, so that the ratio is never 0/0.
                dying = living = 0.0
                for m in range(len(weights)):
                    share = weights[m] * exp(min(least[t] - spent[m, t], 0.0))
                    if weights[m] >= _NEGLIGIBLE and share > 0:
                        dying, living = dying + share * pace[m, t], living + share
                hazard[draw, row, t] = dying / living


@entry
def median_times(laws: Mixtures, result: Floats) -> None:
    """Solve S(t) = 1/2 by Newton's method in log time, kept within a bracket."""
    for draw in range(len(result)):
        for row in range(result.shape[1]):
            low, high, log_time = -600.0, 600.0, 0.0
            for _ in range(100):
                time, excess, slope = math.exp(log_time), -0.5, 0.0
                for m in range(laws.weight.shape[2]):
                    weight, risk = laws.weight[draw, row, m], laws.risk[draw, row, m]
                    if weight >= _NEGLIGIBLE:
                        spent, pace = _baseline(laws, draw, row, laws.cluster[draw, row, m], time)
                        alive = weight * math.exp(-risk * spent)
                        excess, slope = excess + alive, slope + alive * risk * pace * time
                low, high = (log_time, high) if excess > 0 else (low, log_time)
                reach = 2.0 + abs(log_time)
                step = (
                    excess / slope if abs(excess) < reach * slope else math.copysign(reach, excess)
                )
                if abs(step) < 1e-10:
                    break
                log_time = log_time + step if low < log_time + step < high else (low + high) / 2
            result[draw, row] = math.exp(log_time)


@inner
def _before(a: float, x: float) -> float:
    """The area under exp(-rate u^(1/a)) up to t, over t exp(-x); x is the exponent at t."""
    term = total = 1.0
    for n in range(1, 5000):
        term *= x / (a + n)
        total += term
        if term < 1e-15 * total:
            break
    return total


@inner
def _beyond(a: float, x: float) -> float:
    """The same for the area beyond t, if x > a + 1: Legendre's continued fraction."""
    b = x + 1 - a
    c, d = 1e300, 1 / b
    total = d
    for n in range(1, 5000):
        numerator, b = n * (a - n), b + 2
        d, c = 1 / (numerator * d + b), b + numerator / c
        total *= d * c
        if not abs(d * c - 1) > 1e-14:
            break
    return a * total


@inner
def _area(rate: float, shape: float, start: float, end: float) -> tuple[float, float]:
    """Given survival to `start`: the time lived before `end`, and the chance of reaching it."""
    a, first, last = 1 / shape, rate * start**shape, rate * end**shape
    if not first < math.inf:
        return 0.0, 0.0
    reached, area = math.exp(first - last), 0.0
    # Each expansion is used on its own side of this point, where it does not cancel.
    turn = min(max(a + 1, first), last)
    middle = start if turn == first else end if turn == last else (turn / rate) ** a
    if last <= a + 1:
        middle = end
    if first < a + 1:
        area += middle * math.exp(first - turn) * _before(a, turn) - start * _before(a, first)
    if last > a + 1:
        area += middle * math.exp(first - turn) * _beyond(a, turn)
        area -= end * reached * _beyond(a, last) if reached > 0 else 0.0
    return area, reached


@entry
def restricted_moments(laws: Mixtures, horizon: float, power: float, result: Floats) -> None:
    """Fill (draw, row) with the mean of min(T, horizon)^power."""
    ends = np.minimum(np.append(laws.starts, math.inf), horizon) ** power
    for draw in range(len(result)):
        for row in range(result.shape[1]):
            total = 0.0
            for m in range(laws.weight.shape[2]):
                alive, c = laws.weight[draw, row, m], laws.cluster[draw, row, m]
                for j in range(len(laws.starts)):
                    if alive >= _NEGLIGIBLE and ends[j] < ends[j + 1]:
                        rate = laws.risk[draw, row, m] * laws.rate[draw, c, j]
                        rate *= laws.bend[draw, row, j]
                        shape = laws.shape[draw, c, j] / power
                        area, reached = _area(rate, shape, ends[j], ends[j + 1])
                        total, alive = total + alive * area, alive * reached
            result[draw, row] = total
