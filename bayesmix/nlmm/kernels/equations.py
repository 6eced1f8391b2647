"""A system of differential equations as instructions, and the space in which it is solved.

The solver's kernels share two arrays: the system's registers, and `work`, whose rows are named
here. Each call passes every number of every array, so more arrays would cost more than the sums.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmix.kernels.compiling import inlined, inner
from bayesmix.kernels.vectors import Floats
from bayesmix.nlmm.kernels.interpreter import Places
from bayesmix.nlmm.kernels.operations import ADD, DIVIDE, MULTIPLY, SUBTRACT, apply_once

SLOPE, INITIAL, SHARE, LAG, RATE, DURATION = range(6)
SOLVED, NOT_FINITE, TOO_MANY_STEPS, BAD_DOSE, NO_STEADY_STATE = range(5)

STATUS, STATE, INFLOW, PEAK, CONSTANT, TRIAL, SPARE, PIVOTS, BEFORE, STAGES = range(10)
MATRICES = STAGES + 7
# The matrices, each of as many rows as there are compartments.
JACOBIAN, FACTOR, PRODUCT, POWERS = range(4)
MOST_LEVELS = 37
# The numbers in the row STATUS.
TIME, STEP, STIFFNESS, N_PENDING, N_LEVELS, TICK = range(6)
LEAST_WIDTH = 6


class Equations(NamedTuple):
    """The registers hold the parameters, the columns, the time and then the compartments."""

    fixed: Places
    """The instructions whose results hold until a covariate changes."""
    moving: Places
    initial: Floats
    outputs: Places
    """As (role, compartment), for the roles from SLOPE to DURATION."""
    first_state: int
    linear: bool
    """In the compartments, with coefficients that do not depend on time."""
    timed: bool
    """Whether any role but the slope depends on time."""
    floors: Floats
    """The share of its peak below which a compartment's error is no longer relative."""
    observed: Places
    """The compartments that the curve reads."""


@inlined
def run(code: Places, registers: Floats) -> None:
    for k in range(len(code)):
        operation: Any = np.int64(code[k, 0])
        a, b = registers[code[k, 2]], registers[code[k, 3]]
        if operation == MULTIPLY:
            value = a * b
        elif operation == ADD:
            value = a + b
        elif operation == DIVIDE:
            value = a / b
        elif operation == SUBTRACT:
            value = a - b
        else:
            value = apply_once(operation, a, b, registers[code[k, 4]])
        registers[code[k, 1]] = value


@inner
def slopes(system: Equations, work: Floats, registers: Floats, source: int, target: int) -> None:
    """From one row of `work` to another, at the time in the registers, infusions included."""
    n = len(system.floors)
    for i in range(n):
        registers[system.first_state + i] = work[source, i]
    run(system.moving, registers)
    for i in range(n):
        work[target, i] = registers[system.outputs[SLOPE, i]] + work[INFLOW, i]


@inlined
def matrix(system: Equations, number: int) -> int:
    """Its first row in `work`."""
    return MATRICES + number * len(system.floors)


@inlined
def first_pending(system: Equations) -> int:
    """The row of `work` from which the doses that are under way are listed."""
    return matrix(system, POWERS + 2 * MOST_LEVELS)
