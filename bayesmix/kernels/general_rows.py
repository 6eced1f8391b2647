"""A row likelihood for any stack of `measures`, with any link, weights and constant parameters.

The table has the places named here, then `SLOT` numbers for each parameter after the mean, and
then the layers' settings. The normaliser copies it to `shared`, and fills in the constants.
"""

import math

import numpy as np

from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.elementary import exp, log, one_minus_exp
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.links import CLOGLOG, PROBIT, tails
from bayesmix.kernels.measures import ANY_LENGTH, view
from bayesmix.kernels.rows import normaliser, row_likelihood
from bayesmix.kernels.vectors import Floats

LENGTH, DEPTH, CHANGE, PREPARE, LAW_AT, SLOTS = range(1, 7)
"""`PREPARE` is the address of any normaliser of the family's own. It gets the parameters that no
slot takes, and the family's setting as both its table and its `shared`."""
SOURCE, VALUE, LOWER, UPPER, POWER, SLOT = range(6)
FIXED, CONSTANT = 0, -1
"""A slot's source is one of these, or a predictor's number. A constant lies between its bounds,
and the rows' curvature grows as its power."""
CHANGES = (
    *(("log", "identity"), ("sqrt", "identity")),
    *(("identity", "log"), ("inverse", "log"), ("sqrt", "log")),
    *(("probit", "logit"), ("cloglog", "logit"), ("log", "logit"), ("identity", "logit")),
)
"""From a link to the scale on which a family's density takes its mean. -1 is no change."""


@normaliser
def fill_constants(dispersion: Floats, table: Floats, shared: Floats) -> float:
    for j in range(int(table[LENGTH])):
        shared[j] = table[j]
    shared[0], used = 1.0, 0
    for at in range(SLOTS, SLOTS + SLOT * (int(table[DEPTH]) - 1), SLOT):
        if table[at + SOURCE] == CONSTANT:
            value, lower, upper = dispersion[used], table[at + LOWER], table[at + UPPER]
            shared[0] *= value ** table[at + POWER]
            if lower > -math.inf:
                value = math.log((value - lower) / (upper - value if upper < math.inf else 1.0))
            shared[at + VALUE], used = value, used + 1
    if table[PREPARE]:
        law, rest = view(shared, ANY_LENGTH)[int(table[LAW_AT]) :], view(dispersion, ANY_LENGTH)
        call_function(int(table[PREPARE]), (rest[used:], law, law))
    return 0.0


@inlined
def _change_scale(change: int, n: int, eta: Floats, slope: Floats) -> bool:
    """Say whether every row's mean is in range."""
    outside = 0
    if change == 0:
        for i in range(n):
            eta[i] = slope[i] = exp(eta[i])
    elif change == 1:
        for i in range(n):
            outside += eta[i] <= 0
            eta[i], slope[i] = eta[i] * eta[i], 2 * eta[i]
    elif change < 5:
        power = 1.0 if change == 2 else -1.0 if change == 3 else 2.0
        for i in range(n):
            outside += eta[i] <= 0
            eta[i], slope[i] = power * log(eta[i]), power / eta[i]
    elif change < 7:
        for i in range(n):
            below, above, rise, fall = tails(PROBIT if change == 5 else CLOGLOG, eta[i])
            eta[i], slope[i] = below - above, rise + fall
    elif change == 7:
        for i in range(n):
            outside += eta[i] >= 0
            rest = one_minus_exp(-eta[i])
            eta[i], slope[i] = eta[i] - log(rest), 1 / rest
    else:
        for i in range(n):
            outside += (eta[i] <= 0) | (eta[i] >= 1)
            eta[i], slope[i] = log(eta[i] / (1 - eta[i])), 1 / (eta[i] * (1 - eta[i]))
    return outside == 0


@row_likelihood
def general_rows(
    n: int, eta: Floats, y: Floats, stride: int, shared: Floats, score: Floats
) -> float:
    """The response's columns are `low`, `high`, the weight, and those of the layers."""
    depth, response = int(shared[DEPTH]), view(y, ANY_LENGTH)
    every, out, slope = np.empty(depth * n), np.empty((depth + 1) * n), np.empty(n)
    for i in range(n):
        every[i], slope[i] = eta[i], 1.0
    inside = shared[CHANGE] < 0 or _change_scale(int(shared[CHANGE]), n, every, slope)
    for k in range(1, depth):
        at = SLOTS + SLOT * (k - 1)
        source, value, own = int(shared[at + SOURCE]), shared[at + VALUE], every[k * n :]
        for i in range(n):
            own[i] = eta[source * n + i] if source > 0 else value
    layer = view(shared, ANY_LENGTH)[SLOTS + SLOT * (depth - 1) :]
    high, weight, columns = response[stride:], response[2 * stride :], response[3 * stride :]
    call_function(int(layer[0]), (n, every, response, high, columns, stride, layer, out))
    total = 0.0
    for i in range(n):
        total += weight[i] * out[i] if weight[i] > 0 else 0.0
        score[i] = weight[i] * slope[i] * out[n + i] if weight[i] > 0 else 0.0
    for k in range(1, depth):
        source, own = int(shared[SLOTS + SLOT * (k - 1) + SOURCE]), out[(k + 1) * n :]
        for i in range(n * (source > 0)):
            score[source * n + i] = weight[i] * own[i] if weight[i] > 0 else 0.0
    return total if inside and total < math.inf else -math.inf
