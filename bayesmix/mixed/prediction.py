"""The response's distribution in fitted or new rows, given draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.errors import InputError
from bayesmix.families.base import Given, Lazy
from bayesmix.families.law import Law
from bayesmix.mixed import averaging
from bayesmix.mixed.linear import Linear, Mode
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import flat_draws
from bayesmix.transforms import LINKS

MEAN = "mu"
"""The name of the parameter that has the first formula."""


@dataclass(frozen=True)
class Focus:
    """What is expected in place of the response."""

    parameter: str | None = None
    category: int | None = None


class Predictions:
    """A mixed model's `posterior.protocol.Predictive`."""

    _pool: averaging.Pool | None = None

    def __init__(
        self,
        parts: Parts,
        draws: xr.Dataset,
        new: Any,
        mode: Mode,
        rng: np.random.Generator,
        focus: Focus | None = None,
    ) -> None:
        self._parts, self._family, entropy = parts, parts.family, int(rng.integers(2**63))
        self._setting = draws, new, mode, {t: [entropy, k] for k, t in enumerate(parts.terms)}
        self._linears, self._focus = dict[str, Linear](), focus or Focus()
        names = [block.variable for block in parts.constants.blocks]
        names += ["threshold"] * bool(self._family.thresholds)
        self._constants = {name: flat_draws(draws, name) for name in names}
        self._links = {own.name: LINKS[own.link] for own in self._family.parameters if own.by_row}
        self._known = Lazy(self._read_known, ["trials", *self._family.known])
        self.index: pd.Index[Any] = self._linear(
            self._focus.parameter if self._focus.parameter in self._links else MEAN
        ).rows.index

    def _linear(self, name: str) -> Linear:
        if name not in self._linears:
            predictor = self._parts.mean if name == MEAN else self._parts.others[name]
            self._linears[name] = Linear(predictor, *self._setting)
        return self._linears[name]

    @property
    def linear(self) -> Linear:
        return self._linear(MEAN)

    def predictor(self, rows: Integers) -> Floats:
        return self.linear.value(rows)

    def _read_known(self, name: str) -> Floats:
        family, design = self._family, self._parts.design
        if (new := self._setting[1]) is None:
            return family.trials if name == "trials" else family.known[name]
        found = (
            family.new_trials(design, new)
            if name == "trials"
            else family.new_known(name, design, new)
        )
        return np.broadcast_to(1.0 if found is None else found, len(self.index))

    def _shifted(self, rows: Integers) -> Callable[[Mapping[str, Any], Floats], Given]:
        """From noise in some predictors, and the trials, to a `Given`."""
        value = cache(lambda name: self._linear(name).value(rows))
        known = Lazy(lambda name: self._known[name][rows], self._known)

        def given(shifts: Mapping[str, Any], trials: Floats) -> Given:
            def own(name: str) -> Floats:
                if name not in self._links:
                    return self._constants[name]
                return self._links[name].inverse(value(name) + shifts.get(name, 0.0))

            predictor = value(MEAN) + shifts[MEAN] if MEAN in shifts else value(MEAN)
            return Given(predictor, Lazy(own, [*self._constants, *self._links]), trials, known)

        return given

    def given(self, rows: Integers) -> Given:
        """All that the response's distribution depends on."""
        return self._shifted(rows)({}, self._known["trials"][rows])

    def _noise(self, rows: Integers, names: Sequence[str]) -> tuple[list[str], averaging.Root]:
        """Those of these predictors with effects left to be averaged over, and their root."""
        uncertain = {name: own for name in names if (own := self._linear(name)).uncertain}
        linears = list(uncertain.values())
        root = averaging.cholesky(
            lambda i, j: linears[i].covariance(linears[j], rows), len(linears)
        )
        return list(uncertain), root

    def pool(self, size: int, repeats: int) -> None:
        """From now on, means over groups need be right only on average over `size` rows."""
        self._pool = averaging.Pool(size, repeats)

    def _mean_over(
        self, rows: Integers, root: averaging.Root, count: int, of: Callable[[list[Any]], Floats]
    ) -> Floats:
        pooled = self._pool.rule(root, count, rows) if self._pool and count else None
        points = pooled or averaging.rule(root, count)
        return np.asarray(sum(weight * of(averaging.times(root, z)) for z, weight in points))

    def expectation(self, rows: Integers, of: Callable[[Given], Floats]) -> Floats:
        """A function of the predictors, averaged over the effects that are left to be."""
        family, shifted = self._family, self._shifted(rows)
        others = family.mean_depends_on if of == family.mean else self._links
        names, root = self._noise(rows, [*others, MEAN])

        def at(shifts: list[Any]) -> Given:
            return shifted(dict(zip(names, shifts, strict=True)), np.ones(1))

        if not names:
            return of(at([]))

        def closed(shifts: list[Any]) -> Any:
            return family.average(at(shifts), root[-1][-1] ** 2)

        if of == family.mean and names[-1] == MEAN and closed([0.0] * len(names)) is not None:
            return self._mean_over(rows, root, len(names) - 1, closed)
        return self._mean_over(rows, root, len(names), lambda shifts: of(at(shifts)))

    def _parameter(self, rows: Integers, name: str) -> Floats:
        if name in self._constants:
            return np.repeat(self._constants[name], len(rows), axis=1)
        link, value = self._links.get(name, self._family.link), self._linear(name).value(rows)
        names, root = self._noise(rows, [name])
        return self._mean_over(
            rows, root, len(names), lambda shifts: link.inverse(value + sum(shifts))
        )

    def expected(self, rows: Integers) -> Floats:
        return self.marginal(rows)

    def marginal(self, rows: Integers) -> Floats:
        """What is expected without knowledge of any other row's residual."""
        family, focus = self._family, self._focus
        if focus.parameter not in (None, MEAN):
            return self._parameter(rows, str(focus.parameter))
        if focus.category is not None:
            return self.expectation(
                rows, partial(cast(Any, family).chance, category=focus.category)
            )
        if family.kind == "survival" and not focus.parameter:
            return self.restricted(rows, float(family.values.max()))
        if family.link.name == "inverse" and self.linear.uncertain:
            if self._setting[2] == "average":
                raise InputError(
                    'Under the inverse link no average over groups exists. Use "zero".'
                )
            means = family.mean(self.given(rows))
        else:
            means = (
                self._parameter(rows, MEAN)
                if focus.parameter
                else self.expectation(rows, family.mean)
            )
        if not family.walled:
            return means
        return np.where(family.impossible(self.predictor(rows), self.index[rows]), np.nan, means)

    def mean(self, rows: Integers) -> Floats:
        binomial = self._family.kind == "binomial"
        return self.expected(rows) * (self._known["trials"][rows] if binomial else 1)

    def variance(self, rows: Integers) -> Floats:
        return self._family.variance(self.given(rows))

    def _with_noise(self, rows: Integers, rng: np.random.Generator) -> Given:
        """With a draw of the effects that are left to be averaged over."""
        names, root = self._noise(rows, [MEAN, *self._links])
        noise = averaging.times(root, [rng.standard_normal(np.shape(row[-1])) for row in root])
        shifts = dict(zip(names, noise, strict=True))
        return self._shifted(rows)(shifts, self._known["trials"][rows])

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats:
        family, given = self._family, self._with_noise(rows, rng)
        if not family.walled:
            return family.simulate(given, rng)
        outside = family.impossible(given.predictor, self.index[rows])
        given.predictor[outside] = np.clip(0.5, family.walls[0] + 0.1, family.walls[1] - 0.1)
        return np.where(outside, np.nan, family.simulate(given, rng))

    def log_likelihood(self, rows: Integers) -> Floats:
        return self._log_likelihood(self.given(rows), rows)

    def _log_likelihood(self, given: Given, rows: Integers) -> Floats:
        return self._family.log_likelihood(given, rows)

    def derivatives(self, name: str, rows: Integers) -> tuple[Floats, Floats]:
        """The slope of each row's log-likelihood in one predictor, and minus its curvature."""
        shifted, trials = self._shifted(rows), self._known["trials"][rows]
        step = 1e-3 * (self._family.step_size(self.predictor(rows)) if name == MEAN else 1.0)
        below, at, above = (
            self._log_likelihood(shifted({name: side * step}, trials), rows) for side in (-1, 0, 1)
        )
        return (above - below) / (2 * step), (2 * at - below - above) / step**2

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        return self._family.observed_cdf(self.given(rows), rows)

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        return self._family.score(self.given(rows), whole._parts.family, positions)

    def replace_effects(self, variable: str, effects: Floats, codes: Integers) -> None:
        for name, predictor in zip([MEAN, *self._parts.others], self._parts.by_row, strict=True):
            for term in (term for term in predictor.terms if term.variable == variable):
                self._linear(name).terms[term].replace(effects, codes)

    @cached_property
    def _times(self) -> Law:
        """The law of survival times, counted from time 0."""
        if self._family.kind != "survival":
            raise InputError("Survival curves need a Surv() response.")
        return cast(Law, self._family).base

    def alive(self, given: Given, times: Floats) -> Floats:
        return np.asarray(np.exp(self._times.log_tail(given, times, True)))

    def curve(self, rows: Integers, times: Floats, hazard: bool = False) -> Floats:
        """Survival or the hazard, as (draws, rows, times)."""
        law, columns = self._times, [np.full(len(rows), max(time, 1e-100)) for time in times]

        def logs(given: Given, density: bool) -> Floats:
            each = (
                law.log_density(given, x) if density else law.log_tail(given, x, True)
                for x in columns
            )
            return np.stack(list(each), axis=-1)

        if not hazard:
            return np.where(
                times > 0, self.expectation(rows, lambda given: np.exp(logs(given, False))), 1.0
            )
        # Both means are taken in units of the typical group's survival, which may underflow.
        unit = logs(self._shifted(rows)({}, np.ones(1)), False)
        dying, alive = self.expectation(
            rows,
            lambda given: np.exp(np.minimum([logs(given, x) - unit for x in (True, False)], 600)),
        )
        return np.asarray(dying / alive)

    def survival(self, rows: Integers, times: Floats) -> Floats:
        return self.curve(rows, times)

    def restricted(self, rows: Integers, horizon: float) -> Floats:
        """The mean time alive before the horizon."""
        return self.expectation(rows, partial(self._times.restricted_mean, horizon=horizon))

    def median(self, rows: Integers) -> Floats:
        given = self._shifted(rows)({}, np.ones(1))
        half = np.full(given.predictor.shape, 0.5)
        logs = np.log(self._times.quantile(given, half, half))
        # Over all groups it is that of the average curve, found by halving.
        for step in 0.5 ** np.arange(-3, 17 if self._noise(rows, [MEAN, *self._links])[0] else -3):
            logs += step * np.sign(
                self.expectation(rows, partial(self.alive, times=np.exp(logs))) - 0.5
            )
        return np.exp(logs)
