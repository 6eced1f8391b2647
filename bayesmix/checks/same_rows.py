"""Whether two models describe the same response in the same rows, so that their scores pair up."""

import numpy as np
import pandas as pd

from bayesmix.data.design.building import Design
from bayesmix.data.table.frames import listing, row_name
from bayesmix.errors import warn
from bayesmix.posterior.protocol import Model, Observed

# Single precision may be all that one of the tables kept.
_ROUNDING = 2e-7


def incomparable(one: Model, other: Model, group: str | None = None) -> str | None:
    """What differs, in words; or None. With `group`, its levels must pair up as well."""
    first, second = one.observed(), other.observed()
    if found := _response_difference(first, second) or _row_difference(
        one.designs[0], other.designs[0]
    ):
        return found
    if group in first.groups and group in second.groups:
        own, others = (
            each.groups[str(group)].remove_unused_categories().codes for each in (first, second)
        )
        if not np.array_equal(own, others):
            return f"their rows are in different levels of {group}, or its levels in another order"
    return None


def _response_difference(one: Observed, other: Observed) -> str | None:
    if len(one.values) != len(other.values):
        return f"they were fitted to {len(one.values):,} and {len(other.values):,} rows"
    if not np.allclose(one.values, other.values, rtol=_ROUNDING, atol=0):
        return f"their responses, {one.name} and {other.name}, have different values"
    if not np.array_equal(np.asarray(one.weights), np.asarray(other.weights)):
        return "their rows have different weights"
    ends = [(each.events, *(each.bounds or (None, None))) for each in (one, other)]
    if not all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in zip(*ends, strict=True)):
        return "their responses are censored in different rows"
    if (
        one.entry is not None
        and other.entry is not None
        and not np.allclose(one.entry, other.entry, _ROUNDING, 0)
    ):
        return "their follow-up begins at different times"
    both_binomial = one.trials is not None and other.trials is not None
    if both_binomial and not np.array_equal(np.asarray(one.trials), np.asarray(other.trials)):
        return "their responses have different numbers of trials"
    return None


def _row_difference(first: Design, second: Design) -> str | None:
    """Equal responses prove little where most are 0 or 1."""
    index, other_index = first.kept.index, second.kept.index
    if first.data.index.equals(second.data.index) and not np.array_equal(
        first.dropped, second.dropped
    ):
        position = int(np.setxor1d(first.dropped, second.dropped)[0])
        return f"only one of them dropped {row_name(first.data.index, position)}"
    shared = [str(name) for name in first.kept if name in second.kept]
    changed = [name for name in shared if not _same(first.kept[name], second.kept[name])]
    agreed = [name for name in shared if name not in changed]
    if agreed and not first.kept.duplicated(agreed).any():
        return None
    # The contents do not tell the rows apart, so the indexes must.
    if index.equals(other_index):
        if changed:
            warn(
                f"The fits have different values in {listing(changed)}. Their rows are paired by "
                "the index, which is wrong if each table was filtered and then numbered afresh."
            )
        return None
    if changed:
        return f"their rows have different indexes, and different values in {listing(changed)}"
    if not (_renumbered(first) or _renumbered(second)) and index.isin(other_index).any():
        return "their indexes show different rows, or another order"
    warn("The fits' rows have different indexes, and are paired by position.")
    return None


def _renumbered(design: Design) -> bool:
    return design.kept.index.equals(pd.RangeIndex(len(design.kept)))


def _same(one: pd.Series, other: pd.Series) -> bool:
    if "f" in (kinds := one.dtype.kind + other.dtype.kind) and set(kinds) <= set("biuf"):
        return bool(np.allclose(one.to_numpy(float), other.to_numpy(float), _ROUNDING, 0))
    return np.array_equal(one.to_numpy(object), other.to_numpy(object))
