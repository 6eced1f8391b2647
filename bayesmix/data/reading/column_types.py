"""Columns of cell text to numbers, truth values, dates or labels."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.reading import dates
from bayesmix.data.reading.cells import (
    ERROR_CELL,
    MISSING,
    MISSING_AMONG_NUMBERS,
    NOTATIONS,
    StoredNumber,
    clean,
    plain_digits,
)
from bayesmix.data.table.amounts import Amount, doubt_about, from_percent, read_amount
from bayesmix.data.table.columns import FEW_NUMBERS
from bayesmix.data.table.frames import plain_text
from bayesmix.data.table.names import quoted
from bayesmix.errors import warn

_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_ZERO_PADDED = re.compile(r"0[0-9]+")
_SHORT_DECIMAL = re.compile(r"[0-9]+[.,][0-9]?[1-9]")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
# As pandas writes one. Without the clock, "7 days" is more often a label.
_DURATION = re.compile(r"-?\d{1,5} days \+?\d\d:\d\d:\d\d(?:\.\d+)?")
_TO_PLAIN = {
    ".": str.maketrans("", "", ", '’"),
    ",": str.maketrans(",", ".", ". '’"),
}
_ZONED_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)")
_NAMES_A_DATE = re.compile(r"(?i)(?<![a-z])(?:date|day|dob|datum|fecha)(?![a-z])")
# From 1982 to 2064, as a spreadsheet counts days.
_SERIAL_DAYS = 30_000, 60_000


@dataclass(frozen=True)
class Conventions:
    """What is known of how a file writes its cells."""

    decimal: str | None
    usual_decimal: str | None
    date_order: str | None
    missing_values: Collection[str] | None
    text: Collection[str]
    labels: Collection[str]
    """Columns in which 5% or 31/01/2024 is known to be a label."""


def typed_columns(
    names: Sequence[str], cells: np.ndarray, lines: Sequence[int], given: Conventions
) -> list[Any]:
    """One array for each column of cells. A column with any word in it stays text."""
    columns = [_Column(name, cells[:, i], lines, given) for i, name in enumerate(names)]
    evidence = {column.marks[0] for column in columns if len(column.marks) == 1}
    marks = evidence.pop() if len(evidence) == 1 else None
    return [column.values(_decimal_mark(column, given, marks)) for column in columns]


def _decimal_mark(column: "_Column", given: Conventions, settled: str | None) -> str:
    mark = given.decimal or (column.marks[0] if len(column.marks) == 1 else settled)
    if mark is None and (example := column.ambiguous_example()):
        mark = given.usual_decimal or ("," if "," in example else ".")
        if given.usual_decimal is None or "," in example or column.is_money:
            warn(
                f"Column {column.name!r} has numbers such as {example}, where the mark could set "
                f"off decimals or thousands. It was read as {example.translate(_TO_PLAIN[mark])}. "
                "To settle it, give decimal='.' or decimal=','."
            )
    return mark or "."


class _Column:
    """One column's distinct cells, each examined once."""

    def __init__(
        self, name: str, cells: np.ndarray, lines: Sequence[int], given: Conventions
    ) -> None:
        self.name, self._as_text, self._order = name, name in given.text, given.date_order
        self._codes, distinct = pd.factorize(cells)
        gaps = {"", *(MISSING if given.missing_values is None else given.missing_values)}
        texts = distinct.tolist()
        # One scan spares the usual tidy column several calls for each cell.
        joined = "".join(texts)
        tidy = not re.search("[^!-~]", joined)
        if not tidy:
            texts = [text if isinstance(text, StoredNumber) else clean(text) for text in texts]
        if not self._as_text and ("#" in joined or "Err:" in joined):
            gaps |= self._error_cells(texts, gaps, lines)
        # Dosing records and SAS write a full stop in every cell of an unused column.
        if not self._as_text and given.missing_values is None and gaps.issuperset({*texts} - {"."}):
            gaps.add(".")
        self._texts = [None if text in gaps else text for text in texts]
        if given.missing_values is None:
            gaps |= MISSING_AMONG_NUMBERS
        digits = texts if tidy else map(plain_digits, texts)
        self._numerals = [None if text in gaps else text for text in digits]
        self._typed = [text for text in self._numerals if type(text) is str]
        only_words = any(self._texts) and not any(self._numerals)
        self.marks = [] if only_words or self._as_text else _marks(self._typed)
        """The decimal marks with which every cell is a number."""
        self.readings: list[dates.Reading] = []
        self._dressed: tuple[int, Amount] | None = None
        self._percent = self.is_money = False
        self._labels = plain_text(name) in map(plain_text, given.labels)
        if not (self.marks or only_words or self._as_text or self._labels):
            self._undress()
            if not (self.marks or self._all(_ISO_DATE)):
                self.readings = dates.possible_readings([x for x in self._numerals if x])
        if pair := self._labels_of_one_number():
            warn(
                f"Column {name!r} has both {pair[0]} and {pair[1]}, which were read as one number. "
                f"If they are labels, give text=[{name!r}]."
            )

    def _all(self, pattern: re.Pattern[str]) -> bool:
        return all(pattern.fullmatch(text) for text in self._texts if text is not None)

    def _error_cells(self, texts: list[str], gaps: set[str], lines: Sequence[int]) -> set[str]:
        found = [
            i for i, text in enumerate(texts) if text not in gaps and ERROR_CELL.fullmatch(text)
        ]
        if found:
            rows = np.flatnonzero(np.isin(self._codes, found))
            others = f", and {len(rows) - 1:,} more" * (len(rows) > 1)
            warn(
                f"Column {self.name!r} has the spreadsheet error {texts[found[0]]} on line "
                f"{lines[rows[0]]}{others}. Such cells were read as missing."
            )
        return {texts[i] for i in found}

    def _undress(self) -> None:
        """Take the units and accountants' signs off a column that is otherwise numbers."""
        amounts = {}
        for place, text in enumerate(self._numerals):
            if text is not None:
                if (amount := read_amount(text)) is None:
                    return
                amounts[place] = amount
        written = {i: x.signed for i, x in amounts.items() if type(self._numerals[i]) is str}
        dressed = [(place, amount) for place, amount in amounts.items() if amount.dressed]
        marks = _marks(list(written.values()))
        if not (dressed and marks) or any(
            _ZERO_PADDED.fullmatch(x.numeral) for x in amounts.values()
        ):
            return
        example = self._texts[dressed[0][0]]
        if doubt := doubt_about(amounts.values()):
            warn(f"Column {self.name!r}, with cells such as {example!r}, stays text: {doubt}.")
        elif all(x.unit for x in amounts.values()) and self._is_short_scale(len(amounts)):
            warn(
                f"Column {self.name!r} repeats a few values such as {example!r}, which stay "
                f"labels. For a slope, write as.numeric({quoted(self.name)}) in the formula."
            )
        else:
            self._numerals = [written.get(i, text) for i, text in enumerate(self._numerals)]
            self._typed, self.marks = list(written.values()), marks
            self._dressed = max(dressed, key=lambda pair: bool(pair[1].negative))
            self._percent = any(x.unit == "%" for _, x in dressed)
            self.is_money = any(x.unit not in ("", "%") for _, x in dressed)

    def _is_short_scale(self, n_values: int) -> bool:
        """Such as the arms 5%, 10% and 20% of an experiment."""
        filled = np.array([text is not None for text in self._numerals])[self._codes].sum()
        return bool(n_values <= FEW_NUMBERS and 2 * n_values <= filled)

    def ambiguous_example(self) -> str | None:
        """A cell such as 1.234, if the column reads differently with the two marks."""
        marked = (text for text in self._typed if "." in text or "," in text)
        return next(marked, None) if len(self.marks) == 2 else None

    def _labels_of_one_number(self) -> tuple[str, str] | None:
        """Such as plots 1.1 and 1.10, in a column whose values repeat as labels do."""
        if not self.marks or 2 * len(self._typed) > len(self._codes):
            return None
        cells = set(self._typed)
        pairs = ((cell, f"{cell}0") for cell in self._typed if _SHORT_DECIMAL.fullmatch(cell))
        return next((pair for pair in pairs if pair[1] in cells), None)

    def values(self, mark: str) -> Any:
        distinct = self._numbers(mark) if mark in self.marks else None
        if distinct is not None:
            distinct = self._announced(distinct)
        elif self.readings:
            distinct = self._dates()
        return (self._others() if distinct is None else distinct).take(self._codes)

    def _announced(self, numbers: Any) -> Any:
        if self._percent:
            numbers = np.array([from_percent(x) for x in pd.Series(numbers).astype(float)])
        if self._dressed:
            place = self._dressed[0]
            warn(
                f"Column {self.name!r} was read as numbers, so that {self._texts[place]!r} is "
                f"{numbers[place]:.12g}. If its cells are labels, give text=[{self.name!r}]."
            )
        elif _NAMES_A_DATE.search(self.name):
            days = pd.Series(numbers).dropna()
            if len(days) and days.between(*_SERIAL_DAYS).all():
                warn(
                    f"Column {self.name!r} holds numbers such as {days.iloc[0]:g}, which stay "
                    "numbers. If a spreadsheet counts days so, format them as dates there."
                )
        return numbers

    def _dates(self) -> Any:
        chosen = dates.choose(self.readings, self._order)
        cells = [text for text in self._numerals if text]
        if isinstance(chosen, str):
            warn(f"Column {self.name!r}, with dates such as {cells[0]!r}, stays text: {chosen}.")
            return None
        if chosen.short_years or (chosen.by_position and not self._order):
            at = next((i for i, date in enumerate(chosen.dates) if date.day != date.month), 0)
            warn(
                f"Column {self.name!r} was read as dates with the {dates.ORDERS[chosen.order]}, "
                f"so that {cells[at]!r} is {chosen.dates[at]:%Y-%m-%d}."
            )
        found = dict(zip(cells, (date.isoformat() for date in chosen.dates), strict=True))
        texts = pd.Series([found.get(text or "") for text in self._numerals])
        return pd.to_datetime(texts, format="ISO8601").array

    def _numbers(self, mark: str) -> Any:
        """None where the digits are identifiers: 007, or too long to be held exactly."""
        if any(map(_ZERO_PADDED.fullmatch, self._typed)):
            return None
        plain = self._numerals
        if mark == "," or re.search("[, '’]", "".join(self._typed)):
            plain = [x.translate(_TO_PLAIN[mark]) if type(x) is str else x for x in plain]
        floats = np.array([np.nan if text is None else float(text) for text in plain])
        if not all(text is None or _INTEGER.fullmatch(text) for text in plain):
            return floats
        largest = np.nanmax(np.abs(floats), initial=0)
        if largest >= 2**63:
            return None
        integers = [None if text is None else int(text) for text in plain]
        if None not in integers:
            return np.array(integers, dtype=np.int64)
        return floats if largest < 2**53 else pd.array(integers, dtype="Int64")

    def _others(self) -> Any:
        present = [text for text in self._texts if text is not None]
        if not self._as_text and all(text in _TRUTH for text in present):
            truths = [None if text is None else _TRUTH[text] for text in self._texts]
            return pd.array(truths, dtype="boolean") if None in truths else np.array(truths)
        texts = pd.Series([np.nan if text is None else str(text) for text in self._texts])
        zoned = not self._labels and self._all(_ZONED_DATE)
        if not self._as_text and (zoned or self._all(_ISO_DATE)):
            moments = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=zoned)
            if moments.count() == len(present):
                return moments.array
        if not self._as_text and self._all(_DURATION):
            return pd.to_timedelta(texts).array
        return texts.array


def _marks(numerals: Sequence[str]) -> list[str]:
    return [mark for mark, notation in NOTATIONS.items() if all(map(notation.fullmatch, numerals))]
