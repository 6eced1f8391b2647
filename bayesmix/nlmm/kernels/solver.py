"""Solve a system for many subjects and copies of their parameters: by row, or summed."""

import math
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from bayesmix.kernels.compiling import allocating, inlined, inner
from bayesmix.kernels.vectors import Floats
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels.addresses import add_to_count
from bayesmix.nlmm.kernels.course import Events, follow
from bayesmix.nlmm.kernels.equations import Equations, first_pending
from bayesmix.nlmm.kernels.interpreter import (
    BATCH,
    Indices,
    Program,
    Subjects,
    fill_registers,
    run_batch,
)

carray = cast(Any, numba).carray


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
    program: Program
    """Of the parameters, the columns and then the observed compartments."""
    subjects: Subjects
    stencil: Stencil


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
def _flush(program: Program, batch: Floats, size: int, targets: Indices, heights: Floats) -> None:
    run_batch(program, batch, size)
    results = batch[program.outputs[0]]
    for lane in range(size):
        heights[targets[lane]] += results[lane]


@inlined
def _combine(weights: Floats, heights: Floats, sums: Floats) -> None:
    n_points = weights.shape[1]
    for i in range(len(sums)):
        for copy in range(sums.shape[2]):
            own = heights[(i * sums.shape[2] + copy) * n_points :]
            sums[i, 0, copy] = own[0]
            for output in range(1, len(weights)):
                total = 0.0
                for point in range(1, n_points):
                    total += weights[output, point] * (own[point] - own[0])
                sums[i, output, copy] = total


@allocating
def _summed(
    task: Task, first: int, values: Floats, work: Floats, registers: Floats, sums: Floats
) -> None:
    """As `interpreter.sum_by_subject`. A solve that fails gives NaN."""
    count, n_parameters, n_copies = values.shape
    columns, starts, offsets = task.subjects.columns, task.subjects.starts, task.stencil.offsets
    longest = 0
    for i in range(count):
        longest = max(longest, starts[first + i + 1] - starts[first + i])
    states = np.empty((len(task.system.observed), longest))
    batch, targets = np.empty((len(task.program.initial), BATCH)), np.empty(BATCH, np.int64)
    fill_registers(task.program, batch)
    heights, size, failed, outcome = np.zeros(count * n_copies * len(offsets)), 0, 0, 0
    for case in range(count * n_copies):
        i, copy = divmod(case, n_copies)
        start = starts[first + i]
        for point in range(len(offsets)):
            target = case * len(offsets) + point
            for j in range(n_parameters):
                registers[j] = values[i, j, copy] + offsets[point, j]
            if task.stencil.is_new[point]:
                outcome = follow(
                    task.system, task.events, first + i, work, registers, states, start
                )
            if outcome != at.SOLVED:
                heights[target], failed = math.nan, failed + (point == 0)
                break
            for row in range(start, starts[first + i + 1]):
                lane = np.uint64(size)
                for j in range(n_parameters):
                    batch[j, lane] = registers[j]
                for j in range(len(columns)):
                    batch[np.uint64(n_parameters + j), lane] = columns[j, np.uint64(row)]
                for j in range(len(states)):
                    register = np.uint64(n_parameters + len(columns) + j)
                    batch[register, lane] = states[j, np.uint64(row - start)]
                targets[lane], size = target, size + 1
                if size == BATCH:
                    _flush(task.program, batch, size, targets, heights)
                    size = 0
    _flush(task.program, batch, size, targets, heights)
    _combine(task.stencil.weights, heights, sums)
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
