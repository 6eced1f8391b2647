"""Left-out survival curves beside Kaplan–Meier estimates, in groups of like predicted risk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.checks import importance
from bayesmix.checks.kaplan_meier import KaplanMeier, expected_survival, kaplan_meier
from bayesmix.posterior.draws import blocks

MOST_ROWS = 4000
MOST_DRAWS = 250
_GRID_POINTS = 50
_ROWS_PER_GROUP = 30
_LEAST_AT_RISK = 30


@dataclass(frozen=True, eq=False)
class RiskGroup:
    n_rows: int
    last_time: float
    observed: KaplanMeier
    expected: Floats
    """Survival along the grid."""


class FittedLaws(NamedTuple):
    """Functions of some fitted rows, and of times. Each gives the draws on its first axis."""

    log_likelihood: Callable[[Integers], Floats]
    since_entry: Callable[[Integers, Floats], Floats]
    curve: Callable[[Integers, Floats], Floats]
    """By which rows are ranked, so it must not follow a row's own outcome."""


class Calibration:
    """Predictions for a bounded sample of the fitted rows, each made without its own outcome."""

    def __init__(
        self, laws: FittedLaws, n_draws: int, rows: Integers, follow_up: Sequence[Floats]
    ) -> None:
        """`follow_up` holds every fitted row's entry, time and event."""
        self.n_rows = len(rows)
        self._entry, self._time, self._event = (values[rows] for values in follow_up)
        # Under delayed entry the first risk sets are tiny, and one event could end a curve.
        entered = np.sort(self._entry)[min(_LEAST_AT_RISK, len(rows) // 4)]
        self.start = float(entered if entered < self._time.max() else 0.0)
        later = self._time[self._time > self.start]
        self.horizon = float(np.median(later))
        points = np.quantile(later, np.linspace(0, 1, _GRID_POINTS))
        even = np.linspace(self.start, later.max(), _GRID_POINTS // 2)
        self.grid: Floats = np.unique([*points, *even, self.horizon])

        self._curves, self._risk = np.empty((len(rows), len(self.grid))), np.empty(len(rows))
        for at in blocks(len(rows), n_draws * len(self.grid) // 4):
            left_out = importance.leave_out(laws.log_likelihood(rows[at]), 1.0, importance.smooth)
            curves = laws.since_entry(rows[at], self.grid)
            self._curves[at] = np.einsum("rd,drt->rt", np.exp(left_out.log_weights), curves)
            # Unweighted, or rows with equal covariates would be ranked by their own outcomes.
            ends = laws.curve(rows[at], np.array([self.start, self.horizon])).mean(axis=0)
            self._risk[at] = 1 - ends[:, 1] / np.maximum(ends[:, 0], 1e-300)

    def groups(self, most: int) -> list[RiskGroup]:
        """Split the rows by predicted risk, lowest first. Equal risks stay together."""
        count = int(np.clip(self.n_rows // _ROWS_PER_GROUP, 1, most))
        risk = self._risk.round(9)
        edges = np.quantile(risk, np.arange(1, count) / count, method="lower")
        group = np.where(self._time > self.start, np.searchsorted(edges, risk), -1)
        return [self._group(np.flatnonzero(group == g)) for g in np.unique(group[group >= 0])]

    def _group(self, rows: Integers) -> RiskGroup:
        entry, time = self._entry[rows], self._time[rows]
        return RiskGroup(
            len(rows),
            float(time.max()),
            kaplan_meier(entry, time, self._event[rows], self.start),
            expected_survival(entry, time, self.grid, self._curves[rows]),
        )
