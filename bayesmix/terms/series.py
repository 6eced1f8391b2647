"""Correlation in time: ar(time, group) and ou(time, group), as residuals or as a latent process."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.design.grouping import learn_grouping
from bayesmix.data.formula.syntax import Call, Node, label, listed
from bayesmix.data.table.frames import describe_rows, row_name
from bayesmix.engine.latent import Pattern, Precision
from bayesmix.kernels.serial import series_weights
from bayesmix.posterior.draws import labelled_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.blocks import Block, Library
from bayesmix.priors.defaults import default_prior
from bayesmix.priors.laws import Prior
from bayesmix.terms import markov, pictures
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting, term_for
from bayesmix.terms.levels import Contribution
from bayesmix.terms.written import Scores, Written, WrittenTerm, one_level


class Times:
    """The distinct points of the fitted rows, in order, and the gaps between them.

    Times are measured from the first, and under ar() in steps.
    """

    def __init__(self, arguments: Arguments) -> None:
        self._arguments, self.node = arguments, arguments.given["time"]
        self.continuous, self._step = arguments.call.bare_function == "ou", 1.0
        arguments.whole("p", 1, 1, 1)
        self._by = listed(arguments.given["group"]) if "group" in arguments.given else []
        factors = [arguments.factor(node) for node in self._by]
        self._grouping = learn_grouping(tuple(self._by), factors, 1)[0] if factors else None
        times, index = arguments.numbers(self.node), arguments.design.rows.index
        self._origin, self.tolerance = times.min(), 1e-12 * max(np.ptp(times), np.abs(times).max())
        self.cautions: list[str] = []
        points = self.read(None, index)
        if not self.continuous:
            points = self._in_steps(points, index)
        self.points, first, self.codes = np.unique(points, return_index=True, return_inverse=True)
        if self.continuous:
            self._merge_ties()
        self._first_rows = (
            first if len(first) == len(self.points) else np.unique(self.codes, return_index=True)[1]
        )
        self.linked = np.r_[False, np.diff(self.points.real) == 0]
        """Whether each point follows another in its series."""
        if not self.linked.any():
            raise arguments.refuse("no series has two different times, so nothing is correlated.")
        self.gaps = np.where(self.linked, np.diff(self.points.imag, prepend=0), 0.0)
        self.distinct, numbers = np.unique(self.gaps[self.linked], return_inverse=True)
        self.gap_numbers = np.zeros(len(self.points), np.int64)
        self.gap_numbers[self.linked] = numbers

    def _merge_ties(self) -> None:
        """Times that differ by rounding alone are one."""
        steps = np.diff(self.points, prepend=-1)
        fresh = (steps.real != 0) | (steps.imag > self.tolerance)
        self.points, self.codes = self.points[fresh], (np.cumsum(fresh) - 1)[self.codes]

    def _in_steps(self, points: np.ndarray, index: pd.Index) -> np.ndarray:
        order, name = np.argsort(points, kind="stable"), label(self.node)
        steps = np.diff(points[order])
        if (same := steps == 0).any():
            rows = " and ".join(row_name(index, int(x)) for x in order[same.argmax() :][:2])
            raise self._arguments.refuse(
                f"{name} is repeated within a series, as in {rows}. Name the column that tells "
                f"the series apart, as in ar({name}, subject); or use ou(), in which tied times "
                "share a value."
            )
        gaps = steps.imag[steps.real == 0].astype(np.int64)
        if len(gaps) and (step := int(np.gcd.reduce(gaps))) > 1:
            self._step = float(step)
            self.cautions.append(
                f"Every gap in {name} is a multiple of {step:,}, so rho is the correlation "
                f"between values {step:,} apart."
            )
        return points

    @property
    def tied(self) -> bool:
        return len(self.points) < len(self.codes)

    def read(self, new: Any, index: pd.Index) -> np.ndarray:
        """Each row's point. New series are numbered after the fitted ones."""
        arguments = self._arguments
        series: Integers = np.zeros(len(index), np.intp)
        if self._grouping:
            series = self._grouping.encode([arguments.factor(node, new) for node in self._by])[0]
        times = arguments.numbers(self.node, new) - self._origin
        if self.continuous:
            return np.asarray(series + 1j * times)
        if (odd := np.abs(times - times.round()) > 1e-6).any():
            raise arguments.refuse(
                f"{label(self.node)} must move in whole steps, but does not in "
                f"{describe_rows(index, odd)}. For any other times, use ou()."
            )
        points = series + 1j * times.round()
        if self._step > 1:
            nearest = self.points[
                np.minimum(np.searchsorted(self.points, series), len(self.points) - 1)
            ]
            if (
                odd := (nearest.real == series) & ((times - nearest.imag).round() % self._step != 0)
            ).any():
                raise arguments.refuse(
                    f"{label(self.node)} was fitted in steps of {self._step:,g}, but lies between "
                    f"them in {describe_rows(index, odd)}. For such times, use ou()."
                )
        return np.asarray(points)

    def locate(self, new: Any, index: pd.Index) -> GroupRows:
        return markov.locate(self.points, self.read(new, index), self.tolerance * self.continuous)

    def levels(self) -> tuple[list[Any], list[str]]:
        """Each point's series and time, as the user gave them."""
        times = self._arguments.column(self.node).iloc[self._first_rows].tolist()
        if not self._grouping:
            return times, list(map(str, times))
        series, grouping = self.points.real.astype(int).tolist(), self._grouping
        pairs = list(zip(series, times, strict=True))
        return (
            [(grouping.levels[j], time) for j, time in pairs],
            [f"{grouping.level_labels[j]}:{time}" for j, time in pairs],
        )

    def in_steps(self, gaps: Floats) -> Floats:
        return gaps / self._step

    def correlation(self, library: Library, parameter: Any, gaps: Floats) -> Any:
        if self.continuous:
            return library.exp(-gaps / parameter)
        steps = self.in_steps(gaps)
        return parameter ** np.where(steps < np.inf, steps.round(), 1.0) * (steps < np.inf)

    def with_predecessor(self, library: Library, parameter: Any) -> Any:
        """Each point's correlation with the one before it."""
        gaps = np.where(self.linked, self.gaps, self.distinct[0])
        return self.correlation(library, parameter, gaps) * self.linked

    def colour(self, library: Library, parameter: Any, noise: Any) -> Any:
        """From independent normals to the process, along the last axis, by a doubling scan."""
        weight, every = self.with_predecessor(library, parameter), np.arange(len(self.points))
        values = noise * library.sqrt(1 - weight * weight)
        longest = np.bincount(self.points.real.astype(int)).max()
        for power in range(math.ceil(math.log2(longest))):
            earlier = np.maximum(every - 2**power, 0)
            values, weight = values + weight * values[..., earlier], weight * weight[..., earlier]
        return values

    def whiten(self, library: Library, parameter: Any, values: Any) -> tuple[Any, Any]:
        """Undo `colour`. Also give each point's SD given its predecessor."""
        weight, earlier = self.with_predecessor(library, parameter), np.arange(len(self.points)) - 1
        sd = library.sqrt(1 - weight * weight)
        return (values - weight * values[..., np.maximum(earlier, 0)]) / sd, sd

    def table(self, known_sd: float, n_values: int) -> Floats:
        """For `series_weights`."""
        counts = np.bincount(self.gap_numbers[self.linked])
        head = [self.continuous, known_sd, len(counts), n_values]
        return np.concatenate([head, self.in_steps(self.distinct), counts])


