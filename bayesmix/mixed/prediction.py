"""The response's distribution in fitted or new rows, given draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.errors import InputError
from bayesmix.families.base import Family, Given
from bayesmix.mixed.estimability import NO_PRIOR, undetermined_rows
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import flat_draws
from bayesmix.posterior.protocol import Effects
from bayesmix.terms.base import Term
from bayesmix.transforms import LINKS

Mode = Effects | Literal["known"]
""" "known" uses a known level's effects, and averages over those of a new one."""


class Linear:
    """One predictor in some rows. Methods take positions among them, and give (draws, rows)."""

    def __init__(
        self,
        predictor: Predictor,
        draws: xr.Dataset,
        new: Any,
        mode: Mode,
        streams: Mapping[Term, list[int]],
    ) -> None:
        self._predictor, self._draws, self._new = predictor, draws, new
        self._streams, self._mode, design = streams, mode, predictor.design
        self._by_level, rows = mode in ("include", "known"), design.rows
        if new is not None:
            rows = design.encode(new, self._by_level, slopes=mode == "average")
            if predictor.aliased.any():
                classical = NO_PRIOR in draws.attrs
                outside = undetermined_rows(design, rows.fixed, rows.index, classical)
                rows = replace(rows, offset=np.where(outside & classical, np.nan, rows.offset))
        self.rows, self._scales = rows, dict[str, Linear]()
        self.terms = {
            term: term.contribution(draws, term.encode(new, rows), streams[term])
            for term in (predictor.terms if mode != "zero" else ())
        }
        self._unknown: dict[Term, Any] = dict.fromkeys(
            self.terms if mode == "average" else (), None
        )
        for term, own in self.terms.items() if self._by_level else ():
            own.require_stored()
            if mode == "known" and (is_new := own.codes >= own.n_known).any():
                zero_last = np.pad(own.known, ((0, 0), (0, 1), (0, 0)))
                own.replace(zero_last, np.minimum(own.codes, own.n_known))
                self._unknown[term] = is_new

    @property
    def uncertain(self) -> bool:
        """Whether some effects are left to be averaged over."""
        return bool(self._unknown)

    def factor(self, group: str, rows: Integers) -> Floats | float:
        """On the effects of a grouping factor."""
        if (scale := self._predictor.scales.get(group)) is None:
            return 1.0
        if group not in self._scales:
            self._scales[group] = Linear(scale, self._draws, self._new, "include", self._streams)
            # The average over a new stratum's scale has no closed form, so all share its draws.
            for own in self._scales[group].terms.values() if self._mode == "known" else ():
                own.codes = np.minimum(own.codes, own.n_known)
        return np.exp(self._scales[group].value(rows))

    def value(self, rows: Integers) -> Floats:
        """With the effects of the rows' levels, if those were asked for."""
        total = self._predictor.coefficients.value(self._draws, self.rows.fixed[rows])
        total += self.rows.offset[rows]
        for term, own in self.terms.items() if self._by_level else ():
            total += own.value(rows) * self.factor(term.group, rows)
        return total

    def sd(self, rows: Integers) -> Floats:
        """Of the effects that are left to be averaged over."""
        variances = (
            self.terms[term].variance(rows)
            * self.factor(term.group, rows) ** 2
            * (1 if new is None else new[rows])
            for term, new in self._unknown.items()
        )
        return np.sqrt(np.asarray(sum(variances)))


