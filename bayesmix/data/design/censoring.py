"""A censored response: the set of values that each row is known to lie in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import Response
from bayesmix.data.design.responses import (
    choose_event_code,
    read_events,
    read_follow_up,
    read_numbers,
    read_times,
)
from bayesmix.data.design.rounding import RecordedTimes, Rounding
from bayesmix.data.table.factors import as_factor
from bayesmix.data.table.frames import describe_rows
from bayesmix.errors import InputError

_LEFT, _NONE, _RIGHT, _INTERVAL = range(-1, 3)
_CODES = {"left": _LEFT, "none": _NONE, "right": _RIGHT, "interval": _INTERVAL}
_CODES |= {str(code): code for code in _CODES.values()} | {"false": _NONE, "true": _RIGHT}


@dataclass(frozen=True, eq=False)
class Sets:
    """Each row's is the point `low` where that equals `high`, and otherwise (low, high]."""

    values: Floats
    """As recorded. For a time in an interval, its middle."""
    low: Floats
    high: Floats
    entry: Floats | None = None
    """For survival times, which alone have these last three."""
    event_text: str = ""
    rounding: Rounding | None = None
    """Set where intervals stand for tied times, and not for censoring."""

    @property
    def events(self) -> Floats:
        return (self.high < np.inf).astype(float)

    @property
    def only_right(self) -> bool:
        """Whether each row has either an event time or a time that it outlived."""
        return bool(self.rounding or ((self.low == self.high) | (self.high == np.inf)).all())

    @property
    def log_widths(self) -> Floats:
        """What turns the probability of a tied event's period into a density."""
        tied = (self.high < np.inf) & (self.low < self.high) & bool(self.rounding)
        return np.log(self.high - self.low, out=np.zeros(len(tied)), where=tied)

    def facts(self) -> dict[str, str]:
        right, left = self.high == np.inf, self.low == -np.inf
        between = (self.low < self.high) & ~right & ~left & (self.rounding is None)
        kinds = {"on the right": right, "on the left": left, "in an interval": between}
        counts = [f"{rows.sum():,} {kind}" for kind, rows in kinds.items() if rows.any()]
        facts = {"Censored": ", ".join(counts) or "no row"}
        if self.event_text:
            facts["Events"] = f"{self.events.sum():,.0f}, where {self.event_text}"
        if self.rounding:
            step = f"{self.rounding.resolution:.4g}"
            facts["Tied times"] = f"each event lies somewhere in a period of about {step}"
        return facts

    def tie_rounding(self) -> Rounding | None:
        """How the times were rounded, if so many are tied that it matters."""
        if self.entry is None or not self.only_right:
            return None
        recorded, count = RecordedTimes(self.entry, self.values, self.events), len(self.low)
        rounding = recorded.choose(None, None, np.empty((count, 0)), np.zeros(count))
        return rounding if rounding.resolution else None

    def in_periods(self, rounding: Rounding) -> "Sets":
        """With each event somewhere in the period that its recorded time stands for."""
        assert self.entry is not None
        entry, low, high = RecordedTimes(self.entry, self.values, self.events).periods(rounding)
        high = np.where(self.events == 1, high, np.inf)
        return replace(self, entry=entry, low=low, high=high, rounding=rounding)

    def with_values(self, values: Floats) -> "Sets":
        """Other values, seen as these were: exactly, unless beyond a row's own limits."""
        inside = (values > self.low) & (values <= self.high)
        two_sided = (self.low < self.high) & np.isfinite(self.low) & np.isfinite(self.high)
        below, above = two_sided & (values <= self.low), two_sided & (values > self.high)
        cases = [inside, below, above]
        low = np.select(cases, [self.low, -np.inf, self.high], values)
        high = np.select(cases, [self.high, self.low, np.inf], values)
        shown = np.where(low == high, values, self.values)
        return replace(self, values=shown, low=low, high=high, rounding=None)


