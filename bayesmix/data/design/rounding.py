"""Whether times were rounded, and the period that each recorded time stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmix.arguments import positive_number
from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.grouped import Periods, fit_grouped
from bayesmix.errors import InputError

# The share of a period that comes after its recorded time.
_AFTER = {"up": 0.0, "nearest": 0.5, "down": 1.0}
EXACT = "none"
SAME_TIME = 1e-9
"""Times that differ by less than this share are one time, reached by different arithmetic."""
# Reading ties as exact costs a bias of about the chance that two events are tied. This bounds
# that chance, in units of a standard error, 1 / sqrt(events).
_HARMLESS_TIES = 0.1
# Rounding up gives no zeros, so any are events in the very first part of a period.
_INSTANT = 0.05


@dataclass(frozen=True)
class Rounding:
    direction: str = EXACT
    resolution: float | None = None

    def describe(self) -> dict[str, str]:
        if self.direction == EXACT:
            return {}
        way = "to the nearest" if self.direction == "nearest" else self.direction
        return {
            "Tied times": f"read as rounded {way}, in steps of about {self.resolution:.4g}; each "
            "event is spread over its period, as in Efron's method"
        }


class RecordedTimes:
    """The distinct times of the events, with the gaps on either side of each."""

    def __init__(self, entry: Floats, time: Floats, event: Floats) -> None:
        self._entry, self._time, self._died = entry, time, event == 1
        ordered = np.sort(time[self._died])
        firsts = np.flatnonzero(np.diff(ordered, prepend=-1.0) > SAME_TIME * ordered)
        self._values, self._counts = ordered[firsts], np.diff(firsts, append=len(ordered))

    def choose(
        self, direction: Any, resolution: Any, covariates: Floats, offset: Floats
    ) -> Rounding:
        """Settle what the user left open. The direction is that which a regression fits best."""
        if direction not in (None, EXACT, *_AFTER):
            raise InputError(
                f"rounding must be 'up', 'down', 'nearest' or 'none', not {direction!r}."
            )
        pairs, n_events = self._counts * (self._counts - 1.0), self._counts.sum()
        harmless = pairs.sum() <= _HARMLESS_TIES * (n_events - 1) * np.sqrt(n_events)
        if direction == EXACT or (direction is None and resolution is None and harmless):
            return Rounding()
        if resolution is None:
            gaps = self._gaps()[0]
            resolution = np.quantile(gaps, 0.5, weights=pairs + 1e-6, method="inverted_cdf").item()
        step = positive_number("resolution", resolution)
        if direction is not None:
            return Rounding(direction, step)
        # Far from zero the directions cannot be told apart, and "up" agrees with Kaplan–Meier.
        if self._values[0] > 0.75 * min(step, np.diff(self._values).min(initial=np.inf)):
            return Rounding("up", step)
        many_zeros = not self._values[0] and self._counts[0] > 0.1 * self._counts[1:2].sum()
        candidates = [Rounding(way, step) for way in _AFTER if not (many_zeros and way == "up")]
        return max(
            candidates,
            key=lambda each: fit_grouped(self.periods(each), covariates, offset).log_likelihood,
        )

    def _gaps(self) -> tuple[Floats, Floats]:
        """Back and forth to the next event time. A few exact times do not bound a heap."""
        values, counts = self._values, self._counts
        least, (before, after) = np.minimum(-(-counts // 10), 5), np.empty((2, len(values)))
        for count in np.unique(least):
            marks, own = np.r_[-np.inf, values[counts >= count], np.inf], least == count
            at = np.searchsorted(marks, values[own])
            before[own], after[own] = values[own] - marks[at - 1], marks[at + 1] - values[own]
        # A lone heap reaches back to zero, or from zero until as many others have died.
        later = np.searchsorted(counts.cumsum(), 2 * counts[0])
        reach = values[min(later, len(values) - 1)] or self._time[self._time > 0].min()
        nearest = np.minimum(before, after)
        spare = np.where(np.isfinite(nearest), nearest, np.where(values > 0, values, reach))
        return np.where(np.isinf(before), spare, before), np.where(np.isinf(after), spare, after)

    def _last_until(self, times: Floats) -> Integers:
        """The position of the last event time that is not after each of these, or -1."""
        return np.searchsorted(self._values, times * (1 + SAME_TIME), "right") - 1

    def periods(self, rounding: Rounding) -> Periods:
        """Risk sets are those of Cox's model: a row censored at a time outlives its events."""
        entry, time, died, values = self._entry, self._time, self._died, self._values
        assert rounding.resolution is not None
        # After a long gap, one event is simply rare, but a heap marks a long period.
        longest, share = (
            rounding.resolution * np.maximum(self._counts / 4, 1),
            _AFTER[rounding.direction],
        )
        before, after = (np.minimum(gaps, longest) for gaps in self._gaps())
        low, high = np.maximum(values - (1 - share) * before, 0), values + share * after
        if not high[0]:
            high[0] = _INSTANT * after[0]
            low[1:] = np.maximum(low[1:], high[0])
        if 0 < share < 1 and (time[~died] >= values[-1]).any():
            high[-1] = min(high[-1], time.max())

        at, entered = self._last_until(time), self._last_until(entry)
        ends = np.where(died, high[at], np.where(at < 0, time, np.maximum(time, high[at])))
        late = np.where((entered < 0) | (entry == 0), entry, np.maximum(entry, high[entered]))
        entry = np.where(late < ends, late, np.where(died, entry, ends))
        return Periods(entry, np.where(died, np.maximum(low[at], entry), ends), ends)
