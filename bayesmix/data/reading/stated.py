"""The options `missing_values` and `text`, for columns that already have a type."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pandas as pd

from bayesmix.data.reading.cells import clean
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import announce_spellings, find_columns, suggestion
from bayesmix.data.table.storage_types import plain_column
from bayesmix.errors import InputError

# Digits with a leading zero are a label: 007 does not stand for 7.
_NUMBER = re.compile(r"(?!0\d)[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?|[Ii]nf)")


def require_columns(text: Collection[str], names: Sequence[str]) -> list[str]:
    """The columns to keep as text, as the file spells them."""
    found = find_columns(text, names)
    for name in text:
        if name not in found:
            raise InputError(f"text names {name!r}, which is no column.{suggestion(name, names)}")
    return list(found.values())


def apply_stated(
    frame: pd.DataFrame, codes: Collection[str], text: Collection[str]
) -> pd.DataFrame:
    """Blank the cells that equal a code, and turn the named columns into text."""
    names = list(map(str, frame.columns))
    announce_spellings(find_columns(text, names))
    text = require_columns(text, names)
    for position, (name, column) in enumerate(list(frame.items())):
        changed = without_codes(column, codes)
        if str(name) in text:
            labels = plain_column(changed).astype(object).map(level_label, na_action="ignore")
            changed = labels.astype(object).infer_objects()
        if changed is not column:
            frame.isetitem(position, changed.array)
    return frame


def without_codes(column: "pd.Series[Any]", codes: Collection[str]) -> "pd.Series[Any]":
    """Numbers match by value, so -99 is also -99.0. Anything else matches by how it is written."""
    if not codes:
        return column
    numbers = {Decimal(code) for code in codes if _NUMBER.fullmatch(code)}

    def is_code(value: Any) -> bool:
        if isinstance(value, bool):
            return str(value).lower() in map(str.lower, codes)
        if isinstance(value, int | float | Decimal):
            return Decimal(str(value)) in numbers
        return clean(level_label(value)) in codes

    plain, found = plain_column(column), []
    # Lists and other containers cannot be hashed, and hold no code.
    with suppress(TypeError, NotImplementedError):
        categorical = isinstance(plain.dtype, pd.CategoricalDtype)
        distinct = plain.cat.categories if categorical else pd.Index(plain.dropna().unique())
        if distinct.dtype.kind == "f":
            distinct = distinct[distinct.isin([float(number) for number in numbers])]
        found = [value for value in distinct.tolist() if is_code(value)]
    if not found:
        return column
    if categorical:
        return plain.cat.remove_categories(found)
    gaps = plain.isin(found)
    if plain.dtype.kind == "b" or (plain.dtype.kind in "iu" and plain.abs().max() >= 2**53):
        # Floats would merge long identifiers.
        plain = plain.convert_dtypes()
    return plain.mask(gaps)
