"""Explicit steps of a nonlinear system in many lanes at once, each with its own time and step.

One solve waits on each of its own results, and many together fill the vector units. A lane takes
the very steps that `stepping.integrate` would, so it does not matter which of the two solved it.
"""

import math

import numpy as np

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.vectors import Floats, add_scaled, set_scaled
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels import stepping
from bayesmix.nlmm.kernels.course import AMOUNT, DOSE, KIND, OBSERVE, PLACE, WHEN, Events
from bayesmix.nlmm.kernels.equations import Equations
from bayesmix.nlmm.kernels.interpreter import run_batch
from bayesmix.nlmm.kernels.lanes import Boluses, Lanes, load_lanes

# Rows of `work`. A column holds one solve, and passes to another when that solve ends.
_LANE, _EVENT, _TIME, _END, _WANTED, _STEP, _TRIES, _STIFFNESS = range(8)
_LARGEST, _ERROR, _CHANGE, _DISTANCE, _SPARE, _SHARED = range(8, 14)
# And then these, for each compartment in turn.
_STATE, _PEAK, _SIXTH, _STAGES = range(4)
_EACH = _STAGES + 7
# After this many steps between two events, the general solver decides what is wrong.
_MOST_TRIES = 1000
_GOING, _DONE, _LEFT = range(3)


@inner
def rows_of_work(system: Equations) -> int:
    return _SHARED + _EACH * len(system.floors)


@inner
def _stages(
    system: Equations, boluses: Boluses, size: int, registers: Floats, work: Floats
) -> None:
    """Leave the state at the end of each step in the registers."""
    time, step, clock = work[_TIME], work[_STEP], registers[system.first_state - 1]
    for stage in range(7):
        node = stepping.NODES[stage - 1] if stage else 0.0
        for k in range(size):
            clock[k] = time[k] + node * step[k]
        for i in range(len(system.floors)):
            own, point = work[_SHARED + _EACH * i :], registers[system.first_state + i][:size]
            state = own[_STATE]
            point.fill(0.0)
            for j in range(stage):
                add_scaled(point, stepping.WEIGHTS[stage - 1, j], own[_STAGES + j])
            for k in range(size):
                point[k] = state[k] + step[k] * point[k]
            if stage == 5:
                set_scaled(own[_SIXTH][:size], 1.0, point)
        run_batch(boluses.moving, registers, size)
        for i in range(len(system.floors)):
            slope = registers[system.outputs[at.SLOPE, i]]
            set_scaled(work[_SHARED + _EACH * i + _STAGES + stage][:size], 1.0, slope)


@inner
def _judge(system: Equations, size: int, registers: Floats, work: Floats) -> None:
    """Each step's error, and the two sums that tell whether stability limited it."""
    step, largest, error, spare = work[_STEP], work[_LARGEST], work[_ERROR], work[_SPARE][:size]
    change, distance = work[_CHANGE], work[_DISTANCE]
    for k in range(size):
        largest[k], error[k], change[k], distance[k] = 0.0, stepping.LEAST_ERROR, 0.0, 0.0
    for i in range(len(system.floors)):
        state, peak = work[_SHARED + _EACH * i + _STATE], work[_SHARED + _EACH * i + _PEAK]
        for k in range(size):
            peak[k] = max(peak[k], abs(state[k]))
            largest[k] = max(largest[k], peak[k])
    for i in range(len(system.floors)):
        own, trial = work[_SHARED + _EACH * i :], registers[system.first_state + i]
        state, peak, sixth, floor = own[_STATE], own[_PEAK], own[_SIXTH], system.floors[i]
        spare.fill(0.0)
        for j in range(7):
            add_scaled(spare, stepping.ERRORS[j], own[_STAGES + j])
        for k in range(size):
            scale = stepping.scale_of(state[k], floor * peak[k], largest[k])
            error[k] = max(error[k], stepping.relative_error(step[k] * spare[k], scale, trial[k]))
        before, after = own[_STAGES + 5], own[_STAGES + 6]
        for k in range(size):
            change[k] += (after[k] - before[k]) ** 2
            distance[k] += (trial[k] - sixth[k]) ** 2
    for k in range(size):
        spare[k] = stepping.next_step(step[k], error[k])


