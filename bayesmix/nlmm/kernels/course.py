"""One subject's compartments, taken through its doses, resets and observations."""

import math
from typing import NamedTuple

from bayesmix.kernels.compiling import inlined, inner
from bayesmix.kernels.vectors import Floats
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels.equations import Equations, first_pending, matrix, run
from bayesmix.nlmm.kernels.interpreter import Indices
from bayesmix.nlmm.kernels.linear import PROBE, multiply, propagate, read_coefficients
from bayesmix.nlmm.kernels.stepping import TOLERANCE, integrate, note_peaks, size_of

NOTHING, OBSERVE, DOSE, STEADY, RESET = range(5)
KIND, PLACE, CHANGED = range(3)
WHEN, AMOUNT, SPEED, INTERVAL, COLUMNS = range(5)
MOST_OVERLAPS = 1000
_START, _END, _SIZE, _INTO = range(4)
_MOST_PERIODS = 5000
_MOST_DOUBLINGS = 30


class Events(NamedTuple):
    """All subjects' events, each subject's in the order in which they happen."""

    codes: Indices
    """The kind; a dose's compartment or an observation's row; and whether a column changed."""
    numbers: Floats
    """The time, AMT, RATE and II, and then the columns that the system reads."""
    starts: Indices
    """Each subject's first event, and then the number of events."""


@inlined
def _flow(system: Equations, work: Floats, registers: Floats, end: float) -> int:
    if not (system.linear and propagate(system, work, end - work[at.STATUS, at.TIME])):
        outcome = integrate(system, work, registers, end)
        if outcome != at.SOLVED:
            return outcome
    work[at.STATUS, at.TIME] = end
    return at.SOLVED


@inner
def _flow_with_doses(system: Equations, work: Floats, registers: Floats, end: float) -> int:
    """Stop wherever a pending dose starts or ends. One that is due at `end` is given."""
    first = first_pending(system)
    while True:
        time, stop, row = work[at.STATUS, at.TIME], end, first
        for i in range(len(system.floors)):
            work[at.INFLOW, i] = 0.0
        while row < first + work[at.STATUS, at.N_PENDING]:
            begins, ends, into = work[row, _START], work[row, _END], int(work[row, _INTO])
            if ends <= time:
                if begins == ends:
                    work[at.STATE, into] += work[row, _SIZE]
                work[at.STATUS, at.STIFFNESS] = 0.0
                work[at.STATUS, at.N_PENDING] -= 1.0
                for j in range(4):
                    work[row, j] = work[first + int(work[at.STATUS, at.N_PENDING]), j]
                continue
            if begins <= time:
                work[at.INFLOW, into] += work[row, _SIZE] / (ends - begins)
            stop, row = min(stop, ends if begins <= time else begins), row + 1
        if time >= end:
            return at.SOLVED
        outcome = _flow(system, work, registers, stop)
        if outcome != at.SOLVED:
            return outcome


@inlined
def _queue(
    system: Equations, work: Floats, start: float, duration: float, amount: float, into: int
) -> None:
    row = first_pending(system) + int(work[at.STATUS, at.N_PENDING])
    work[row, _START], work[row, _END] = start, start + duration
    work[row, _SIZE], work[row, _INTO] = amount, into
    work[at.STATUS, at.N_PENDING] += 1.0


@inner
def _restart(system: Equations, work: Floats, registers: Floats, time: float) -> None:
    """Back to the initial values, with no dose under way."""
    if system.timed:
        registers[system.first_state - 1] = time
        run(system.moving, registers)
    for i in range(len(system.floors)):
        work[at.STATE, i] = registers[system.outputs[at.INITIAL, i]]
        work[at.INFLOW, i] = work[at.PEAK, i] = 0.0
    work[at.STATUS, at.TIME], work[at.STATUS, at.STEP] = time, math.inf
    work[at.STATUS, at.STIFFNESS] = work[at.STATUS, at.N_PENDING] = 0.0


Dose = tuple[float, float, float, float, int]
"""The lag, the duration, the amount, the interval and the compartment."""


@inner
def _queue_train(system: Equations, work: Floats, time: float, dose: Dose, whole: bool) -> None:
    """Of endless doses that end with the one at `time`, those that are not over by then.

    Without `whole`, only those that start within one interval.
    """
    lag, duration, amount, interval, into = dose
    late = int(lag / interval)
    phase = min(max(lag - late * interval, 0.0), interval)
    work[at.STATUS, at.TIME], work[at.STATUS, at.N_PENDING] = time, 0.0
    for number in range(-int((phase + duration) / interval), late + 1 if whole else 1):
        if number >= 0 or duration > 0.0:
            _queue(system, work, time + phase + number * interval, duration, amount, into)


@inner
def _period(system: Equations, work: Floats, registers: Floats, time: float, dose: Dose) -> int:
    _queue_train(system, work, time, dose, False)
    return _flow_with_doses(system, work, registers, time + dose[3])


