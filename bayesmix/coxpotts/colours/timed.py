"""Shared effects that change with time: bends in the baseline, fading effects, and strata."""

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.colours.smooth import measured_labels, ranks_of
from bayesmix.coxpotts.study import Patients, Timed

_MOST_DRIFTING = 30


class TimedEffects:
    """Each is a column of the patients times a profile over the cohort's pieces of time.

    Profiles average to zero over the events, so the usual coefficients stay averages over time.
    """

    def __init__(self, cohort: Cohort, flexible: bool) -> None:
        self._cohort, count = cohort, len(cohort.pieces) + 1
        self._fitted = cohort.standardise(cohort.design.rows)[0]
        self._measured = [cohort.labels.index(label) for label in measured_labels(cohort)]
        self._shares = np.empty(0)
        # Each has its key, its place among the patients' columns, and its profile.
        effects: list[tuple[str, int, Floats]] = []
        steps, size = np.tri(count, count - 1, -1), len(cohort.labels)
        if cohort.strata:
            self._shares = np.bincount(cohort.strata.codes(None)) / len(cohort.time)
            for s in range(len(self._shares)):
                effects.append((f"stratum {s}", 1 + size + s, np.ones(count)))
                centred = enumerate((steps - cohort.piece_shares @ steps).T)
                effects += [(f"change {s} {k}", 1 + size + s, step) for k, step in centred]
        if flexible and count > 1:
            effects += [(f"bend {k}", 0, bend) for k, bend in enumerate(self._bends(steps).T)]
            rising = np.sqrt(12) * (np.cumsum(cohort.piece_shares) - cohort.piece_shares / 2 - 0.5)
            effects += [
                (f"drift {j}", 1 + j, rising) for j in range(size * (size <= _MOST_DRIFTING))
            ]
        self.keys, self._places = [x[0] for x in effects], [x[1] for x in effects]
        self._profiles = np.array([x[2] for x in effects]).reshape(-1, count).T

    def _bends(self, steps: Floats) -> Floats:
        """Steps, less what the level and the Weibull shape can do."""
        cohort = self._cohort
        edges = np.log([cohort.pieces[0] / 4, *cohort.pieces, 2 * cohort.pieces[-1]])
        log_time = (edges[1:] + edges[:-1]) / 2 - edges.mean()
        trend = np.column_stack([np.ones(len(steps)), log_time * cohort.weibull])
        root = np.sqrt(cohort.piece_shares)[:, None]
        return np.asarray(steps - trend @ np.linalg.lstsq(root * trend, root * steps)[0])

    def of(self, rows: Patients) -> Timed | None:
        if not self.keys:
            return None
        # Ranks, so that no outlying value makes a hazard explode late in follow-up.
        covariates = rows.covariates.copy()
        for j in self._measured:
            covariates[:, j] = np.sqrt(3) * ranks_of(self._fitted[:, j], covariates[:, j])
        strata = (rows.stratum[:, None] == np.arange(len(self._shares))) - self._shares
        columns = np.column_stack([np.ones(len(covariates)), covariates, strata])
        return Timed(columns[:, self._places], self._profiles, self._cohort.pieces)
