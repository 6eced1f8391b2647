"""Formats that store each column's type: Parquet, Feather, Stata, SPSS, SAS and R."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from bayesmix.data.frames import listing
from bayesmix.data.reading.cells import clean
from bayesmix.data.reading.extras import import_extra
from bayesmix.errors import InputError, warn


def _read_arrow(function: str, path: Path) -> pd.DataFrame:
    import_extra("pyarrow", "parquet")
    frame: pd.DataFrame = getattr(pd, function)(path)
    # A formula can name only columns.
    named = all(name is not None and name not in frame for name in frame.index.names)
    return frame.reset_index(drop=not named)


def _read_labelled(function: str, path: Path) -> pd.DataFrame:
    frame, metadata = getattr(import_extra("pyreadstat", "stats"), function)(str(path))
    columns = {}
    for name, column in frame.items():
        if infer_dtype(column) == "string":
            # These programs pad text, and store a missing text as an empty one.
            column = column.map(clean, na_action="ignore")
            column = column.mask(column == "")
        elif metadata.readstat_variable_types.get(name) == "float":
            # Stata's default type. Widening would turn a dose of 0.1 into 0.10000000149.
            column = column.astype("float32").astype(str).astype(float)
        labels = metadata.variable_value_labels.get(name)
        columns[name] = _with_labels(column, labels) if labels else column
    return pd.DataFrame(columns).infer_objects()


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


def read_r(path: Path, name: str | None) -> pd.DataFrame:
    """The data frame in an .rds file, or the named or only one in an .RData file."""
    rdata = import_extra("rdata", "stats")
    with warnings.catch_warnings():
        # It warns of each R class, such as a tibble's, that it reads as the plain parent class.
        warnings.simplefilter("ignore")
        content = rdata.read_rds(path) if path.suffix.lower() == ".rds" else rdata.read_rda(path)
    objects = content if isinstance(content, dict) else {name: content}
    frames = {str(key): item for key, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise InputError("it holds no data frame.")
    if (len(frames) > 1 or name is not None) and name not in frames:
        raise InputError(f"it holds the data frames {listing(list(frames))}. Give one as sheet.")
    frame = frames[name or next(iter(frames))].rename(columns=str)
    if not all(str(row).isdecimal() for row in frame.index) and "rownames" not in frame:
        frame.insert(0, "rownames", [str(row) for row in frame.index])
    return frame.reset_index(drop=True)


R_SUFFIXES = (".rds", ".rda", ".rdata")
READERS: dict[str, Callable[[Path], pd.DataFrame]] = {
    ".parquet": partial(_read_arrow, "read_parquet"),
    ".pq": partial(_read_arrow, "read_parquet"),
    ".feather": partial(_read_arrow, "read_feather"),
    ".arrow": partial(_read_arrow, "read_feather"),
    ".dta": partial(_read_labelled, "read_dta"),
    ".sav": partial(_read_labelled, "read_sav"),
    ".zsav": partial(_read_labelled, "read_sav"),
    ".por": partial(_read_labelled, "read_por"),
    ".sas7bdat": partial(_read_labelled, "read_sas7bdat"),
    ".xpt": partial(_read_labelled, "read_xport"),
}
