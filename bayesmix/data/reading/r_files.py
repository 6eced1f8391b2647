"""Data frames in .rds and .RData files. Other objects in the file are never interpreted."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.reading.extras import import_extra
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError, warn

R_SUFFIXES = (".rds", ".rda", ".rdata")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_NULLABLE = {"INT": "Int32", "LGL": "boolean"}

RObject = Any
"""A node of the tree that `rdata` parses a file into."""


def read_r(path: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    """The data frame in an .rds file, or the named or only one in an .RData file or a list."""
    rdata = import_extra("rdata", "stats")
    from bayesmix.data.reading.r_parser import parse_file

    with warnings.catch_warnings(action="ignore"):
        parsed = parse_file(path)
    converter = rdata.conversion.SimpleConverter(
        {}, default_encoding=encoding or parsed.extra.encoding or "utf-8"
    )
    tree = _Tree(converter)
    if tree.is_frame(parsed.object):
        if name is not None:
            raise InputError("sheet does not apply, because the file is one data frame.")
        return tree.frame(parsed.object)
    frames = {key: item for key, item in tree.members(parsed.object) if tree.is_frame(item)}
    if not frames:
        raise InputError("it holds no data frame.")
    if (len(frames) > 1 or name is not None) and name not in frames:
        raise InputError(f"it holds the data frames {listing(list(frames))}. Give one as sheet.")
    return tree.frame(frames[name or next(iter(frames))])


class _Tree:
    """Reads only the nodes that it is asked for. `rdata` would convert all, or fail."""

    def __init__(self, converter: Any) -> None:
        self._converter = converter

    def members(self, item: RObject) -> Iterator[tuple[str, RObject]]:
        """The named parts of a list, a workspace or a set of attributes."""
        if _type(item) == "VEC":
            yield from zip(self._attribute(item, "names"), item.value, strict=False)
        while _type(item) == "LIST":
            yield self._converter.convert(item.tag), item.value[0]
            item = item.value[1]

    def is_frame(self, item: RObject) -> bool:
        return _type(item) == "VEC" and "data.frame" in self._attribute(item, "class")

    def frame(self, item: RObject) -> pd.DataFrame:
        columns = [part for member in self.members(item) for part in self._columns(*member)]
        names = [name for name, _ in columns]
        rows = self._attribute(item, "row.names")
        if any(isinstance(x, str) and not x.isdecimal() for x in rows) and "rownames" not in names:
            columns.insert(0, ("rownames", pd.Series(rows)))
        if len({len(values) for _, values in columns}) > 1:
            raise InputError("its columns differ in length.")
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        return frame.set_axis([name for name, _ in columns], axis="columns")

    def _attributes(self, item: RObject) -> Mapping[str, RObject]:
        return dict(self.members(item.attributes))

    def _attribute(self, item: RObject, name: str) -> list[Any]:
        return self._list(self._attributes(item).get(name))

    def _list(self, item: RObject) -> list[Any]:
        return self._values(item).tolist() if _type(item) in ("STR", "REAL", *_NULLABLE) else []

    def _values(self, item: RObject) -> "pd.Series[Any]":
        """A vector without its attributes."""
        if _type(item) != "STR":
            if dtype := _NULLABLE.get(_type(item)):
                values = pd.Series(np.ma.getdata(item.value), dtype=dtype)
                return values.mask(np.ma.getmaskarray(item.value))
            return pd.Series(np.array(item.value, item.value.dtype.newbyteorder("=")))
        with warnings.catch_warnings(action="ignore"):
            texts = [self._converter.convert(replace(x, attributes=None)) for x in item.value]
        if undecoded := [text for text in texts if isinstance(text, bytes)]:
            raise InputError(f"{undecoded[0]!r} is not valid text. Give encoding, such as cp1252.")
        return pd.Series(texts, dtype="string")

    def _columns(self, name: str, item: RObject) -> Iterator[tuple[str, "pd.Series[Any]"]]:
        """A column that holds a table or a matrix becomes several, named as write.csv does."""
        if self.is_frame(item):
            for part, member in self.members(item):
                yield from self._columns(f"{name}.{part}", member)
            return
        shape = self._attribute(item, "dim")
        if _type(item) not in ("STR", "REAL", "CPLX", *_NULLABLE) or len(shape) > 2:
            warn(f"Column {name!r} holds a list or an array in each row, and was left out.")
            return
        values = self._interpreted(name, item)
        if len(shape) < 2 or shape[1] == 1:
            yield name, values
            return
        if "Surv" in self._attribute(item, "class"):
            (kind,) = self._attribute(item, "type")
            if kind not in ("right", "counting"):
                warn(f"{name} is Surv() of type {kind!r}: its status is not event or censored.")
        dimnames = self._attributes(item).get("dimnames")
        parts = (dimnames and self._list(dimnames.value[1])) or range(1, shape[1] + 1)
        for j, heading in enumerate(parts):
            own = values.iloc[j * shape[0] : (j + 1) * shape[0]]
            yield f"{name}.{heading}", own.reset_index(drop=True)

    def _interpreted(self, name: str, item: RObject) -> "pd.Series[Any]":
        """What a vector's class makes of its values."""
        values, classes = self._values(item), self._attribute(item, "class")
        if "factor" in classes:
            levels = self._attribute(item, "levels")
            # A level may itself be NA.
            places, categories = pd.factorize(np.array(levels, object))
            codes = np.append(-1, places)[values.fillna(0).to_numpy(int)]
            return pd.Series(
                pd.Categorical.from_codes(codes, pd.Index(list(categories)), "ordered" in classes)
            )
        if "integer64" in classes:
            integers = values.to_numpy().view(np.int64)
            gaps = integers == np.iinfo(np.int64).min
            return pd.Series(integers, dtype="Int64").mask(gaps)
        if "POSIXct" in classes:
            instants = pd.to_datetime(values.astype(float), unit="s", utc=True).dt.round("us")
            with suppress(KeyError, IndexError):
                return instants.dt.tz_convert(self._attribute(item, "tzone")[0] or "UTC")
            return instants
        if "difftime" in classes:
            (unit,) = self._attribute(item, "units")
            return pd.to_timedelta(values.astype(float) * _SECONDS[unit], unit="s")
        # The haven package keeps SPSS's user-missing codes as values, and lists them here.
        if codes := self._attribute(item, "na_values"):
            values = values.mask(values.isin(codes))
        if ends := self._attribute(item, "na_range"):
            values = values.mask(values.between(*ends).fillna(False))
        return values


def _type(item: RObject) -> str:
    return "" if item is None else str(item.info.type.name)
