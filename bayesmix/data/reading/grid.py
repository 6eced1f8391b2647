"""Find the table in a grid of cells: its header, and what only surrounds it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesmix.data.reading.cells import clean, is_number, is_word, typed_columns
from bayesmix.data.reading.stated import require_columns
from bayesmix.errors import InputError, warn

_ROWS_EXAMINED = 100
_TOTAL = re.compile(r"(?i)(?:grand )?(?:totals?|totale|totaal|sum|summe|gesamt):?")


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, and the line of the file on which each starts."""

    rows: list[list[str]]
    lines: list[int]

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
        if all(map(is_number, filled[start])):
            raise InputError(
                f"line {self.lines[start]} holds only numbers. Add a first row of column names, "
                "or give header_row if these are the names."
            )
        if any(len(cells) > 1 for cells in filled[:start]):
            warn(
                f"Line {self.lines[start]} was taken as the header, and the lines above it were "
                "skipped. If the column names are elsewhere, give header_row."
            )
        return start


def is_blank(row: Sequence[str]) -> bool:
    return not clean("".join(row))


def to_frame(
    grid: Grid,
    *,
    decimal: str | None,
    usual_decimal: str | None,
    missing_values: Collection[str] | None,
    text: Collection[str],
) -> pd.DataFrame:
    """A typed frame from rows of equal length, the first of which is the header."""
    if len(grid.rows) < 2:
        raise InputError("it has a header but no rows of data.")
    cells = np.array(grid.rows[1:], dtype=object)
    header = [" ".join(clean(name).split()) for name in grid.rows[0]]
    used = [i for i, name in enumerate(header) if name or not is_blank(cells[:, i].tolist())]
    if not header[used[0]] and len(used) > 1:
        header[used[0]] = "rownames"
        if _are_row_numbers(cells[:, used[0]]):
            del used[0]
    names = [header[i] or f"column_{i + 1}" for i in used]
    require_columns(text, names)
    cells = cells[:, used]
    _refuse_second_header(cells, grid.lines[1])
    if _ends_with_totals(cells, grid.lines[-1]):
        cells = cells[:-1]
    arrays = typed_columns(
        names,
        cells,
        decimal=decimal,
        usual_decimal=usual_decimal,
        missing_values=missing_values,
        text=text,
    )
    # Repeated names are kept, and refused only by a model that uses one.
    return pd.DataFrame(dict(enumerate(arrays))).set_axis(names, axis="columns")


def _could_name(filled: Sequence[str], row: Sequence[str], width: int) -> bool:
    return 2 * len(filled) >= width and (len(filled) > 1 or not clean(row[0]))


def _are_row_numbers(cells: np.ndarray) -> bool:
    texts = [clean(cell) for cell in cells]
    if not all(text.isdecimal() and len(text) < 19 for text in texts):
        return False
    return all(before < after for before, after in pairwise(map(int, texts)))


def _refuse_second_header(cells: np.ndarray, line: int) -> None:
    sample = [[clean(cell) for cell in column] for column in cells[:_ROWS_EXAMINED].T]
    tops = [top for top, *rest in sample if any(rest) and not any(map(is_word, rest))]
    words = [top for top in tops if is_word(top)]
    bracketed = any(word.startswith(("(", "[")) for word in words)
    if (len(words) > 1 or bracketed) and len(cells) > 2 and not any(map(is_number, tops)):
        raise InputError(
            f"line {line} has text such as {words[0]!r} above columns of numbers. If it holds "
            "units, delete it; if it holds the column names, give it as header_row."
        )


def _ends_with_totals(cells: np.ndarray, line: int) -> bool:
    labelled = [
        column
        for column in cells.T
        if _TOTAL.fullmatch(clean(column[-1])) and column[-1] not in column[:-1]
    ]
    if not labelled or len(cells) < 3:
        return False
    numbers = (pd.to_numeric(pd.Series(column), errors="coerce") for column in cells.T)
    adds_up = any(x.iloc[-1] != 0 and np.isclose(x.iloc[:-1].sum(), x.iloc[-1]) for x in numbers)
    outcome = "holds the columns' totals, and was left out" if adds_up else "was kept as data"
    warn(f"Line {line}, marked {labelled[0][-1]!r}, {outcome}. Totals do not belong in the table.")
    return adds_up
