"""Rows with missing or non-finite values: refuse them, or drop them with one mask."""

from collections.abc import Callable, Collection
from typing import TypeVar

import numpy as np
import pandas as pd

from bayesmix.arrays import Integers
from bayesmix.data.formula.values import NotFiniteError
from bayesmix.data.table.frames import describe_rows
from bayesmix.errors import InputError, warn

Result = TypeVar("Result")


def on_complete_rows(
    frame: pd.DataFrame,
    evaluate: Callable[[pd.DataFrame], Result],
    advice: str,
    may_lack: Collection[str] = (),
) -> Result:
    """Evaluate in every row, or say which columns and rows prevent it."""
    if gaps := _gaps(frame, may_lack):
        places = (f"{name!r} ({describe_rows(frame.index, rows)})" for name, rows in gaps.items())
        raise InputError(f"Values are missing in {', '.join(places)}. {advice}")
    try:
        return evaluate(frame)
    except NotFiniteError as error:
        raise InputError(f"{_not_finite(error, frame)} {advice}") from None


def on_usable_rows(
    frame: pd.DataFrame, evaluate: Callable[[pd.DataFrame], Result], may_lack: Collection[str] = ()
) -> tuple[Integers, Result]:
    """Drop the rows that cannot be used, say how many went, and evaluate in the others.

    Returns the positions of those others, and the result.
    """
    gaps = _gaps(frame, may_lack)
    counts = {name: int(rows.sum()) for name, rows in gaps.items()}
    positions = np.flatnonzero(~np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0))
    failed: set[str] = set()
    while len(positions):
        kept = frame.iloc[positions] if counts else frame
        try:
            result = evaluate(kept)
        except NotFiniteError as error:
            # Start again, so that no mean or knot is learned from a dropped row.
            if error.text in failed:
                raise InputError(
                    f"{_not_finite(error, kept)} Dropping rows only moves the problem to others; "
                    "change the transform."
                ) from None
            failed.add(error.text)
            counts[error.text] = counts.get(error.text, 0) + int(error.rows.sum())
            positions = positions[~error.rows]
        else:
            if counts:
                warn(f"Dropped {len(frame) - len(kept):,} of {len(frame):,} rows {_why(counts)}.")
            return positions, result
    raise InputError(f"No row is left after dropping those {_why(counts)}. Check these columns.")


def _gaps(frame: pd.DataFrame, may_lack: Collection[str]) -> dict[str, np.ndarray]:
    marked = {str(name): np.asarray(pd.isna(column.array)) for name, column in frame.items()}
    return {name: rows for name, rows in marked.items() if rows.any() and name not in may_lack}


def _not_finite(error: NotFiniteError, frame: pd.DataFrame) -> str:
    return f"{error.text} is not finite in {describe_rows(frame.index, error.rows)}."


def _why(counts: dict[str, int]) -> str:
    causes = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    return f"with missing or non-finite values ({causes})"
