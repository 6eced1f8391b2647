"""The response's distribution in fitted or new rows, given draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.terms import Rows
from bayesmix.errors import InputError
from bayesmix.mixed.centring import covariance_root
from bayesmix.mixed.estimability import NO_PRIOR, undetermined_rows
from bayesmix.mixed.family import Family, Given
from bayesmix.mixed.naming import SubmodelNames, TermNames
from bayesmix.mixed.structure import Parts
from bayesmix.results.draws import flat_draws
from bayesmix.results.protocol import Effects


def covariance_roots(parts: Parts, draws: xr.Dataset) -> list[Floats]:
    """For each term, a square root of its covariance in each draw."""
    sds = parts.split_by_term(flat_draws(draws, "sd"))
    correlations = parts.split_by_term(flat_draws(draws, "cor"), correlations=True)
    return list(map(covariance_root, parts.names.terms, sds, correlations))


class LevelEffects:
    """One term's effects: stored for known levels, and drawn for new ones."""

    def __init__(
        self,
        names: TermNames,
        draws: xr.Dataset,
        codes: Integers,
        root: Callable[[], Floats],
        stream: list[int],
    ) -> None:
        self._n_known, self._root, self._stream = len(names.term.levels), root, stream
        if (codes < self._n_known).any() and names.variable not in draws:
            raise InputError(
                f"This needs the effects of {names.term.group}, which the fit did not store. "
                'Fit again with store_effects=True, or predict with effects="zero" or "average".'
            )
        self._known, self.codes = flat_draws(draws, names.variable), codes

    def replace(self, effects: Floats, codes: Integers) -> None:
        self._known, self._n_known, self.codes = effects, effects.shape[1], codes

    def at(self, codes: Integers) -> Floats:
        """As (draws, rows, terms)."""
        known = codes < self._n_known
        if known.all():
            return self._known.take(codes, axis=1)
        root = self._root()
        effects = np.empty((len(root), len(codes), root.shape[1]))
        if known.any():
            effects[:, known] = self._known.take(codes[known], axis=1)
        for code in np.unique(codes[~known]).tolist():
            # A stream for each level gives it the same effect in every block of rows.
            noise = np.random.default_rng([*self._stream, code]).normal(size=root.shape[:2])
            effects[:, codes == code] = np.einsum("dij,dj->di", root, noise)[:, None, :]
        return effects