class _Own(Mapping[str, Floats]):
    """A family's own parameters, computed when asked for: a mean needs no columns of sigma's."""

    def __init__(self, compute: Callable[[str], Floats], names: Sequence[str]) -> None:
        self._compute, self._values = compute, dict[str, Floats]()
        self._names = names

    def __getitem__(self, name: str) -> Floats:
        if name not in self._values:
            self._values[name] = self._compute(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Predictions:
    """A mixed model's `posterior.protocol.Predictive`."""

    def __init__(
        self, parts: Parts, draws: xr.Dataset, new: Any, mode: Mode, rng: np.random.Generator
    ) -> None:
        self._parts, self._family, entropy = parts, parts.family, int(rng.integers(2**63))
        self._setting = draws, new, mode, {t: [entropy, k] for k, t in enumerate(parts.terms)}
        self.linear, self._others = Linear(parts.mean, *self._setting), dict[str, Linear]()
        names = [block.variable for block in parts.constants.blocks]
        names += ["threshold"] * bool(self._family.thresholds)
        self._constants = {name: flat_draws(draws, name) for name in names}
        self._links = {own.name: LINKS[own.link] for own in self._family.parameters if own.by_row}

    @property
    def index(self) -> "pd.Index[Any]":
        return self.linear.rows.index

    def _other(self, name: str) -> Linear:
        if name not in self._others:
            self._others[name] = Linear(self._parts.others[name], *self._setting)
        return self._others[name]

    def predictor(self, rows: Integers) -> Floats:
        return self.linear.value(rows)

    def _own(self, rows: Integers, shifts: Mapping[str, Floats]) -> _Own:
        def compute(name: str) -> Floats:
            if name not in self._links:
                return self._constants[name]
            return self._links[name].inverse(self._other(name).value(rows) + shifts.get(name, 0.0))

        return _Own(compute, [*self._constants, *self._links])

    def given(self, rows: Integers) -> Given:
        """All that the response's distribution depends on."""
        return Given(self.predictor(rows), self._own(rows, {}), self._trials[rows])

    @cached_property
    def _trials(self) -> Floats:
        if (new := self._setting[1]) is None:
            return self._family.trials
        trials = self._family.new_trials(self._parts.design.formula, new)
        return np.ones(len(self.index)) if trials is None else trials

    def expectation(self, rows: Integers, of: Callable[[Given], Floats]) -> Floats:
        """A function of the predictors, averaged over the effects that are left to be."""
        predictor = self.predictor(rows)
        sd = self.linear.sd(rows) if self.linear.uncertain else None

        def over_mean(shifts: dict[str, Floats]) -> Floats:
            given = Given(predictor, self._own(rows, shifts), np.ones(1))
            if sd is None:
                return of(given)
            closed = self._family.average(given, sd**2) if of == self._family.mean else None
            if closed is not None:
                return closed
            return _average(lambda x: of(replace(given, predictor=predictor + x)), sd)

        others = (name for name in self._family.mean_depends_on if self._other(name).uncertain)
        return _average_over(over_mean, [(x, self._other(x).sd(rows)) for x in others], {})

    def expected(self, rows: Integers) -> Floats:
        if self._family.link.name == "inverse" and self.linear.uncertain:
            if self._setting[2] == "average":
                raise InputError(
                    'Under the inverse link no average over groups exists. Use "zero".'
                )
            means = self._family.mean(self.given(rows))
        else:
            means = self.expectation(rows, self._family.mean)
        return self._family.within_range(means, self.index[rows])

    def mean(self, rows: Integers) -> Floats:
        return self.expected(rows) * (self._trials[rows] if self._family.kind == "binomial" else 1)

    def variance(self, rows: Integers) -> Floats:
        return self._family.variance(self.given(rows))

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats:
        predictor = self.predictor(rows)
        if self._setting[2] == "average":
            predictor += rng.normal(0.0, self.linear.sd(rows), predictor.shape)
        uncertain = [name for name in self._links if self._other(name).uncertain]
        shifts = {name: rng.normal(0.0, self._other(name).sd(rows)) for name in uncertain}
        given = Given(predictor, self._own(rows, shifts), self._trials[rows])
        if not self._family.needs_positive_predictor:
            return self._family.simulate(given, rng)
        outside = np.isnan(self._family.within_range(predictor, self.index[rows]))
        predictor[outside] = 1.0
        return np.where(outside, np.nan, self._family.simulate(given, rng))

    def log_likelihood(self, rows: Integers) -> Floats:
        return self._family.log_likelihood(self.given(rows), rows)

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        return self._family.cdf_bounds(self.given(rows), self._family.values[rows])

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        family: Family = whole._parts.family
        self._family.require_like(family)
        return family.log_likelihood(self.given(rows), positions)

    def survival(self, rows: Integers, times: Floats) -> Floats:
        raise InputError("Survival curves need a Surv() response.")

    def replace_effects(self, variable: str, effects: Floats, codes: Integers) -> None:
        own = {term.variable: each for term, each in self.linear.terms.items()}
        own[variable].replace(effects, codes)


def _average_over(
    of: Callable[[dict[str, Floats]], Floats],
    sds: Sequence[tuple[str, Floats]],
    shifts: dict[str, Floats],
) -> Floats:
    """`_average` in each of several predictors."""
    if not sds:
        return of(shifts)
    return _average(lambda x: _average_over(of, sds[1:], shifts | {sds[0][0]: x}), sds[0][1])


def _average(of: Callable[[Floats], Floats], sd: Floats) -> Floats:
    """The mean of a function of normal noise. It may grow as fast as an exponential."""
    # The trapezoid rule converges geometrically, once its step is below the link's width.
    widest = np.nan_to_num(sd).max(initial=0.0)
    step, reach = 0.6 / np.clip(widest, 1.0, 100.0), 6 + min(widest, 3.0)
    nodes = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
    weights = np.exp(-0.5 * nodes**2)
    return np.asarray(
        sum(w * of(x * sd) for x, w in zip(nodes, weights / weights.sum(), strict=True))
    )
