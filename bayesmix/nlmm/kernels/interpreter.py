"""Run a curve's instructions on batches of rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.vectors import Floats, add_scaled
from bayesmix.nlmm.kernels.addresses import call_solver
from bayesmix.nlmm.kernels.operations import apply

Indices = NDArray[np.int64]
Places = NDArray[np.uint64]
# Long enough to hide the cost of choosing an operation, and short enough for the cache.
BATCH = 256


class Program(NamedTuple):
    """Straight-line code. The first registers hold the parameters, then the data's columns."""

    instructions: Indices
    """Each row is an operation, its destination and three operands."""
    initial: Floats
    """Each register's starting value. Those of constants are never overwritten."""
    outputs: Indices
    solver: int = 0
    task: int = 0
    """If the curve reads a system, the addresses of what sums it by subject, and of its task."""


class Subjects(NamedTuple):
    """The data, sorted by subject."""

    columns: Floats
    """As (column, row)."""
    starts: Indices
    """Each subject's first row, and then the number of rows."""


@entry
def new_registers(program: Program) -> Floats:
    """Working space for one thread."""
    registers = np.empty((len(program.initial), BATCH))
    fill_registers(program, registers, BATCH)
    return registers


@inner
def fill_registers(program: Program, registers: Floats, size: int) -> None:
    for register in range(len(program.initial)):
        value, target = program.initial[register], registers[register]
        for lane in range(size):
            target[lane] = value


@inner
def run_batch(program: Program, registers: Floats, size: int) -> None:
    code = program.instructions
    for k in range(len(code)):
        out = registers[code[k, 1]][:size]
        apply(code[k, 0], out, registers[code[k, 2]], registers[code[k, 3]], registers[code[k, 4]])


@entry
def evaluate(program: Program, inputs: Floats) -> Floats:
    """From (input, case) to (output, case)."""
    registers, n_cases = new_registers(program), inputs.shape[1]
    results = np.empty((len(program.outputs), n_cases))
    for first in range(0, n_cases, BATCH):
        size = min(BATCH, n_cases - first)
        for j in range(len(inputs)):
            _copy(registers[j][:size], inputs[j][first:])
        run_batch(program, registers, size)
        for j in range(len(results)):
            _copy(results[j][first : first + size], registers[program.outputs[j]])
    return results


@inner
def _copy(target: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@entry
def sum_by_subject(
    program: Program, registers: Floats, subjects: Subjects, values: Floats, sums: Floats
) -> None:
    """Sum each output over each subject's rows, under each copy of its parameters.

    `values` is (subject, parameter, copy), and `sums` is (subject, output, copy). A batch
    holds as many of a subject's rows as fit, with the copies side by side.
    """
    n_subjects, n_parameters, n_copies = values.shape
    starts, n_outputs = subjects.starts, len(program.outputs)
    if program.solver:
        call_solver(program.solver, program.task, starts[0], n_subjects, n_copies, values, sums)
        return
    sums.fill(0.0)
    flat_values, flat_sums = values.reshape(-1), sums.reshape(-1)
    places = np.empty((3, BATCH), np.uint64)
    rows, sources, targets = places[0], places[1], places[2]
    for first_copy in range(0, n_copies, BATCH):
        width = min(BATCH, n_copies - first_copy)
        subject, row = 0, starts[0]
        while row < starts[n_subjects]:
            size = 0
            while size + width <= BATCH and row < starts[n_subjects]:
                subject += row >= starts[subject + 1]
                source = subject * n_parameters * n_copies + first_copy
                target = subject * n_outputs * n_copies + first_copy
                for copy in range(width):
                    lane = np.uint64(size + copy)
                    rows[lane], sources[lane], targets[lane] = row, source + copy, target + copy
                size, row = size + width, row + 1
            for j in range(n_parameters):
                gather(registers[j][:size], flat_values[j * n_copies :], sources, size == width)
            for j in range(len(subjects.columns)):
                gather(registers[n_parameters + j][:size], subjects.columns[j], rows, False)
            run_batch(program, registers, size)
            for j in range(n_outputs):
                results = registers[program.outputs[j]][:size]
                _add(results, flat_sums[j * n_copies :], targets, size == width)


@entry
def solve_by_row(solver: int, task: int, values: Floats, states: Floats) -> None:
    """From (subject, parameter, copy) to (copy, compartment, row)."""
    call_solver(solver, task, 0, len(values), values.shape[2], values, states)


@inner
def gather(target: Floats, source: Floats, places: Places, consecutive: bool) -> None:
    if consecutive:
        _copy(target, source[places[0] :])
    else:
        for lane in range(len(target)):
            target[lane] = source[places[lane]]


@inner
def _add(source: Floats, target: Floats, places: Places, consecutive: bool) -> None:
    if consecutive:
        add_scaled(target[places[0] :][: len(source)], 1.0, source)
    else:
        for lane in range(len(source)):
            target[places[lane]] += source[lane]
