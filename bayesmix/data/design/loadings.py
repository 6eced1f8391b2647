"""A user's own Z matrix, held by its non-zero entries."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmix.data.design.arrays import GroupRows
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.frames import describe_rows
from bayesmix.errors import InputError

_MOST_PRODUCTS = 200_000_000


def loading_rows(frame: pd.DataFrame, columns: Sequence[str]) -> GroupRows:
    """Each row's non-zero entries come first. The rest repeat its first level, with weight 0."""
    for name in columns:
        if frame[name].dtype.kind not in "biufm":
            raise InputError(f"The column {name!r} of Z must hold numbers.")
    matrix = np.column_stack([as_numbers(frame[name]) for name in columns])
    if (bad := ~np.isfinite(matrix).all(axis=1)).any():
        raise InputError(f"Z is not finite in {describe_rows(frame.index, bad)}.")
    width = max(int(np.count_nonzero(matrix, axis=1).max(initial=0)), 1)
    if len(matrix) * width**2 > _MOST_PRODUCTS:
        raise InputError(
            f"Z is too dense: it has {len(matrix):,} rows, with up to {width:,} entries in one. "
            "Give Z Z' as the covariance of a factor with a level for each row instead."
        )
    codes = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
    values = np.take_along_axis(matrix, codes, axis=1)
    return GroupRows(np.where(values == 0, codes[:, :1], codes), values)
