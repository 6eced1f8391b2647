"""Reading a response as counts, events, ordered categories or survival times."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import Response
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.factors import level_label, plain_value
from bayesmix.data.table.frames import describe_rows
from bayesmix.errors import InputError, warn

_MOST_CATEGORIES = 50
_STATUS_ADVICE = "Code it 0/1, 1/2 or true/false, or name the event, as in Surv(time, status == 2)."


def require(family: str, column: "pd.Series[Any]", valid: np.ndarray, what: str) -> None:
    """Refuse a response in which some rows are not `what`."""
    bad = np.flatnonzero(~valid)
    if len(bad):
        shown = ", ".join(f"row {column.index[i]} is {column.iloc[i]}" for i in bad[:3])
        more = f", and {len(bad) - 3:,} more rows are wrong too" if len(bad) > 3 else ""
        raise InputError(
            f"In the {family} family, {column.name} must be {what}, but {shown}{more}. "
            "Correct the data, or choose another family."
        )


def read_numbers(family: str, column: "pd.Series[Any]") -> Floats:
    if column.dtype.kind not in "biufmM":
        raise InputError(
            f"The {family} family needs numbers, but {column.name} holds labels such as "
            f'{column.iloc[0]!r}. Two labels need family="bernoulli", ordered ones '
            'family="cumulative", and others family="categorical".'
        )
    return as_numbers(column)


def read_counts(
    family: str, column: "pd.Series[Any]", what: str = "a whole number, 0 or more"
) -> Floats:
    values = read_numbers(family, column)
    # Counts made by arithmetic, such as a share times a total, carry rounding error.
    whole = np.rint(values)
    require(family, column, (whole >= 0) & (np.abs(values - whole) <= 1e-9), what)
    return np.abs(whole)


def read_binary(family: str, column: "pd.Series[Any]", event: Any) -> tuple[Floats, list[str]]:
    """Each row's 0 or 1, and the labels that those stand for."""
    labels = _two_labels(family, column)
    if event is not None:
        named = [x for x in labels if x == event or str(x) == str(event)]
        if not named:
            raise InputError(
                f"The event {event!r} is not a value of {column.name}, "
                f"which holds {labels[0]!r} and {labels[1]!r}."
            )
        labels.sort(key=lambda label: label == named[0])
    return np.asarray(column == labels[1], float), [str(label) for label in labels]


def _two_labels(family: str, column: "pd.Series[Any]") -> list[Any]:
    """The absence, then the event: the later of two in declared or sorted order."""
    if column.dtype.kind == "b":
        return [False, True]
    if column.dtype.kind in "iuf":
        advice = "0 or 1 (for other codes write factor(y); for counts, cbind(events, others))"
        require(family, column, column.isin([0, 1]).to_numpy(), advice)
        return [0, 1]
    factor = pd.Categorical(column)
    if len(factor.categories) != 2:
        factor = factor.remove_unused_categories()
    labels: list[Any] = factor.categories.tolist()
    if len(labels) != 2:
        shown = ", ".join(map(repr, labels[:6])) + ", ..." * (len(labels) > 6)
        raise InputError(
            f"A binary response needs two labels, but {column.name} has {len(labels)}: {shown}."
        )
    if not isinstance(column.dtype, pd.CategoricalDtype):
        labels.sort(key=lambda label: str(label).casefold())
    return labels


def read_ordinal(
    family: str, column: "pd.Series[Any]", categories: Sequence[Any] | None
) -> tuple[Integers, Floats, list[str]]:
    """Each row's category, and each category's score and label.

    Numbers stand for themselves, and labels for 1, 2, 3 and so on.
    """
    declared = _order(column, categories)
    found, present = pd.factorize(column)
    labels = pd.Index([level_label(label) for label in declared])
    if not labels.is_unique:
        raise InputError(f"categories repeats a label: {declared.tolist()}.")
    places = labels.get_indexer(pd.Index([level_label(value) for value in present]))[found]
    require(family, column, places >= 0, f"one of the categories {declared.tolist()}")
    used, codes = np.unique(places, return_inverse=True)
    if not 2 <= len(used) <= _MOST_CATEGORIES:
        raise InputError(
            f"A response in categories needs from 2 to {_MOST_CATEGORIES} categories, "
            f"but {column.name} has {len(used):,}."
        )
    if len(used) < len(declared):
        unused = declared.delete(used.tolist()).tolist()
        warn(f"No row of {column.name} is in the categories {unused}, so they are left out.")
    kept = declared[used]
    numeric = kept.dtype.kind in "iuf" and kept.is_monotonic_increasing
    scores = np.asarray(kept if numeric else used + 1, float)
    return codes, scores, [f"{label:.15g}" if numeric else str(label) for label in kept]


