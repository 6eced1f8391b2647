"""Decide whether a column holds numbers or categories, and refuse the doubtful cases."""

import re
from datetime import timedelta
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from bayesmix.arrays import Floats
from bayesmix.data.table.amounts import doubt_about, from_percent, read_amount
from bayesmix.data.table.frames import row_name
from bayesmix.data.table.names import quoted
from bayesmix.data.table.storage_types import plain_column
from bayesmix.errors import InputError, warn

Kind = Literal["number", "boolean", "category", "time", "text"]

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal", "empty"), "number"),
    **dict.fromkeys(("datetime64", "datetime", "date", "time", "period"), "time"),
    **dict.fromkeys(("timedelta64", "timedelta"), "time"),
    "boolean": "boolean",
    "categorical": "category",
}
# Also numbers as reports dress them: 1,5 and 1,234.5 and $3 and 12% and (0.75).
_NUMBER_LIKE = re.compile(r"\s*[-+−(]?[$€£]?\s?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?[-%€)]?\s*")
_DATE_LIKE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/. ])(?:\d\d?|[A-Za-z]{3,9})\2(?:\d\d){1,2})(?:[ T].*)?"
)
# In 1,234 the mark could set off decimals or thousands.
_CLEAR_NUMERAL = re.compile(r"(?![1-9]\d{0,2}[.,]\d{3}$)\d*[.,]?\d+")
_WITH_UNIT = re.compile(r"[-+−]?\d[\d,]*(\.\d+)? ?([^\W\d_][^\s\d]{0,9}|°[CF]?)")
# Scales such as 0, 1, 2, 3+ are categories; more distinct numbers than this are measurements.
_LONGEST_SCALE = 7
FEW_NUMBERS = 10
_RARE_SHARE = 0.05


def column_kind(column: pd.Series) -> Kind:
    """What the values are, whichever dtype stores them."""
    if column.dtype.kind == "c":
        raise InputError(f"Column {column.name!r} holds complex numbers. Use real ones.")
    return _KINDS.get(infer_dtype(column, skipna=True), "text")


def is_quantity(column: pd.Series) -> bool:
    """Whether it holds numbers, dates or durations."""
    return column.dtype.kind in "mM" or column_kind(column) == "number"


def as_numbers(column: pd.Series) -> Floats:
    """The column as floats, which cannot overflow as integers do. Names a cell that is not one.

    Durations count in days, and dates in days since the start of 1970 in UTC.
    """
    if column.dtype.kind in "mM":
        return _days(column)
    kind = column_kind(column)
    if kind == "time":
        raise InputError(
            f"Column {column.name!r} holds periods or times of day, which have no unit. Make "
            "a numeric column, such as days since the start, or use factor() for categories."
        )
    if kind in ("number", "boolean"):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    numbers = pd.to_numeric(column.astype(str), errors="coerce")
    values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
    words = np.isnan(values) & column.notna().to_numpy()
    if words.any() and (amounts := _amounts(column)) is not None:
        return amounts
    if words.any():
        # Among decimal commas, the cell to correct is the one that is no kind of number.
        stray = words & ~column.map(lambda cell: bool(_NUMBER_LIKE.fullmatch(str(cell)))).to_numpy(
            bool
        )
        words = stray if stray.any() else words
        raise InputError(
            f"Column {column.name!r} must hold numbers, but {_cell(column, words)}. "
            "Correct that cell, or leave it empty if the value is missing."
        )
    return values


def _amounts(column: pd.Series) -> Floats | None:
    """Labels that share a unit, such as 5% and 10%, where a number is asked for."""
    codes, distinct = factorize(column)
    amounts = [x for text in distinct if (x := read_amount(str(text))) and x.unit]
    if len(amounts) < len(distinct) or doubt_about(amounts):
        return None
    if not all(_CLEAR_NUMERAL.fullmatch(x.numeral) for x in amounts):
        return None
    numbers = [float(x.signed.replace(",", ".")) for x in amounts]
    if amounts[0].unit == "%":
        numbers = list(map(from_percent, numbers))
    warn(
        f"Column {column.name!r} is used as numbers, so that {distinct[0]!r} is {numbers[0]:.12g}."
    )
    return np.asarray(np.array([*numbers, np.nan])[codes], float)


