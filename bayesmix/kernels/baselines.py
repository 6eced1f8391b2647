"""Cox's baseline hazard, in which log(t h(t)) is linear in log t between knots.

The setting holds the number of strata and the most knots, M. Each stratum then has the places
named here, and after them M each of: knots, weights, later slopes, log heights and integrals.
"""

import math

import numpy as np

from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.elementary import exp, log
from bayesmix.kernels.measures import ANY_LENGTH, by_row, view
from bayesmix.kernels.rows import normaliser
from bayesmix.kernels.vectors import Floats

CENTRE, SPREAD, LOG_SPREAD, COUNT, SHAPE, KNOTS = range(6)
N_TABLES = 5


@inlined
def _integral(slope: float, width: float) -> float:
    x = slope * width
    return width * (1 + x * (0.5 + x / 6)) if abs(x) < 1e-4 else (exp(x) - 1) / slope


@normaliser
def prepare(values: Floats, _: Floats, law: Floats) -> float:
    """`values` are the later strata's levels, every stratum's shape, and then the changes."""
    n_strata, most = int(law[0]), int(law[1])
    change = 2 * n_strata - 1
    for number in range(n_strata):
        own = view(law, ANY_LENGTH)[2 + number * (KNOTS + N_TABLES * most) :]
        knots, weights, slopes = own[KNOTS:], own[KNOTS + most :], own[KNOTS + 2 * most :]
        heights, integrals, count = (
            own[KNOTS + 3 * most :],
            own[KNOTS + 4 * most :],
            int(own[COUNT]),
        )
        slope = own[SHAPE] = values[n_strata - 1 + number]
        heights[0], integrals[0], total = 0.0, 1 / slope, weights[0] / slope
        for k in range(count - 1):
            slope, change, width = slope + values[change], change + 1, knots[k + 1] - knots[k]
            slopes[k], heights[k + 1] = slope, heights[k] + slope * width
            integrals[k + 1] = integrals[k] + exp(heights[k]) * _integral(slope, width)
            total += weights[k + 1] * integrals[k + 1]
        slopes[count - 1] = own[SPREAD]
        level = (values[number - 1] if number else 0.0) - log(total)
        for k in range(count):
            heights[k] += level
            integrals[k] *= exp(level)
    return 0.0


@inlined
def _baseline(n: int, law: Floats, strata: Floats, times: Floats, work: Floats) -> None:
    """Leave the rows' log hazards in `work[0]`, and their cumulative hazards in `work[1]`."""
    logs, spent, widths, slopes, starts = work[0], work[1], work[2], work[3], work[4]
    most = int(law[1])
    for i in range(n):
        logs[i] = log(times[i])
    for i in range(n):
        own = law[2 + int(strata[i]) * (KNOTS + N_TABLES * most) :]
        position, passed = (logs[i] - own[CENTRE]) / own[SPREAD], 0
        for k in range(int(own[COUNT])):
            passed += position > own[KNOTS + k]
        at = KNOTS + max(passed - 1, 0)
        widths[i], slopes[i] = position - own[at], own[at + 2 * most] if passed else own[SHAPE]
        starts[i], spent[i] = own[at + 3 * most], own[at + 4 * most]
        logs[i] = logs[i] + own[LOG_SPREAD]
    for i in range(n):
        logs[i] = starts[i] + slopes[i] * widths[i] - logs[i]
    for i in range(n):
        starts[i] = exp(starts[i])
    for i in range(n):
        x = slopes[i] * widths[i]
        growth, series = exp(x), widths[i] * (1 + x * (0.5 + x / 6))
        later = spent[i] + starts[i] * (series if abs(x) < 1e-4 else (growth - 1) / slopes[i])
        spent[i] = later if widths[i] > 0 else spent[i] * growth


@by_row
def density(
    n: int, eta: Floats, y: Floats, _: Floats, strata: Floats, __: int, law: Floats, out: Floats
) -> float:
    work = np.empty((5, n))
    _baseline(n, view(law, ANY_LENGTH), strata, y, work)
    for i in range(n):
        spent = work[1, i] * exp(eta[i])
        out[i], out[n + i] = eta[i] + work[0, i] - spent, 1 - spent
    return 0.0


@by_row
def tail(
    n: int, eta: Floats, at: Floats, side: Floats, strata: Floats, _: int, law: Floats, out: Floats
) -> float:
    work = np.empty((5, n))
    _baseline(n, view(law, ANY_LENGTH), strata, at, work)
    for i in range(n):
        out[i] = out[n + i] = -work[1, i] * exp(eta[i])
    for i in range(n):
        if side[i] < 0:
            spent, below = -out[i], -math.expm1(out[i])
            out[i], out[n + i] = math.log(below), spent * math.exp(-spent) / below
    return 0.0
