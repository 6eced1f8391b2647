"""Survival data, checked and put in the units that the priors assume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data import identification
from bayesmix.data.design import Design
from bayesmix.data.responses import read_follow_up
from bayesmix.data.terms import Rows
from bayesmix.errors import InputError, warn
from bayesmix.kernels.survival.hazards import LOG_ZERO, Episodes

MOST_INTERVALS = 20
MOST_COEFFICIENTS = 200
_HAZARDS = ("weibull", "exponential")


@dataclass(frozen=True, eq=False)
class Cohort:
    """Follow-up and covariates. Times are in the user's units, unless divided by `unit`."""

    design: Design
    entry: Floats
    time: Floats
    event: Floats
    event_code: str
    """How the event column was read, in words."""
    cuts: Floats
    weibull: bool

    @property
    def labels(self) -> Sequence[str]:
        """The coefficients' names. The baseline hazard takes the intercept's place."""
        return self.design.fixed_labels[1:]

    @property
    def n_intervals(self) -> int:
        return len(self.cuts) + 1

    @property
    def n_baseline(self) -> int:
        """Parameters of a cluster that come before its coefficients."""
        return self.n_intervals * (1 + self.weibull)

    @property
    def n_parameters(self) -> int:
        return self.n_baseline + len(self.labels)

    @cached_property
    def unit(self) -> float:
        """The mean exit time. Measured in it, the rate barely depends on the shape."""
        return float(self.time.mean())

    @cached_property
    def centre(self) -> Floats:
        return np.asarray(self.design.rows.fixed[:, 1:].mean(axis=0))

    @cached_property
    def spread(self) -> Floats:
        return np.asarray(self.design.rows.fixed[:, 1:].std(axis=0))

    @cached_property
    def log_crude_rate(self) -> float:
        """Added to every offset, so that a log rate of zero gives the observed events."""
        offset = self.design.rows.offset
        exposure = (self.time - self.entry) / self.unit @ np.exp(offset - offset.max())
        return float(np.log(self.event.sum() / exposure) - offset.max())

    @cached_property
    def cautions(self) -> list[str]:
        """Where the prior, and not the data, decides a coefficient."""
        fixed = self.design.rows.fixed
        sides = fixed[self.time > 0], 0.5 * self.event[self.time > 0]
        separated = identification.separated_columns(sides, fixed.shape[1])
        aliased = identification.examine_columns(fixed).aliased
        return identification.cautions(self.design, aliased, separated)

    def with_times(self, times: Floats) -> "Cohort":
        """Other event times, censored where follow-up ends. The priors keep their units."""
        end = self.time.max()
        other = replace(self, time=np.minimum(times, end), event=(times <= end).astype(float))
        if not other.event.any() or (other.time <= self.entry).any():
            raise InputError("The simulated times have no events, or some too early to record.")
        vars(other).update(unit=self.unit, log_crude_rate=self.log_crude_rate, cautions=[])
        return other

    def standardise(self, rows: Rows) -> tuple[Floats, Floats]:
        """The covariates and offset that a cluster's parameters act on."""
        return (rows.fixed[:, 1:] - self.centre) / self.spread, rows.offset + self.log_crude_rate

    @cached_property
    def episodes(self) -> Episodes:
        """Each row's follow-up, cut at the intervals."""
        edges = np.concatenate([[0.0], self.cuts, [np.inf]])
        start = np.maximum(self.entry, edges[:-1, None])
        stop = np.minimum(self.time, edges[1:, None])
        interval, row = np.nonzero(start < stop)
        start, stop = start[interval, row], stop[interval, row]
        log_start = np.log(start / self.unit, out=np.full(len(row), LOG_ZERO), where=start > 0)
        event = self.event[row] * (stop == self.time[row])
        covariates, offset = self.standardise(self.design.rows)
        table = np.vstack(
            [log_start, np.log(stop / self.unit), event, offset[row], covariates[row].T]
        )
        bounds = np.searchsorted(interval, np.arange(len(edges))).astype(np.int64)
        return Episodes(np.ascontiguousarray(table), row.astype(np.uint32), bounds)

    def baseline(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each interval's log rate and log shape, from parameters along the last axis."""
        log_rate = np.cumsum(theta[..., : self.n_intervals], axis=-1)
        if not self.weibull:
            return log_rate, np.zeros_like(log_rate)
        return log_rate, np.cumsum(theta[..., self.n_intervals : self.n_baseline], axis=-1)

    def natural(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The log rates, shapes and coefficients in the data's own units, uncentred."""
        log_rate, log_shape = self.baseline(theta)
        beta, shape = (
            theta[..., self.n_baseline : self.n_parameters] / self.spread,
            np.exp(log_shape),
        )
        shift = self.log_crude_rate - shape * np.log(self.unit) - (beta @ self.centre)[..., None]
        return log_rate + shift, shape, beta


def read_cohort(design: Design, intervals: Any, hazard: str) -> Cohort:
    """Interpret Surv(time, event) or Surv(entry, time, event)."""
    if hazard not in _HAZARDS:
        raise InputError(f"hazard must be 'weibull' or 'exponential', not {hazard!r}.")
    _check_predictors(design)
    entry, time, event, code = read_follow_up(design.response)
    return Cohort(
        design, entry, time, event, code, _cuts(intervals, time, event), hazard == "weibull"
    )


def _check_predictors(design: Design) -> None:
    if design.groups:
        raise InputError(
            f"CoxPotts takes no group terms. Enter {design.groups[0].group} as a factor, "
            "or remove it."
        )
    if not design.has_intercept:
        raise InputError("The baseline hazard is this model's intercept: remove the 0 or -1.")
    if len(design.fixed_labels) > MOST_COEFFICIENTS + 1:
        raise InputError(
            f"The formula has {len(design.fixed_labels) - 1:,} coefficients, and CoxPotts takes "
            f"at most {MOST_COEFFICIENTS}. Is an identifier entered as a factor?"
        )
    constant = np.ptp(design.rows.fixed[:, 1:], axis=0) == 0
    if constant.any():
        raise InputError(
            f"{design.fixed_labels[1 + constant.argmax()]} is the same in every row, so it has no "
            "hazard ratio. Remove it."
        )


def _cuts(intervals: Any, time: Floats, event: Floats) -> Floats:
    """From a number of intervals, at quantiles of the event times; or from the cuts themselves."""
    wanted = f"intervals must be a number from 1 to {MOST_INTERVALS}, or a list of rising cut times"
    if isinstance(intervals, Integral) and not isinstance(intervals, bool):
        if not 1 <= int(intervals) <= MOST_INTERVALS:
            raise InputError(f"{wanted}, not {intervals}.")
        shares = np.arange(1, int(intervals)) / int(intervals)
        cuts = np.unique(np.quantile(time[event == 1], shares))
        cuts = cuts[cuts < time.max()]
        if len(cuts) < len(shares):
            warn(f"Event times are tied, so there are {len(cuts) + 1} intervals, not {intervals}.")
        return cuts
    try:
        cuts = np.array(intervals, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{wanted}, not {intervals!r}.") from None
    if cuts.ndim != 1 or len(cuts) >= MOST_INTERVALS or not (np.diff(cuts, prepend=0) > 0).all():
        raise InputError(f"{wanted} above zero, not {intervals!r}.")
    if (cuts >= time.max()).any():
        raise InputError(f"The cut at {cuts[-1]:g} is not before the last time, {time.max():g}.")
    return cuts