@inner
def _settle_steps(system: Equations, size: int, registers: Floats, work: Floats) -> None:
    """Take the steps that were accurate enough, and choose the length of the next ones."""
    time, end, wanted, step = work[_TIME], work[_END], work[_WANTED], work[_STEP]
    error, scaled, stiffness = work[_ERROR], work[_SPARE], work[_STIFFNESS]
    change, distance, tries = work[_CHANGE], work[_DISTANCE], work[_TRIES]
    for i in range(len(system.floors)):
        state, trial = work[_SHARED + _EACH * i + _STATE], registers[system.first_state + i]
        for k in range(size):
            old, new = state[k], trial[k]
            state[k] = old if error[k] > 1.0 else new
    for k in range(size):
        on_edge = stepping.is_on_edge(step[k], change[k], distance[k])
        old, new = stiffness[k], stepping.next_stiffness(stiffness[k], on_edge)
        stiffness[k] = old if error[k] > 1.0 else new
        tries[k] += 1.0
    for k in range(size):
        now, until, length, asked, taken = time[k], end[k], step[k], wanted[k], error[k] <= 1.0
        last, plain = stepping.is_last(asked, until - now), scaled[k]
        wanted[k] = stepping.step_after_event(length, asked, plain) if taken & last else plain
        time[k] = (until if last else now + length) if taken else now


@inner
def _meet_events(
    system: Equations, events: Events, lanes: Lanes, k: int, registers: Floats, work: Floats
) -> int:
    """Act on all that is due in one column. What is out of the ordinary is `_LEFT`."""
    lane, outputs = np.uint64(work[_LANE, k]), system.outputs
    for event in range(int(work[_EVENT, k]), events.starts[lanes.subject[lane] + np.uint64(1)]):
        place = events.codes[event, PLACE]
        if events.numbers[event, WHEN] > work[_TIME, k]:
            work[_EVENT, k], work[_END, k], work[_TRIES, k] = event, events.numbers[event, WHEN], 0
            return _GOING
        if events.codes[event, KIND] == OBSERVE:
            slot = np.int64(lanes.slots[lane]) + place - np.int64(lanes.rows[lanes.slots[lane]])
            for j in range(len(system.observed)):
                value = work[_SHARED + _EACH * np.int64(system.observed[j]) + _STATE, k]
                if not math.isfinite(value):
                    return _LEFT
                lanes.states[j, slot] = value
        elif events.codes[event, KIND] == DOSE:
            amount = events.numbers[event, AMOUNT] * registers[outputs[at.SHARE, place], k]
            if not (0.0 <= amount < 1e300 and registers[outputs[at.LAG, place], k] == 0.0):
                return _LEFT
            work[_SHARED + _EACH * place + _STATE, k] += amount
            work[_STIFFNESS, k] = 0.0
    return _DONE


@inner
def solve_abreast(
    system: Equations,
    events: Events,
    boluses: Boluses,
    lanes: Lanes,
    size: int,
    registers: Floats,
    work: Floats,
) -> None:
    """Solve the first `size` lanes. Those that need the general solver stay `waiting`."""
    load_lanes(system, events, boluses, lanes, size, registers)
    time, end, wanted, step = work[_TIME], work[_END], work[_WANTED], work[_STEP]
    for k in range(size):
        first = events.starts[lanes.subject[k]]
        time[k] = end[k] = events.numbers[first, WHEN]
        work[_LANE, k], work[_EVENT, k], wanted[k] = k, first, math.inf
        work[_STIFFNESS, k] = work[_TRIES, k] = 0.0
        for i in range(len(system.floors)):
            work[_SHARED + _EACH * i + _STATE, k] = registers[system.outputs[at.INITIAL, i], k]
            work[_SHARED + _EACH * i + _PEAK, k] = 0.0
    while size > 0:
        for k in range(size - 1, -1, -1):
            slow = work[_STIFFNESS, k] >= stepping.STIFF or work[_TRIES, k] > _MOST_TRIES
            if slow or stepping.is_stuck(time[k], wanted[k]):
                outcome = _LEFT
            elif time[k] < end[k]:
                continue
            else:
                outcome = _meet_events(system, events, lanes, k, registers, work)
            if outcome != _GOING:
                lanes.waiting[int(work[_LANE, k])] &= outcome == _LEFT
                size -= 1
                for j in range(len(registers)):
                    registers[j, k] = registers[j, size]
                for j in range(len(work)):
                    work[j, k] = work[j, size]
        for k in range(size):
            left, asked = end[k] - time[k], wanted[k]
            step[k] = left if stepping.is_last(asked, left) else asked
        _stages(system, boluses, size, registers, work)
        _judge(system, size, registers, work)
        _settle_steps(system, size, registers, work)
