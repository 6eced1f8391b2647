"""One chain of the compiled sampler."""

import math
from collections.abc import Sequence

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.coordinates import from_free, to_free
from bayesmix.engine.part import Part
from bayesmix.engine.target import Target
from bayesmix.kernels import cycle
from bayesmix.kernels.cycle import N_STATISTICS
from bayesmix.kernels.density import Approximation
from bayesmix.kernels.moves import Schedule


class Chain:
    """A state, `common`, which holds t and the unknowns; and a part for each block."""

    def __init__(
        self, target: Target, guides: Sequence[Approximation], rng: np.random.Generator
    ) -> None:
        self.target, self.rng, k = target, rng, target.n_parameters
        self.common = np.zeros(k + target.n_unknowns)
        self.t, self.unknowns = self.common[:k], self.common[k:]
        self.width = N_STATISTICS + k + len(self.common)
        self.parts = [Part(target, number, self.common) for number in range(len(guides))]
        count, n_rows = target.guess.shape
        self.moments = np.zeros((3 + 2 * count, count, 0 if target.normal_response else n_rows))
        self.tune(guides, [None] * len(guides), 1)

    @property
    def free(self) -> Floats:
        """The unconstrained parameters."""
        return to_free(self.parts[-1].guide, self.t)

    def tune(
        self, guides: Sequence[Approximation], schedules: Sequence[Schedule | None], sweeps: int
    ) -> None:
        """Take other coordinates and moves. The state must then be set again."""
        for part, guide, schedule in zip(self.parts, guides, schedules, strict=True):
            part.tune(guide, schedule)
        self.sweeps, self._cycle = sweeps, self.parts[-1].cycle(self.parts, sweeps, self.moments)

    def retune(
        self, guides: Sequence[Approximation], schedules: Sequence[Schedule], sweeps: int
    ) -> None:
        """Change coordinates and moves, but not the state that the coordinates describe."""
        free = self.free
        self.tune(guides, schedules, sweeps)
        self.set_state(free, self.unknowns)

    def set_state(self, free: Floats, unknowns: Floats) -> float:
        """Move to given unconstrained parameters and unknowns. Return the last block's density."""
        self.t[:], self.unknowns[:] = from_free(self.parts[-1].guide, free), unknowns
        return self.parts[-1].enter()

    def state(self) -> Floats:
        """See `continuing.Resumable`. It does not depend on the tuning."""
        probe = np.mean(np.square(self.parts[-1].predictor()))
        # One more number marks a chain that moves its factors in turn.
        marker = [len(self.parts)] * (len(self.parts) > 1)
        return np.concatenate([self.free, self.unknowns, [probe], marker])

    def restore(self, state: Floats) -> bool:
        k = self.target.n_parameters
        density = self.set_state(state[:k], state[k : len(self.common)])
        # Another SciPy may order the unknowns differently, which the predictor would show.
        return np.allclose(self.state(), state, rtol=1e-6) and math.isfinite(density)

    def advance(self, n_draws: int, gain: float = 0.0) -> Floats:
        """Make draws, in the rows that `kernels.cycle.advance` describes."""
        draws = np.empty((n_draws, self.width))
        cycle.advance(self._cycle, cycle.AS_IT_STANDS, False, gain, draws, self.rng)
        return draws
