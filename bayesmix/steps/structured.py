"""The compiled kernel as a transition on PyMC points, one draw at a time."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine import tuning
from bayesmix.engine.chain import N_STATISTICS, Chain
from bayesmix.engine.latent import LatentModel
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.kernels.moves import Schedule
from bayesmix.kernels.rows import StandIn
from bayesmix.running.sampled import STATISTICS
from bayesmix.steps.protocol import Point

# PyMC 5 does not say how long tuning lasts: windows fit the default, and then repeat.
_WINDOWS = tuning.window_lengths(tuning.default_warm_up(chains=1))


class Coding(Protocol):
    """A model's translation between PyMC's values and the sampler's."""

    latent: LatentModel

    def to_point(self, coefficients: Floats, free: Floats, effects: Sequence[Floats]) -> Point: ...

    def from_point(self, point: Point) -> tuple[Floats, Floats, list[Floats]]: ...


class CompiledTransition:
    """The kernel and warm-up of `fit`, except that each chain tunes alone."""

    def __init__(self, coding: Coding, default: Point) -> None:
        """`default` is where PyMC starts a chain when the user gives no initial values."""
        self._coding, self._default = coding, default
        self._target = Target(coding.latent)
        self._first_guide = laplace_approximation(self._target)
        self.reset()

    def reset(self) -> None:
        self._chain = Chain(self._target, self._first_guide, np.random.default_rng(0))
        self._chain.schedule = tuning.first_schedule(self._target)
        self._window: list[Floats] = []
        self._windows_done = 0
        self._last: Point = {}

    def step(
        self, point: Point, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, float]]:
        chain = self._chain
        chain.rng = rng
        if tune and not (self._window or self._windows_done):
            self._start(point)
        elif not self._last or not all(np.array_equal(point[k], v) for k, v in self._last.items()):
            self._move_to(point)
        draw = self._tune() if tune else chain.advance(1)
        self._last = self.current_point()
        statistics = dict(zip(STATISTICS, draw[0, :N_STATISTICS].tolist(), strict=True))
        return point | {name: value.copy() for name, value in self._last.items()}, statistics

    def _start(self, point: Point) -> None:
        """Keep the user's initial values. PyMC's own can be thousands of SDs from the mode."""
        self._chain.scatter()
        given = {k: point[k] for k, v in self._default.items() if not np.array_equal(point[k], v)}
        if given:
            self._move_to(self.current_point() | given)

    def _move_to(self, point: Point) -> None:
        coefficients, free, effects = self._coding.from_point(point)
        flat = np.concatenate([np.empty(0), *(part.ravel() for part in effects)])
        self._chain.set_state(free, self._target.unknowns(flat, coefficients))

    def current_point(self) -> Point:
        """Where the chain stands, as the values of PyMC's variables."""
        target, unknowns = self._target, self._chain.point.unknowns
        return self._coding.to_point(
            target.coefficients(unknowns[target.n_effects :]),
            self._chain.free,
            target.split_effects(unknowns[target.effect_position]),
        )

    def _tune(self) -> Floats:
        chain, length = self._chain, _WINDOWS[min(self._windows_done, len(_WINDOWS) - 1)]
        if not self._window:
            tuning.begin_window([chain])
        draw = chain.advance(1, tuning.gain(length))
        self._window.append(tuning.summarise(chain, draw)[0])
        if len(self._window) == length:
            tuning.refit([chain], np.array([self._window]))
            self._window, self._windows_done = [], self._windows_done + 1
        return draw

    def get_state(self) -> dict[str, Any]:
        chain, guide = self._chain, self._chain.guide
        arrays = {
            "weight": guide.rows.weight,
            "target": guide.rows.target,
            "tilts": guide.tilts,
            "mixing": guide.mixing,
            "margins": guide.margins,
            "sizes": chain.work.sizes,
            "moments": chain.work.moments,
            "window": self._window,
        }
        copies = {name: np.array(values) for name, values in arrays.items()}
        return copies | {"schedule": tuple(chain.schedule), "windows_done": self._windows_done}

    def set_state(self, state: dict[str, Any]) -> None:
        self.reset()
        chain, stand_in = self._chain, StandIn(state["weight"], state["target"])
        chain.guide = self._target.approximate(stand_in, state["mixing"], state["margins"])
        chain.guide.tilts[:] = state["tilts"]
        chain.schedule = Schedule(*state["schedule"])
        chain.work.sizes[:], chain.work.moments[:] = state["sizes"], state["moments"]
        self._window, self._windows_done = list(state["window"]), state["windows_done"]

    def __reduce__(self) -> tuple[Any, ...]:
        # The target holds addresses of compiled code, which mean nothing in another process.
        return CompiledTransition, (self._coding, self._default), self.get_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.set_state(state)