def _days(column: pd.Series) -> Floats:
    column = plain_column(column)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    values = column.to_numpy()
    elapsed = values - np.datetime64(0, "D") if values.dtype.kind == "M" else values
    return np.asarray(elapsed / np.timedelta64(1, "D"))


def check_text_is_categories(column: pd.Series) -> None:
    """Refuse a text column that looks like measurements, before it becomes a factor."""
    codes, uniques = factorize(column)
    texts = [str(value) for value in uniques]
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(text)) for text in texts], dtype=bool)
    n_numbers, n_words = int(numeric.sum()), int((~numeric).sum())
    name = str(column.name)
    written = quoted(name)
    otherwise = f"If the values are categories, write factor({written}) in the formula."
    if len(texts) > 2 and all(map(_DATE_LIKE.fullmatch, texts)):
        raise InputError(
            f"Column {name!r} holds dates as text, such as {texts[0]!r}. Write them all as in "
            f"2024-01-31, or give date_order when the file is read. {otherwise}"
        )
    dated = np.array([bool(_DATE_LIKE.fullmatch(text)) for text in texts], dtype=bool)
    if dated.sum() > max(_LONGEST_SCALE, 4 * (~dated).sum()):
        raise InputError(
            f"Column {name!r} holds dates, but {_cell(column, ~dated[codes])}. Correct that cell, "
            f"or leave it empty if the value is missing. {otherwise}"
        )
    if n_numbers and n_words:
        words = ~numeric[codes]
        rare = words.sum() <= max(1, _RARE_SHARE * len(column)) and len(column) > 3
        if rare or n_numbers > max(_LONGEST_SCALE, n_words):
            raise InputError(
                f"Column {name!r} holds numbers, but {_cell(column, words)}. Correct that cell, "
                f"or leave it empty if the value is missing. {otherwise}"
            )
    if not n_words:
        dressed = pd.to_numeric(pd.Series(texts), errors="coerce").isna().to_numpy()
        if dressed.any() and not dressed.all():
            raise InputError(
                f"Column {name!r} holds numbers, but {_cell(column, dressed[codes])}. Write plain "
                f"numbers, such as -1234.5. {otherwise}"
            )
    if n_numbers > FEW_NUMBERS and not n_words:
        if not all(text.isdigit() for text in texts):
            raise InputError(
                f"Column {name!r} holds numbers stored as text, such as {max(texts, key=len)!r}. "
                f"Convert it to plain numbers. {otherwise}"
            )
        warn(
            f"Column {name!r} holds numbers stored as text, and is taken as {n_numbers:,} "
            f"categories. For a slope, write as.numeric({written}). {otherwise}"
        )
    elif len(texts) > FEW_NUMBERS and (unit := _shared_unit(texts)):
        warn(
            f"Column {name!r} is text, such as {texts[0]!r}, and is taken as {len(texts):,} "
            f"categories. For a slope, remove the unit {unit!r} from its cells. {otherwise}"
        )
    elif len(texts) > max(2 * FEW_NUMBERS, len(column) // 2):
        warn(
            f"Column {name!r} is text, such as {texts[0]!r}, and is taken as {len(texts):,} "
            f"categories in {len(column):,} rows. Convert it if it is a measurement. {otherwise}"
        )


def _shared_unit(texts: list[str]) -> str | None:
    units = {match[2] if (match := _WITH_UNIT.fullmatch(text)) else None for text in texts}
    return units.pop() if len(units) == 1 else None


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes and distinct values, in order of appearance."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Column {column.name!r} holds lists or other containers. Give each row one value."
        ) from error


def _cell(column: pd.Series, marked: np.ndarray) -> str:
    first, count = int(marked.argmax()), int(marked.sum())
    others = f" (the first of {count:,} such cells)" if count > 1 else ""
    return f"{row_name(column.index, first)} is {str(column.iloc[first])!r}{others}"


def in_days(times: Any) -> Any:
    """Durations as days. Anything else is left for the caller to check."""
    values = np.asarray(times, None if isinstance(times, np.ndarray) else object).ravel()
    if not (len(values) and all(isinstance(each, timedelta | np.timedelta64) for each in values)):
        return times
    return (pd.to_timedelta(values) / pd.Timedelta(days=1)).to_numpy().reshape(np.shape(times))[()]
