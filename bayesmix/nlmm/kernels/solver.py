"""Solve a system for many subjects and copies of their parameters: by row, or summed."""

import math
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.compiling import allocating, inner
from bayesmix.kernels.vectors import Floats, add_scaled, set_scaled
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels.abreast import rows_of_work, solve_abreast
from bayesmix.nlmm.kernels.addresses import add_to_count
from bayesmix.nlmm.kernels.course import Events, follow
from bayesmix.nlmm.kernels.decay import decay
from bayesmix.nlmm.kernels.equations import Equations, first_pending
from bayesmix.nlmm.kernels.interpreter import (
    BATCH,
    Indices,
    Places,
    Program,
    Subjects,
    fill_registers,
    gather,
    run_batch,
)
from bayesmix.nlmm.kernels.lanes import Boluses, Lanes

carray = cast(Any, numba).carray
# So that the rows of the solves that are made together stay in the cache.
_MOST_SLOTS = 4096
# Fewer numerical solves are quicker one at a time.
_LEAST_LANES = 16


class Stencil(NamedTuple):
    """Derivatives as weighted sums of a function's values at nearby points."""

    offsets: Floats
    """As (point, parameter). The first point is the centre."""
    is_new: Indices
    """Whether the system's own parameters differ from those of the point before."""
    weights: Floats
    """As (output, point)."""


class Task(NamedTuple):
    system: Equations
    events: Events
    most_pending: int
    counts: Indices
    """The solves tried, and those that failed."""
    n_parameters: int
    n_rows: int
    """If positive, the results are that many rows' compartments, and the rest is not read."""
    failures: Floats
    """By subject, the reason and the time, for results by row."""
    by_lane: Program
    program: Program
    """The two parts of a function of the parameters, the columns and the observed compartments."""
    constants: Indices
    """The registers of those parts that are read, and never written."""
    subjects: Subjects
    stencil: Stencil
    boluses: Boluses


@allocating
def _by_row(task: Task, values: Floats, work: Floats, registers: Floats, states: Floats) -> None:
    """`states` is (copy, compartment, row), and stays as it was from where a solve fails."""
    for subject in range(len(values)):
        for copy in range(values.shape[2]):
            for j in range(values.shape[1]):
                registers[j] = values[subject, j, copy]
            outcome = follow(task.system, task.events, subject, work, registers, states[copy], 0)
            if outcome != at.SOLVED:
                task.failures[subject, 0] = outcome
                task.failures[subject, 1] = work[at.STATUS, at.TIME]


@inner
def _add_density(
    task: Task, lanes: Lanes, size: int, owners: Places, batches: Floats, heights: Floats
) -> None:
    """Sum over the rows of the first `size` lanes. `owners` has the lane of each slot in use."""
    columns, n_parameters = task.subjects.columns, len(lanes.values)
    by_lane, batch = batches[0], batches[1]
    for j in range(n_parameters):
        set_scaled(by_lane[j][:size], 1.0, lanes.values[j])
    run_batch(task.by_lane, by_lane, size)
    for first in range(0, len(owners), BATCH):
        own, rows = owners[first : first + BATCH], lanes.rows[first:]
        for j in task.by_lane.outputs:
            gather(batch[j][: len(own)], by_lane[j], own, False)
        for j in range(len(columns)):
            gather(batch[n_parameters + j][: len(own)], columns[j], rows, False)
        for j in range(len(lanes.states)):
            register = batch[n_parameters + len(columns) + j]
            set_scaled(register[: len(own)], 1.0, lanes.states[j][first:])
        run_batch(task.program, batch, len(own))
        results = batch[task.program.outputs[0]]
        for slot in range(len(own)):
            heights[own[slot]] += results[slot]


@inner
def _combine(weights: Floats, heights: Floats, total: Floats, begin: int, sums: Floats) -> None:
    """From heights as (point, lane), whose lanes are the cases from `begin` on."""
    for point in range(1, len(heights)):
        add_scaled(heights[point][: len(total)], -1.0, heights[0])
    set_scaled(total, 1.0, heights[0])
    for output in range(len(weights)):
        for point in range(1, len(heights)):
            if weights[output, point] != 0.0:
                add_scaled(total, weights[output, point], heights[point])
        i, copy = divmod(begin, sums.shape[2])
        for lane in range(len(total)):
            sums[i, output, copy], total[lane] = total[lane], 0.0
            i, copy = (i, copy + 1) if copy + 1 < sums.shape[2] else (i + 1, 0)


@inner
def _longest(starts: Indices, first: int, count: int) -> int:
    longest = 0
    for i in range(first, first + count):
        longest = max(longest, starts[i + 1] - starts[i])
    return longest


