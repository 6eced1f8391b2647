"""Delimited text to a grid of cells."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from bayesmix.data.reading.grid import Grid, is_blank
from bayesmix.errors import InputError, warn

# On a tie the earlier wins: commas also occur inside numbers and names.
_SEPARATORS = ("\t", ";", ",", "|")
_SAMPLE_CHARACTERS = 1_000_000
_SAMPLE_ROWS = 200


def split_text(
    text: str, *, separator: str | None, header_row: int | None, spaces_may_separate: bool
) -> tuple[Grid, str]:
    """Rows of equal length from the header on, and the separator between their cells."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    # Lines are emptied rather than removed, so that messages count them as an editor does.
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    if declared := re.match(r'(?i)"?sep=(.)"?\n', text):
        text, separator = text[declared.end() - 1 :], separator or declared[1]
    separator = separator or _find_separator(text, spaces_may_separate)
    if separator == " ":
        text = re.sub(r"(?m)(?<! ) +$", "", text)
    grid = _split(text, separator).without_notes().from_header(header_row)
    if _header_omits_row_names(grid, text, separator):
        grid.rows[0].insert(0, "")
    _even_out(grid, separator)
    return grid, separator


def _find_separator(text: str, spaces_may_separate: bool) -> str:
    sample = text[:_SAMPLE_CHARACTERS]
    best = max(_SEPARATORS, key=lambda separator: _regularity(sample, separator))
    if _regularity(sample, best):
        return best
    return " " if spaces_may_separate and _regularity(sample, " ") else ","


def _regularity(sample: str, separator: str) -> float:
    """The share of rows with the commonest number of cells, or 0 if most rows are not split."""
    widths: list[int] = []
    with suppress(csv.Error):
        rows = csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)
        widths.extend(len(row) for row in islice(rows, _SAMPLE_ROWS) if not is_blank(row))
    split = Counter(width for width in widths if width > 1)
    return max(split.values()) / len(widths) if 3 * split.total() > len(widths) else 0.0


def _split(text: str, separator: str) -> Grid:
    if '" ' in text and separator != " ":
        text = _without_spaces_after_quotes(text, separator)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    grid = Grid([], [])
    line = 1
    try:
        for row in reader:
            if not is_blank(row):
                grid.rows.append(row)
                grid.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"the row on line {line} cannot be split into cells ({error}). Look for a quotation "
            "mark that is not closed, or not doubled inside a quoted cell."
        ) from None
    return grid


def _without_spaces_after_quotes(text: str, separator: str) -> str:
    edge = f"[^{re.escape(separator)}\n]"
    return re.sub(f'(?<!{edge}) *("(?:[^"]|"")*+") *(?!{edge})', r"\1", text)


def _header_omits_row_names(grid: Grid, text: str, separator: str) -> bool:
    """R's write.table leaves the header one cell short."""
    header, *body = grid.rows
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    # Unquoted decimal commas in a comma-separated file give the same shape.
    if separator == "," and f'\n"{body[0][0]}",' not in text:
        return False
    return any(row[-1].strip() for row in body) and len({row[0] for row in body}) == len(body)


def _even_out(grid: Grid, separator: str) -> None:
    width = len(grid.rows[0])
    named = max(i for i, name in enumerate(grid.rows[0]) if not is_blank([name])) + 1
    short = []
    for row, line in zip(grid.rows, grid.lines, strict=True):
        if len(row) > width:
            if not is_blank(row[width:]):
                raise InputError(
                    f"line {line} has {len(row)} cells, but the header has {width}. Put quotes "
                    f"around cells that contain {separator!r}, or give separator or header_row."
                )
            del row[width:]
        elif len(row) < width:
            if len(row) < named:
                short.append(line)
            row += [""] * (width - len(row))
    if short:
        others = f", as do {len(short) - 1:,} more" if len(short) > 1 else ""
        warn(
            f"Line {short[0]} has fewer cells than the header{others}. The absent cells were taken "
            "as missing; check that the file is whole, and that no note follows the table."
        )
