"""Users' labels, written so that a terminal or a spreadsheet takes them as text."""

import re

import pandas as pd

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?")


def terminal_text(text: str) -> str:
    """Spell out the control characters that a terminal would obey."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def csv_text(table: pd.DataFrame) -> str:
    """The table without its index. An apostrophe precedes text that would run as a formula."""
    cells = table.astype(object).map(_inert).rename(columns=_inert)
    return cells.to_csv(index=False, lineterminator="\n")


def _inert(cell: object) -> object:
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if runs and not _NUMBER.fullmatch(str(cell)) else cell
