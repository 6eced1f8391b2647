"""Where each entry of a sparse Cholesky factor lives. Found once for a model.

Unknowns are put in three runs. The *sparse* run is eliminated entry by entry. The *tail*
fills in, and the *border* (coefficients, and small factors crossed with most others) is
linked to nearly everything; together these two form one dense block. One flat array holds

    sparse diagonal | entries below it | border rows left of the border | scratch | dense block

In the sparse run, a *panel* is some neighbouring columns that share their rows (a supernode).
It is handled as a small dense matrix.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu

from bayesmix.kernels.vectors import Positions

Indices = NDArray[np.int64]

ROW, UNKNOWN, ENTRY = range(3)
Chunk = Indices
"""Some groups that share no row with the rest: where their rows, unknowns and entries of
the factor begin, and beneath that where they end."""

FIRST, WIDTH, HEIGHT, END, UPDATE = range(5)
"""Of a panel: its first entry, its columns, those and the rows beneath them, the entry after its
last, and where its last column's updates begin."""

BLAS_PANEL = 6000
"""From this width times squared height, a panel is copied out and handed to BLAS."""

# Rough nanoseconds for one multiply-add: through an index, in a panel, and inside LAPACK.
_INDEXED_COST = 1.2
_PANEL_COST = 0.35
_DENSE_COST = 0.07
_LEAST_PANEL = 12
_MOST_UPDATES = 100_000_000
_LARGEST_DENSE_BLOCK = 4_000


class TooDenseError(Exception):
    """The factor would be too large to compute at every iteration."""


class Layout(NamedTuple):
    """The pattern of the factor, in the form that the kernels read."""

    n_sparse: int
    n_tail: int
    n_border: int
    row: Positions
    column: Positions
    """Entries below the sparse diagonal and above the border, by column and then row."""
    column_start: Positions
    """For each entry, the first entry of its column."""
    update: Positions
    """For each entry, and each one up to it in its column, the place of their product.

    Of a panel, only the last column is listed.
    """
    panels: Indices
    """One a row, and then an empty one that marks the end of the entries and updates."""
    n_scratch: int
    dpotrf: int
    dsyrk: int
    dtrsm: int


def n_values(layout: Layout) -> int:
    """Length of the flat array."""
    return _dense_start(layout) + (layout.n_tail + layout.n_border) ** 2


def _dense_start(layout: Layout) -> int:
    left = layout.n_sparse + layout.n_tail
    return layout.n_sparse + len(layout.row) + layout.n_border * left + layout.n_scratch


def factor_cost(layout: Layout) -> float:
    """Rough nanoseconds for one factorisation and one solve."""
    dense = layout.n_tail + layout.n_border
    indexed = len(layout.update) + (layout.n_border + 3) * len(layout.row) + 3 * layout.n_sparse
    blocked = layout.n_border**2 * layout.n_sparse / 2 + dense**3 / 6
    height, beneath = layout.panels[:, HEIGHT], layout.panels[:, HEIGHT] - layout.panels[:, WIDTH]
    in_panels = int((height**3 - beneath**3).sum()) / 6
    products = _INDEXED_COST * indexed + _PANEL_COST * in_panels + _DENSE_COST * blocked
    return products + 0.4 * n_values(layout) + 4 * dense**2


def locate(layout: Layout, first: Indices, second: Indices) -> Indices:
    """Places in the flat array of entries of the symmetric matrix, which must exist."""
    row, column = np.maximum(first, second), np.minimum(first, second)
    n_sparse, left = layout.n_sparse, layout.n_sparse + layout.n_tail
    size = left + layout.n_border
    place = _dense_start(layout) + (row - n_sparse) * (size - n_sparse) + column - n_sparse
    in_border = n_sparse + len(layout.row) + (row - left) * left + column
    place = np.where((row >= left) & (column < left), in_border, place)
    place = np.where((row == column) & (row < n_sparse), row, place)
    below = (column < n_sparse) & (column < row) & (row < left)
    if below.any():
        keys = layout.column.astype(np.int64) * size + layout.row
        place[below] = n_sparse + np.searchsorted(keys, column[below] * size + row[below])
    return place


def independent_starts(layout: Layout) -> Indices:
    """The sparse unknowns that are linked to no earlier one, nor is any later one."""
    reach = np.arange(layout.n_sparse)
    np.maximum.at(reach, layout.column, layout.row)
    ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(layout.n_sparse))
    return np.concatenate([[0], ends[:-1] + 1])


