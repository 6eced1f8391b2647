"""The response's distribution in fitted or new rows, given draws."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.errors import InputError
from bayesmix.glmm.families.base import Given
from bayesmix.glmm.structure import Parts
from bayesmix.results.protocol import Effects


def _flat(draws: xr.Dataset, name: str) -> np.ndarray:
    """A variable with its chains end to end, and at least one further axis."""
    count = draws.sizes["chain"] * draws.sizes["draw"]
    if name not in draws:
        return np.empty((count, 0))
    values = draws[name].to_numpy()
    return values.reshape(count, *(values.shape[2:] or (1,)))


class Predictions:
    """A GLMM's `results.protocol.Predictive`."""

    def __init__(
        self, parts: Parts, draws: xr.Dataset, new: Any, effects: Effects, rng: np.random.Generator
    ) -> None:
        self._parts, self._family = parts, parts.family
        self._draws, self._new, self._effects = draws, new, effects
        self._rows = parts.design.rows
        if new is not None:
            self._rows = parts.design.encode(new, effects == "include", slopes=effects == "average")
        self._beta = _flat(draws, "beta")
        own = [*parts.priors.own, *["threshold"] * bool(self._family.thresholds)]
        self._own = {name: _flat(draws, name) for name in own}
        self._entropy = int(rng.integers(2**63))
        self._known: list[np.ndarray] = []
        if effects == "include":
            self._known = [self._stored_effects(number) for number in range(len(parts.names.terms))]

    def _stored_effects(self, number: int) -> np.ndarray:
        names = self._parts.names.terms[number]
        needed = (self._rows.groups[number].codes < len(names.term.levels)).any()
        if needed and names.variable not in self._draws:
            raise InputError(
                f"This needs the effects of {names.term.group}, which the fit did not store. "
                'Fit again with store_effects=True, or predict with effects="zero" or "average".'
            )
        return _flat(self._draws, names.variable)

    @property
    def index(self) -> "pd.Index[Any]":
        return self._rows.index

    @cached_property
    def _roots(self) -> list[Floats]:
        """For each term, a square root of its covariance in each draw."""
        sds = self._parts.split_by_term(_flat(self._draws, "sd"))
        correlations = self._parts.split_by_term(_flat(self._draws, "cor"), correlations=True)
        roots = []
        for names, sd, cor in zip(self._parts.names.terms, sds, correlations, strict=True):
            matrix = np.tile(np.eye(sd.shape[1]), (len(sd), 1, 1))
            for column, (i, j) in enumerate(names.pairs):
                matrix[:, i, j] = matrix[:, j, i] = cor[:, column]
            # Unlike a Cholesky factor, this exists at a correlation of exactly 1.
            variances, axes = np.linalg.eigh(matrix)
            roots.append(sd[:, :, None] * axes * np.sqrt(np.maximum(variances, 0))[:, None, :])
        return roots

    def _level_effects(self, number: int, codes: Integers) -> Floats:
        """The effects, (draws, rows, terms), of known and new levels."""
        n_known = len(self._parts.design.groups[number].levels)
        known = codes < n_known
        if known.all():
            return self._known[number].take(codes, axis=1)
        root = self._roots[number]
        effects = np.empty((len(root), len(codes), root.shape[1]))
        if known.any():
            effects[:, known] = self._known[number].take(codes[known], axis=1)
        for code in np.unique(codes[~known]).tolist():
            # A stream for each level gives it the same effect in every block of rows.
            noise = np.random.default_rng([self._entropy, number, code]).normal(size=root.shape[:2])
            effects[:, codes == code] = np.einsum("dij,dj->di", root, noise)[:, None, :]
        return effects

    def _given(self, rows: Integers, trials: Floats | None = None) -> Given:
        fixed = self._parts.shown_columns(self._rows.fixed[rows])
        predictor = self._beta @ fixed.T + self._rows.offset[rows]
        for number in range(len(self._known)):
            group = self._rows.groups[number]
            effects = self._level_effects(number, group.codes[rows])
            for term, values in enumerate(group.values[rows].T):
                predictor += effects[:, :, term] * values
        return Given(predictor, self._own, np.ones(1) if trials is None else trials[rows])

    def _group_variance(self, rows: Integers) -> Floats:
        """The variance that unknown groups add to the predictor."""
        total = np.zeros((len(self._beta), len(rows)))
        for root, group in zip(self._roots, self._rows.groups, strict=True):
            total += np.square(group.values[rows] @ root).sum(axis=-1)
        return total

    @cached_property
    def _trials(self) -> Floats:
        if self._new is None:
            return self._family.trials
        trials = self._family.new_trials(self._parts.design.formula, self._new)
        return np.ones(len(self.index)) if trials is None else trials

    def expectation(self, rows: Integers, of: Callable[[Given], Floats]) -> Floats:
        """A function of the predictor, averaged over groups if that was asked for."""
        if self._effects == "average":
            return average_over_normal(of, self._given(rows), self._group_variance(rows))
        return of(self._given(rows))

    def expected(self, rows: Integers) -> Floats:
        average = self._family.link.average
        if self._effects == "average" and average is not None:
            return average(self._given(rows).predictor, self._group_variance(rows))
        return self.expectation(rows, self._family.mean)

    def mean(self, rows: Integers) -> Floats:
        return self.expected(rows) * self._trials[rows]

    def variance(self, rows: Integers) -> Floats:
        return self._family.variance(self._given(rows, self._trials))

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats:
        given = self._given(rows, self._trials)
        if self._effects == "average":
            given.predictor[:] += rng.normal(0.0, np.sqrt(self._group_variance(rows)))
        return self._family.simulate(given, rng)

    def log_likelihood(self, rows: Integers) -> Floats:
        return self._family.log_likelihood(self._given(rows, self._trials), rows)

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        return self._family.cdf_bounds(self._given(rows, self._trials), rows)


def average_over_normal(of: Callable[[Given], Floats], given: Given, variance: Floats) -> Floats:
    """Average a bounded function over normal noise of this variance in the predictor."""
    # The trapezoid rule converges geometrically, once its step is below the link's width.
    sd = np.sqrt(variance)
    step = 0.6 / np.clip(sd.max(initial=0.0), 1.0, 100.0)
    nodes = step * np.arange(-np.ceil(6 / step), np.ceil(6 / step) + 1)
    weights = np.exp(-0.5 * nodes**2)
    total = np.zeros_like(given.predictor)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * of(Given(given.predictor + node * sd, given.own, given.trials))
    return total
