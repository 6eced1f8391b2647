"""The compiled sampler as a transition on PyMC points, one draw at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.latent import constrain, unconstrain
from bayesmix.errors import warn
from bayesmix.nlmm.chain import NODES, STATISTICS, Chain, adapt, first_guide, make_target
from bayesmix.nlmm.free_variables import STANDARD, FreeVariables
from bayesmix.nlmm.integration import Points
from bayesmix.nlmm.kernels.posterior import Guide
from bayesmix.nlmm.maximum import DECISIVE, maximise
from bayesmix.nlmm.priors import from_free
from bayesmix.nlmm.saem import Schedule, coefficient_reach
from bayesmix.nlmm.structure import Structure
from bayesmix.steps.protocol import Point

# PyMC 5 does not say how long tuning lasts, so the last window repeats.
_WINDOWS = (60, 100, 200, 300)
_GAIN = 0.2


class CurveTransition:
    """The kernel and warm-up of `fit`, except that each chain tunes alone.

    `unset` is PyMC's initial point if the user gives none. Values that differ from it are the
    user's, and the chain starts on them.
    """

    def __init__(
        self, variables: FreeVariables, units: Floats, value_names: Sequence[str], unset: Point
    ) -> None:
        self._variables, self._units, self._value_names = variables, units, value_names
        self._unset = unset
        structure, priors = variables.structure, variables.priors
        self._bounds = np.array([priors.bounds(j) for j in range(len(value_names))])
        self._target = make_target(structure, priors)
        # All chains share this search, which comes before any has a generator.
        self._guide, self._height = self._search(structure, np.random.default_rng(0))
        self.reset()

    def _search(
        self, structure: Structure, rng: np.random.Generator, **options: int
    ) -> tuple[Guide, float]:
        """Proposals around the maximum that the structure's start leads to, and its height."""
        schedule = Schedule(progress=False, cores=1, **options)
        maximum = maximise(structure, self._units, schedule, rng, precise=False)
        for caution in maximum.cautions:
            warn(caution)
        local, reach = maximum.top.local, coefficient_reach(structure, self._units)
        guide = first_guide(structure, self._variables.priors, local, reach, rng)
        return guide, local.log_likelihood

    def reset(self) -> None:
        self._chain = Chain(self._target, self._guide, np.random.default_rng(0))
        self._window: list[Floats] = []
        self._windows_done = 0
        self._last: Point = {}

    def step(
        self, point: Point, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, float]]:
        self._chain.rng = rng
        if not self._last:
            self._begin(point, rng)
        elif not all(np.array_equal(point[name], value) for name, value in self._last.items()):
            self._chain.move_to(self._variables.free(self._scalars(point)), point[STANDARD])
        draw = self._chain.advance(1, _GAIN * tune)[0]
        statistics, free, effects = np.split(draw, np.cumsum([len(STATISTICS), len(self._bounds)]))
        self._last = self._point(free, effects.reshape(self._chain.residuals.shape))
        if tune:
            self._tune(free, rng)
        named = dict(zip(STATISTICS, statistics.tolist(), strict=True)) | {"n_steps": math.nan}
        return point | {name: value.copy() for name, value in self._last.items()}, named

    def _begin(self, point: Point, rng: np.random.Generator) -> None:
        """Start on the user's values, and scatter the rest around the maximum that those mean."""
        variables, structure = self._variables, self._variables.structure
        pairs = zip(self._scalars(point).items(), self._value_names, strict=True)
        given = {name: value for (name, value), key in pairs if point[key] != self._unset[key]}
        n_beta = len(structure.parameters["beta"])
        if given.keys() & variables.names[:n_beta]:
            start = structure.start.copy()
            free = np.append(start, np.zeros(len(self._bounds) - len(start)))
            start[:n_beta] = variables.free(variables.values(free) | given)[:n_beta]
            guide, height = self._search(structure.started_at(start), rng, starts=1)
            self._chain = Chain(self._target, guide, rng)
            if not height > self._height - DECISIVE:
                warn(
                    f"The initial values lead to a log-likelihood of {height:,.1f}, and the "
                    f"model's own to {self._height:,.1f}. This chain may stay in a poorer mode."
                )
        scattered = variables.values(self._chain.scattered(variables.priors, rng))
        placed = not np.array_equal(point[STANDARD], self._unset[STANDARD])
        self._chain.move_to(variables.free(scattered | given), point[STANDARD] if placed else None)

    def _tune(self, free: Floats, rng: np.random.Generator) -> None:
        self._window.append(free)
        if len(self._window) == _WINDOWS[min(self._windows_done, len(_WINDOWS) - 1)]:
            structure, window = self._variables.structure, np.array([self._window])
            nodes = Points.draw(structure, NODES, rng)
            adapt(structure, [self._chain], window, nodes, self._windows_done > 0)
            self._window, self._windows_done = [], self._windows_done + 1

    def _scalars(self, point: Point) -> dict[str, Floats]:
        values = constrain(np.array([point[name] for name in self._value_names]), self._bounds)
        return dict(zip(self._variables.names, values, strict=True))

    def _point(self, free: Floats, effects: Floats) -> Point:
        scalars = np.array(list(self._variables.values(free).values()))
        values = map(np.array, unconstrain(scalars, self._bounds))
        standard = effects @ np.linalg.inv(from_free(self._variables.structure, free).root).T
        return dict(zip(self._value_names, values, strict=True)) | {STANDARD: standard}

    def get_state(self) -> dict[str, Any]:
        return {
            "chain": self._chain.state(),
            "window": np.array(self._window),
            "windows_done": self._windows_done,
            "last": dict(self._last),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._chain.restore(state["chain"])
        self._window, self._windows_done = list(state["window"]), state["windows_done"]
        self._last = dict(state["last"])
