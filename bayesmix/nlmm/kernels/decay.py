"""A short cut for one linear compartment that takes boluses: many solves side by side.

Between events the amount only decays, so all the exponentials can be taken in one vector pass.
"""

import numpy as np

from bayesmix.kernels import elementary
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.vectors import Floats
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels.course import Events
from bayesmix.nlmm.kernels.equations import Equations
from bayesmix.nlmm.kernels.interpreter import run_batch
from bayesmix.nlmm.kernels.lanes import Boluses, Lanes, load_lanes
from bayesmix.nlmm.kernels.linear import PROBE


@inner
def _read_rates(
    system: Equations, events: Events, boluses: Boluses, lanes: Lanes, size: int, registers: Floats
) -> None:
    """Leave each lane's rate in the last register but one, or NaN if it is no plain decay."""
    slope, (constant, rate) = registers[system.outputs[at.SLOPE, 0]], (registers[-1], registers[-2])
    load_lanes(system, events, boluses, lanes, size, registers)
    for probe in range(2):
        for lane in range(size):
            registers[system.first_state, lane] = probe * PROBE
        run_batch(boluses.moving, registers, size)
        for lane in range(size * (1 - probe)):
            constant[lane] = slope[lane]
    lag, share = registers[system.outputs[at.LAG, 0]], registers[system.outputs[at.SHARE, 0]]
    for lane in range(size):
        plain = (
            (constant[lane] == 0) & (lag[lane] == 0) & (share[lane] >= 0) & (share[lane] < 1e100)
        )
        plain &= (slope[lane] > -1e300) & (slope[lane] <= 0)
        rate[lane] = slope[lane] / PROBE if plain else np.nan


@inner
def decay(
    system: Equations,
    events: Events,
    boluses: Boluses,
    lanes: Lanes,
    size: int,
    registers: Floats,
    scratch: Floats,
) -> None:
    """Solve the first `size` lanes. Those that need the general solver stay `waiting`.

    `registers` has two rows more than the system needs, and `scratch` a place for each event.
    """
    _read_rates(system, events, boluses, lanes, size, registers)
    rate, share = registers[-2], registers[system.outputs[at.SHARE, 0]]
    initial, amounts = registers[system.outputs[at.INITIAL, 0]], lanes.states[0]
    one, place = np.uint64(1), np.uint64(0)
    for lane in range(size):
        first, own = np.uint64(events.starts[lanes.subject[lane]]), rate[lane]
        for event in range(first, np.uint64(events.starts[lanes.subject[lane] + one])):
            scratch[place] = own * boluses.gaps[event]
            place += one
    for k in range(place):
        scratch[k] = elementary.exp(scratch[k])
    place = np.uint64(0)
    for lane in range(size):
        first, amount = np.uint64(events.starts[lanes.subject[lane]]), initial[lane]
        shift, own = place - first, share[lane]
        for event in range(first, np.uint64(events.starts[lanes.subject[lane] + one])):
            scratch[place] = amount = amount * scratch[place] + own * boluses.amounts[event]
            place += one
        for slot in range(lanes.slots[lane], lanes.slots[lane + 1]):
            amounts[slot] = scratch[shift + boluses.event_of_row[lanes.rows[slot]]]
        lanes.waiting[lane] &= not abs(amount) < 1e300
