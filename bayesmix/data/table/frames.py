"""Take the columns that a model uses from a pandas, Polars or dictionary table."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.table.storage_types import column_like, library_values, plain_column
from bayesmix.errors import InputError, warn


def column_labels(data: Any) -> list[str]:
    """The names of a table's columns. Anything that is no table has none."""
    if isinstance(data, Mapping | pd.DataFrame):
        return list(map(str, data))
    if hasattr(data, "collect_schema"):
        return list(data.collect_schema().names())
    return list(getattr(data, "column_names", ()))


def find_columns(
    names: Collection[str], columns: Collection[str], reserved: Collection[str] = ()
) -> dict[str, str]:
    """From each name that can be found to its column, which may differ in case or spaces.

    Such a column must be the only one that fits, and be claimed by no other name, here or in
    `reserved`: a model with both t and T never gets one column for the two.
    """
    present = set(columns)
    if present.issuperset(names):
        return {name: name for name in names}
    alike: dict[str, list[str]] = {}
    for column in present:
        alike.setdefault(plain_text(column), []).append(column)
    claims = Counter(map(plain_text, {*names, *reserved}))
    found = {}
    for name in names:
        fitting = alike.get(plain_text(name), [])
        if name in present:
            found[name] = name
        elif len(fitting) == 1 == claims[plain_text(name)]:
            found[name] = fitting[0]
    return found


def announce_spellings(found: Mapping[str, str]) -> None:
    if pairs := [f"{column!r} for {name!r}" for name, column in found.items() if name != column]:
        more = f" and {len(pairs) - 10:,} more" * (len(pairs) > 10)
        warn(
            "A column was found under a name that differs in case or spaces. The data's "
            f"spelling is {', '.join(pairs[:10])}{more}."
        )


def spelt_as(table: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """The table with those of the names that it has, in their spelling."""
    announce_spellings(found := find_columns(names, column_labels(table)))
    return table.rename(columns={column: name for name, column in found.items()})


def select_columns(
    data: Any,
    names: Sequence[str],
    optional: Sequence[str] = (),
    *,
    like: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """A private copy, in plain types, of the named columns and of the optional ones that exist.

    For new rows, `like` is the fitted table, whose time zones and precision they take. A column
    that `find_columns` matches gets the name that was asked for.
    """
    if odd := [name for name in names if not isinstance(name, str)]:
        raise InputError(f"A column is named by text in quotes, not by {odd[0]!r}.")
    present, fitted = column_labels(data), column_labels(like)
    # An optional name may be a constant, and a column PI is no reason to redefine pi.
    sought = [*names, *(name for name in optional if name in fitted or name in present)]
    found = find_columns(sought, present, fitted)
    if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "lazy"):
        data = _from_polars(data.lazy().collect(), set(found.values()))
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
    for name in names:
        if found.get(name) not in positions:
            raise InputError(_absent_column_message(name, list(positions), data.index))
    for own in found.values():
        if len(positions[own]) > 1:
            raise InputError(
                f"The data have {len(positions[own])} columns named {own!r}. "
                "Rename or remove all but one."
            )
    announce_spellings(found)
    columns = {}
    for name, own in found.items():
        column = data.iloc[:, positions[own][0]].reset_index(drop=True)
        column = column if name == own else column.rename(name)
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
    if len(alike := [x for x in columns if plain_text(x) == plain_text(name)]) > 1:
        return f"{message} It could be any of {listing(alike)}: spell it exactly."
    return message + (suggestion(name, columns) or f" The columns are: {listing(columns, 20)}.")


def _from_polars(frame: Any, wanted: set[str]) -> pd.DataFrame:
    """Unused columns keep only their names."""
    columns = {
        series.name: library_values(series) if series.name in wanted else False
        for series in frame.get_columns()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(frame.height))
