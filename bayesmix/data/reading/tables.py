"""Read a data file of any usual format into a data frame."""

import bz2
import codecs
import gzip
import lzma
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmix.data.reading.cells import clean
from bayesmix.data.reading.decoding import decode
from bayesmix.data.reading.delimited import split_text
from bayesmix.data.reading.grid import to_frame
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
from bayesmix.errors import InputError

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# Workbooks are known by content: exports often call text .xls, and people rename .xlsx to .csv.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class _Options:
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    header_row: int | None
    missing_values: list[str] | None
    text: list[str]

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
    """
    file = _existing_file(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    if isinstance(header_row, bool) or not isinstance(header_row, Integral | None):
        raise InputError(f"header_row must be the number of a line, not {header_row!r}.")
    try:
        encoding = encoding and codecs.lookup(encoding).name
    except (LookupError, TypeError):
        raise InputError(f"{encoding!r} is not a text encoding. Try 'utf-8' or 'cp1252'.") from None
    codes = None if missing_values is None else [clean(code) for code in _texts(missing_values)]
    options = _Options(sheet, encoding, separator, decimal, header_row, codes, _texts(text))
    try:
        return _read(file, options)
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
    layout = "separator", "decimal", "header_row"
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
        grid = read_sheet(raw, options.sheet).from_header(options.header_row)
    else:
        options.refuse("a text file", "sheet")
        grid, separator = split_text(
            decode(raw, options.encoding),
            separator=separator,
            header_row=options.header_row,
            spaces_may_separate=suffix != ".csv",
        )
    return to_frame(
        grid,
        decimal=options.decimal,
        usual_decimal=None if separator == ";" else ".",
        missing_values=options.missing_values,
        text=options.text,
    )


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
