"""Formats that store each column's type: Parquet, Feather, Stata, SPSS and SAS."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from bayesmix.data.reading.cells import clean
from bayesmix.data.reading.extras import import_extra
from bayesmix.data.reading.stated import without_codes
from bayesmix.data.table.storage_types import plain_column
from bayesmix.errors import warn

ARROW_READERS = {
    ".parquet": "read_parquet",
    ".pq": "read_parquet",
    ".feather": "read_feather",
    ".arrow": "read_feather",
}
LABELLED_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}

# A date is a number with a display format, of which pyreadstat knows only the commonest.
# Each has the formats, the seconds in a unit, and the origin.
_STATA = [(r"%-?t?d", 86_400, "1960-01-01"), (r"%-?t[cC]", 0.001, "1960-01-01")]
_SPSS = [(r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS", 1, "1582-10-14")]
_SAS = [
    (r"DATETIME|DATEAMPM|DTDATE|[EB]8601D[TN]", 1, "1960-01-01"),
    (r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|W(ORD|EEK)DAT|[EB]8601DA|YYQ", 86_400, "1960-01-01"),
]
_DATE_FORMATS: dict[str, list[Any]] = {"read_dta": _STATA, "read_sav": _SPSS, "read_por": _SPSS}


def read_arrow(path: Path) -> pd.DataFrame:
    import_extra("pyarrow", "parquet")
    frame: pd.DataFrame = getattr(pd, ARROW_READERS[path.suffix.lower()])(path)
    # A formula can name only columns.
    named = all(name is not None and name not in frame for name in frame.index.names)
    return frame.reset_index(drop=not named)


def read_labelled(path: Path, encoding: str | None, codes: Collection[str]) -> pd.DataFrame:
    """A Stata, SPSS or SAS file. The codes go before the remaining values are given labels."""
    function = LABELLED_READERS[path.suffix.lower()]
    read = getattr(import_extra("pyreadstat", "stats"), function)
    frame, metadata = read(str(path), **({"encoding": encoding} if encoding else {}))
    columns = {}
    for name, column in frame.items():
        if infer_dtype(column) == "string":
            # These programs pad text, and store a missing text as an empty one.
            column = column.map(clean, na_action="ignore")
            column = column.mask(column == "")
        else:
            column = plain_column(column)
        if column.dtype.kind in "iuf":
            if metadata.readstat_variable_types.get(name) == "float":
                # Stata's default type. Widening would turn a dose of 0.1 into 0.10000000149.
                column = plain_column(column.astype("float32"))
            display = metadata.original_variable_types.get(name) or ""
            column = _as_dates(column, display, _DATE_FORMATS.get(function, _SAS))
        column = without_codes(column, codes)
        if labels := metadata.variable_value_labels.get(name):
            named = [code for code, label in labels.items() if label in codes]
            column = _with_labels(column.mask(column.isin(named)), labels)
        columns[name] = column
    return pd.DataFrame(columns).infer_objects()


def _as_dates(column: pd.Series, display: str, formats: list[Any]) -> pd.Series:
    for pattern, unit, origin in formats:
        if re.match(pattern, display):
            seconds = column.to_numpy(float, na_value=np.nan) * unit
            moments = np.datetime64(origin, "ms") + (1000 * seconds).round().astype("m8[ms]")
            return pd.Series(moments, column.index, name=column.name)
    return column


def _with_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories in the order of their codes, if every value has a label of its own."""
    present = sorted(column.dropna().unique())
    names = [labels[code] for code in present if code in labels]
    if len(set(names)) == len(present):
        return column.map(labels).astype(pd.CategoricalDtype(names, ordered=True))
    if names:
        code = next(code for code in present if code in labels)
        warn(
            f"Column {column.name!r} keeps its codes, because not every value has a label of its "
            f"own. Check that codes such as {code} ({labels[code]!r}) are real values."
        )
    return column
