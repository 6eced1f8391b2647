"""Bytes to text."""

import codecs
import re

from bayesmix.errors import InputError, warn

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *(f"cp{number}" for number in (1250, 1251, 1252, 1253, 1254, 1255, 1256, 932, 949, 950)),
    "gb18030",
    "mac_roman",
]
# As in Größe and informação.
_PAIR_IN_A_WORD = re.compile(rb"(?<=[A-Za-z])[\xc0-\xff]{2}(?=[A-Za-z])")
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(
    raw: bytes, encoding: str | None, remedy: str = "Save it as UTF-8, or give encoding"
) -> str:
    """Use the stated encoding, a byte-order mark or UTF-8. Any guess beyond those is announced."""
    encoding = encoding or _marked_encoding(raw) or _unmarked_encoding(raw, remedy)
    try:
        return raw.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"{encoding!r} is not a text encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} has a byte, 0x{raw[error.start]:02x}, that is not valid in the "
            f"{encoding} encoding. {remedy}, or retype that character."
        ) from None


def _marked_encoding(raw: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)


def _unmarked_encoding(raw: bytes, remedy: str) -> str:
    start = raw[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 4, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) // 50 + 1:
        raise InputError("it is not text, and its extension names no format that can be read.")
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("utf-8", "surrogateescape")
        n_invalid = len(_UNDECODED.findall(text))
        n_valid = len(text) - len(text.encode("ascii", "ignore")) - n_invalid
        # A mostly valid file is damaged UTF-8: a code page would garble the rest of it.
        if n_valid < n_invalid:
            return _guess_code_page(raw, remedy)
    return "utf-8"


def _guess_code_page(raw: bytes, remedy: str) -> str:
    # Western accents stand alone or paired among ASCII letters; other scripts come in runs.
    runs = re.findall(rb"[\x80-\xff]+", _PAIR_IN_A_WORD.sub(b"\xff", raw))
    western = sum(map(len, runs)) < 1.5 * len(runs)
    encoding = "cp1252"
    if not western or re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
        from charset_normalizer import from_bytes

        best = from_bytes(raw, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else "latin-1"
    words = re.split(r"[\s,;|\"]", raw.decode(encoding, "replace"))
    example = next((word for word in words if not word.isascii()), "")
    warn(
        f"The file is not UTF-8 and does not name its encoding. It was read as {encoding}, which "
        f"gives text such as {example[:40]!r}. {remedy} if that is wrong."
    )
    return encoding
