"""Many solves side by side, for records whose doses are all boluses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.vectors import Floats
from bayesmix.nlmm.kernels.course import COLUMNS, Events
from bayesmix.nlmm.kernels.equations import Equations
from bayesmix.nlmm.kernels.interpreter import Places, Program, run_batch


class Boluses(NamedTuple):
    """Its arrays are empty if the system or the records must be solved one case at a time."""

    fixed: Program
    moving: Program
    """These two are the system's instructions, for batches."""
    gaps: Floats
    """For each event, the time since the one before."""
    amounts: Floats
    event_of_row: Places


class Lanes(NamedTuple):
    """Solves that are made together. Each is of one subject, under one copy of its parameters."""

    subject: Places
    values: Floats
    """As (parameter, lane)."""
    slots: Places
    """Where each lane's rows start among `rows`, and then their number."""
    rows: Places
    states: Floats
    """As (compartment, slot)."""
    waiting: NDArray[np.bool_]


@inner
def load_lanes(
    system: Equations, events: Events, boluses: Boluses, lanes: Lanes, size: int, registers: Floats
) -> None:
    """Fill the registers that depend on neither the compartments nor the time."""
    n_columns = events.numbers.shape[1] - COLUMNS
    for j in range(len(lanes.values)):
        for lane in range(size):
            registers[j, lane] = lanes.values[j, lane]
    for j in range(n_columns):
        target = registers[system.first_state - 1 - n_columns + j]
        for lane in range(size):
            target[lane] = events.numbers[
                np.uint64(events.starts[lanes.subject[lane]]), COLUMNS + j
            ]
    run_batch(boluses.fixed, registers, size)
