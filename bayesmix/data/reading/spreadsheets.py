"""Excel and OpenDocument sheets to a grid of cells."""

import io
from datetime import timedelta
from typing import Any

import pandas as pd

from bayesmix.data.reading.cells import StoredNumber, is_number
from bayesmix.data.reading.extras import import_extra
from bayesmix.data.reading.grid import Grid, is_blank
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, warn


def read_sheet(raw: bytes, sheet: str | None) -> Grid:
    """The named sheet, or else the first that holds a table with numbers."""
    calamine = import_extra("python_calamine", "excel")
    workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = workbook.sheet_names
    if sheet is not None:
        if sheet not in names:
            raise InputError(
                f"it has no sheet {sheet!r}.{suggestion(str(sheet), names)} "
                f"Its sheets are {listing(names)}."
            )
        return _grid(workbook, sheet)
    grids = {name: _grid(workbook, name) for name in names}
    tables = [name for name, grid in grids.items() if _holds_table(grid)]
    tables = tables or [name for name, grid in grids.items() if grid.rows] or names[:1]
    if len(tables) > 1:
        warn(
            f"The workbook has tables in the sheets {listing(tables)}. {tables[0]!r} was read; "
            "give sheet to choose another."
        )
    return grids[tables[0]]


def _grid(workbook: Any, name: str) -> Grid:
    grid = Grid([], [])
    for line, values in enumerate(workbook.get_sheet_by_name(name).to_python(False), 1):
        if not is_blank(row := [_text(value) for value in values]):
            grid.rows.append(row)
            grid.lines.append(line)
    return grid


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    return str(pd.Timedelta(value) if isinstance(value, timedelta) else value)


def _holds_table(grid: Grid) -> bool:
    return sum(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in grid.rows[:100]) > 1
