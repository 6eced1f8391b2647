"""One chain's place in one block."""

import math
from typing import Any

import numpy as np

from bayesmix.arrays import Floats, carve
from bayesmix.engine.target import Target
from bayesmix.kernels import cycle, moves
from bayesmix.kernels.compiling import address_for
from bayesmix.kernels.density import Approximation, Frame, Point
from bayesmix.kernels.handles import Handle
from bayesmix.kernels.layout import n_values
from bayesmix.kernels.moves import Schedule, Workspace
from bayesmix.kernels.rows import BLOCK, Moving
from bayesmix.kernels.slopes import Slopes, find_slopes

# Completing a point draws nothing; the kernel merely wants a generator.
_UNUSED = np.random.default_rng(0)
_SEAM_ROUNDS = 3
_NO_MOMENTS = np.empty((0, 0, 0))


class Part:
    """Its point is a position (t, z), given the other blocks' effects in the chain's `common`."""

    def __init__(self, target: Target, number: int, common: Floats) -> None:
        self.block, self.span, self._common = target.blocks[number], target.spans[number], common
        self._first_effect, self._n_shared = target.first_effects[number], target.n_shared
        block, k = self.block, target.n_parameters
        (self.frame, self.point), (new_frame, new) = self._state(), self._state()
        if not block.problem.rows_follow:
            moving = new_frame.moving._replace(offset=self.frame.moving.offset)
            new_frame = new_frame._replace(linear=self.frame.linear, moving=moving)
        gliding = self.span.last > self.span.first_gliding
        sizes = k, len(self.frame.factor), block.n_unknowns, *[block.n_weights + 1] * 2
        buffers = np.zeros((2, max(len(target.guess) * BLOCK, block.n_weights, k)))
        self.work = Workspace(
            *(self.frame, self.point, new_frame, new),
            velocity=np.zeros(max(block.n_unknowns, k)),
            buffers=buffers,
            slopes=Slopes(new.position, buffers, *(np.zeros(size * gliding) for size in sizes)),
            sizes=np.array([0.7, 0.8 / math.sqrt(max(self.n_leaping, 1)), 0.4, 1.0]),
            landings=np.zeros(2),
            effects=common[k:],
        )
        self._work = Handle(self.work)

    @property
    def n_leaping(self) -> int:
        """The number of parameters that move by jumps and walks."""
        return self.span.first_gliding - self.span.first

    def _state(self) -> tuple[Frame, Point]:
        block, problem, rows = self.block, self.block.problem, self.block.problem.rows
        k, size, follow = block.n_parameters, block.n_unknowns, problem.rows_follow
        scaled, pinned = len(problem.scales.column) > 0, len(problem.outside.pinned) > 0
        fixed = 1, k, block.n_weights + 1, size, size, n_values(problem.layout)
        by_row = (size + 1) * follow, rows.offset.size * pinned, rows.loading.size * scaled
        *fields, shared, linear, offset, loading = carve(
            *fixed, len(problem.scales.design), problem.constraints.size, self._n_shared, *by_row
        )
        if not pinned:
            offset = np.empty(rows.offset.shape) if len(problem.outside.effect) else rows.offset
        loading = loading.reshape(rows.loading.shape) if scaled else rows.loading
        moving = Moving(offset.reshape(rows.offset.shape), loading, shared)
        frame = Frame._make([*fields, linear if follow else np.zeros(size + 1), moving])
        frame.precision[-1] = 1.0
        return frame, Point(*carve(1, len(problem.chunks) - 1, k + size, size, size))

    def tune(self, guide: Approximation, schedule: Schedule | None = None) -> None:
        """Take other coordinates and moves. The point must then be placed again."""
        self.guide, self._guide = guide, self.block.handle_of(guide)
        self.schedule = schedule or Schedule(0, 0.0, 0.0, False, *self.span[1:])
        problem, address = self.block.handle, 0
        if self.span.last > self.span.first_gliding:
            handles = problem, self._guide, Handle(self.frame), Handle(self.work.slopes)
            address = address_for(find_slopes, *(each._numba_type_ for each in handles))
        fields = problem, self._guide, self._work, self.schedule, self._first_effect, address
        self.handle, self._stale = Handle(moves.Part._make(fields)), True
        self._alone = self.cycle([self], 1, _NO_MOMENTS)

    def cycle(self, parts: list["Part"], sweeps: int, moments: Floats) -> Any:
        """For `cycle.advance`: some parts, of which this is the last."""
        addresses = np.array([part.handle.address for part in parts], np.int64)
        assert all(part.handle._numba_type_ == self.handle._numba_type_ for part in parts)
        fields: Any = self.handle, addresses, sweeps, self._common, moments
        return Handle(cycle.Cycle(*fields))

    def _run(self, start: int, n_sweeps: int = 0, rng: np.random.Generator = _UNUSED) -> float:
        draws = np.empty(
            (n_sweeps, cycle.N_STATISTICS + self.block.n_parameters + len(self._common))
        )
        cycle.advance(self._alone, start, self._stale, 0.0, draws, rng)
        self._stale, position = False, self.point.position
        return float(self.point.remainder[0] - 0.5 * position @ position)

    def enter(self) -> float:
        """Take up the chain's state. Return the log density of (t, z), up to a constant."""
        k, first, block = self.block.n_parameters, self._first_effect, self.block
        self.point.position[:k], unknowns = self._common[:k], self.point.unknowns
        unknowns[: block.n_effects] = self._common[k + first :][: block.n_effects]
        unknowns[block.n_effects :] = self._common[len(self._common) - block.n_coefficients :]
        self._stale = True
        return self._run(cycle.FROM_UNKNOWNS)

    def place(self, position: Floats, stale: bool = False) -> float:
        """Move the chain to (t, z), and return the same. `stale` follows another block's move."""
        self.point.position[:] = position
        self._stale |= stale
        return self._run(cycle.FROM_POSITION)

    def centre(self) -> float:
        """Move to (t, z) = 0, and return the same. Patches of a map first agree on their seams."""
        origin, problem = np.zeros(len(self.point.position)), self.block.problem
        for _ in range(_SEAM_ROUNDS * bool(len(problem.seams.source))):
            if math.isfinite(self.place(origin, stale=True)):
                problem.anchor[:] = self.point.unknowns
        return self.place(origin, stale=True)

    def sweep(self, schedule: Schedule, rng: np.random.Generator) -> None:
        """Make some moves of this block alone."""
        self.tune(self.guide, schedule)
        self._run(cycle.AS_IT_STANDS, 1, rng)

    def predictor(self) -> Floats:
        """The linear predictors at the point, in the block's order of rows."""
        return self.block.predictor(self.point.unknowns, self.frame.moving)
