"""Read a data file of any usual format into a data frame."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Collection
from os import PathLike
from pathlib import Path

import pandas as pd

from bayesmix.data.frames import suggestion
from bayesmix.data.reading.decoding import decode
from bayesmix.data.reading.delimited import split_text
from bayesmix.data.reading.grid import to_frame
from bayesmix.data.reading.spreadsheets import read_sheet
from bayesmix.data.reading.typed_files import R_SUFFIXES, READERS, read_r
from bayesmix.errors import InputError

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# Workbooks are known by content: exports often call text .xls, and people rename .xlsx to .csv.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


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

    Parameters
    ----------
    path : str or path
        A local file. Text may be compressed as .gz, .bz2 or .xz.
    sheet : str, optional
        The sheet of a workbook, or the data frame in an .RData file.
    encoding, separator : str, optional
        For text files, such as "cp1251" and ";".
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text.
    header_row : int, optional
        The line with the column names, counting from 1.
    missing_values : collection of str, optional
        The cells that mean "missing" besides empty ones, in place of the usual spellings.
    text : collection of str
        Columns of a text file or sheet to keep as they are written, such as labels 1.1 and 1.10.
    """
    file = _existing_file(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    if missing_values is not None:
        listed = [missing_values] if isinstance(missing_values, str) else missing_values
        missing_values = [str(value) for value in listed]
    suffix = file.suffix.lower()
    text = [text] if isinstance(text, str) else list(map(str, text))
    try:
        if suffix in R_SUFFIXES:
            return read_r(file, sheet)
        if suffix in READERS:
            return READERS[suffix](file)
        raw = _DECOMPRESSORS.get(suffix, bytes)(file.read_bytes())
        if raw.startswith(_WORKBOOK_SIGNATURES):
            grid = read_sheet(raw, sheet).from_header(header_row)
        else:
            grid, separator = split_text(
                decode(raw, encoding),
                separator=separator,
                header_row=header_row,
                spaces_may_separate=suffix != ".csv",
            )
        usual = None if separator == ";" else "."
        return to_frame(
            grid, decimal=decimal, usual_decimal=usual, missing_values=missing_values, text=text
        )
    except InputError as error:
        raise InputError(f"Cannot read {file}: {error}") from error.__cause__
    except (Warning, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(
            f"Cannot read {file}: {str(error).rstrip('.') or type(error).__name__}. "
            "Check that the file is whole, and that its extension matches its format."
        ) from error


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
