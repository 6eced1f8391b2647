"""The log probability of each row's set of values, in layers that call each other by address.

A set is the point `low` where that equals `high`, and otherwise the interval (low, high]. A
layer's `setting` starts with its own address and the number of predictors, K. After its own
numbers comes the setting of the layer beneath it.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba import types

from bayesmix.kernels.compiling import Callback, inlined
from bayesmix.kernels.elementary import exp, log, one_minus_exp
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.vectors import Floats

DENSITY, TAIL, BOTTOM, TOP, N_COLUMNS, LAW = range(2, 8)
"""Places in the setting of the lowest layer. The family's own numbers start at `LAW`."""
ANY_LENGTH = 2**40
_RUN = 32
_MOST_RUNS = 100_000
_STEP = 5e-4

view: Any = cast(Any, numba).carray


def by_row(function: Callable[..., float]) -> Callback:
    """Declare `(n, eta, low, high, columns, stride, setting, out)`.

    It writes row i's log probability to `out[i]`, and the derivative in the predictor
    `eta[k * n + i]` to `out[(k + 1) * n + i]`. Column c of the row is `columns[c * stride + i]`.
    A family's density reads its value from `low`. So does its tail, whose `high` is 1 for the
    upper tail and -1 for the lower.
    """
    count, numbers = types.int64, types.CPointer(types.float64)
    return Callback(function, types.float64(count, *[numbers] * 4, count, numbers, numbers))


@inlined
def _gather(rows: Any, count: int, source: Floats, stride: int, depth: int, target: Floats) -> None:
    for k in range(depth):
        for j in range(count):
            target[k * count + j] = source[k * stride + rows[j]]


@inlined
def _count_points(n: int, low: Floats, high: Floats) -> int:
    count = 0
    for i in range(n):
        count += low[i] == high[i]
    return count


@by_row
def continuous(
    n: int,
    eta: Floats,
    low: Floats,
    high: Floats,
    columns: Floats,
    stride: int,
    setting: Floats,
    out: Floats,
) -> float:
    """The lowest layer, for a family with a density and tails."""
    depth, width, law = int(setting[1]), int(setting[N_COLUMNS]), view(setting, ANY_LENGTH)[LAW:]
    points = _count_points(n, low, high)
    if points:
        call_function(int(setting[DENSITY]), (n, eta, low, high, columns, stride, law, out))
    if points == n:
        return 0.0
    rows, count, bottom, top = np.empty(n, np.int64), 0, setting[BOTTOM], setting[TOP]
    for i in range(n):
        if low[i] != high[i]:
            for k in range(depth + 1):
                out[k * n + i] = 0.0
            rows[count] = i
            count += low[i] > bottom or high[i] < top
    own, theirs = np.empty(depth * count), np.empty(width * count)
    at, side, found = np.empty(count), np.ones(count), np.empty((depth + 1) * count)
    for far in range(2):
        if not count:
            break
        _gather(rows, count, eta, n, depth, own)
        _gather(rows, count, columns, stride, width, theirs)
        for j in range(count):
            left = low[rows[j]] <= bottom
            at[j], side[j] = high[rows[j]] if left or far else low[rows[j]], -1.0 if left else 1.0
        call_function(int(setting[TAIL]), (count, own, at, side, theirs, count, law, found))
        two_sided = 0
        for j in range(count):
            i = rows[j]
            if far:
                ratio, share = exp(found[j] - out[i]), one_minus_exp(out[i] - found[j])
                out[i] += log(share)
                for k in range(1, depth + 1):
                    beyond = ratio * found[k * count + j] if ratio > 0 else 0.0
                    out[k * n + i] = (out[k * n + i] - beyond) / share
            else:
                for k in range(depth + 1):
                    out[k * n + i] = found[k * count + j]
                rows[two_sided] = i
                two_sided += low[i] > bottom and high[i] < top
        count = two_sided
    return 0.0


