"""Left-out survival curves beside Kaplan–Meier estimates, in groups of like predicted risk."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Integers
from bayesmix.checks import importance
from bayesmix.checks.kaplan_meier import KaplanMeier, expected_survival, kaplan_meier
from bayesmix.checks.replicates import spaced_draws
from bayesmix.coxpotts.engine import SurvivalModel
from bayesmix.posterior.draws import blocks, count_draws

_MOST_ROWS = 4000
_MOST_DRAWS = 250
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


class Calibration:
    """Predictions for a bounded sample of the fitted rows, each made without its own outcome."""

    def __init__(self, model: SurvivalModel, draws: xr.Dataset) -> None:
        cohort, rows = model._study.cohort, np.sort(model._study.order[:_MOST_ROWS])
        self.n_rows = len(rows)
        self._entry, self._time, self._event = (
            values[rows] for values in (cohort.exits.entry, cohort.exits.high, cohort.event)
        )
        # Under delayed entry the first risk sets are tiny, and one event could end a curve.
        entered = np.sort(self._entry)[min(_LEAST_AT_RISK, len(rows) // 4)]
        self.start = float(entered if entered < self._time.max() else 0.0)
        later = self._time[self._time > self.start]
        self.horizon = float(np.median(later))
        points = np.quantile(later, np.linspace(0, 1, _GRID_POINTS))
        even = np.linspace(self.start, later.max(), _GRID_POINTS // 2)
        self.grid: Floats = np.unique([*points, *even, self.horizon])

        draws = spaced_draws(draws, 1, _MOST_DRAWS)
        laws = model.predictive(draws, None, "include", generator(0)).left_out
        self._curves, self._risk = np.empty((len(rows), len(self.grid))), np.empty(len(rows))
        for at in blocks(len(rows), count_draws(draws) * len(self.grid) // 4):
            left_out = importance.leave_out(laws.follow_up(rows[at])[1], 1.0, importance.smooth)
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
