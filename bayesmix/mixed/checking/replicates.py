"""Responses simulated under posterior draws, and the scores of those and of the real ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.families.base import Family, Given, Lazy
from bayesmix.mixed.prediction import MEAN, Predictions
from bayesmix.posterior.draws import blocks

_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Cells:
    """Some rows under some draws, laid out as the rows of one draw so that each has a response."""

    family: Family
    given: Given
    values: Floats
    n_rows: int

    def shaped(self, values: Any) -> Floats:
        """As (row, draw)."""
        return np.asarray(np.broadcast_to(values, (1, len(self.values))).reshape(-1, self.n_rows).T)

    def moved(self, name: str, change: Callable[[Floats], Floats]) -> Floats:
        """The log density after a change to the mean's predictor or to another parameter."""
        old = self.given
        if name == MEAN:
            given = replace(old, predictor=change(old.predictor))
        else:
            own = Lazy(lambda key: change(old[key]) if key == name else old[key], old.own)
            given = replace(old, own=own)
        return self.shaped(self.family.log_point(given, self.values))

    def derivatives(self, name: str) -> tuple[Floats, Floats]:
        """The slope, and minus the curvature."""
        step = _STEP * (self.family.step_size(self.given.predictor) if name == MEAN else 1.0)
        below, at, above = (self.moved(name, partial(np.add, side * step)) for side in (-1, 0, 1))
        step = self.shaped(step)
        slope, curvature = (above - below) / (2 * step), (2 * at - below - above) / step**2
        usable = np.isfinite(slope) & np.isfinite(curvature)
        return np.where(usable, slope, 0.0), np.where(usable, curvature, 0.0)


def cells(
    family: Family,
    predictions: Predictions,
    rows: Integers,
    n_cases: int,
    rng: np.random.Generator | None,
) -> Iterator[Cells]:
    """Blocks of rows, with simulated responses; or without a generator, with the real ones."""
    by_row = [own.name for own in family.parameters if own.by_row]
    for at in blocks(len(rows), n_cases):
        old = predictions.given(rows[at])
        shape = old.predictor.shape
        picked = np.arange(n_cases) % shape[0]

        def flat(values: Any, shape: tuple[int, ...] = shape, picked: Integers = picked) -> Floats:
            return np.asarray(np.broadcast_to(values, shape)[picked].ravel())

        predictor = old.predictor
        if family.thresholds:
            # The thresholds are held at their means, so the predictor takes their common shift.
            level = old["threshold"].mean(axis=1, keepdims=True)
            predictor = predictor - (level - level.mean())
        own = {
            name: flat(old[name])[None] if name in by_row else old[name].mean(0, keepdims=True)
            for name in old.own
        }
        known = {name: flat(old.known[name]) for name in old.known}
        given = Given(flat(predictor)[None], own, known["trials"], known)
        values = flat(family.values[rows[at]]) if rng is None else family.simulate(given, rng)[0]
        yield Cells(family, given, values, len(at))


def can_simulate(family: Family) -> bool:
    """Whether a simulated response would be recorded as the real one was."""
    scored = type(family).log_point is not Family.log_point
    return scored and family.sets is None and family.weights is None