class Predictions:
    """A mixed model's `results.protocol.Predictive`."""

    def __init__(
        self, parts: Parts, draws: xr.Dataset, new: Any, effects: Effects, rng: np.random.Generator
    ) -> None:
        self._parts, self._family = parts, parts.family
        self._draws, self._new, self._effects = draws, new, effects
        self._rows = parts.design.rows
        if new is not None:
            self._rows = parts.design.encode(new, effects == "include", slopes=effects == "average")
        if new is not None and parts.collinear:
            rows, classical = self._rows, NO_PRIOR in draws.attrs
            outside = undetermined_rows(parts.design, rows.fixed, rows.index, classical)
            self._rows = replace(rows, offset=np.where(outside & classical, np.nan, rows.offset))
        self._beta = flat_draws(draws, "beta")
        own = [*parts.priors.own, *["threshold"] * bool(self._family.thresholds)]
        self._own = {name: flat_draws(draws, name) for name in own}
        self._entropy = int(rng.integers(2**63))
        self._submodel_rows: dict[str, Rows] = {}
        self._levels = [
            LevelEffects(
                names,
                draws,
                self._rows.groups[number].codes,
                lambda number=number: self._roots[number],  # type: ignore[misc]
                [self._entropy, number],
            )
            for number, names in enumerate(parts.names.terms if effects == "include" else ())
        ]

    @property
    def index(self) -> "pd.Index[Any]":
        return self._rows.index

    @cached_property
    def _roots(self) -> list[Floats]:
        return covariance_roots(self._parts, self._draws)

    def log_factor(self, names: SubmodelNames, rows: Integers) -> Floats:
        """A submodel's value. Without group effects, that of a dispersion omits its strata."""
        model, by_stratum = names.model, names.model.of_groups or self._effects == "include"
        if names.stem not in self._submodel_rows:
            fitted = self._new is None
            coded = model.design.rows if fitted else model.design.encode(self._new, by_stratum)
            self._submodel_rows[names.stem] = coded
        coded = self._submodel_rows[names.stem]
        total = flat_draws(self._draws, names.beta) @ (coded.fixed[rows, 1:] - model.centre).T
        if names.strata and by_stratum:
            codes, root = coded.groups[0].codes[rows], flat_draws(self._draws, names.sd)[..., None]
            stream = [self._entropy, self._parts.names.with_effects.index(names.strata)]
            total += LevelEffects(names.strata, self._draws, codes, lambda: root, stream).at(codes)[
                ..., 0
            ]
        return np.asarray(total)

    def _term_factor(self, number: int, rows: Integers) -> Floats | float:
        names = self._parts.scale_models.get(self._parts.design.groups[number].group)
        return 1.0 if names is None else np.exp(self.log_factor(names, rows))

    def predictor(self, rows: Integers) -> Floats:
        """With the effects of the rows' groups, if those were asked for."""
        fixed = self._parts.shown_columns(self._rows.fixed[rows])
        predictor: Floats = self._beta @ fixed.T + self._rows.offset[rows]
        for number, levels in enumerate(self._levels):
            group, factor = self._rows.groups[number], self._term_factor(number, rows)
            codes, shared = levels.codes[rows], group.codes.ndim == 1
            effects = levels.at(codes) if shared else np.empty(0)
            for j, values in enumerate(group.values[rows].T):
                effect = effects[:, :, j] if shared else levels.at(codes[:, j])[:, :, 0]
                predictor += effect * (values * factor)
        return predictor

    def given(self, rows: Integers) -> Given:
        """All that the response's distribution depends on."""
        own = dict(self._own)
        if names := self._parts.dispersion_model:
            own[names.model.target] = self._changed(names, self.log_factor(names, rows), own)
        return Given(self.predictor(rows), own, self._trials[rows])

    def _changed(self, names: SubmodelNames, change: Floats, own: dict[str, Floats]) -> Floats:
        base = own[names.model.target]
        return (
            base + change
            if self._family.is_logarithmic(names.model.target)
            else base * np.exp(change)
        )

    def _term_variance(self, number: int, rows: Integers) -> Floats:
        """The variance that an unknown level of one term adds to the predictor."""
        root, group = self._roots[number], self._rows.groups[number]
        values = group.values[rows]
        if group.codes.ndim > 1:
            values = np.linalg.norm(values, axis=1, keepdims=True)
        return np.asarray(
            np.square(values @ root).sum(axis=-1) * self._term_factor(number, rows) ** 2
        )

    def typical_variance(self, number: int, rows: Integers) -> Floats:
        """A term's variance under these rows' scales, averaged over all rows' slopes."""
        group = self._rows.groups[number]
        values = group.values
        if group.codes.ndim > 1:
            values = np.linalg.norm(values, axis=1, keepdims=True)
        root, products = self._roots[number], values.T @ values / len(values)
        variance = np.einsum("dik,ij,djk->d", root, products, root)[:, None]
        return np.asarray(variance * self._term_factor(number, rows) ** 2)

    def _group_variance(self, rows: Integers) -> Floats:
        total = np.zeros((len(self._beta), len(rows)))
        for number in range(len(self._roots)):
            total += self._term_variance(number, rows)
        return total

    @cached_property
    def _trials(self) -> Floats:
        if self._new is None:
            return self._family.trials
        trials = self._family.new_trials(self._parts.design.formula, self._new)
        return np.ones(len(self.index)) if trials is None else trials

    def expectation(self, rows: Integers, of: Callable[[Given], Floats]) -> Floats:
        """A function of the predictor, averaged over groups if that was asked for."""
        given = Given(self.predictor(rows), self._own, np.ones(1))
        if self._effects == "average":
            return average_over_normal(of, given, self._group_variance(rows))
        return of(given)

    def expected(self, rows: Integers) -> Floats:
        average = self._family.link.average
        if self._effects == "average" and self._family.link.name == "inverse" and self._roots:
            raise InputError('Under the inverse link no average over groups exists. Use "zero".')
        if self._effects == "average" and average is not None and self._roots:
            means = average(self.predictor(rows), self._group_variance(rows))
        else:
            means = self.expectation(rows, self._family.mean)
        return self._family.within_range(means, self.index[rows])

    def mean(self, rows: Integers) -> Floats:
        return self.expected(rows) * (self._trials[rows] if self._family.kind == "binomial" else 1)

    def variance(self, rows: Integers) -> Floats:
        return self._family.variance(self.given(rows))

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats:
        given = self.given(rows)
        if self._effects == "average":
            given.predictor[:] += rng.normal(0.0, np.sqrt(self._group_variance(rows)))
            if (names := self._parts.dispersion_model) and names.strata:
                own = dict(given.own)
                change = rng.normal(0.0, flat_draws(self._draws, names.sd), given.predictor.shape)
                own[names.model.target] = self._changed(names, change, own)
                given = Given(given.predictor, own, given.trials)
        if not self._family.needs_positive_predictor:
            return self._family.simulate(given, rng)
        outside = np.isnan(self._family.within_range(given.predictor, self.index[rows]))
        given.predictor[outside] = 1.0
        return np.where(outside, np.nan, self._family.simulate(given, rng))

    def log_likelihood(self, rows: Integers) -> Floats:
        return self._family.log_likelihood(self.given(rows), rows)

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        return self._family.cdf_bounds(self.given(rows), rows)

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        family: Family = whole._parts.family
        self._family.require_like(family)
        return family.log_likelihood(self.given(rows), positions)

    def survival(self, rows: Integers, times: Floats) -> Floats:
        raise InputError("Survival curves need a Surv() response.")

    def replace_effects(self, variable: str, effects: Floats, codes: Integers) -> None:
        variables = [names.variable for names in self._parts.names.terms]
        self._levels[variables.index(variable)].replace(effects, codes)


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
