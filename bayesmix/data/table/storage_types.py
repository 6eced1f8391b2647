"""One plain type for each kind of column, whether NumPy, pandas, Arrow or Polars stored it."""

from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from bayesmix.errors import InputError, warn

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


def plain_column(column: pd.Series) -> pd.Series:
    """The same values as NumPy numbers, dates or durations, as text, or as a categorical.

    Integers and truth values with gaps stay nullable, and dates keep their time zone.
    """
    values = _plain(column)
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


def library_values(values: Any) -> Any:
    """A Polars or Arrow column as an array that pandas understands; anything else unchanged."""
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(values, "type"):
        return pd.arrays.ArrowExtensionArray(values)
    if library != "polars" or not hasattr(values, "dtype"):
        return values
    # Through NumPy and lists, which need no PyArrow.
    if type(values.dtype).__name__ == "Enum":
        return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
    if values.dtype.is_nested():
        return values.to_list()
    if values.dtype.is_integer() and (values.null_count() or "128" in str(values.dtype)):
        # Floats would merge long identifiers.
        return np.array(values.to_list(), object)
    if zone := getattr(values.dtype, "time_zone", None):
        return pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(zone).array
    return values.to_numpy()


def column_like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """A plain column of new rows, in the precision and time zone of the fitted one."""
    known = fitted.cat.categories if isinstance(fitted.dtype, pd.CategoricalDtype) else fitted
    if (
        known.dtype == np.float64
        and (wide := widened(column)) is not column
        and _was_widened(known)
    ):
        return wide
    column = plain_column(column)
    if known is not fitted and known.dtype == object and column.dtype.kind in "mM":
        # Such categories keep a zone or a type each, so find each value among them.
        own = {value: value for value in known}
        codes, values = column.factorize()
        found = pd.Index([own.get(value, value) for value in values], dtype=object)
        return pd.Series(pd.Categorical.from_codes(codes, found), column.index, name=column.name)
    if known.dtype.kind == "M" and column.dtype.kind == "O":
        # Other text is refused later, by row.
        with suppress(TypeError, ValueError):
            column = pd.to_datetime(column.astype(object), format="ISO8601")
    kinds = {"M": "dates", "m": "durations", **dict.fromkeys("iuf", "numbers")}
    new, old = column.dtype.kind, known.dtype.kind
    if new in "mM" and old in kinds and new != old and column.notna().any():
        raise InputError(
            f"Column {column.name!r} holds {kinds[new]}, but the model was fitted to "
            f"{kinds[old]}. Give it as it was then."
        )
    return _in_zone(column, getattr(known.dtype, "tz", None)) if new == old == "M" else column