def read_sets(family: str, response: Response, event: Any, times: bool) -> Sets | None:
    """None for a response that is not censored. With `times`, Surv() holds survival times."""
    if response.function != "Surv":
        return _from_codes(family, response) if "cens" in response.additions else None
    if taken := sorted(response.additions.keys() - {"weights"}):
        raise InputError(f"{response.text} states its own censoring, and takes no {taken[0]}.")
    kind, columns = response.stated.censoring, response.columns
    if kind == "right" and (times or len(columns) > 2):
        if not times:
            raise InputError(
                f'Delayed entry needs a family of times, such as "weibull", not {family}.'
            )
        entry, time, died, text = read_follow_up(response, event, keep_zeros=True)
        return Sets(time, time, np.where(died == 1, time, np.inf), entry, text)
    ends = [
        read_times(x) if times else read_numbers(family, x) for x in columns[: 1 + ("int" in kind)]
    ]
    low, high = ends[0], ends[-1]
    if kind == "interval2":
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    elif kind == "interval":
        codes = _read_codes(columns[2], {"0": _RIGHT, "1": _NONE, "2": _LEFT, "3": _INTERVAL})
        low, high = _ends(codes, low, high)
    elif len(columns) > 1:
        seen = read_events(columns[1], choose_event_code(response, event))[0] == 1
        low, high = _ends(np.where(seen, _NONE, _RIGHT if kind == "right" else _LEFT), low, high)
    _require_order(columns[0].index, low, high, response.text)
    start = np.maximum(low, 0.0) if times else np.where(low > -np.inf, low, high)
    shown = np.where(high < np.inf, (start + high) / 2, start)
    if not times:
        return Sets(np.nan_to_num(shown, posinf=0.0), low, high)
    return Sets(
        shown, np.where((low <= 0) & (high < np.inf) & (low < high), -np.inf, low), high, 0 * shown
    )


def without_instant_events(sets: Sets, response: Response, event: Any) -> Sets:
    """A hazard cannot explain an event at time 0, so such events are moved, with a warning."""
    if response.stated.censoring != "right" or not (sets.high == 0).any():
        return sets
    time = read_follow_up(response, event)[1]
    return replace(sets, values=time, low=time, high=np.where(sets.events == 1, time, np.inf))


def _from_codes(family: str, response: Response) -> Sets:
    column, codes = response.columns[0], _read_codes(response.additions["cens"], _CODES)
    values, upper = read_numbers(family, column), response.additions.get("upper")
    ends = np.full(len(values), np.nan) if upper is None else read_numbers(family, upper)
    low, high = _ends(codes, values, ends)
    _require_order(column.index, low, high, f"{column.name} | cens(code, upper)")
    return Sets(values, low, high)


def _read_codes(column: "pd.Series[Any]", known: dict[str, int]) -> np.ndarray:
    factor = as_factor(column)
    labels = [label.strip().lower() for label in factor.labels]
    for code, label in enumerate(labels):
        if label not in known:
            raise InputError(
                f"{column.name} has the unknown censoring code {factor.labels[code]} in "
                f"{describe_rows(column.index, factor.codes == code)}. The codes are "
                f"{', '.join(list(known)[:8])}."
            )
    return np.asarray(np.array([known[label] for label in labels])[factor.codes])


def _ends(codes: np.ndarray, values: Floats, upper: Floats) -> tuple[Floats, Floats]:
    high = np.select([codes == _RIGHT, codes == _INTERVAL], [np.inf, upper], values)
    return np.where(codes == _LEFT, -np.inf, values), high


def _require_order(index: "pd.Index[Any]", low: Floats, high: Floats, text: str) -> None:
    if (wrong := ~((low <= high) & (low < np.inf) & (high > -np.inf))).any():
        raise InputError(
            f"In {text}, the interval's upper end is missing or lies below its lower end in "
            f"{describe_rows(index, wrong)}."
        )