def plan_factor(
    first: Indices,
    second: Indices,
    leading: NDArray[np.bool_],
    n_coefficients: int,
    of_map: bool = False,
) -> tuple[Layout, Indices]:
    """Order the unknowns and lay out the factor.

    Parameters
    ----------
    first, second
        Pairs of distinct effects that the matrix links; repeats are allowed.
    leading
        For each effect, whether it belongs to the largest factor.
    n_coefficients
        Further unknowns, taken to be linked to all others, which come last.
    of_map
        Whether to reorder for more panels. Saved chains of other models rely on the plain order.

    Returns
    -------
    The layout, and each effect's position in the new order.
    """
    n_effects = len(leading)
    keys = np.unique(np.maximum(first, second) * n_effects + np.minimum(first, second))
    first, second = np.divmod(keys, max(n_effects, 1))
    degree = np.bincount(np.concatenate([first, second]), minlength=n_effects)
    in_border = ~leading & (degree > 0.3 * n_effects)
    inside = ~(in_border[first] | in_border[second])
    first, second = first[inside], second[inside]
    n_left = n_effects - int(in_border.sum())

    priority = np.arange(n_effects)
    if not (leading | in_border).all():
        priority = _minimum_degree(first, second, n_effects)
    position = np.empty(n_effects, np.int64)
    # Effects linked to each other stay together, and the largest set of them comes last.
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(n_effects, n_effects))
    family = connected_components(links, directed=False)[1]
    order = np.lexsort((priority, family, np.bincount(family)[family], in_border))
    position[order] = np.arange(n_effects)

    patterns = _fill(position[first], position[second], n_left)
    n_border = n_effects - n_left + n_coefficients
    counts = np.array([len(pattern) for pattern in patterns], np.int64)
    updates = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
    dense = n_left + n_border - np.arange(len(updates), dtype=float)
    each = _PANEL_COST if of_map else _INDEXED_COST
    n_sparse = int(np.argmin(each * updates + _DENSE_COST * dense**3 / 6 + dense**2))
    if updates[n_sparse] > _MOST_UPDATES or dense[n_sparse] > _LARGEST_DENSE_BLOCK:
        raise TooDenseError(f"a dense block of {dense[n_sparse]:,.0f} effects would remain")
    patterns, counts = patterns[:n_sparse], counts[:n_sparse]
    if of_map:
        order = _chains_together(patterns, counts)
        moved = np.concatenate([np.argsort(order), np.arange(n_sparse, n_effects)])
        patterns = [sorted(moved[patterns[k]].tolist()) for k in order]
        counts, position = counts[order], moved[position]
    return _lay_out(patterns, counts, n_left, n_border), position


def _chains_together(patterns: list[list[int]], counts: Indices) -> Indices:
    """An order with the same fill, in which columns that share their rows can form panels."""
    ends, taken = np.arange(len(patterns)), set()
    for column in np.flatnonzero(counts >= _LEAST_PANEL)[::-1].tolist():
        parent = patterns[column][0]
        if parent < len(ends) and parent not in taken and counts[column] == counts[parent] + 1:
            ends[column] = ends[parent]
            taken.add(parent)
    return np.argsort(ends, kind="stable")


def _minimum_degree(first: Indices, second: Indices, size: int) -> Indices:
    """SuperLU's fill-reducing order. Dropping every entry makes the factorisation free."""
    every = np.arange(size)
    values = np.concatenate([np.ones(2 * len(first)), np.full(size, 10.0 * size)])
    places = np.concatenate([first, second, every]), np.concatenate([second, first, every])
    factor = spilu(
        sparse.csc_array((values, places), shape=(size, size)),
        drop_tol=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.asarray(factor.perm_c, np.int64)


def _fill(first: Indices, second: Indices, size: int) -> list[list[int]]:
    """The rows of each column of the factor, until what remains is nearly dense."""
    linked: list[set[int]] = [set() for _ in range(size)]
    for row, column in zip(
        np.maximum(first, second).tolist(), np.minimum(first, second).tolist(), strict=True
    ):
        linked[column].add(row)
    patterns: list[list[int]] = []
    updates = 0
    for column in range(size):
        rows = sorted(linked[column])
        linked[column].clear()
        updates += len(rows) ** 2 // 2
        if len(rows) > 0.6 * (size - column) + 8 or updates > _MOST_UPDATES:
            break
        if rows:
            linked[rows[0]].update(rows[1:])
        patterns.append(rows)
    return patterns


def _panels(patterns: list[list[int]], counts: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """Also say which columns lie in a panel, before its last."""
    joined = np.zeros(len(counts), bool)
    for j in np.flatnonzero((counts[:-1] >= _LEAST_PANEL) & (np.diff(counts) == -1)).tolist():
        joined[j] = patterns[j][0] == j + 1
    steps = np.diff(joined.astype(np.int64), prepend=0)
    first, last = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)
    entries = np.cumsum(np.append(0, counts))
    updates = np.cumsum(np.append(0, ~joined * counts * (counts + 1) // 2))
    columns = entries[first], last - first + 1, counts[first] + 1, entries[last + 1], updates[last]
    end = entries[-1], 0, 0, entries[-1], updates[-1]
    return np.ascontiguousarray(np.vstack([np.column_stack(columns), end]), np.int64), joined


def _lay_out(patterns: list[list[int]], counts: Indices, n_left: int, n_border: int) -> Layout:
    row = np.array([row for pattern in patterns for row in pattern], np.int64)
    start = np.repeat(np.cumsum(counts) - counts, counts)
    panels, joined = _panels(patterns, counts)
    width, height = panels[:, WIDTH], panels[:, HEIGHT]
    copied = width * height + (height - width) ** 2
    layout = Layout(
        n_sparse=len(patterns),
        n_tail=n_left - len(patterns),
        n_border=n_border,
        row=row.astype(np.uint32),
        column=np.repeat(np.arange(len(patterns), dtype=np.uint32), counts),
        column_start=start.astype(np.uint32),
        update=np.empty(0, np.uint32),
        panels=panels,
        n_scratch=int(np.where(width * height**2 >= BLAS_PANEL, copied, height).max()),
        dpotrf=get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"),
        dsyrk=get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"),
        dtrsm=get_cython_function_address("scipy.linalg.cython_blas", "dtrsm"),
    )
    partners = (np.arange(len(row)) - start + 1) * ~joined[layout.column]
    pieces = [layout.update]
    # In pieces, since the temporary arrays are many times the size of the result.
    for entries in np.array_split(np.arange(len(row)), 1 + int(partners.sum()) // 2_000_000):
        many = partners[entries]
        shift = np.repeat(start[entries] - (np.cumsum(many) - many), many)
        earlier = np.arange(len(shift)) + shift
        pieces.append(locate(layout, np.repeat(row[entries], many), row[earlier]).astype(np.uint32))
    return layout._replace(update=np.concatenate(pieces))
