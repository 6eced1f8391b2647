"""Take the columns that a model uses from a pandas, Polars or dictionary table."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.errors import InputError


def select_columns(data: Any, names: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """A private pandas copy of the named columns, and of those optional ones that exist."""
    if odd := [name for name in names if not isinstance(name, str)]:
        raise InputError(f"A column is named by text in quotes, not by {odd[0]!r}.")
    if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "lazy"):
        data = _from_polars(data.lazy().collect(), {*names, *optional})
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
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
    columns = {name: data.iloc[:, positions[name][0]].array for name in wanted}
    return pd.DataFrame(columns, index=data.index.copy(), copy=True)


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
    """Convert through NumPy, which needs no PyArrow; unused columns keep only their names."""
    columns: dict[str, Any] = {}
    for series in frame.get_columns():
        if series.name not in wanted:
            columns[series.name] = False
        elif type(series.dtype).__name__ == "Enum":
            categories = series.dtype.categories.to_list()
            columns[series.name] = pd.Categorical(series.to_list(), categories, ordered=True)
        elif series.dtype.is_nested():
            columns[series.name] = series.to_list()
        elif series.dtype.is_integer() and series.null_count():
            # Floats would merge long identifiers.
            columns[series.name] = pd.array(series.to_list())
        else:
            columns[series.name] = series.to_numpy()
    return pd.DataFrame(columns, index=pd.RangeIndex(frame.height))
