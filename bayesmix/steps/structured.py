"""The compiled kernel as a transition on PyMC points, one draw at a time."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine import tuning
from bayesmix.engine.chain import Chain
from bayesmix.engine.latent import LatentModel
from bayesmix.engine.scattering import scatter
from bayesmix.engine.splitting import split_terms
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.kernels.cycle import N_STATISTICS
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
        self._target = Target(coding.latent, split_terms(coding.latent))
        self._centre = laplace_approximation(self._target)
        self.reset()

    def reset(self) -> None:
        self._chain = Chain(self._target, self._centre.guides, np.random.default_rng(0))
        self._chain.unknowns[:] = self._centre.unknowns
        tuning.begin(self._chain)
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
        scatter([self._chain], self._centre)
        tuning.begin(self._chain)
        given = {k: point[k] for k, v in self._default.items() if not np.array_equal(point[k], v)}
        if given:
            self._move_to(self.current_point() | given)

    def _move_to(self, point: Point) -> None:
        coefficients, free, effects = self._coding.from_point(point)
        flat = np.concatenate([np.empty(0), *(part.ravel() for part in effects)])
        self._chain.set_state(free, self._target.unknowns(flat, coefficients))

    def current_point(self) -> Point:
        """Where the chain stands, as the values of PyMC's variables."""
        target, unknowns = self._target, self._chain.unknowns
        return self._coding.to_point(
            target.coefficients(unknowns[target.n_effects :]),
            self._chain.free,
            target.model.split_effects(unknowns[target.effect_position]),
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
        chain, last = self._chain, self._chain.parts[-1]
        arrays = {
            "weight": last.block.in_data_order(last.guide.rows.weight),
            "target": last.block.in_data_order(last.guide.rows.target),
            "tilts": last.guide.tilts,
            "mixing": last.guide.mixing,
            "margins": last.guide.margins,
            "sizes": [part.work.sizes for part in chain.parts],
            "landings": [part.work.landings for part in chain.parts],
            "moments": chain.moments,
            "window": self._window,
        }
        return {name: np.array(values) for name, values in arrays.items()} | {
            "schedules": [tuple(part.schedule) for part in chain.parts],
            "carrying": [part.guide.carrying.tolist() for part in chain.parts],
            "sweeps": chain.sweeps,
            "windows_done": self._windows_done,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.reset()
        chain, stand_in = self._chain, StandIn(state["weight"], state["target"])
        guides = self._target.approximate(stand_in, state["mixing"], state["margins"])
        for number, carrying in enumerate(state.get("carrying", ())):
            if np.size(carrying):
                guides[number] = guides[number]._replace(carrying=np.array(carrying))
        guides[-1].tilts[:], chain.moments[:] = state["tilts"], state["moments"]
        chain.retune(guides, [Schedule(*each) for each in state["schedules"]], state["sweeps"])
        for part, sizes, landings in zip(
            chain.parts, state["sizes"], state["landings"], strict=True
        ):
            part.work.sizes[:], part.work.landings[:] = sizes, landings
        self._window, self._windows_done = list(state["window"]), state["windows_done"]

    def __reduce__(self) -> tuple[Any, ...]:
        # The target holds addresses of compiled code, which mean nothing in another process.
        return CompiledTransition, (self._coding, self._default), self.get_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.set_state(state)
