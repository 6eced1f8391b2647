"""A DataFrame as plain numeric arrays and a JSON layout, and back again without loss."""

import json
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesmix.errors import InputError
from bayesmix.results.label_codec import decode_label, encode_label

Layout = dict[str, Any]


def encode_table(table: pd.DataFrame) -> xr.Dataset:
    """Store a table under generated names, since netCDF rejects many that users choose."""
    writer = _Writer()
    columns = []
    where = "the index"
    try:
        index, names = writer.index(table.index), writer.index(table.columns)
        for name, column in table.items():
            where = f"column {name!r}"
            columns.append(writer.column(column))
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Cannot save {where} of the data: {error}. Convert it to text, numbers or a pandas "
            "category, and fit again. `fit.idata.to_netcdf(path)` saves the draws alone."
        ) from error
    layout = {"index": index, "names": names, "columns": columns}
    variables = {name: (f"{name}_dim", array) for name, array in writer.arrays.items()}
    return xr.Dataset(variables, attrs={"layout": json.dumps(layout)})


def decode_table(stored: xr.Dataset) -> pd.DataFrame:
    layout = json.loads(stored.attrs["layout"])
    reader = _Reader(stored)
    index = reader.index(layout["index"])
    columns = dict(enumerate(map(reader.column, layout["columns"])))
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(index)))
    return table.set_axis(index).set_axis(reader.index(layout["names"]), axis="columns")


def same_table(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Tell whether two tables hold the same values in the same order, whatever their indexes.

    One script gives text as objects and times in nanoseconds under pandas 2, but as `str` and in
    microseconds under pandas 3. So only numbers must agree in their storage type.
    """
    return (
        first.shape == second.shape
        and list(first.columns) == list(second.columns)
        and all(_same_values(first.iloc[:, k], second.iloc[:, k]) for k in range(first.shape[1]))
    )


def _same_values(first: "pd.Series[Any]", second: "pd.Series[Any]") -> bool:
    pair = first, second
    categories = [isinstance(column.dtype, pd.CategoricalDtype) for column in pair]
    if any(categories):
        return (
            all(categories)
            and first.cat.ordered == second.cat.ordered
            and np.array_equal(first.cat.codes, second.cat.codes)
            and _same_values(first.cat.categories.to_series(), second.cat.categories.to_series())
        )
    if any(map(pd.api.types.is_numeric_dtype, pair)):
        return first.reset_index(drop=True).equals(second.reset_index(drop=True))
    return np.array_equal(first.isna(), second.isna()) and (
        first.dropna().tolist() == second.dropna().tolist()
    )


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}

    def index(self, index: pd.Index) -> Layout:
        names = [encode_label(name) for name in index.names]
        if isinstance(index, pd.RangeIndex):
            return {"names": names, "range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.MultiIndex):
            return {
                "names": names,
                "levels": [self.index(level) for level in index.levels],
                "codes": [self._add(np.asarray(codes)) for codes in index.codes],
            }
        layout = {"names": names, "values": self.column(pd.Series(index, dtype=index.dtype))}
        frequency = index.freq if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
        if frequency is not None and _has_name(frequency):
            layout["frequency"] = frequency.freqstr
        return layout

    def column(self, column: "pd.Series[Any]") -> Layout:
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "type": "category",
                "categories": self.index(dtype.categories),
                "ordered": bool(dtype.ordered),
                "codes": self._add(column.cat.codes.to_numpy()),
            }
        if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
            # netCDF has no booleans, times or half-precision floats.
            plain = {"b": np.int8, "m": np.int64, "M": np.int64}.get(dtype.kind, dtype)
            values = column.to_numpy().astype(np.float32 if dtype == np.float16 else plain)
            return {"type": "array", "dtype": dtype.name, "values": self._add(values)}
        layout: Layout = {"type": "labels", "dtype": str(dtype)}
        if isinstance(dtype, pd.StringDtype):
            layout["storage"] = dtype.storage
        elif isinstance(dtype, pd.ArrowDtype) and str(dtype) == "string[pyarrow]":
            layout["dtype"] = "utf8[pyarrow]"  # Its own name would be read as a StringDtype.
        else:
            pd.api.types.pandas_dtype(str(dtype))  # Fail now, rather than when loading.
        codes, labels = _distinct(column)
        text = np.frombuffer(f"[{','.join(labels)}]".encode(), dtype=np.uint8)
        return layout | {"labels": self._add(text), "codes": self._add(codes)}

    def _add(self, array: NDArray[Any]) -> str:
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array
        return name


class _Reader:
    def __init__(self, stored: xr.Dataset) -> None:
        self.arrays = {name: variable.values for name, variable in stored.variables.items()}

    def index(self, layout: Layout) -> pd.Index:
        names = [decode_label(name) for name in layout["names"]]
        if "range" in layout:
            return pd.RangeIndex.from_range(range(*layout["range"]), name=names[0])
        if "levels" in layout:
            levels: list[Any] = [self.index(level) for level in layout["levels"]]
            codes: list[Any] = [self.arrays[name] for name in layout["codes"]]
            return pd.MultiIndex(levels, codes, names=names)
        values = self.column(layout["values"])
        index: Any = pd.Index(values, dtype=values.dtype, name=names[0], tupleize_cols=False)
        if "frequency" in layout:
            index.freq = layout["frequency"]
        return index  # type: ignore[no-any-return]

    def column(self, layout: Layout) -> "pd.Series[Any]":
        if layout["type"] == "category":
            categories = pd.CategoricalDtype(self.index(layout["categories"]), layout["ordered"])
            codes: Any = self.arrays[layout["codes"]]
            return pd.Series(pd.Categorical.from_codes(codes, dtype=categories))
        if layout["type"] == "array":
            return pd.Series(self.arrays[layout["values"]].astype(layout["dtype"]))
        stored = json.loads(self.arrays[layout["labels"]].tobytes())
        objects = np.fromiter(map(decode_label, stored), dtype=object, count=len(stored))
        labels = pd.Series(objects, dtype=object).astype(_label_dtype(layout))
        return labels.take(self.arrays[layout["codes"]]).reset_index(drop=True)


def _distinct(column: "pd.Series[Any]") -> tuple[NDArray[np.int32], list[str]]:
    """Number a column's distinct values, and write each as JSON."""
    if column.dtype != object:
        codes, values = column.factorize(use_na_sentinel=False)
        return codes.astype(np.int32), [json.dumps(encode_label(value)) for value in values]
    # Compared as JSON, because pandas would merge 1, 1.0 and True, and None with NaN.
    seen: dict[str, int] = {}
    numbers = [seen.setdefault(json.dumps(encode_label(value)), len(seen)) for value in column]
    return np.array(numbers, dtype=np.int32), list(seen)


def _has_name(frequency: pd.offsets.BaseOffset) -> bool:
    """Tell whether a frequency's name restores it. One with its own holidays has none."""
    try:
        return pd.tseries.frequencies.to_offset(frequency.freqstr) == frequency
    except ValueError:
        return False


def _label_dtype(layout: Layout) -> Any:
    if "storage" not in layout:
        return pd.api.types.pandas_dtype(layout["dtype"])
    storage: Any = "pyarrow" if layout["storage"] != "python" and find_spec("pyarrow") else "python"
    if layout["dtype"] != "str":
        return pd.StringDtype(storage)
    try:
        return pd.StringDtype(storage, na_value=np.nan)
    except TypeError:  # Before pandas 2.3, plain text is held as objects.
        return object
