"""What one cell's text is: a number, a gap or a word."""

import re
import unicodedata

from bayesmix.data.table.amounts import read_amount

MISSING = frozenset({"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"})
# Among words these may be real categories; among numbers they are gaps.
MISSING_AMONG_NUMBERS = frozenset(
    {".", "..", "-", "--", "–", "—", "?", "na", "n.a.", "N.A.", "None", "missing", "Missing", "\\N"}
)
# What a failed formula leaves, in Excel's main languages and in LibreOffice.
ERROR_CELL = re.compile(
    r"#[¡¿]?(?:DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|ERROR|WERT|BEZUG|ZAHL|VALEUR|NOMBRE|NOM|"
    r"VALORE?|NOME|RIF|NÚM|WAARDE|DEEL/0|GETAL|NAAM|VERW)[!?]|#(?:NV|N/D|N/B)|Err:5\d\d"
)
NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
        rf"|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?|[Ii]nf(?:inity)?)"
    )
    for mark, thousands in ((".", ","), (",", "."))
}
_INVISIBLE = {0x00: None, 0x200B: None, 0xFEFF: None, 0xA0: " ", 0x202F: " "}


class StoredNumber(str):
    """The text of a cell that a spreadsheet holds as a number, so has no notation to doubt."""


def clean(text: str) -> str:
    """A cell without stray spaces, and with one spelling for each accent."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return text.strip()


def is_number(text: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(notation.fullmatch(plain_digits(text)) for notation in NOTATIONS.values())


def is_word(text: str) -> bool:
    """Whether the cell is neither a number nor a gap."""
    return not (not text or text in MISSING or text in MISSING_AMONG_NUMBERS or is_number(text))


def is_value(text: str) -> bool:
    """Whether the cell is a number, however dressed, or stands for one that is missing."""
    return not is_word(text) or bool(read_amount(plain_digits(text)) or ERROR_CELL.fullmatch(text))


def plain_digits(text: str) -> str:
    """Full-width digits and the typographic minus as ASCII. Superscripts are not digits."""
    if text.isascii():
        return text
    wide = (chr(ord(c) - 0xFEE0) if "\uff01" <= c <= "\uff5e" else c for c in text)
    return "".join(wide).replace("−", "-")
