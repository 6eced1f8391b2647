"""What people type for a key or a value, where it can mean only one thing."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from bayesmix.errors import InputError

_WHOLE = re.compile(r"[-+]?[0-9]{1,40}")
_DECIMAL = re.compile(r"[-+]?(?:[0-9]+\.[0-9]*|\.?[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")
_TRUTH = {"true": True, "false": False}


def known_keys(table: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """With `Header-Row` as `header_row`. Other keys are left for a message to name."""
    spellings = {key.lower(): key for key in keys}
    found: dict[str, Any] = {}
    for written, value in table.items():
        if (key := spellings.get(written.strip().lower().replace("-", "_"), written)) in found:
            raise InputError(f"{key!r} is given twice.")
        found[key] = value
    return found


def as_wanted(value: Any, allowed: tuple[type, ...]) -> Any:
    """A number or truth value without its quotes. Beside text, a whole number is a label."""
    if allowed == (bool,) and isinstance(value, str):
        return _TRUTH.get(value.strip().lower(), value)
    if float in allowed:
        return unquoted(value)
    if int in allowed and str not in allowed:
        # "2.000" may be two thousand.
        if isinstance(value, str) and "." not in value:
            value = unquoted(value)
        if isinstance(value, float) and value.is_integer():
            return int(value)
    return value


def unquoted(value: Any) -> Any:
    if isinstance(value, list):
        return [item if isinstance(item, list) else unquoted(item) for item in value]
    if isinstance(value, str) and _DECIMAL.fullmatch(text := value.strip()):
        return int(text) if _WHOLE.fullmatch(text) else float(text)
    return value