def _order(column: "pd.Series[Any]", categories: Sequence[Any] | None) -> Any:
    """The categories, lowest first, as an index."""
    if categories is not None:
        declared = pd.Index(list(map(plain_value, categories)))
        if column.dtype.kind in "iuf":
            # From a command line, numbers arrive as text.
            with suppress(TypeError, ValueError):
                declared = declared.astype(float)
        return declared
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.cat.categories
        if not (column.cat.ordered or declared.dtype.kind in "biuf"):
            warn(
                f"{column.name} is not an ordered categorical. Its order is taken as "
                f"{' < '.join(map(str, declared))}; pass categories=[...] to state another."
            )
        return declared
    if column.dtype.kind not in "biuf":
        raise InputError(
            f"The labels of {column.name} have no order. Make it an ordered categorical, or "
            "pass categories=[...] from lowest to highest."
        )
    return pd.Index(np.unique(column.to_numpy(float)))


def read_follow_up(
    response: Response | None, event_code: Any = None, *, keep_zeros: bool = False
) -> tuple[Floats, Floats, Floats, str]:
    """Each row's entry, time and event, and in words what counts as an event.

    `event_code` is 1 or 2. By default, `choose_event_code` decides it from these rows.
    Events at time 0 are moved, with a warning, unless `keep_zeros`.
    """
    if response is None or response.function != "Surv" or len(response.columns) > 3:
        raise InputError(
            "The response must be Surv(time, status), or Surv(entry, time, status) for delayed "
            "entry."
        )
    columns = list(response.columns)
    event, code = np.ones(len(columns[0])), "every row"
    if len(columns) > 1:
        event, code = read_events(columns.pop(), choose_event_code(response, event_code))
    time = read_times(columns[-1])
    entry = read_times(columns[0]) if len(columns) > 1 else np.zeros(len(time))
    if (early := (time < entry) | ((time == entry) & (entry > 0))).any():
        raise InputError(
            f"{columns[-1].name} must be later than {columns[0].name}, but is not in "
            f"{describe_rows(columns[0].index, early)}."
        )
    if not (event.any() and time.any()):
        raise InputError(f"{response.text} has no events, or no follow-up, to learn a hazard from.")
    if not keep_zeros and (instant := (time == 0) & (event == 1)).any():
        time = np.where(instant, time[time > 0].min() / 2, time)
        rows = describe_rows(columns[0].index, instant)
        warn(
            f"A hazard cannot explain an event at time 0 ({rows}). Such events are placed at "
            f"{time[instant][0]:g}, half the shortest other time."
        )
    return entry, time, event, code


def read_times(column: "pd.Series[Any]") -> Floats:
    if column.dtype.kind == "M":
        raise InputError(
            f"{column.name} holds dates, but a hazard needs the time since follow-up began. "
            f"Subtract that date, as in Surv({column.name} - start, status)."
        )
    if column.dtype.kind not in "iufm":
        raise InputError(
            f"{column.name} must hold numbers, such as days of follow-up, not values like "
            f"{column.iloc[0]!r}."
        )
    times = as_numbers(column)
    if (times < 0).any():
        raise InputError(
            f"A time cannot be negative, but {column.name} is in "
            f"{describe_rows(column.index, times < 0)}."
        )
    return times


def choose_event_code(response: Response | None, stated: Any = None) -> int:
    """The status of an event, unless stated: as in R, 2 in codes 1/2, and otherwise 1.

    A part of a table must be told the whole's, since a status of 1 alone could mean either.
    """
    if stated is not None:
        if level_label(stated) not in ("1", "2", "True"):
            raise InputError(
                f"The event code must be 1 or 2, not {stated!r}. For another, name it in the "
                f"formula, as in Surv(time, status == {stated!r})."
            )
        return 2 if level_label(stated) == "2" else 1
    if response is None or len(response.columns) < 2:
        return 1
    codes = _status_codes(response.columns[-1])
    return 2 if (codes == 2).any() and not (codes == 0).any() else 1


def _status_codes(column: "pd.Series[Any]") -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if column.dtype.kind not in "biuf":
        raise InputError(f"{column.name} holds labels such as {column.iloc[0]!r}. {_STATUS_ADVICE}")
    return column.to_numpy(float)


def read_events(column: "pd.Series[Any]", event: int) -> tuple[Floats, str]:
    codes = _status_codes(column)
    if (unknown := (codes != event) & (codes != event - 1)).any():
        raise InputError(
            f"{column.name} has the unknown event code {codes[unknown][0]:g} in "
            f"{describe_rows(column.index, unknown)}. {_STATUS_ADVICE}"
        )
    shown = "true" if isinstance(plain_value(column.iloc[0]), bool) else event
    return (codes == event).astype(float), f"{column.name} is {shown}"
