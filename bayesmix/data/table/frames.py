"""Take the columns that a model uses from a pandas, Polars or dictionary table."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.table.storage_types import column_like, library_values, plain_column
from bayesmix.errors import InputError


def column_labels(data: Any) -> list[str]:
    """The names of a table's columns. Anything that is no table has none."""
    if isinstance(data, Mapping | pd.DataFrame):
        return list(map(str, data))
    if hasattr(data, "collect_schema"):
        return list(data.collect_schema().names())
    return list(getattr(data, "column_names", ()))


def select_columns(
    data: Any,
    names: Sequence[str],
    optional: Sequence[str] = (),
    *,
    like: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """A private copy, in plain types, of the named columns and of the optional ones that exist.

    For new rows, `like` is the fitted table, whose time zones and precision they take.
    """
    if odd := [name for name in names if not isinstance(name, str)]:
        raise InputError(f"A column is named by text in quotes, not by {odd[0]!r}.")
    if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "lazy"):
        data = _from_polars(data.lazy().collect(), {*names, *optional})
    elif type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        data = data.to_pandas(types_mapper=pd.ArrowDtype)
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: library_values(values) for name, values in data.items()})
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The dictionary must hold one-dimensional columns of equal length: {error}."
            ) from error
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            "The data must be a pandas or Polars data frame or a dictionary of columns, not "
            f"{type(data).__name__}. To read a file, use bayesmix.read_table(path)."
        )
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(data.columns):
        positions.setdefault(str(name), []).append(position)
    wanted = list(dict.fromkeys([*names, *(name for name in optional if name in positions)]))
    for name in wanted:
        if name not in positions:
            raise InputError(_absent_column_message(name, list(positions), data.index))
        if len(positions[name]) > 1:
            raise InputError(
                f"The data have {len(positions[name])} columns named {name!r}. "
                "Rename or remove all but one."
            )
    columns = {}
    for name in wanted:
        column = data.iloc[:, positions[name][0]].reset_index(drop=True)
        columns[name] = (
            column_like(column, like[name])
            if like is not None and name in like
            else plain_column(column)
        )
    return pd.DataFrame(columns, pd.RangeIndex(len(data)), copy=True).set_axis(data.index.copy())


def as_column(values: Any, name: str) -> pd.Series:
    """Labels that are given beside a table, as a plain column."""
    if isinstance(values, list | tuple):
        values = pd.Series(values, dtype=object)
    return plain_column(pd.Series(library_values(values), name=name))


def suggestion(name: str, choices: Iterable[str]) -> str:
    """' Did you mean ...?' if one of the choices is close to the name, otherwise nothing."""
    plain = {plain_text(choice): choice for choice in choices}
    close = difflib.get_close_matches(plain_text(name), plain, n=1)
    return f" Did you mean {plain[close[0]]!r}?" if close else ""


def plain_text(text: str) -> str:
    """Text without the differences that a reader overlooks: case, spacing, Unicode form."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def listing(items: Sequence[str], most: int = 10) -> str:
    """The first few items, quoted, for a message."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more


def row_name(index: pd.Index, position: int) -> str:
    """A row as the user knows it: by its index label, and by position if labels repeat."""
    name = f"row {index[position]}"
    return name if index.is_unique else f"{name} (position {position})"


def describe_rows(index: pd.Index, mask: np.ndarray) -> str:
    """How many rows are marked, and which is the first."""
    count, first = int(mask.sum()), row_name(index, int(mask.argmax()))
    return f"1 row, {first}" if count == 1 else f"{count:,} rows, first {first}"


def _absent_column_message(name: str, columns: list[str], index: pd.Index) -> str:
    message = f"The data have no column {name!r}."
    if name in index.names:
        return f"{message} It is in the index: call reset_index() first."
    return message + (suggestion(name, columns) or f" The columns are: {listing(columns, 20)}.")


def _from_polars(frame: Any, wanted: set[str]) -> pd.DataFrame:
    """Unused columns keep only their names."""
    columns = {
        series.name: library_values(series) if series.name in wanted else False
        for series in frame.get_columns()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(frame.height))