class Series(Written):
    """What the two forms share. The first block is rho, or the range."""

    times: Times

    def _first_block(self) -> Block:
        times, self.cautions = self.times, self.times.cautions
        if not times.continuous:
            return self.own_block("rho", Prior("Uniform", (-1.0, 1.0)), 0.3)
        gaps = times.gaps[times.linked]
        span = gaps.sum() / np.count_nonzero(~times.linked[:-1] & times.linked[1:])
        typical, width = float(np.median(gaps)), 1 + math.log(span / np.median(gaps)) / 4
        centre = math.log(typical * span) / 2
        return self.own_block("range", default_prior("LogNormal", max(width, 1.0), centre), typical)

    def bridge(self, draws: xr.Dataset, sd: Floats | float = 1.0) -> markov.Bridge:
        parameter = labelled_draws(draws, self.blocks[0].variable, self.blocks[0].labels)
        return markov.stationary(lambda gaps: self.times.correlation(np, parameter, gaps), sd)

    def facts(self) -> Mapping[str, str]:
        role = "a latent process" if isinstance(self, WrittenTerm) else "the residuals"
        return {self.name: f"{role}, in {np.count_nonzero(~self.times.linked):,} series"}

    def panels(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[Panel]:
        times, block = self.times, self.blocks[0]
        parameter, step = labelled_draws(draws, block.variable, block.labels), times._step
        typical = float(np.median(np.abs(parameter)))
        reach = typical if times.continuous else -step / math.log(max(typical, 0.5))
        end = min(4 * reach, np.ptp(times.points.imag))
        lags = np.linspace(0, end, 60)
        lags = lags if times.continuous else np.unique((lags / step).round()) * step
        found = times.correlation(np, parameter, lags)
        return [pictures.lag_panel(self, label(times.node), lags, found)]


class Residuals(Series):
    """Normal residuals with this correlation. Their SD is the family's."""

    def __init__(self, arguments: Arguments, setting: Setting, times: Times) -> None:
        super().__init__(arguments, setting)
        self.times = times
        self.blocks = [self._first_block()]
        self.order: Integers = np.argsort(times.codes)
        """The row at each point."""

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        return (), ()


class LatentSeries(WrittenTerm, Series):
    """One effect at each point."""

    def __init__(self, arguments: Arguments, setting: Setting, times: Times) -> None:
        super().__init__(arguments, setting)
        self.times, self.fitted = times, one_level(times.codes)
        self.set_levels(*times.levels())
        self.blocks = [self._first_block(), self.spread_block()]
        if setting.residuals is not None and not setting.parameter:
            self.cautions = [
                *self.cautions,
                (
                    f"{self.name} is a latent process with an SD of its own, beside independent "
                    "residuals. It can be the residual only as the first such term, without tied "
                    "times, censoring, truncation, weights() or se()."
                ),
            ]

    def precision(self) -> Precision:
        times, every = self.times, np.arange(len(self.levels))
        later = every[times.linked]
        squares = 2 * times.gap_numbers[later] + 1
        first, second = (
            np.r_[every, later, later - 1, later],
            np.r_[every, later, later - 1, later - 1],
        )
        source = np.r_[0 * every, squares, squares, squares + 1]
        pattern = Pattern(first, second, source, np.ones(len(first)), 2 * len(times.distinct) + 1)
        return Precision(pattern, series_weights, times.table(0.0, len(every)))

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        return (free[1] * self.times.colour(library, free[0], standard[..., 0]))[..., None]

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return np.asarray(self.times.whiten(np, free[0], effects[..., 0] / free[1])[0][..., None])

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        return self.fitted if new is None else self.times.locate(new, rows.index)

    def encode_unknown(self, predictor: str, new: Any, rows: Rows) -> GroupRows:
        return one_level(np.zeros(len(rows.index), np.intp))

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        if (rows.codes < len(self.levels)).all():
            return super().contribution(
                draws, replace(rows, values=np.ones(rows.values.shape)), stream
            )
        sd = self.sd(draws)
        return markov.Continued(
            self, draws, rows, sd, stream, self.times.points, self.bridge(draws, sd)
        )


@term_for("ar", "ou")
def _series(call: Call, setting: Setting) -> Series:
    arguments = Arguments(call, setting.design, ["p"], ("time", "group"), {"gr": "group"})
    times, first = (
        Times(arguments),
        next(x for x in setting.design.calls if x.bare_function in ("ar", "ou")),
    )
    residual = setting.residuals and call == first and not times.tied
    return (Residuals if residual else LatentSeries)(arguments, setting, times)
