"""Adaptive steps: Dormand and Prince's (1980) pair, and an implicit method where that is stiff.

The second extrapolates the linearly implicit Euler method (Deuflhard, 1985). It needs only a
rough Jacobian.
"""

import math

import numpy as np

from bayesmix.kernels.compiling import elementwise, inlined, inner
from bayesmix.kernels.vectors import Floats
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels.equations import Equations, matrix, run, slopes

TOLERANCE = 1e-6
# Relative to the tolerance. It limits how fast the steps may grow.
LEAST_ERROR = 1e-4
_MOST_STEPS = 50_000
# After this many steps on the edge of stability, the implicit method takes over.
STIFF = 15.0
_COLUMNS = 5

NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0])
WEIGHTS = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@elementwise
def scale_of(state: float, floor: float, largest: float) -> float:
    """What a compartment's error is relative to. The user's units play no part."""
    return abs(state) + (floor + 1e-14 * largest + 1e-40)


@elementwise
def relative_error(error: float, scale: float, trial: float) -> float:
    """In tolerances. It is large but finite if the step went out of range."""
    size = max(scale, abs(trial))
    own = abs(error) / (TOLERANCE * size)
    return own if (own < 1e4) & (size < 1e300) else 1e4


@elementwise
def next_step(step: float, error: float) -> float:
    # Near the fifth root that theory asks for, and far cheaper.
    return step * 0.85 / math.sqrt(math.sqrt(error))


@elementwise
def step_after_event(step: float, wanted: float, scaled: float) -> float:
    """A step that an event cut very short says little about the next."""
    return max(scaled, wanted) if step < wanted / 4 else scaled


@elementwise
def is_last(wanted: float, time_left: float) -> bool:
    return wanted * 1.05 >= time_left


@elementwise
def is_stuck(time: float, wanted: float) -> bool:
    return (time + wanted <= time) | (wanted < 1e-40)


@elementwise
def is_on_edge(step: float, change: float, distance: float) -> bool:
    """Of stability, by the squared differences of the last two stages' slopes and states."""
    return step * step * change > 4.0 * distance


@elementwise
def next_stiffness(stiffness: float, on_edge: bool) -> float:
    return stiffness + 1.0 if on_edge else max(0.0, stiffness - 0.25)


@inlined
def size_of(system: Equations, work: Floats, i: int, largest: float) -> float:
    return scale_of(work[at.STATE, i], system.floors[i] * work[at.PEAK, i], largest)


@inlined
def note_peaks(system: Equations, work: Floats) -> float:
    """Return the largest."""
    largest = 0.0
    for i in range(len(system.floors)):
        work[at.PEAK, i] = max(work[at.PEAK, i], abs(work[at.STATE, i]))
        largest = max(largest, work[at.PEAK, i])
    return largest


@inlined
def _stage(
    system: Equations, work: Floats, registers: Floats, time: float, step: float, stage: int
) -> None:
    n, first = len(system.floors), np.uint64(system.first_state)
    for i in range(n):
        total = 0.0
        for j in range(stage + 1):
            total += WEIGHTS[stage, j] * work[at.STAGES + j, i]
        value = work[at.STATE, i] + step * total
        registers[first + np.uint64(i)] = value
        if stage >= 4:
            work[at.TRIAL if stage == 5 else at.PIVOTS, i] = value
    registers[first - np.uint64(1)] = time + NODES[stage] * step
    run(system.moving, registers)
    for i in range(n):
        work[at.STAGES + stage + 1, i] = registers[system.outputs[at.SLOPE, i]] + work[at.INFLOW, i]


@inlined
def _explicit(system: Equations, work: Floats, registers: Floats, time: float, step: float) -> bool:
    """Fill TRIAL, and SPARE with its error. Say if stability was what limited the step."""
    # Written out, so that each stage's sum is unrolled.
    _stage(system, work, registers, time, step, 0)
    _stage(system, work, registers, time, step, 1)
    _stage(system, work, registers, time, step, 2)
    _stage(system, work, registers, time, step, 3)
    _stage(system, work, registers, time, step, 4)
    _stage(system, work, registers, time, step, 5)
    change = distance = 0.0
    for i in range(len(system.floors)):
        total = 0.0
        for j in range(7):
            total += ERRORS[j] * work[at.STAGES + j, i]
        work[at.SPARE, i] = step * total
        change += (work[at.STAGES + 6, i] - work[at.STAGES + 5, i]) ** 2
        distance += (work[at.TRIAL, i] - work[at.PIVOTS, i]) ** 2
    return is_on_edge(step, change, distance)


