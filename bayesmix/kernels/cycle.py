"""The draws of one chain of the Laplace-proposal sampler, which visits its blocks in turn."""

from typing import NamedTuple

import numpy as np

from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.handles import handle_at
from bayesmix.kernels.layout import Indices
from bayesmix.kernels.moves import Part, complete, sweep
from bayesmix.kernels.rows import record_scores
from bayesmix.kernels.vectors import Flag, Floats, set_scaled

N_STATISTICS = 3
AS_IT_STANDS, FROM_POSITION, FROM_UNKNOWNS = range(3)
"""What is valid in the current point: all of it, (t, z), or t and the unknowns."""


class Cycle(NamedTuple):
    """A chain. Between visits, its state is `common`: t, all effects, and the coefficients."""

    last: Part
    parts: Indices
    """The addresses of the blocks' handles, ending with that of `last`."""
    sweeps: int
    common: Floats
    moments: Floats
    """See `record_scores`. The rows are in the last block's order."""


@inner
def _exchange(part: Part, common: Floats, entering: Flag) -> None:
    """Copy a block's share of the state from `common`, or to it."""
    k, unknowns = len(part.work.frame.parameters), part.work.point.unknowns
    n_effects = len(unknowns) - len(part.problem.rows.fixed)
    pieces = (
        (part.work.point.position[:k], 0),
        (unknowns[:n_effects], k + part.first_effect),
        (unknowns[n_effects:], len(common) - len(unknowns) + n_effects),
    )
    for own, start in pieces:
        shared = common[start : start + len(own)]
        set_scaled(own if entering else shared, 1.0, shared if entering else own)


@inner
def _advance(
    cycle: Cycle, start: int, stale: bool, gain: float, draws: Floats, rng: np.random.Generator
) -> None:
    last, n_parts, common = cycle.last, len(cycle.parts), cycle.common
    work, share = last.work, 1 / (cycle.sweeps * n_parts)
    leaving, several = np.bool_(False), n_parts > 1
    if start != AS_IT_STANDS:
        complete(last, start == FROM_UNKNOWNS, stale)
        _exchange(last, common, leaving)
    for row in range(len(draws)):
        draw, k = draws[row], len(work.frame.parameters)
        draw[0] = draw[1] = draw[2] = 0.0
        for visit in range(cycle.sweeps * n_parts):
            part = handle_at(last, cycle.parts[visit % n_parts])
            if several:
                _exchange(part, common, several)
                complete(part, several, several)
            sweep(part, gain, share, draw, rng)
            _exchange(part, common, leaving)
        if gain > 0 and last.problem.rows.likelihood != 0:
            unknowns, moving = work.point.unknowns, work.frame.moving
            record_scores(last.problem.rows, moving, unknowns, cycle.moments, work.buffers)
        set_scaled(draw[N_STATISTICS : N_STATISTICS + k], 1.0, work.frame.parameters)
        set_scaled(draw[N_STATISTICS + k :], 1.0, common)


@entry
def advance(
    cycle: Cycle, start: int, stale: bool, gain: float, draws: Floats, rng: np.random.Generator
) -> None:
    """Complete the last block's point, then fill each row of `draws` with the next draw.

    A row holds the statistics, the parameters and `common`. A positive `gain` adapts the step
    sizes and records the rows' scores, and so is for warm-up only.
    """
    _advance(cycle, start, stale, gain, draws, rng)
