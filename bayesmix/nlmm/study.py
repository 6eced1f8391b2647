"""One response's rows beside simulations of them, as the report's sections read them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.replicates import spaced_draws
from bayesmix.data.table.columns import as_numbers
from bayesmix.nlmm.dynamics.events import time_since_dose
from bayesmix.nlmm.prediction import Predictions
from bayesmix.nlmm.structure import Structure
from bayesmix.posterior.protocol import Effects, Observed

PERCENTILES = (10, 50, 90)
_MOST_BINS = 10


@dataclass(frozen=True, eq=False)
class Study:
    """The rows of some or all subjects, and simulations of them."""

    structure: Structure
    observed: Observed
    draws: xr.Dataset
    rows: Integers
    simulated: Floats
    time: str | None
    rng: np.random.Generator
    response: int | None = None
    """Which of several."""

    @property
    def values(self) -> Floats:
        return self.observed.values[self.rows]

    @property
    def name(self) -> str:
        return self.titled(self.observed.name)

    def titled(self, title: str) -> str:
        if self.response is None:
            return title
        return f"{title} ({self.structure.expression.responses[self.response]})"

    def expected(self, effects: Effects, new: pd.DataFrame | None = None) -> Floats:
        draws = spaced_draws(self.draws, len(self.rows if new is None else new), 200)
        found = Predictions(self.structure, draws, new, effects, self.rng)
        return found.expected(self.rows if new is None else np.arange(len(found.index)))

    @cached_property
    def typical(self) -> Floats:
        return np.asarray(self.expected("zero").mean(axis=0))

    def axis(self) -> tuple[str, Floats]:
        if self.time is None:
            return "Population prediction", self.typical
        return self.time, as_numbers(self.structure.design.kept[self.time])[self.rows]

    def since_dose(self) -> dict[str, Floats]:
        """As an axis, with NaN before the first dose; or nothing, if it would say nothing new."""
        if (events := self.structure.events) is None:
            return {}
        times = time_since_dose(events, len(self.structure.codes))[self.rows]
        known = np.isfinite(times)
        same = np.array_equal(times[known], self.axis()[1][known])
        return {} if same else {"Time since the last dose": times}


def bins_of(x: Floats) -> list[np.ndarray]:
    """Marks for each of a few bins with about as many rows."""
    edges = np.unique(x)
    if len(edges) > 2 * _MOST_BINS:
        n_bins = int(np.clip(len(x) // 10, 1, _MOST_BINS))
        edges = np.unique(np.quantile(x, np.arange(n_bins) / n_bins, method="higher"))
    return [np.searchsorted(edges, x, "right") == number for number in range(1, len(edges) + 1)]
