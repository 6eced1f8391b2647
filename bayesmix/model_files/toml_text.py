"""TOML as people save it: any Unicode encoding, any line ends, and Windows paths."""

import re
import tomllib
from typing import Any

from bayesmix.data.reading.decoding import decode
from bayesmix.errors import InputError

MAX_BYTES = 1_000_000
# tomllib needs memory quadratic in the number of parts of a dotted key.
_MAX_DOTS_IN_A_LINE = 1000

_QUOTED_PATH = re.compile(
    r"""(\bpath[ \t]*=[ \t]*"|=[ \t]*"(?=[^"\n]*\.(?:[ct]sv|txt|gal|ped|xls.?|ods|rds)"))"""
    r'([^"\n]*)"',
    re.IGNORECASE,
)
_DELIBERATE_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")


def parse_toml(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_BYTES:
        raise InputError(f"It is over {MAX_BYTES:,} bytes long, too large for a model file.")
    text = re.sub(r"\r+\n?", "\n", decode(content, None, remedy="Save it as UTF-8")).rstrip("\x1a")
    # Text pasted from a web page brings these. Column names lose such spaces too.
    text = re.sub(r"(?m)^```\w*$", "", text.replace("\xa0", " "))
    lines = text.split("\n")
    for number, line in enumerate(lines, start=1):
        if line.count(".") > _MAX_DOTS_IN_A_LINE:
            raise InputError(f"Line {number} has more than {_MAX_DOTS_IN_A_LINE:,} dots.")
    try:
        return tomllib.loads(_QUOTED_PATH.sub(_keep_backslashes, text))
    except RecursionError:
        raise InputError("Its brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"It is not valid TOML: {error}.{_advice(str(error), lines)}") from error


def _keep_backslashes(match: re.Match[str]) -> str:
    r"""In "data\new.csv", TOML would read a line break where a folder was meant."""
    start, path = match.groups()
    if "\\" in _DELIBERATE_ESCAPE.sub("", path):
        path = path.replace("\\", "\\\\")
    return f'{start}{path}"'


def _advice(message: str, lines: list[str]) -> str:
    place = re.search(r"\(at line (\d+), column \d+\)$", message)
    if place is None:
        return ""
    line = lines[int(place[1]) - 1]
    advice = f" The line is {line.strip()[:120]!r}."
    if re.search("[“”‘’]", line):
        return f"{advice} Replace its curly quotes with straight ones."
    if message.startswith("Invalid value"):
        return f'{advice} Text needs quotes, as in family = "poisson".'
    return advice
