"""Labels in a new file, spelt as they were in the fitted data."""

import re

import pandas as pd

from bayesmix.data.table.columns import column_kind
from bayesmix.data.table.factors import level_label, resemblance_key
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError, warn

# `read_table` leaves these as text, so they are never behind a number that it has read.
_ZERO_PADDED = re.compile(r"0[0-9]+")


def restore_labels(new: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Undo the reading of labels as numbers, in a file that lacks the fit's wordier labels."""
    restored = new.copy()
    for name in fitted.columns:
        if list(new.columns).count(name) != 1 or column_kind(new[name]) not in (
            "number",
            "boolean",
        ):
            continue
        labels = [value for value in fitted[name].dropna().unique() if isinstance(value, str)]
        if labels:
            restored[name] = new[name].astype(object).map(_spellings(new[name], labels))
    return restored


def _spellings(column: pd.Series, labels: list[str]) -> dict[object, str]:
    candidates: dict[str | float, list[str]] = {}
    for label in sorted(labels):
        if not _ZERO_PADDED.fullmatch(label):
            candidates.setdefault(resemblance_key(label), []).append(label)

    spellings, changed = {}, []
    for value in column.dropna().unique().tolist():
        plain = level_label(value)
        matches = candidates.get(resemblance_key(plain), [plain])
        if len(matches) > 1:
            raise InputError(
                f"Column {column.name!r} was read as numbers, so {plain} could be any of the "
                f"fitted labels {listing(matches)}. Keep it as text, with --text."
            )
        spellings[value] = matches[0]
        if matches[0] != plain:
            changed.append(matches[0])
    if changed:
        warn(
            f"Column {column.name!r} was read as numbers, and matched by value to the fitted "
            f"labels {listing(changed)}."
        )
    return spellings