@inner
def _settle_linear(
    system: Equations, work: Floats, registers: Floats, time: float, dose: Dose
) -> int:
    """One interval takes x to M x + b. Square that map until it changes nothing."""
    n, m, product = len(system.floors), matrix(system, at.FACTOR), matrix(system, at.PRODUCT)
    # Past the pending doses, where an implicit step cannot write over them.
    kept = len(work) - n - 1
    for i in range(n):
        work[at.BEFORE, i] = work[at.STATE, i]
    for j in range(-1, n):
        for i in range(n):
            work[at.STATE, i], work[at.PEAK, i] = PROBE if i == j else 0.0, 0.0
        outcome = _period(system, work, registers, time, dose)
        if outcome != at.SOLVED:
            return outcome
        for i in range(n):
            if j < 0:
                work[kept + n, i] = work[at.STATE, i]
            else:
                work[kept + i, j] = (work[at.STATE, i] - work[kept + n, i]) / PROBE
    for i in range(n):
        work[at.STATE, i], work[at.PEAK, i] = math.inf, 0.0
        for j in range(n):
            work[m + i, j] = work[kept + i, j]
    for _ in range(_MOST_DOUBLINGS):
        settled = True
        for i in range(n):
            state = work[at.SPARE, i] = work[kept + n, i]
            for j in range(n):
                state += work[m + i, j] * work[at.BEFORE, j]
                work[at.SPARE, i] += work[m + i, j] * work[kept + n, j]
            settled &= abs(state - work[at.STATE, i]) <= 1e-10 * abs(state) < math.inf
            work[at.STATE, i] = state
        if settled:
            return at.SOLVED
        multiply(work, n, m, m, product, 1.0)
        for i in range(n):
            work[kept + n, i] = work[at.SPARE, i]
            for j in range(n):
                work[m + i, j] = work[product + i, j]
    return at.NO_STEADY_STATE


@inner
def _settle(system: Equations, work: Floats, registers: Floats, time: float, dose: Dose) -> int:
    """Repeat the dose. Newton's method is quicker, but may find a state that is never reached."""
    n, earlier = len(system.floors), 0.0
    for _ in range(_MOST_PERIODS):
        for i in range(n):
            work[at.BEFORE, i] = work[at.STATE, i]
        # With the same first step each time, the map is one function, and has a fixed point.
        work[at.STATUS, at.STEP], work[at.STATUS, at.STIFFNESS] = math.inf, 0.0
        outcome = _period(system, work, registers, time, dose)
        if outcome != at.SOLVED:
            return outcome
        change, largest = 0.0, note_peaks(system, work)
        for i in range(n):
            gap = abs(work[at.STATE, i] - work[at.BEFORE, i])
            change = max(change, gap / size_of(system, work, i, largest))
        # If changes shrink geometrically, all those to come sum to change**2 / (earlier - change).
        if change < TOLERANCE / 1e3 or (
            change < TOLERANCE and change * change < TOLERANCE * (earlier - change)
        ):
            return at.SOLVED
        earlier = change
    return at.NO_STEADY_STATE


@inlined
def _give(system: Equations, events: Events, event: int, work: Floats, registers: Floats) -> int:
    time, into, outputs = events.numbers[event, WHEN], events.codes[event, PLACE], system.outputs
    if system.timed:
        registers[system.first_state - 1] = time
        run(system.moving, registers)
    amount = events.numbers[event, AMOUNT] * registers[outputs[at.SHARE, into]]
    lag, rate, duration = registers[outputs[at.LAG, into]], events.numbers[event, SPEED], 0.0
    if rate == -2.0:
        duration = registers[outputs[at.DURATION, into]]
    elif rate != 0.0:
        duration = amount / (rate if rate > 0.0 else registers[outputs[at.RATE, into]])
    if not (amount >= 0.0 and lag >= 0.0 and duration >= 0.0 and amount + lag + duration < 1e300):
        return at.BAD_DOSE
    if events.codes[event, KIND] == STEADY:
        dose = lag, duration, amount, events.numbers[event, INTERVAL], into
        if lag + duration > (MOST_OVERLAPS - 3) * dose[3]:
            return at.NO_STEADY_STATE
        _restart(system, work, registers, time)
        if system.linear:
            outcome = _settle_linear(system, work, registers, time, dose)
        else:
            outcome = _settle(system, work, registers, time, dose)
        _queue_train(system, work, time, dose, True)
        return outcome
    if lag + duration == 0.0:
        work[at.STATE, into] += amount
        work[at.STATUS, at.STIFFNESS] = 0.0
    else:
        _queue(system, work, time + lag, duration, amount, into)
    return at.SOLVED


@inner
def follow(
    system: Equations,
    events: Events,
    subject: int,
    work: Floats,
    registers: Floats,
    states: Floats,
    offset: int,
) -> int:
    """Write each observation's compartments to the column of `states` that is its row less
    `offset`. The registers hold the parameters. Return SOLVED, or why not, with the time in STATUS.
    """
    first, n_columns = events.starts[subject], events.numbers.shape[1] - COLUMNS
    for event in range(first, events.starts[subject + 1]):
        time, kind = events.numbers[event, WHEN], events.codes[event, KIND]
        outcome = at.SOLVED
        # A subject's first event is a reset.
        if kind != RESET:
            if work[at.STATUS, at.N_PENDING] > 0.0:
                outcome = _flow_with_doses(system, work, registers, time)
            elif time > work[at.STATUS, at.TIME]:
                outcome = _flow(system, work, registers, time)
            if outcome != at.SOLVED:
                return outcome
        if events.codes[event, CHANGED]:
            for j in range(n_columns):
                registers[system.first_state - 1 - n_columns + j] = events.numbers[
                    event, COLUMNS + j
                ]
            run(system.fixed, registers)
            if system.linear:
                read_coefficients(system, work, registers)
        if kind == OBSERVE:
            for j in range(len(system.observed)):
                value = work[at.STATE, system.observed[j]]
                if not math.isfinite(value):
                    return at.NOT_FINITE
                states[j, events.codes[event, PLACE] - offset] = value
        elif kind == RESET:
            _restart(system, work, registers, time)
        elif kind != NOTHING:
            outcome = _give(system, events, event, work, registers)
            if outcome != at.SOLVED:
                return outcome
    return at.SOLVED