@by_row
def differenced_tail(
    n: int,
    eta: Floats,
    at: Floats,
    side: Floats,
    columns: Floats,
    stride: int,
    law: Floats,
    out: Floats,
) -> float:
    """A tail whose function gives no derivatives. They steer moves, and never decide one.

    `law` has that function's address, K, and whether the second predictor is the log of the
    first one's unit.
    """
    tail, depth = int(law[0]), int(law[1])
    call_function(tail, (n, eta, at, side, columns, stride, law, out))
    moved, found = view(eta, depth * n).copy(), np.empty(n)
    for k in range(depth):
        slope = view(out, (depth + 1) * n)[(k + 1) * n : (k + 2) * n]
        step = _STEP * np.exp(moved[n : 2 * n]) if law[2] and not k else np.full(n, _STEP)
        slope[:] = 0.0
        for reach, weight in ((-2.0, 1.0), (-1.0, -8.0), (1.0, 8.0), (2.0, -1.0)):
            for i in range(n):
                moved[k * n + i] = eta[k * n + i] + reach * step[i]
            call_function(tail, (n, moved, at, side, columns, stride, law, found))
            for i in range(n):
                slope[i] += weight * found[i] / (12 * step[i])
                moved[k * n + i] = eta[k * n + i]
    return 0.0


@inlined
def _add_counts(
    first: float,
    last: float,
    own: Floats,
    theirs: Floats,
    setting: Floats,
    work: Floats,
    sums: Floats,
) -> None:
    """The log probability of one row's counts from `first` to `last`, and its derivatives."""
    counts, found, height, total = work[:_RUN], work[_RUN:], -math.inf, 0.0
    for k in range(len(sums)):
        sums[k] = 0.0
    for _ in range(_MOST_RUNS):
        for j in range(_RUN):
            counts[j] = first + j
        arguments = _RUN, own, counts, counts, theirs, _RUN, setting[LAW:], found
        call_function(int(setting[DENSITY]), arguments)
        for j in range(int(min(_RUN, last - first + 1))):
            if found[j] > -math.inf:
                before, weight = exp(min(height - found[j], 0.0)), exp(min(found[j] - height, 0.0))
                height, total = max(height, found[j]), total * before + weight
                for k in range(1, len(sums)):
                    sums[k] = sums[k] * before + weight * found[k * _RUN + j]
        first += _RUN
        if first > last or (last == math.inf and not found[_RUN - 1] > height - 45):
            break
    sums[0] = height + log(total)
    for k in range(1, len(sums)):
        sums[k] /= total


