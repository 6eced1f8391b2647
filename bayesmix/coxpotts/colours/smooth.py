"""Curved effects that all colours share, so that clusters need not imitate them."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from bayesmix.arrays import Floats
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError

_LEAST_VALUES = 10
_MOST_CHOSEN = 6
_SCREENING_LEVEL = 0.1


class Curves:
    """For some covariates, the rank in (-1, 1) and its square, less their linear trend."""

    def __init__(self, cohort: Cohort, labels: Sequence[str]) -> None:
        covariates = cohort.standardise(cohort.design.rows)[0]
        self._ranks: list[tuple[int, Floats, Floats]] = []
        for label in labels:
            if label not in cohort.labels:
                hint = suggestion(label, cohort.labels) or f" They are {listing(cohort.labels)}."
                raise InputError(f"smooth names {label!r}, which is not a covariate.{hint}")
            j = cohort.labels.index(label)
            values, counts = np.unique(covariates[:, j], return_counts=True)
            self._ranks.append((j, values, (2 * np.cumsum(counts) - counts) / counts.sum() - 1))
        self._trend = np.linalg.lstsq(_with_ones(covariates), self._raw(covariates), rcond=None)[0]
        self.fitted = self.columns(covariates)

    def _raw(self, covariates: Floats) -> Floats:
        ranks = [np.interp(covariates[:, j], values, ranks) for j, values, ranks in self._ranks]
        columns = [power for rank in ranks for power in (rank, rank**2)]
        return np.array(columns).reshape(len(columns), len(covariates)).T

    def columns(self, covariates: Floats) -> Floats:
        """Two for each label, from standardised covariates."""
        return self._raw(covariates) - _with_ones(covariates) @ self._trend


def _with_ones(covariates: Floats) -> Floats:
    return np.column_stack([np.ones(len(covariates)), covariates])


def curved_labels(cohort: Cohort, expected: Floats) -> tuple[str, ...]:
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
                columns.T @ (cohort.event - expected),
                (columns.T * expected) @ columns,
            )
            found[label] = score @ np.linalg.pinv(information) @ score
    best = sorted(found, key=found.__getitem__, reverse=True)[:_MOST_CHOSEN]
    limit = stats.chi2.isf(_SCREENING_LEVEL, 2)
    return tuple(label for label in cohort.labels if label in best and found[label] > limit)
