"""Columns of cell text to numbers, truth values, dates or labels."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.errors import warn

MISSING = frozenset({"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"})
# Among words these may be real categories; among numbers they are gaps.
_MISSING_AMONG_NUMBERS = frozenset(
    {".", "..", "-", "--", "–", "—", "?", "na", "n.a.", "N.A.", "None", "missing", "Missing", "\\N"}
)
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_INVISIBLE = {0x00: None, 0x200B: None, 0xFEFF: None, 0xA0: " ", 0x202F: " "}
_ZERO_PADDED = re.compile(r"0[0-9]+")
_SHORT_DECIMAL = re.compile(r"[0-9]+[.,][0-9]?[1-9]")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
# As pandas writes one. Without the clock, "7 days" is more often a label.
_DURATION = re.compile(r"-?\d{1,5} days \+?\d\d:\d\d:\d\d(?:\.\d+)?")
_NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
        rf"|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?|[Ii]nf(?:inity)?)"
    )
    for mark, thousands in ((".", ","), (",", "."))
}
_TO_PLAIN = {
    ".": str.maketrans("", "", ", '’"),
    ",": str.maketrans(",", ".", ". '’"),
}


class StoredNumber(str):
    """The text of a cell that a spreadsheet holds as a number, so has no notation to doubt."""


def clean(text: str) -> str:
    """A cell without stray spaces, and with one spelling for each accent."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return text.strip()


def is_number(text: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(notation.fullmatch(_plain_digits(text)) for notation in _NOTATIONS.values())


def is_word(text: str) -> bool:
    """Whether the cell is neither a number nor a gap."""
    return not (not text or text in MISSING or text in _MISSING_AMONG_NUMBERS or is_number(text))


def typed_columns(
    names: Sequence[str],
    cells: np.ndarray,
    *,
    decimal: str | None,
    usual_decimal: str | None,
    missing_values: Collection[str] | None,
    text: Collection[str] = (),
) -> list[Any]:
    """One array for each column of cells. A column with any word in it stays text."""
    columns = [_Column(cells[:, i], missing_values, name in text) for i, name in enumerate(names)]
    for name, column in zip(names, columns, strict=True):
        if pair := column.labels_of_one_number():
            warn(
                f"Column {name!r} has both {pair[0]} and {pair[1]}, which were read as one number. "
                f"If they are labels, give text=[{name!r}]."
            )
    evidence = {column.marks[0] for column in columns if len(column.marks) == 1}
    if decimal:
        return [column.values(decimal) for column in columns]
    settled = evidence.pop() if len(evidence) == 1 else None
    arrays = []
    for name, column in zip(names, columns, strict=True):
        mark = column.marks[0] if len(column.marks) == 1 else settled
        if mark is None and (example := column.ambiguous_example()):
            mark = usual_decimal or ("," if "," in example else ".")
            if usual_decimal is None or "," in example:
                warn(
                    f"Column {name!r} has numbers such as {example}, where the mark could set off "
                    f"decimals or thousands. It was read as {example.translate(_TO_PLAIN[mark])}. "
                    "To settle it, give decimal='.' or decimal=','."
                )
        arrays.append(column.values(mark or "."))
    return arrays


class _Column:
    """One column's distinct cells, each examined once."""

    def __init__(
        self, cells: np.ndarray, missing_values: Collection[str] | None, as_text: bool
    ) -> None:
        self._as_text = as_text
        self._codes, distinct = pd.factorize(cells)
        gaps = {"", *(MISSING if missing_values is None else missing_values)}
        texts = distinct.tolist()
        # One scan spares the usual tidy column several calls for each cell.
        tidy = not re.search("[^!-~]", "".join(texts))
        if not tidy:
            texts = [text if isinstance(text, StoredNumber) else clean(text) for text in texts]
        self._texts = [None if text in gaps else text for text in texts]
        if missing_values is None:
            gaps |= _MISSING_AMONG_NUMBERS
        digits = texts if tidy else map(_plain_digits, texts)
        self._numerals = [None if text in gaps else text for text in digits]
        self._typed = [text for text in self._numerals if type(text) is str]
        only_words = any(self._texts) and not any(self._numerals)
        self.marks = [
            mark
            for mark, notation in _NOTATIONS.items()
            if not (only_words or as_text) and all(map(notation.fullmatch, self._typed))
        ]
        """The decimal marks with which every cell is a number."""

    def ambiguous_example(self) -> str | None:
        """A cell such as 1.234, if the column reads differently with the two marks."""
        marked = (text for text in self._typed if "." in text or "," in text)
        return next(marked, None) if len(self.marks) == 2 else None

    def labels_of_one_number(self) -> tuple[str, str] | None:
        """Such as plots 1.1 and 1.10, in a column whose values repeat as labels do."""
        if not self.marks or 2 * len(self._typed) > len(self._codes):
            return None
        cells = set(self._typed)
        pairs = ((cell, f"{cell}0") for cell in self._typed if _SHORT_DECIMAL.fullmatch(cell))
        return next((pair for pair in pairs if pair[1] in cells), None)

    def values(self, mark: str) -> Any:
        distinct = self._numbers(mark) if mark in self.marks else None
        return (self._others() if distinct is None else distinct).take(self._codes)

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
        if not self._as_text and all(map(_ISO_DATE.fullmatch, present)):
            dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
            if dates.count() == len(present):
                return dates.array
        if not self._as_text and all(map(_DURATION.fullmatch, present)):
            return pd.to_timedelta(texts).array
        return texts.array


def _plain_digits(text: str) -> str:
    """Full-width digits and the typographic minus as ASCII. Superscripts are not digits."""
    if text.isascii():
        return text
    wide = (chr(ord(c) - 0xFEE0) if "\uff01" <= c <= "\uff5e" else c for c in text)
    return "".join(wide).replace("−", "-")
