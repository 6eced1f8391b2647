"""The sparse run of a Cholesky factor: single entries, and the panels between them.

Entries are kept divided by their pivot, so solves need no loop over columns.
"""

import math

import numpy as np

from bayesmix.kernels.compiling import inlined, inner
from bayesmix.kernels.intrinsics import by_reference, call_subroutine
from bayesmix.kernels.layout import BLAS_PANEL, END, FIRST, HEIGHT, UPDATE, WIDTH, Indices, Layout
from bayesmix.kernels.vectors import Flag, Floats, add_scaled, dot, set_scaled

_LOWER, _UPPER, _RIGHT, _PLAIN, _TRANSPOSED = (ord(letter) for letter in "LURNT")


@inlined
def column_of(panel: Indices, c: int) -> int:
    """Row i of a panel's column c is the entry i places after this one, for i above c."""
    return int(panel[FIRST] + c * (panel[HEIGHT] - 1) - (c * (c + 1) >> 1) - 1)


@inner
def _subtract_columns(
    panel: Indices, count: int, pivots: Floats, entries: Floats, row: int, top: int, target: Floats
) -> None:
    """Subtract the products of one row with those from `top` on, over `count` columns."""
    # Four columns at a time, to spare loads and stores. Any beyond the last count as zero.
    for a in range(0, count, 4):
        b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        h, i = column_of(panel, a), column_of(panel, b)
        j, k = column_of(panel, c), column_of(panel, d)
        p, q = pivots[a] * entries[h + row], pivots[b] * entries[i + row] * (b > a)
        r, s = pivots[c] * entries[j + row] * (c > b), pivots[d] * entries[k + row] * (d > c)
        for e in range(len(target)):
            at = top + e
            near = p * entries[np.uint64(h + at)] + q * entries[np.uint64(i + at)]
            target[e] -= near + r * entries[np.uint64(j + at)] + s * entries[np.uint64(k + at)]


@inner
def _factorise_panel(layout: Layout, panel: Indices, values: Floats, scratch: Floats) -> None:
    entries, pivots = values[layout.n_sparse :], values[layout.column[panel[FIRST]] :]
    width, height, done = panel[WIDTH], panel[HEIGHT], panel[UPDATE]
    for row in range(height):
        inside = row < width
        sums = scratch[: height - row if inside else row - width + 1]
        for k in range(len(sums)):
            sums[k] = 0.0
        _subtract_columns(panel, min(row, width), pivots, entries, row, min(row, width), sums)
        if inside:
            pivots[row] += sums[0]
            column, reciprocal = entries[column_of(panel, row) + row :], 1 / pivots[row]
            for k in range(1, len(sums)):
                column[k] = (column[k] + sums[k]) * reciprocal
        else:
            places, done = layout.update[done:], done + len(sums)
            for k in range(len(sums)):
                values[places[k]] += sums[k]


@inner
def _factorise_large_panel(layout: Layout, panel: Indices, values: Floats, scratch: Floats) -> None:
    """The same, on a copy that is a Fortran matrix."""
    entries, pivots = values[layout.n_sparse :], values[layout.column[panel[FIRST]] :]
    width, height = panel[WIDTH], panel[HEIGHT]
    size, rest, products = height - width, scratch[width:], scratch[width * height :]
    for c in range(width):
        column = scratch[c * height + c : (c + 1) * height]
        column[0] = pivots[c]
        set_scaled(column[1:], 1.0, entries[column_of(panel, c) + c + 1 :])
    lower, plain, one = by_reference(_LOWER), by_reference(_PLAIN), by_reference(1.0)
    n, k, stride = by_reference(size), by_reference(width), by_reference(height)
    failure = by_reference(0)
    call_subroutine(layout.dpotrf, (lower, k, scratch, stride, failure))
    if failure[0] != 0:
        pivots[0] = math.nan
        return
    if size:
        right, transposed = by_reference(_RIGHT), by_reference(_TRANSPOSED)
        call_subroutine(
            layout.dtrsm,
            (right, lower, transposed, plain, n, k, one, scratch, stride, rest, stride),
        )
        upper, zero = by_reference(_UPPER), by_reference(0.0)
        call_subroutine(layout.dsyrk, (upper, plain, n, k, one, rest, stride, zero, products, n))
    for c in range(width):
        column = scratch[c * height + c : (c + 1) * height]
        pivots[c], below = column[0] * column[0], entries[column_of(panel, c) + c + 1 :]
        set_scaled(below[: len(column) - 1], 1 / column[0], column[1:])
    for row in range(size):
        places, own = (
            layout.update[panel[UPDATE] + (row * (row + 1) >> 1) :],
            products[row * size :],
        )
        for s in range(row + 1):
            values[places[s]] -= own[s]