@by_row
def counted(
    n: int,
    eta: Floats,
    low: Floats,
    high: Floats,
    columns: Floats,
    stride: int,
    setting: Floats,
    out: Floats,
) -> float:
    """The lowest layer for counts, whose intervals are sums of the density."""
    depth, width, whole = int(setting[1]), int(setting[N_COLUMNS]), view(setting, ANY_LENGTH)
    # The interval above zero is the commonest, and needs the density at its lower end too.
    at = np.empty(n)
    for i in range(n):
        at[i] = low[i] if low[i] == high[i] else 0.0
    call_function(int(setting[DENSITY]), (n, eta, at, at, columns, stride, whole[LAW:], out))
    if _count_points(n, low, high) == n:
        return 0.0
    own, theirs = np.empty(depth * _RUN), np.empty(width * _RUN)
    work, sums = np.empty((depth + 2) * _RUN), np.empty(depth + 1)
    for i in range(n):
        if low[i] == high[i]:
            continue
        beyond = high[i] == math.inf
        for k in range(depth + 1):
            sums[k] = out[k * n + i]
        for second in range(2 * (not beyond or low[i] != 0)):
            # One less the lower counts would cancel, so then add up the higher ones.
            if second and not (beyond and sums[0] > -1e-6):
                break
            beyond &= not second
            for k in range(depth * _RUN):
                own[k] = eta[k // _RUN * n + i]
            for k in range(width * _RUN):
                theirs[k] = columns[k // _RUN * stride + i]
            first, last = (0.0, low[i]) if beyond else (max(low[i] + 1, 0.0), high[i])
            _add_counts(first, last, own, theirs, whole, work, sums)
        factor = 1.0
        if beyond:
            rest = one_minus_exp(-sums[0])
            factor, sums[0] = -exp(sums[0]) / rest, log(rest)
        out[i] = sums[0]
        for k in range(1, depth + 1):
            out[k * n + i] = factor * sums[k] if factor != 0 else 0.0
    return 0.0


@by_row
def truncated(
    n: int,
    eta: Floats,
    low: Floats,
    high: Floats,
    columns: Floats,
    stride: int,
    setting: Floats,
    out: Floats,
) -> float:
    """Given that the value lies in an interval. `setting[2]` is the column of its lower end."""
    size, beneath = (int(setting[1]) + 1) * n, view(setting, ANY_LENGTH)[3:]
    lowest = view(columns, ANY_LENGTH)[int(setting[2]) * stride :]
    highest, start, end, found = lowest[stride:], np.empty(n), np.empty(n), np.empty(size)
    for i in range(n):
        point = low[i] == high[i]
        start[i] = low[i] if point else max(low[i], lowest[i])
        end[i] = high[i] if point else max(min(high[i], highest[i]), start[i])
    call_function(int(beneath[0]), (n, eta, start, end, columns, stride, beneath, out))
    call_function(int(beneath[0]), (n, eta, lowest, highest, columns, stride, beneath, found))
    for k in range(size):
        out[k] -= found[k]
    for i in range(n):
        outside = high[i] <= lowest[i] or (start[i] == end[i] and low[i] != high[i])
        out[i] = -math.inf if outside or low[i] > highest[i] or found[i] == -math.inf else out[i]
    return 0.0


@by_row
def with_zeros(
    n: int,
    eta: Floats,
    low: Floats,
    high: Floats,
    columns: Floats,
    stride: int,
    setting: Floats,
    out: Floats,
) -> float:
    """Zero, with the log odds of the last predictor, or else a value from the layer beneath.

    `setting[2]` says whether that layer gives zero a probability, and not a density.
    """
    depth, beneath = int(setting[1]), view(setting, ANY_LENGTH)[3:]
    call_function(int(beneath[0]), (n, eta, low, high, columns, stride, beneath, out))
    odds, by_odds = view(eta, depth * n)[(depth - 1) * n :], view(out, ANY_LENGTH)[depth * n :]
    ratio, small, share, dense = np.empty(n), np.empty(n), np.empty(n), setting[2] == 0
    # Short loops over arrays of their own, since longer ones fall back on scalar code.
    for i in range(n):
        small[i] = exp(-abs(odds[i]))
    for i in range(n):
        at_zero = (low[i] == 0) & (high[i] == 0)
        ratio[i] = odds[i] if at_zero | ((low[i] < 0) & (high[i] >= 0)) else -math.inf
        share[i] = -math.inf if at_zero & dense else out[i]
    for i in range(n):
        zero, rest = ratio[i], share[i]
        out[i] = zero if zero > rest else rest  # noqa: FURB136 (max would lose a NaN)
        share[i] = zero - rest
    for i in range(n):
        ratio[i] = exp(-abs(share[i]))
        share[i] = (ratio[i] if share[i] > 0 else 1.0) / (1 + ratio[i])
    for i in range(n):
        out[i] += log((1 + ratio[i]) / (1 + small[i])) - (odds[i] if odds[i] > 0 else 0.0)
    for i in range(n):
        by_odds[i] = 1 - share[i] - (1.0 if odds[i] > 0 else small[i]) / (1 + small[i])
    for k in range(1, depth):
        own = view(out, ANY_LENGTH)[k * n :]
        for i in range(n):
            own[i] = share[i] * own[i] if share[i] > 0 else 0.0
    return 0.0