def widened(column: pd.Series) -> pd.Series:
    """Short floats as doubles, with their error. Any other column is itself returned."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = pd.Series(column.cat.categories)
        return (
            column.cat.rename_categories(categories.astype(float).tolist())
            if _is_single(categories)
            else column
        )
    if _is_single(column) or (
        column.dtype == object
        and column.map(type).isin([np.float16, np.float32]).any()
        and plain_column(column).dtype.kind == "f"
    ):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    return column


def _is_single(column: pd.Series) -> bool:
    """Whether the column holds floats of less than double precision."""
    dtype = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype))
    return isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8


def as_written(values: np.ndarray) -> np.ndarray:
    """Short floats as the decimals that they print as. Widening would make 0.2 exceed 0.2."""
    found = values.astype(float)
    by_text = np.isfinite(found) & (found != 0)
    if values.dtype == np.float32:
        # Printing is slow. In this range the powers of ten are exact, so rounding does the same.
        rows = np.flatnonzero((np.abs(found) > 1e-13) & (np.abs(found) < 1e6))
        exponents = np.floor(np.log10(np.abs(found[rows]))).astype(int)
        for digits in range(6, 10):
            scale = _POWERS_OF_TEN[digits - 1 - exponents]
            rounded = np.rint(found[rows] * scale) / scale
            same = rounded.astype(np.float32) == values[rows]
            found[rows[same]], by_text[rows[same]] = rounded[same], False
            rows, exponents = rows[~same], exponents[~same]
    distinct, places = np.unique(values[by_text], return_inverse=True)
    found[by_text] = distinct.astype(str).astype(float)[places]
    return found


def _was_widened(fitted: Any) -> bool:
    """Whether doubles are single-precision numbers with their error, such as 0.10000000149."""
    values = pd.unique(fitted.dropna().to_numpy())
    with np.errstate(over="ignore"):
        short = values.astype(np.float32)
    return np.array_equal(short, values) and not np.array_equal(as_written(short), values)


def _in_zone(column: pd.Series, zone: Any) -> Any:
    if column.dt.tz is not None:
        if zone is None:
            warn(f"{column.name} has a time zone, and the fitted dates, taken as UTC, have none.")
        return column.dt.tz_convert(zone)
    if zone is None:
        return column
    warn(f"{column.name} has no time zone, so it is read in that of the fitted dates, {zone}.")
    # A clock time that a change of season skips or repeats is then reported as missing.
    return column.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")


def _plain(column: pd.Series) -> Any:
    dtype: Any = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(column)
    if isinstance(dtype, pd.SparseDtype):
        return _plain(pd.Series(np.asarray(column, dtype.subtype if dtype.kind == "f" else object)))
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype == object:
            return column.array
        categories = pd.Index(_plain(pd.Series(dtype.categories)))
        return pd.Categorical.from_codes(column.cat.codes, categories, bool(dtype.ordered))
    if dtype.kind == "f":
        values = column.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan)
        return as_written(values) if _is_single(column) else values.astype(float, copy=False)
    if dtype.kind in "biu" and not column.hasnans:
        return column.to_numpy(getattr(dtype, "numpy_dtype", dtype).newbyteorder("="))
    if dtype == np.dtype(object):
        return _from_objects(column)
    return column.to_numpy() if isinstance(dtype, np.dtype) else column.array


def _from_arrow(column: pd.Series) -> Any:
    import pyarrow as pa  # type: ignore[import-untyped]

    values = pa.array(column.array)
    if pa.types.is_run_end_encoded(values.type):
        values = pa.array(values.to_pylist(), values.type.value_type)
        column = pd.Series(library_values(values))
    if pa.types.is_nested(values.type):
        return column.array
    if pa.types.is_dictionary(values.type):
        # Each chunk may have a dictionary of its own, and a dictionary may hold a null.
        whole = pa.chunked_array(values).combine_chunks() if hasattr(values, "chunks") else values
        entries = pd.Series(_from_arrow(pd.Series(library_values(whole.dictionary))))
        places, categories = pd.factorize(entries)
        codes = np.append(places, -1)[whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        return pd.Categorical.from_codes(codes, categories, values.type.ordered)
    if column.dtype.kind in "biu" and values.null_count:
        return _from_objects(pd.Series(values.to_pylist(), dtype=object))
    return _plain(values.to_pandas(date_as_object=False))


def _from_objects(column: pd.Series) -> Any:
    if infer_dtype(column) == "string":
        return column.to_numpy()
    gaps = column.isna().to_numpy()
    present = column.to_numpy()[~gaps]
    kind = infer_dtype(present)
    if kind.startswith("mixed") and all(isinstance(x, Real | Decimal) for x in present):
        kind = "floating"
    if kind == "decimal" and all(x.is_finite() and x == int(x) for x in present):
        kind, present = "integer", np.array([int(x) for x in present], object)
    found: Any
    try:
        if kind in ("boolean", "integer"):
            found = pd.array(present.astype(bool if kind == "boolean" else np.int64))
        elif kind in _NUMBERS:
            found = pd.array([float(str(x) if isinstance(x, np.floating) else x) for x in present])
        elif kind in ("date", "datetime", "datetime64"):
            zones = {str(getattr(x, "tzinfo", None)) for x in present}
            if len(zones) > 1 and "None" in zones:
                raise InputError(
                    f"Column {column.name!r} has dates with a time zone and dates without. "
                    "Give all of them one."
                )
            found = pd.to_datetime(present, utc=len(zones) > 1).array
        elif kind in ("timedelta", "timedelta64"):
            found = pd.to_timedelta(present).array
        else:
            return column.to_numpy()
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        return column.to_numpy()
    return _plain(pd.Series(found.take(np.where(gaps, -1, np.cumsum(~gaps) - 1), allow_fill=True)))
