"""How a formula spells a column's name."""

import re

# Combining accents and Indic vowel signs belong to a word, but \w leaves them out.
NAME_PATTERN = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f\u0900-\u0e7f]*"
TRUTH_VALUES = {"TRUE": True, "True": True, "FALSE": False, "False": False}


def quoted(name: str) -> str:
    """In backticks, unless it needs none."""
    plain = re.fullmatch(NAME_PATTERN, name) and name not in (*TRUTH_VALUES, ".")
    return name if plain else f"`{name}`"
