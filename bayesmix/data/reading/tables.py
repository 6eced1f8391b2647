"""Read a data file of any usual format into a data frame."""

import bz2
import codecs
import gzip
import lzma
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmix.data.reading.cells import clean
from bayesmix.data.reading.column_types import Conventions
from bayesmix.data.reading.dates import ORDERS
from bayesmix.data.reading.decoding import decode
from bayesmix.data.reading.delimited import split_text
from bayesmix.data.reading.grid import NumbersForNamesError, to_frame
from bayesmix.data.reading.r_files import R_SUFFIXES, read_r
from bayesmix.data.reading.spreadsheets import read_sheet
from bayesmix.data.reading.stated import apply_stated
from bayesmix.data.reading.typed_files import (
    ARROW_READERS,
    LABELLED_READERS,
    read_arrow,
    read_labelled,
)
from bayesmix.data.table.frames import suggestion
from bayesmix.errors import InputError, collecting_warnings, warn

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# Workbooks are known by content: exports often call text .xls, and people rename .xlsx to .csv.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class _Options:
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    missing_values: Collection[str] | None = None
    text: Collection[str] = ()
    date_order: str | None = None
    labels: Collection[str] = ()
    row_numbers: bool = False

    def checked(self) -> "_Options":
        decimal, separator, header_row = self.decimal, self.separator, self.header_row
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
        if isinstance(header_row, bool) or not isinstance(header_row, Integral | None):
            raise InputError(f"header_row must be the number of a line, not {header_row!r}.")
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {self.date_order!r}.")
        try:
            encoding = self.encoding and codecs.lookup(self.encoding).name
        except (LookupError, TypeError):
            raise InputError(
                f"{self.encoding!r} is not a text encoding. Try 'utf-8' or 'cp1252'."
            ) from None
        stated = self.missing_values
        codes = None if stated is None else [clean(code) for code in _texts(stated)]
        return replace(self, encoding=encoding, missing_values=codes, text=_texts(self.text))

    def refuse(self, format_name: str, *names: str) -> None:
        """An option that did nothing would leave the user believing that it had."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{name} does not apply to {format_name}. Leave it out.")


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing_values: Collection[str] | None = None,
    text: Collection[str] = (),
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file.

    Every option is worked out from the file unless given. A doubtful choice draws a warning.
    An option that means nothing in the file's format is refused.

    Parameters
    ----------
    path : str or path
        A local file. Text may be compressed as .gz, .bz2 or .xz.
    sheet : str, optional
        The sheet of a workbook, or the data frame in an .RData file.
    encoding : str, optional
        Such as "cp1251", for a text, Stata, SPSS, SAS or R file.
    separator : str, optional
        For text files, such as ";".
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text.
    header_row : int, optional
        The line with the column names, counting from 1.
    missing_values : collection of str, optional
        The cells that mean "missing" besides empty ones, in place of the usual spellings.
        A number matches by value, so -99 is also -99.0.
    text : collection of str
        Columns to keep as text, such as labels 1.1 and 1.10.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates such as 01/02/2024 or 01-Feb-24.
    """
    stated = sheet, encoding, separator, decimal, header_row, missing_values, text, date_order
    return _read_file(path, _Options(*stated))


def read_with_labels(
    path: str | PathLike[str], options: Mapping[str, Any], labels: Collection[str]
) -> pd.DataFrame:
    """`read_table`, where cells such as 5% are known to be labels in some columns, if present."""
    return _read_file(path, _Options(**options, labels=labels))


def read_relation_table(
    path: str | PathLike[str], options: Mapping[str, Any]
) -> tuple[pd.DataFrame, bool]:
    """A matrix or a list of pairs, and whether its first line was found to be all numbers.

    Numbers above the columns or beside the rows may be labels, so both are kept.
    """
    stated, numbered = _Options(**options, row_numbers=True), False
    try:
        with collecting_warnings() as notes:
            table = _read_file(path, stated)
    except NumbersForNamesError as error:
        table, numbered, notes = _read_file(path, replace(stated, header_row=error.line)), True, []
    for message, category in notes:
        warn(message, category)
    return table, numbered


def _read_file(path: str | PathLike[str], options: _Options) -> pd.DataFrame:
    file, options = _existing_file(path), options.checked()
    try:
        return _read(file, options)
    except NumbersForNamesError as error:
        raise NumbersForNamesError(f"Cannot read {file}: {error}", error.line) from None
    except InputError as error:
        raise InputError(f"Cannot read {file}: {error}") from error.__cause__
    except (Warning, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(
            f"Cannot read {file}: {str(error).rstrip('.') or type(error).__name__}. "
            "Check that the file is whole, and that its extension matches its format."
        ) from error


def _texts(given: Any) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(value) for value in (given if several else [given])]


def _read(file: Path, options: _Options) -> pd.DataFrame:
    suffix, codes = file.suffix.lower(), options.missing_values or []
    layout = "separator", "decimal", "header_row", "date_order"
    if suffix in R_SUFFIXES:
        options.refuse("an R file", *layout)
        frame = read_r(file, options.sheet, options.encoding)
    elif suffix in LABELLED_READERS:
        options.refuse(f"a {suffix} file", "sheet", *layout, *["encoding"] * (suffix == ".por"))
        frame = read_labelled(file, options.encoding, codes)
    elif suffix in ARROW_READERS:
        options.refuse(f"a {suffix} file", "sheet", "encoding", *layout)
        frame = read_arrow(file)
    else:
        frame = _read_cells(_DECOMPRESSORS.get(suffix, bytes)(file.read_bytes()), suffix, options)
    return apply_stated(frame, codes, options.text)


def _read_cells(raw: bytes, suffix: str, options: _Options) -> pd.DataFrame:
    separator = options.separator
    if raw.startswith(_WORKBOOK_SIGNATURES):
        options.refuse("a workbook", "encoding", "separator")
        grid = read_sheet(raw, options.sheet).without_notes().from_header(options.header_row)
    else:
        options.refuse("a text file", "sheet")
        grid, separator = split_text(
            decode(raw, options.encoding),
            separator=separator,
            header_row=options.header_row,
            spaces_may_separate=suffix != ".csv",
        )
    conventions = Conventions(
        decimal=options.decimal,
        usual_decimal=None if separator == ";" else ".",
        date_order=options.date_order,
        missing_values=options.missing_values,
        text=options.text,
        labels=options.labels,
    )
    return to_frame(grid, conventions, options.row_numbers)


def _existing_file(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_table needs the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        if file.is_dir():
            raise InputError(f"{file} is a folder. Name a data file in it.")
        if not file.exists():
            neighbours = [other.name for other in file.parent.glob("*")]
            raise InputError(f"There is no file {file}.{suggestion(file.name, neighbours)}")
    except OSError as error:
        raise InputError(f"Cannot read {str(file)[:200]}: {error.strerror}.") from error
    return file