@inner
def _factorise(system: Equations, work: Floats, step: float) -> None:
    """Of I - step J, with rows exchanged for the largest pivot."""
    n, jacobian, lu = len(system.floors), matrix(system, at.PRODUCT), matrix(system, at.FACTOR)
    for i in range(n):
        for j in range(n):
            work[lu + i, j] = (1.0 if i == j else 0.0) - step * work[jacobian + i, j]
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(work[lu + i, k]) > abs(work[lu + best, k]):
                best = i
        work[at.PIVOTS, k] = best
        for j in range(n):
            work[lu + k, j], work[lu + best, j] = work[lu + best, j], work[lu + k, j]
        for i in range(k + 1, n):
            work[lu + i, k] /= work[lu + k, k]
            for j in range(k + 1, n):
                work[lu + i, j] -= work[lu + i, k] * work[lu + k, j]


@inner
def _solve(system: Equations, work: Floats) -> None:
    """The row SPARE, in place."""
    n, lu = len(system.floors), matrix(system, at.FACTOR)
    for i in range(n):
        other = int(work[at.PIVOTS, i])
        work[at.SPARE, i], work[at.SPARE, other] = work[at.SPARE, other], work[at.SPARE, i]
        for j in range(i):
            work[at.SPARE, i] -= work[lu + i, j] * work[at.SPARE, j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            work[at.SPARE, i] -= work[lu + i, j] * work[at.SPARE, j]
        work[at.SPARE, i] /= work[lu + i, i]


@inner
def _implicit(
    system: Equations, work: Floats, registers: Floats, time: float, step: float, largest: float
) -> None:
    """As `_explicit`."""
    n, jacobian, clock = len(system.floors), matrix(system, at.PRODUCT), system.first_state - 1
    registers[clock] = time
    slopes(system, work, registers, at.STATE, at.STAGES)
    for j in range(n):
        kept, small = work[at.STATE, j], 1e-7 * (size_of(system, work, j, largest) + 1e-9 * largest)
        work[at.STATE, j] = kept + small
        slopes(system, work, registers, at.STATE, at.SPARE)
        work[at.STATE, j] = kept
        for i in range(n):
            work[jacobian + i, j] = (work[at.SPARE, i] - work[at.STAGES, i]) / small
    for column in range(_COLUMNS):
        count, row = column + 2, at.STAGES + column
        _factorise(system, work, step / count)
        for i in range(n):
            work[row, i] = work[at.STATE, i]
        for part in range(count):
            registers[clock] = time + step * (part + 1) / count
            slopes(system, work, registers, row, at.SPARE)
            _solve(system, work)
            for i in range(n):
                work[row, i] += step / count * work[at.SPARE, i]
        for k in range(column - 1, -1, -1):
            for i in range(n):
                finer = work[at.STAGES + k + 1, i]
                work[at.STAGES + k, i] = finer + (finer - work[at.STAGES + k, i]) * (k + 2) / (
                    column - k
                )
    for i in range(n):
        work[at.TRIAL, i] = work[at.STAGES, i]
        work[at.SPARE, i] = work[at.STAGES, i] - work[at.STAGES + 1, i]


@inner
def integrate(system: Equations, work: Floats, registers: Floats, end: float) -> int:
    """Take the state to a time before which no event falls. Return SOLVED, or why not."""
    n, time, wanted = len(system.floors), work[at.STATUS, at.TIME], work[at.STATUS, at.STEP]
    stiffness, largest = work[at.STATUS, at.STIFFNESS], note_peaks(system, work)
    registers[system.first_state - 1] = time
    slopes(system, work, registers, at.STATE, at.STAGES)
    for _ in range(_MOST_STEPS):
        last = is_last(wanted, end - time)
        step, on_edge = end - time if last else wanted, False
        if stiffness < STIFF:
            on_edge = _explicit(system, work, registers, time, step)
        else:
            _implicit(system, work, registers, time, step, largest)
        error = LEAST_ERROR
        for i in range(n):
            scale = size_of(system, work, i, largest)
            error = max(error, relative_error(work[at.SPARE, i], scale, work[at.TRIAL, i]))
        scaled = next_step(step, error)
        if error > 1.0:
            wanted = scaled
            if is_stuck(time, wanted):
                work[at.STATUS, at.TIME] = time
                return at.NOT_FINITE
            continue
        for i in range(n):
            work[at.STATE, i], work[at.STAGES, i] = work[at.TRIAL, i], work[at.STAGES + 6, i]
        if stiffness < STIFF:
            stiffness = next_stiffness(stiffness, on_edge)
        if last:
            work[at.STATUS, at.STEP] = step_after_event(step, wanted, scaled)
            work[at.STATUS, at.STIFFNESS] = stiffness
            return at.SOLVED
        time, wanted, largest = time + step, scaled, note_peaks(system, work)
    work[at.STATUS, at.TIME] = time
    return at.TOO_MANY_STEPS