@inner
def _seat(
    starts: Indices, first: int, copy: int, n_copies: int, size: int, lanes: Lanes, owners: Places
) -> int:
    """Give lanes to the cases from one copy of one subject on. Return the slots that they fill."""
    subject, used = first, np.uint64(0)
    for lane in range(size):
        lanes.subject[lane], lanes.slots[lane] = subject, used
        for row in range(starts[subject], starts[subject + 1]):
            lanes.rows[used], owners[used] = row, lane
            used += np.uint64(1)
        subject, copy = (subject, copy + 1) if copy + 1 < n_copies else (subject + 1, 0)
    lanes.slots[size] = used
    return int(np.int64(used))


@inner
def _follow_waiting(
    task: Task, lanes: Lanes, size: int, work: Floats, registers: Floats, lost: NDArray[np.bool_]
) -> None:
    for lane in range(size):
        if lanes.waiting[lane]:
            for j in range(len(lanes.values)):
                registers[j] = lanes.values[j, lane]
            subject: Any = np.int64(lanes.subject[lane])
            shift = task.subjects.starts[subject] - np.int64(lanes.slots[lane])
            outcome = follow(
                task.system, task.events, subject, work, registers, lanes.states, shift
            )
            lost[lane] = outcome != at.SOLVED


@allocating
def _summed(
    task: Task, first: int, values: Floats, work: Floats, registers: Floats, sums: Floats
) -> None:
    """As `interpreter.sum_by_subject`. A solve that fails gives NaN."""
    (count, n_parameters, n_copies), system, boluses = values.shape, task.system, task.boluses
    starts, offsets, quick = task.subjects.starts, task.stencil.offsets, len(boluses.gaps) > 0
    longest = _longest(task.events.starts if quick else starts, first, count)
    width = max(min(BATCH, count * n_copies, _MOST_SLOTS // longest), 1)
    room, flags = width * longest, np.empty((2, width), np.bool_)
    slots, places = np.empty((2, room), np.uint64), np.empty((2, width + 1), np.uint64)
    states, own = np.empty((len(system.observed), room)), np.empty((n_parameters, width))
    lanes = Lanes(places[0], own, places[1], slots[0], states, flags[0])
    owners, lost, scratch = slots[1], flags[1], np.empty(room)
    batches = np.empty((2, len(task.program.initial), BATCH))
    # Rows of a power of two in length would share their places in the cache.
    padded, heights = width + 8, np.empty((len(offsets), width))
    wide = np.empty((len(registers) + 2, padded))
    wide_work = np.empty((rows_of_work(system) if quick and not system.linear else 0, padded))
    for j in task.constants:
        batches[0][j][:width].fill(task.program.initial[j])
        batches[1][j][:room].fill(task.program.initial[j])
    fill_registers(boluses.fixed, wide, width)
    centres, failed = np.empty((n_parameters, width)), 0
    for begin in range(0, count * n_copies, width):
        size, (i, copy) = min(width, count * n_copies - begin), divmod(begin, n_copies)
        used = _seat(starts, first + i, copy, n_copies, size, lanes, owners)
        for lane in range(size):
            i = np.int64(lanes.subject[lane]) - first
            for j in range(n_parameters):
                centres[j, lane] = values[i, j, begin + lane - i * n_copies]
            lost[lane] = False
        for point in range(len(offsets)):
            for j in range(n_parameters):
                target, centre, offset = own[j], centres[j], offsets[point, j]
                for lane in range(size):
                    target[lane] = centre[lane] + offset
            if task.stencil.is_new[point]:
                for lane in range(size):
                    lanes.waiting[lane] = not lost[lane]
                if quick and system.linear:
                    decay(system, task.events, boluses, lanes, size, wide, scratch)
                elif quick and size >= _LEAST_LANES:
                    solve_abreast(system, task.events, boluses, lanes, size, wide, wide_work)
                _follow_waiting(task, lanes, size, work, registers, lost)
            for lane in range(size):
                heights[point, lane] = math.nan if lost[lane] else 0.0
                failed += lost[lane] & (point == 0)
            _add_density(task, lanes, size, owners[:used], batches, heights[point])
        _combine(task.stencil.weights, heights, scratch[:size], begin, sums)
    add_to_count(task.counts, 0, count * n_copies)
    add_to_count(task.counts, 1, failed)


def solve(task: Task, row: int, count: int, copies: int, given: Any, results: Any) -> float:
    """Called by address, for `count` subjects from the one whose rows start at `row`."""
    system, n = task.system, len(task.system.floors)
    values = carray(given, (count, task.n_parameters, copies))
    n_rows = first_pending(system) + task.most_pending + n + 1
    work, registers = np.empty((n_rows, max(n, at.LEAST_WIDTH))), np.empty(len(system.initial))
    for j in range(len(registers)):
        registers[j] = system.initial[j]
    if task.n_rows:
        states = carray(results, (copies, len(system.observed), task.n_rows))
        _by_row(task, values, work, registers, states)
        return 0.0
    first, above = 0, len(task.subjects.starts)
    while above - first > 1:
        middle = (first + above) // 2
        first, above = (middle, above) if task.subjects.starts[middle] <= row else (first, middle)
    sums = carray(results, (count, len(task.stencil.weights), copies))
    _summed(task, first, values, work, registers, sums)
    return 0.0
