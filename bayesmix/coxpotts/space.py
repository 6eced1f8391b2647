"""The covariates that decide which patients are neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayesmix.arrays import Floats
from bayesmix.coxpotts.scaling import Scaling
from bayesmix.data.design.arrays import Rows
from bayesmix.data.design.building import Design

_POWERS = np.arange(-1.0, 3.01, 0.25)
_LEAST_VALUES = 10
_MOST_CONTINUOUS = 20


@dataclass(frozen=True, eq=False)
class _Number:
    """A column made symmetric by a Yeo-Johnson power, and standardised."""

    before: tuple[float, float]
    power: float
    after: tuple[float, float] = (0.0, 1.0)

    def apply(self, values: Floats) -> Floats:
        bent = stats.yeojohnson((values - self.before[0]) / self.before[1], self.power)
        return np.asarray((bent - self.after[0]) / self.after[1])


def _learn_number(values: Floats, continuous: bool) -> _Number:
    before = float(values.mean()), float(values.std()) or 1.0
    if not continuous:
        return _Number(before, 1.0)
    # A grid, so that a saved fit finds the same power on any machine.
    scaled = np.sort((values - before[0]) / before[1])[:: max(len(values) // 5000, 1)]
    power = float(max(_POWERS, key=lambda power: stats.yeojohnson_llf(power, scaled)))
    bent = _Number(before, power).apply(values)
    return _Number(before, power, (float(bent.mean()), float(bent.std())))


class Space:
    """Coordinates for each row. Any two levels of a factor are equally far apart."""

    def __init__(self, design: Design, conventions: int) -> None:
        self.design = design
        self._scaling = None if conventions == 1 else Scaling(design)
        fixed = self._columns(design.rows)
        self.terms: list[str] = []
        self._parts: list[tuple[Sequence[int], _Number | None]] = []
        owner, continuous = [], []
        for term, columns in design.fixed_terms.items():
            values = fixed[:, columns]
            if not np.ptp(values, axis=0).any():
                continue
            if np.isin(values, (0.0, 1.0)).all() and values.sum(axis=1).max() == 1:
                self._parts.append((columns, None))
                kinds = [False] * (len(columns) + 1)
            else:
                kinds = [_is_continuous(column) for column in values.T]
                for j, column, kind in zip(columns, values.T, kinds, strict=True):
                    self._parts.append(([j], _learn_number(column, kind)))
            owner += [len(self.terms)] * len(kinds)
            continuous += kinds
            self.terms.append(term)
        self.term_of = np.array(owner, int)
        self.continuous = np.array(continuous, bool) & (sum(continuous) <= _MOST_CONTINUOUS)
        """The coordinates that can be given a normal density in each cluster."""
        self.points = self.locate(design.rows)

    def _columns(self, rows: Rows) -> Floats:
        """The design's columns, free of origins. One with two values becomes an indicator."""
        if self._scaling is None:
            return rows.fixed
        columns, fitted = self._scaling.apply(rows.fixed), self.design.rows.fixed
        low, high = fitted.min(axis=0), fitted.max(axis=0)
        two = ((fitted == low) | (fitted == high)).all(axis=0) & (low < high)
        two &= ~self._scaling.moved
        columns[:, two] = (rows.fixed[:, two] - low[two]) / (high - low)[two]
        return columns

    def locate(self, rows: Rows) -> Floats:
        """The coordinates, as (row, coordinate)."""
        parts, fixed = [np.empty((len(rows.index), 0))], self._columns(rows)
        for columns, number in self._parts:
            values = fixed[:, columns]
            if number is None:
                parts += [values, 1 - values.sum(axis=1, keepdims=True)]
            elif len(values):
                parts.append(number.apply(values[:, 0])[:, None])
            else:
                parts.append(values)
        return np.hstack(parts)


def _is_continuous(values: Floats) -> bool:
    counts = np.unique(values, return_counts=True)[1]
    return len(counts) >= _LEAST_VALUES and int(counts.max()) < len(values) / 2
