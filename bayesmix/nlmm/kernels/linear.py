"""The closed form of x' = A x + u: exp(A t) x, plus the integral of exp(A s) times u.

Both matrices are tabulated for a short tick and its doublings, and a time is taken digit by
binary digit. Unlike a sum over eigenvalues, this holds where rates coincide or are complex.
"""

import math

from bayesmix.kernels.compiling import inlined, inner
from bayesmix.kernels.intrinsics import from_bits, to_bits
from bayesmix.kernels.vectors import Floats
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels.equations import Equations, matrix, run

# The series' remainder is below rounding error when A times the time has a norm of 1/4.
_TERMS = 12
# A probe this large leaves nothing of the constant term's rounding in A.
PROBE = 2.0**100
_EXPONENT = 0x7FF << 52


@inner
def read_coefficients(system: Equations, work: Floats, registers: Floats) -> None:
    """Find A and the constant term, and forget the table."""
    n, a, first = len(system.floors), matrix(system, at.JACOBIAN), system.first_state
    norm = 1e-30
    for j in range(-1, n):
        for i in range(n):
            registers[first + i] = PROBE if i == j else 0.0
        run(system.moving, registers)
        total = 0.0
        for i in range(n):
            slope = registers[system.outputs[at.SLOPE, i]]
            if j < 0:
                work[at.CONSTANT, i] = slope
            else:
                work[a + i, j] = (slope - work[at.CONSTANT, i]) / PROBE
                total += abs(work[a + i, j])
        norm = max(norm, total)
    # A power of two, so that round times leave no remainder.
    work[at.STATUS, at.TICK] = from_bits(to_bits(0.25 / norm) & _EXPONENT)
    work[at.STATUS, at.N_LEVELS] = 0.0


@inner
def multiply(work: Floats, n: int, left: int, right: int, target: int, factor: float) -> None:
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += work[left + i, k] * work[right + k, j]
            work[target + i, j] = factor * total


@inner
def _add_level(system: Equations, work: Floats, level: int) -> None:
    n, a, tick = len(system.floors), matrix(system, at.JACOBIAN), work[at.STATUS, at.TICK]
    power = matrix(system, at.POWERS + 2 * level)
    integral = power + n
    if level:
        multiply(work, n, power - 2 * n, power - 2 * n, power, 1.0)
        multiply(work, n, power - 2 * n, power - n, integral, 1.0)
        for i in range(n):
            for j in range(n):
                work[integral + i, j] += work[power - n + i, j]
        return
    for i in range(n):
        for j in range(n):
            work[power + i, j] = 1.0 if i == j else 0.0
    for term in range(_TERMS, 0, -1):
        for i in range(n):
            for j in range(n):
                work[integral + i, j] = work[power + i, j] * tick
        multiply(work, n, a, integral, power, 1.0 / term)
        for i in range(n):
            work[power + i, i] += 1.0


@inner
def _by_table(system: Equations, work: Floats, length: float) -> None:
    n, a, tick = len(system.floors), matrix(system, at.JACOBIAN), work[at.STATUS, at.TICK]
    ticks, level, forced = int(length / tick), 0, False
    rest = length - ticks * tick
    for i in range(n):
        work[at.SPARE, i] = work[at.CONSTANT, i] + work[at.INFLOW, i]
        forced |= work[at.SPARE, i] != 0.0
    while ticks:
        if level >= work[at.STATUS, at.N_LEVELS]:
            _add_level(system, work, level)
            work[at.STATUS, at.N_LEVELS] = level + 1.0
        if ticks & 1:
            power = matrix(system, at.POWERS + 2 * level)
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += work[power + i, j] * work[at.STATE, j]
                    if forced:
                        total += work[power + n + i, j] * work[at.SPARE, j]
                work[at.TRIAL, i] = total
            for i in range(n):
                work[at.STATE, i] = work[at.TRIAL, i]
        ticks, level = ticks >> 1, level + 1
    # Also if it is NaN, as when a coefficient is: the state must not stay as it was.
    if rest != 0.0:
        source = at.STATE
        for term in range(_TERMS, 0, -1):
            target, factor = at.STAGES + term % 2, rest / term
            for i in range(n):
                total = work[at.SPARE, i]
                for j in range(n):
                    total += work[a + i, j] * work[source, j]
                work[target, i] = work[at.STATE, i] + factor * total
            source = target
        for i in range(n):
            work[at.STATE, i] = work[source, i]


@inlined
def propagate(system: Equations, work: Floats, length: float) -> bool:
    """False, with nothing done, if so many doublings would lose the slow rates to rounding."""
    if len(system.floors) == 1:
        rate, inflow = work[at.MATRICES, 0], work[at.CONSTANT, 0] + work[at.INFLOW, 0]
        work[at.STATE, 0] *= math.exp(rate * length)
        if inflow != 0.0:
            work[at.STATE, 0] += inflow * (math.expm1(rate * length) / rate if rate else length)
        return True
    if not length < work[at.STATUS, at.TICK] * 2.0 ** (at.MOST_LEVELS - 1):
        return False
    _by_table(system, work, length)
    return True
