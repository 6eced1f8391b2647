"""Survival data, checked and put in the units that the priors assume."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.exits import Exits, exact_exits, spread_exits
from bayesmix.coxpotts.kernels.hazards import LOG_ZERO, Episodes
from bayesmix.coxpotts.scaling import Scaling
from bayesmix.data.design import identification
from bayesmix.data.design.arrays import Rows
from bayesmix.data.design.building import Design
from bayesmix.data.design.grouped import fit_grouped
from bayesmix.data.design.responses import read_follow_up
from bayesmix.data.design.rounding import EXACT, RecordedTimes, Rounding
from bayesmix.data.design.strata import Strata
from bayesmix.data.table.columns import in_days
from bayesmix.errors import InputError, warn

MOST_INTERVALS = 20
MOST_COEFFICIENTS = 200
_HAZARDS = ("weibull", "exponential")


@dataclass(frozen=True)
class Reading:
    """The arguments of `CoxPotts` that say how its data are read."""

    intervals: Any = 1
    hazard: str = "weibull"
    event: Any = None
    rounding: Any = None
    resolution: Any = None
    priors: Collection[str] = ()
    """The keys of the stated priors."""
    conventions: int = 3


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
    rounding: Rounding
    exits: Exits
    """What the likelihood makes of `entry` and `time`, which are as recorded."""
    scaling: Scaling
    pieces: Floats
    """Times at which a flexible baseline, or a stratum's, may change its level."""
    piece_shares: Floats
    """Of the events, between those times."""
    strata: Strata | None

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
        return float(self.exits.mean.mean())

    @property
    def centre(self) -> Floats:
        return np.asarray(self.scaling.centre[1:])

    @property
    def spread(self) -> Floats:
        return np.asarray(self.scaling.spread[1:])

    @cached_property
    def to_units(self) -> Floats:
        """Standardised coefficients times this are those for one unit of each covariate."""
        return self.scaling.matrix()[1:, 1:].T

    @cached_property
    def log_crude_rate(self) -> float:
        """Added to every offset, so that a log rate of zero gives the observed events."""
        offset = self.design.rows.offset
        exposure = (self.exits.mean - self.exits.entry) / self.unit @ np.exp(offset - offset.max())
        return float(np.log(self.event.sum() / exposure) - offset.max())

    @cached_property
    def cautions(self) -> list[str]:
        """Where the prior or a covariate's origin, and not the data, decides a coefficient."""
        fixed, followed = self.design.rows.fixed, self.exits.high > 0
        sides = fixed[followed], 0.5 * self.event[followed]
        separated = identification.separated_columns(sides, fixed.shape[1])
        aliased = identification.examine_columns(fixed).aliased
        return [*identification.cautions(self.design, aliased, separated), *self.scaling.cautions]

    def with_times(self, times: Floats) -> "Cohort":
        """Other event times, censored where follow-up ends. The priors keep their units."""
        time = np.minimum(times, self.exits.high.max())
        event, exits = (times == time).astype(float), exact_exits(self.entry, time)
        other = replace(self, time=time, event=event, rounding=Rounding(), exits=exits)
        if not other.event.any() or (other.time <= self.entry).any():
            raise InputError("The simulated times have no events, or some too early to record.")
        vars(other).update(unit=self.unit, log_crude_rate=self.log_crude_rate, cautions=[])
        return other

    def standardise(self, rows: Rows) -> tuple[Floats, Floats]:
        """The covariates and offset that a cluster's parameters act on."""
        return self.scaling.apply(rows.fixed)[:, 1:], rows.offset + self.log_crude_rate

    @cached_property
    def episodes(self) -> Episodes:
        """Each row's follow-up, cut at the intervals and at the times of a spread event."""
        return self.cut_episodes(np.empty(0))[0]

    def cut_episodes(self, pieces: Floats) -> tuple[Episodes, Integers]:
        """The same, also cut at these times. Give the piece that each episode lies in too."""
        edges = np.concatenate([[0.0], np.union1d(self.cuts, pieces), [np.inf]])
        owner, begin, end, at_risk, leaving = self.exits.stretches()
        start, stop = np.maximum(begin, edges[:-1, None]), np.minimum(end, edges[1:, None])
        interval, at = np.nonzero(start < stop)
        start, stop, row = start[interval, at], stop[interval, at], owner[at]
        log_start = np.log(start / self.unit, out=np.full(len(row), LOG_ZERO), where=start > 0)
        event = self.event[row] * leaving[at] * (stop == end[at])
        covariates, offset = self.standardise(self.design.rows)
        offset = offset[row] + np.log(at_risk[at])
        table = np.vstack([log_start, np.log(stop / self.unit), event, offset, covariates[row].T])
        firsts = np.searchsorted(edges, [0.0, *self.cuts, np.inf])
        bounds = np.searchsorted(interval, firsts).astype(np.int64)
        piece = np.searchsorted(pieces, edges[interval], "right")
        return Episodes(np.ascontiguousarray(table), row.astype(np.uint32), bounds), piece

    @cached_property
    def excess(self) -> float:
        """The kernels' log-likelihood less the data's, which is a constant."""
        *_, at_risk, leaving = self.exits.stretches()
        of_spread = leaving @ np.log(at_risk) - self.exits.entropy.sum()
        return float(self.event.sum() * np.log(self.unit) + of_spread)

    def baseline(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each interval's log rate and log shape, from parameters along the last axis."""
        log_rate = np.cumsum(theta[..., : self.n_intervals], axis=-1)
        if not self.weibull:
            return log_rate, np.zeros_like(log_rate)
        return log_rate, np.cumsum(theta[..., self.n_intervals : self.n_baseline], axis=-1)

    def natural(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The log rates, shapes and coefficients in the data's own units, uncentred."""
        log_rate, log_shape = self.baseline(theta)
        beta = theta[..., self.n_baseline : self.n_parameters] @ self.to_units
        shape = np.exp(log_shape)
        shift = self.log_crude_rate - shape * np.log(self.unit) - (beta @ self.centre)[..., None]
        return log_rate + shift, shape, beta


def read_cohort(design: Design, reading: Reading) -> Cohort:
    """Interpret Surv(time, event) or Surv(entry, time, event)."""
    if reading.hazard not in _HAZARDS:
        raise InputError(f"hazard must be 'weibull' or 'exponential', not {reading.hazard!r}.")
    _check_predictors(design)
    entry, time, event, code = read_follow_up(design.response, reading.event, keep_zeros=True)
    first_release, weibull = reading.conventions == 1, reading.hazard == "weibull"
    # A stated prior is on a coefficient as the user wrote it.
    apart = design.fixed_labels if first_release or "beta" in reading.priors else reading.priors
    scaling, recorded = Scaling(design, apart), RecordedTimes(entry, time, event)
    regressors = scaling.apply(design.rows.fixed)[:, 1:], design.rows.offset
    direction = EXACT if first_release else reading.rounding
    rounding = recorded.choose(direction, in_days(reading.resolution), *regressors)
    if rounding.resolution is None:
        time = read_follow_up(design.response, reading.event)[1]
        cuts, exits = _cuts(reading.intervals, time, event, exact=True), exact_exits(entry, time)
    else:
        periods = recorded.periods(rounding)
        cuts = _cuts(reading.intervals, periods.high, event, exact=False)
        shape, risk, _ = fit_grouped(periods, *regressors)
        exits = spread_exits(periods, rounding.resolution, cuts, shape if weibull else 1.0, risk)
    strata = Strata(design) if design.calls else None
    follow_up = entry, time, event, code, cuts, weibull, rounding, exits
    return Cohort(
        design, *follow_up, scaling, *_pieces(exits.high[event == 1], bool(strata)), strata
    )


def _pieces(ends: Floats, stratified: bool) -> tuple[Floats, Floats]:
    """Quantiles of the event times, closer early on, where a hazard changes fastest."""
    count = max(min(len(ends) // 15, 12 if stratified else 8), 1)
    cuts = np.unique(np.quantile(ends, (np.arange(1, count) / count) ** 1.7, method="lower"))
    cuts = cuts[cuts < ends.max()]
    return cuts, np.bincount(np.searchsorted(cuts, ends)) / len(ends)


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


def _cuts(intervals: Any, time: Floats, event: Floats, exact: bool) -> Floats:
    """From a number of intervals, at quantiles of the event times; or from the cuts themselves."""
    wanted = f"intervals must be a number from 1 to {MOST_INTERVALS}, or a list of rising cut times"
    if isinstance(intervals, Integral) and not isinstance(intervals, bool):
        if not 1 <= int(intervals) <= MOST_INTERVALS:
            raise InputError(f"{wanted}, not {intervals}.")
        shares = np.arange(1, int(intervals)) / int(intervals)
        ends = time[event == 1]
        # Rounded times are cut where a period ends, and so that every interval has events.
        cuts = np.unique(np.quantile(ends, shares, method="linear" if exact else "lower"))
        cuts = cuts[cuts < ends.max()]
        if len(cuts) < len(shares):
            warn(f"Event times are tied, so there are {len(cuts) + 1} intervals, not {intervals}.")
        return np.asarray(cuts)
    try:
        cuts = np.array(in_days(intervals), float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{wanted}, not {intervals!r}.") from None
    if cuts.ndim != 1 or len(cuts) >= MOST_INTERVALS or not (np.diff(cuts, prepend=0) > 0).all():
        raise InputError(f"{wanted} above zero, not {intervals!r}.")
    if (cuts >= time.max()).any():
        raise InputError(f"The cut at {cuts[-1]:g} is not before the last time, {time.max():g}.")
    return cuts
