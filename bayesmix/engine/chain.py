"""One chain of the compiled sampler."""

import math

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.target import Target
from bayesmix.kernels import moves
from bayesmix.kernels.density import BEND, Approximation, Frame, Point
from bayesmix.kernels.layout import n_values
from bayesmix.kernels.moves import Schedule, Workspace
from bayesmix.kernels.rows import BLOCK

N_STATISTICS = 3
_STILL = Schedule(sweeps=0, jumps=0, walks=0.0, largest_step=1.0)


def to_free(guide: Approximation, t: Floats) -> Floats:
    """The unconstrained parameters at t, which runs along the last axis."""
    centre, slope, skew = guide.margins
    y = t @ guide.mixing.T
    return np.asarray(centre + slope * y + skew * (np.hypot(BEND, y) - BEND))


def from_free(guide: Approximation, free: Floats) -> Floats:
    """Undo `to_free` for one point."""
    centre, slope, skew = guide.margins
    height, gap = free - centre + skew * BEND, slope**2 - skew**2
    y = (slope * height - skew * np.sqrt(height**2 + gap * BEND**2)) / gap
    return np.asarray(np.linalg.solve(guide.mixing, y), float)


def carve(*sizes: int) -> list[Floats]:
    """One array, then consecutive views of it."""
    storage = np.zeros(sum(sizes))
    ends = np.cumsum(sizes).tolist()
    return [storage, *(storage[end - size : end] for size, end in zip(sizes, ends, strict=True))]


def _state(target: Target) -> tuple[Frame, Point]:
    k, size = target.n_parameters, target.n_unknowns
    scales, factor = target.problem.scales, n_values(target.problem.layout)
    loading = target.problem.rows.loading.shape if len(scales.column) else (0, 0)
    sizes = 1, k, target.n_shared, target.n_weights + 1, size, size, factor, len(scales.design)
    frame = Frame(*carve(*sizes, math.prod(loading)))
    frame = frame._replace(loading=frame.loading.reshape(loading))
    frame.precision[-1] = 1.0
    return frame, Point(*carve(1, len(target.problem.chunks) - 1, k + size, size, size))


class Chain:
    """A chain's position, step sizes and scratch space."""

    def __init__(self, target: Target, guide: Approximation, rng: np.random.Generator) -> None:
        self.target, self.guide, self.rng = target, guide, rng
        self.schedule = _STILL
        count, n_rows = target.guess.shape
        self.work = Workspace(
            current=_state(target),
            proposed=_state(target),
            velocity=np.zeros(target.n_unknowns),
            buffers=np.zeros((2, max(count * BLOCK, target.n_weights, target.n_parameters))),
            sizes=np.array([0.7, 0.8 / math.sqrt(max(target.n_parameters, 1))]),
            moments=np.zeros((3 + 2 * count, count, 0 if target.normal_response else n_rows)),
        )
        self.frame, self.point = self.work.current
        self.width = N_STATISTICS + 2 * target.n_parameters + target.n_unknowns
        self._start = moves.FROM_POSITION

    @property
    def free(self) -> Floats:
        """The unconstrained parameters."""
        return to_free(self.guide, self.point.position[: self.target.n_parameters])

    def predictor(self) -> Floats:
        """The current linear predictors, in the kernels' order of rows."""
        self.advance(0)
        return self.target.predictor(self.point.unknowns, self.frame.loading)

    def log_density(self) -> float:
        """The log posterior of the current (t, z), up to a constant."""
        self.advance(0)
        position = self.point.position
        return float(self.point.remainder[0] - 0.5 * position @ position)

    def set_position(self, position: Floats) -> None:
        """Move to (t, z)."""
        self.point.position[:] = position
        self._start = moves.FROM_POSITION

    def set_state(self, free: Floats, unknowns: Floats) -> None:
        """Move to given unconstrained parameters and unknowns."""
        self.point.position[: len(free)] = from_free(self.guide, free)
        self.point.unknowns[:] = unknowns
        self._start = moves.FROM_UNKNOWNS

    def state(self) -> Floats:
        """See `continuing.Resumable`. It does not depend on the tuning."""
        probe = np.mean(np.square(self.predictor()))
        return np.concatenate([self.free, self.point.unknowns, [probe]])

    def restore(self, state: Floats) -> bool:
        k = self.target.n_parameters
        self.set_state(state[:k], state[k:-1])
        # Another SciPy may order the unknowns differently, which the predictor would show.
        return np.allclose(self.state(), state, rtol=1e-6) and math.isfinite(self.log_density())

    def scatter(self) -> None:
        """Start from a draw of the approximation, or nearer its centre if that is absurd."""
        self.set_position(np.zeros_like(self.point.position))
        self.advance(0)
        at_centre = self.point.remainder[0]
        position = self.rng.standard_normal(len(self.point.position))
        for _ in range(20):
            self.set_position(position)
            self.advance(0)
            if self.point.remainder[0] > at_centre - len(position) - 10:
                return
            position *= 0.7

    def retune(self, guide: Approximation, schedule: Schedule) -> None:
        """Change coordinates and moves, but not the state that the coordinates describe."""
        self.advance(0)
        free = self.free
        self.guide, self.schedule = guide, schedule
        self.set_state(free, self.point.unknowns)

    def advance(self, n_draws: int, gain: float = 0.0) -> Floats:
        """Make draws, in the rows that `kernels.moves.advance` describes."""
        draws = np.empty((n_draws, self.width))
        if n_draws or self._start != moves.AS_IT_STANDS:
            problem, start = self.target.problem, self._start
            moves.advance(
                problem, self.guide, self.work, self.schedule, start, gain, draws, self.rng
            )
            self._start = moves.AS_IT_STANDS
        return draws
