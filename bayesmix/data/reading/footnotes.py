"""Notes under a table, told from its last rows."""

import re
from collections.abc import Sequence

from bayesmix.data.reading.cells import clean, is_number, is_value

_MOST_NOTES = 40
_ROWS_COMPARED = 200
_WORDS_IN_A_SENTENCE = 5
_HEADING = re.compile(
    r"(?i)(?:(?:foot)?notes?|(?:data )?sources?|key|legend|abbreviations|n\.?b\.?|quellen?|"
    r"anmerkung(?:en)?|hinweis|fuente|fonte|notas?|bron)(?: \d+)? ?:"
)
_MARKED = re.compile(r"(?:[*†‡§©¹²³]+ ?|# |[(\[]?(?:\d\d?|[a-z])[)\]] )[^\W\d]")
_ROW_COUNT = re.compile(r"\(\d+ rows?(?: affected)?\)")


def count_notes(rows: Sequence[Sequence[str]], lines: Sequence[int]) -> int:
    """How many of the last rows are notes. A header and one row are always left."""
    recent = [[clean(cell) for cell in row] for row in rows[-_ROWS_COMPARED:]]
    lines = lines[-_ROWS_COMPARED:]
    count = 0
    for start in range(len(recent) - 1, max(len(recent) - _MOST_NOTES, 1), -1):
        # In a double-spaced file, an empty line sets nothing apart.
        gap = lines[start] - lines[start - 1] > lines[start - 1] - lines[start - 2]
        headed = bool(_HEADING.match(_filled(recent[start])[0]))
        block = recent[start : len(recent) - count]
        if all(_is_note(row, recent[:start], gap, headed) for row in block):
            count = len(recent) - start
    # What reaches up to the header is the table itself.
    return 0 if count > 1 and _is_note(recent[-count - 1], recent[:1], False, False) else count


def _filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell] or [""]


def _is_note(row: Sequence[str], above: Sequence[Sequence[str]], gap: bool, headed: bool) -> bool:
    first, *others = _filled(row)
    place = row.index(first)
    column = [x[place] for x in above if len(x) > place and x[place]]
    if first in column or is_value(first) or sum(map(is_number, others)) > 1:
        return False
    if _HEADING.match(first) or _ROW_COUNT.fullmatch(first):
        return not any(_HEADING.match(x[0]) and len(_filled(x)) > 2 for x in above[1:2])
    # A cell further right, such as a comment, belongs to its column.
    if any(any(x[:place]) for x in above[-3:]) or any(map(is_value, others)):
        return False
    n_words, marked = len(first.split()), bool(_MARKED.match(first))
    full = [x[place] for x in above if len(_filled(x)) > 1 and len(x) > place]
    longer = n_words > max((len(cell.split()) for cell in full or column), default=0)
    if others:
        has_numbers = any(is_number(cell) for x in above[-_MOST_NOTES:] for cell in x)
        return has_numbers and n_words > 1 and longer and (marked or gap or headed)
    among_numbers = sum(map(is_number, full)) > max(1, 0.6 * len(full))
    if headed or (marked and not any(map(_MARKED.match, full[1:] or column))):
        return True
    if not full:
        return gap and n_words > 2 and longer
    return (n_words > 1 and (gap or among_numbers)) or (longer and n_words >= _WORDS_IN_A_SENTENCE)
