"""Find the table in a grid of cells: its header, and what only surrounds it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesmix.data.reading.cells import clean, is_number, is_value, is_word
from bayesmix.data.reading.column_types import Conventions, typed_columns
from bayesmix.data.reading.footnotes import count_notes
from bayesmix.data.reading.stated import require_columns
from bayesmix.errors import InputError, collecting_warnings, warn

_ROWS_EXAMINED = 100
_COLUMN_NUMBER = re.compile(r"\(\d\d?\)")
_TOTAL = re.compile(r"(?i)(?:grand )?(?:totals?|totale|totaal|sum|summe|gesamt):?")


class NumbersForNamesError(InputError):
    """The line that should name the columns holds only numbers."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, and the line of the file on which each starts."""

    rows: list[list[str]]
    lines: list[int]

    def without_notes(self) -> "Grid":
        """Without the notes under the table."""
        if not (count := count_notes(self.rows, self.lines)):
            return self
        first, last = self.lines[-count], self.lines[-1]
        text = " ".join(filter(None, map(clean, self.rows[-count])))
        place = f"Lines {first} to {last} were" if count > 1 else f"Line {first} was"
        warn(f"{place} taken as a note under the table, and left out: {text[:60]!r}.")
        return Grid(self.rows[:-count], self.lines[:-count])

    def from_header(self, header_row: int | None) -> "Grid":
        """Without the titles above the header."""
        if not self.rows:
            raise InputError("it is empty.")
        if header_row is None:
            start = self._find_header()
        elif header_row in self.lines:
            start = self.lines.index(header_row)
        else:
            raise InputError(f"line {header_row} is empty, so it cannot be the header_row.")
        rows, lines = self.rows[start:], self.lines[start:]
        # Dashes alone under the header are a rule, or a row of units with none to give.
        if len(rows) > 1 and len(rows[1]) > 1 and not "".join(rows[1]).strip("-– "):
            del rows[1], lines[1]
        return Grid(rows, lines)

    def _find_header(self) -> int:
        filled = [list(filter(None, map(clean, row))) for row in self.rows[:_ROWS_EXAMINED]]
        width = max(map(len, filled))
        start = next(i for i, cells in enumerate(filled) if len(cells) == width)
        if not all(map(is_word, filled[start])):
            # The first full row may be data, under a header with a blank such as R's row names.
            for i in reversed(range(start)):
                cells = filled[i]
                if _could_name(cells, self.rows[i], width) and not all(map(is_number, cells)):
                    start = i
                    if not any(map(is_number, cells)):
                        break
        if start and _numbers_beside_a_corner(self.rows[start - 1], width):
            start -= not all(map(is_word, filled[start]))
        if all(map(is_number, filled[start])):
            raise NumbersForNamesError(
                f"line {self.lines[start]} holds only numbers. Add a first row of column names, "
                "or give header_row if these are the names.",
                self.lines[start],
            )
        if any(len(cells) > 1 for cells in filled[:start]):
            warn(
                f"Line {self.lines[start]} was taken as the header, and the lines above it were "
                "skipped. If the column names are elsewhere, give header_row."
            )
        return start


def is_blank(row: Sequence[str]) -> bool:
    return not clean("".join(row))


def to_frame(grid: Grid, given: Conventions, row_numbers: bool = False) -> pd.DataFrame:
    """A typed frame from rows of equal length, the first of which is the header."""
    if len(grid.rows) < 2:
        raise InputError("it has a header but no rows of data.")
    cells = np.array(grid.rows[1:], dtype=object)
    header = [" ".join(clean(name).split()) for name in grid.rows[0]]
    used = [i for i, name in enumerate(header) if name or not is_blank(cells[:, i].tolist())]
    if not header[used[0]] and len(used) > 1:
        header[used[0]] = "rownames"
        if not row_numbers and _are_row_numbers(cells[:, used[0]]):
            del used[0]
    names = [header[i] or f"column_{i + 1}" for i in used]
    given = replace(given, text=require_columns(given.text, names))
    cells = cells[:, used]
    _refuse_second_header(cells, grid.lines[1])
    if _ends_with_totals(names, cells, grid.lines[1:], given):
        cells = cells[:-1]
    arrays = typed_columns(names, cells, grid.lines[1:], given)
    # Repeated names are kept, and refused only by a model that uses one.
    return pd.DataFrame(dict(enumerate(arrays))).set_axis(names, axis="columns")


def _could_name(filled: Sequence[str], row: Sequence[str], width: int) -> bool:
    return 2 * len(filled) >= width and (len(filled) > 1 or not clean(row[0]))


def _numbers_beside_a_corner(row: Sequence[str], width: int) -> bool:
    """Such as the years, or the areas of a matrix, above a column of row labels."""
    cells = list(filter(None, map(clean, row)))
    return not clean(row[0]) and len(cells) == width - 1 > 1 and all(map(is_number, cells))


def _are_row_numbers(cells: np.ndarray) -> bool:
    texts = [clean(cell) for cell in cells]
    if not all(text.isdecimal() and len(text) < 19 for text in texts):
        return False
    return all(before < after for before, after in pairwise(map(int, texts)))


def _refuse_second_header(cells: np.ndarray, line: int) -> None:
    sample = [[clean(cell) for cell in column] for column in cells[:_ROWS_EXAMINED].T]
    columns = [(top, rest) for top, *rest in sample if any(rest) and all(map(is_value, rest))]
    tops = [top for top, _ in columns]
    # (1) and (2) above plain numbers count the columns, and are no negatives.
    words = [
        top
        for top, rest in columns
        if not is_value(top) or (_COLUMN_NUMBER.fullmatch(top) and not any(map(is_word, rest)))
    ]
    bracketed = any(word.startswith(("(", "[")) for word in words)
    if (len(words) > 1 or bracketed) and len(cells) > 2 and not any(map(is_number, tops)):
        raise InputError(
            f"line {line} has text such as {words[0]!r} above columns of numbers. If it holds "
            "units, delete it; if it holds the column names, give it as header_row."
        )


def _ends_with_totals(
    names: Sequence[str], cells: np.ndarray, lines: Sequence[int], given: Conventions
) -> bool:
    labelled = [
        column
        for column in cells.T
        if _TOTAL.fullmatch(clean(column[-1])) and column[-1] not in column[:-1]
    ]
    if not labelled or len(cells) < 3:
        return False
    with collecting_warnings():
        typed = typed_columns(names, cells, lines, given)
    numbers = (
        pd.Series(x).astype(float)
        if x.dtype.kind in "iuf"
        else pd.to_numeric(pd.Series(column), errors="coerce")
        for x, column in zip(typed, cells.T, strict=True)
    )
    adds_up = any(x.iloc[-1] != 0 and np.isclose(x.iloc[:-1].sum(), x.iloc[-1]) for x in numbers)
    outcome = "holds the columns' totals, and was left out" if adds_up else "was kept as data"
    warn(
        f"Line {lines[-1]}, marked {labelled[0][-1]!r}, {outcome}. "
        "Totals do not belong in the table."
    )
    return adds_up
