"""Curved effects that all colours share, so that clusters need not imitate them."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special, stats

from bayesmix.arrays import Floats
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError

_LEAST_VALUES = 10
_MOST_CHOSEN = 6
_SCREENING_LEVEL = 0.1
_MOST_RICH = 12
# The last follows a parabola into the tails, where ranks flatten.
_SHAPES: Sequence[Callable[[Floats], Floats]] = (
    lambda rank: rank,
    lambda rank: rank**2,
    lambda rank: rank**3 - 0.6 * rank,
    lambda rank: 1.5 * (rank**4 - 6 / 7 * rank**2),
    lambda rank: 0.15 * special.ndtri((1 + rank) / 2) ** 2,
)


def ranks_of(fitted: Floats, values: Floats) -> Floats:
    """Where some values stand among the fitted ones, from -1 to 1."""
    distinct, counts = np.unique(fitted, return_counts=True)
    return np.asarray(np.interp(values, distinct, (2 * counts.cumsum() - counts) / len(fitted) - 1))


def measured_labels(cohort: Cohort) -> list[str]:
    """The covariates that have enough values for a curve."""
    pairs = zip(cohort.labels, cohort.design.rows.fixed[:, 1:].T, strict=True)
    return [label for label, values in pairs if len(np.unique(values)) >= _LEAST_VALUES]


class Curves:
    """For some covariates, functions of the rank, less their linear trend."""

    def __init__(self, cohort: Cohort, labels: Sequence[str], rich: bool = False) -> None:
        self._covariates = covariates = cohort.standardise(cohort.design.rows)[0]
        for label in labels:
            if label not in cohort.labels:
                hint = suggestion(label, cohort.labels) or f" They are {listing(cohort.labels)}."
                raise InputError(f"smooth names {label!r}, which is not a covariate.{hint}")
        self._places = [cohort.labels.index(label) for label in labels]
        self._count = len(_SHAPES) if rich and len(labels) <= _MOST_RICH else 2
        self.keys = [f"curve {j} {k}" for j in self._places for k in range(self._count)]
        self._trend = np.linalg.lstsq(_with_ones(covariates), self._raw(covariates), rcond=None)[0]
        self.fitted = self.columns(covariates)

    def _raw(self, covariates: Floats) -> Floats:
        ranks = [ranks_of(self._covariates[:, j], covariates[:, j]) for j in self._places]
        columns = [shape(rank) for rank in ranks for shape in _SHAPES[: self._count]]
        return np.array(columns).reshape(len(columns), len(covariates)).T

    def columns(self, covariates: Floats) -> Floats:
        """From standardised covariates."""
        return self._raw(covariates) - _with_ones(covariates) @ self._trend


def _with_ones(covariates: Floats) -> Floats:
    return np.column_stack([np.ones(len(covariates)), covariates])


def curved_labels(cohort: Cohort, events: Floats, expected: Floats) -> tuple[str, ...]:
    """The covariates with a hint of curvature, given one regression's expected events."""
    covariates, root = cohort.standardise(cohort.design.rows)[0], np.sqrt(expected)[:, None]
    linear, found = root * _with_ones(covariates), {}
    for label, values in zip(cohort.labels, covariates.T, strict=True):
        if len(np.unique(values)) >= _LEAST_VALUES:
            columns = Curves(cohort, [label]).fitted
            columns -= (
                _with_ones(covariates) @ np.linalg.lstsq(linear, root * columns, rcond=None)[0]
            )
            score, information = (
                columns.T @ (events - expected),
                (columns.T * expected) @ columns,
            )
            found[label] = score @ np.linalg.pinv(information) @ score
    best = sorted(found, key=found.__getitem__, reverse=True)[:_MOST_CHOSEN]
    limit = stats.chi2.isf(_SCREENING_LEVEL, 2)
    return tuple(label for label in cohort.labels if label in best and found[label] > limit)