@inner
def factorise_run(layout: Layout, values: Floats, scratch: Floats) -> None:
    """Eliminate the run's columns from everything but the border."""
    entries, reached, done = values[layout.n_sparse :], np.uint64(0), np.uint64(0)
    for number in range(len(layout.panels)):
        panel = layout.panels[number]
        for e in range(reached, np.uint64(panel[FIRST])):
            entry, k = entries[e], np.uint64(layout.column_start[e])
            entries[e] = entry / values[layout.column[e]]
            while k <= e:
                values[layout.update[done]] -= entry * entries[k]
                k, done = k + np.uint64(1), done + np.uint64(1)
        if panel[WIDTH] * panel[HEIGHT] * panel[HEIGHT] >= BLAS_PANEL:
            _factorise_large_panel(layout, panel, values, scratch)
        elif panel[WIDTH]:
            _factorise_panel(layout, panel, values, scratch)
        beneath = panel[HEIGHT] - panel[WIDTH]
        reached, done = np.uint64(panel[END]), done + np.uint64(beneath * (beneath + 1) >> 1)


@inner
def _solve_panel(
    layout: Layout, panel: Indices, entries: Floats, vector: Floats, scratch: Floats, upper: Flag
) -> None:
    width, own = panel[WIDTH], scratch[: panel[HEIGHT]]
    rows, column = layout.row[panel[FIRST] :], layout.column[panel[FIRST]]
    own[0], rest = vector[column], own[1:]
    for i in range(len(rest)):
        rest[i] = vector[rows[i]]
    for step in range(width):
        c = width - 1 - step if upper else step
        below = entries[column_of(panel, c) + c + 1 :]
        if upper:
            own[c] -= dot(rest[c:], below)
        else:
            add_scaled(rest[c:], -own[c], below)
    if upper:
        set_scaled(vector[column : column + width], 1.0, own)
    else:
        for i in range(len(rest)):
            vector[rows[i]] = rest[i]


@inner
def solve_run_lower(
    layout: Layout, entries: Floats, one: Floats, other: Floats, scratch: Floats
) -> None:
    """Solve with the unit lower triangle. `other` may be empty: two cost little more than one."""
    reached, both = np.uint64(0), len(other) > 0
    for number in range(len(layout.panels)):
        panel = layout.panels[number]
        for e in range(reached, np.uint64(panel[FIRST])):
            row, column, entry = layout.row[e], layout.column[e], entries[e]
            one[row] -= entry * one[column]
            if both:
                other[row] -= entry * other[column]
        for second in range((panel[WIDTH] > 0) * (1 + both)):
            _solve_panel(layout, panel, entries, other if second else one, scratch, np.bool_(False))
        reached = np.uint64(panel[END])


@inner
def solve_run_upper(layout: Layout, entries: Floats, vector: Floats, scratch: Floats) -> None:
    """Solve with its transpose."""
    for number in range(len(layout.panels) - 1, -1, -1):
        panel = layout.panels[number]
        if panel[WIDTH]:
            _solve_panel(layout, panel, entries, vector, scratch, np.bool_(True))
        for back in range(panel[FIRST] - (layout.panels[number - 1, END] if number else 0)):
            e = np.uint64(panel[FIRST] - 1 - back)
            vector[layout.column[e]] -= entries[e] * vector[layout.row[e]]
