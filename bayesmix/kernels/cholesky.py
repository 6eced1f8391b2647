"""Factorise and solve in place, on the flat array that `layout` describes.

The diagonal of the sparse run is kept as the reciprocal root of the pivot.
"""

import math

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.elementary import log
from bayesmix.kernels.intrinsics import by_reference, call_subroutine
from bayesmix.kernels.layout import ENTRY, UNKNOWN, Chunk, Layout
from bayesmix.kernels.sparse_run import factorise_run, solve_run_lower, solve_run_upper
from bayesmix.kernels.vectors import Flag, Floats, add_scaled, dot, multiply, set_scaled

# Below these sizes a call to BLAS or LAPACK costs more than it saves.
_BLAS_BORDER = 16
_LAPACK_BLOCK = 48
_UPPER, _TRANSPOSED = ord("U"), ord("T")


@inner
def _parts(layout: Layout, values: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    border = layout.n_sparse + len(layout.row)
    dense = border + layout.n_border * (layout.n_sparse + layout.n_tail)
    return (
        values[: layout.n_sparse],
        values[layout.n_sparse : border],
        values[border:dense],
        values[dense:],
        values[dense + layout.n_scratch :],
    )


@inner
def factorise(layout: Layout, values: Floats) -> float:
    """Overwrite a matrix with its factor L. Return log|L|, not finite on failure."""
    diagonal, entries, border, scratch, dense = _parts(layout, values)
    factorise_run(layout, values, scratch)

    log_determinant = 0.0
    for j in range(len(diagonal)):
        log_determinant += 0.5 * log(diagonal[j])
        diagonal[j] = 1.0 / math.sqrt(diagonal[j])

    n_sparse, n_tail = layout.n_sparse, layout.n_tail
    left, size = n_sparse + n_tail, n_tail + layout.n_border
    for r in range(layout.n_border):
        row = border[r * left :]
        if not r & 1:
            solve_run_lower(layout, entries, row, row[left:], scratch)
        multiply(row[:n_sparse], diagonal)
        set_scaled(dense[(n_tail + r) * size :][:n_tail], 1.0, row[n_sparse:])
    _subtract_border(layout, border, dense[n_tail * size + n_tail :])
    return log_determinant + _factorise_dense(layout, dense)


@inner
def _subtract_border(layout: Layout, border: Floats, corner: Floats) -> None:
    left, size = layout.n_sparse + layout.n_tail, layout.n_tail + layout.n_border
    if layout.n_border >= _BLAS_BORDER and layout.n_sparse > 0:
        # Our lower triangle, stored by rows, is Fortran's upper one.
        upper, transposed = by_reference(_UPPER), by_reference(_TRANSPOSED)
        order, depth = by_reference(layout.n_border), by_reference(layout.n_sparse)
        minus, plus = by_reference(-1.0), by_reference(1.0)
        stride, step = by_reference(left), by_reference(size)
        call_subroutine(
            layout.dsyrk,
            (upper, transposed, order, depth, minus, border, stride, plus, corner, step),
        )
        return
    for r in range(layout.n_border):
        row = border[r * left :][: layout.n_sparse]
        for s in range(r + 1):
            corner[r * size + s] -= dot(row, border[s * left :])


@inner
def _factorise_dense(layout: Layout, dense: Floats) -> float:
    size = layout.n_tail + layout.n_border
    if size >= _LAPACK_BLOCK:
        order, failure = by_reference(size), by_reference(0)
        call_subroutine(layout.dpotrf, (by_reference(_UPPER), order, dense, order, failure))
        if failure[0] != 0:
            return math.nan
    else:
        for i in range(size):
            row = dense[i * size :]
            for j in range(i):
                row[j] = (row[j] - dot(row[:j], dense[j * size :])) / dense[j * size + j]
            row[i] = math.sqrt(row[i] - dot(row[:i], row))
    log_determinant = 0.0
    for i in range(size):
        log_determinant += math.log(dense[i * size + i])
    return log_determinant


@inner
def solve_lower(layout: Layout, values: Floats, vector: Floats) -> None:
    """Overwrite v with the solution of L x = v."""
    diagonal, entries, border, scratch, dense = _parts(layout, values)
    left, size = layout.n_sparse + layout.n_tail, layout.n_tail + layout.n_border
    head, rest = vector[: layout.n_sparse], vector[layout.n_sparse :]
    solve_run_lower(layout, entries, vector, vector[:0], scratch)
    multiply(head, diagonal)
    for r in range(layout.n_border):
        vector[left + r] -= dot(head, border[r * left :])
    for i in range(size):
        rest[i] = (rest[i] - dot(rest[:i], dense[i * size :])) / dense[i * size + i]


@inner
def solve_upper(layout: Layout, values: Floats, vector: Floats) -> None:
    """Overwrite v with the solution of L' x = v."""
    diagonal, entries, border, scratch, dense = _parts(layout, values)
    left, size = layout.n_sparse + layout.n_tail, layout.n_tail + layout.n_border
    head, rest = vector[: layout.n_sparse], vector[layout.n_sparse :]
    for i in range(size - 1, -1, -1):
        rest[i] /= dense[i * size + i]
        add_scaled(rest[:i], -rest[i], dense[i * size :])
    for r in range(layout.n_border):
        add_scaled(head, -vector[left + r], border[r * left :])
    multiply(head, diagonal)
    solve_run_upper(layout, entries, vector, scratch)


@inner
def solve_chunk(layout: Layout, values: Floats, vector: Floats, chunk: Chunk, upper: Flag) -> None:
    """Solve with one independent diagonal block of L, or of L'."""
    diagonal, entries, _, _, _ = _parts(layout, values)
    part = vector[chunk[0, UNKNOWN] : chunk[1, UNKNOWN]]
    if upper:
        multiply(part, diagonal[chunk[0, UNKNOWN] :])
        for e in range(chunk[1, ENTRY] - 1, chunk[0, ENTRY] - 1, -1):
            vector[layout.column[e]] -= entries[e] * vector[layout.row[e]]
    else:
        for e in range(chunk[0, ENTRY], chunk[1, ENTRY]):
            vector[layout.row[e]] -= entries[e] * vector[layout.column[e]]
        multiply(part, diagonal[chunk[0, UNKNOWN] :])


@inner
def multiply_upper(layout: Layout, values: Floats, vector: Floats) -> None:
    """Overwrite x with L' x, which undoes `solve_upper`."""
    diagonal, entries, border, _, dense = _parts(layout, values)
    left, size = layout.n_sparse + layout.n_tail, layout.n_tail + layout.n_border
    head, rest = vector[: layout.n_sparse], vector[layout.n_sparse :]
    for e in range(len(entries)):
        vector[layout.column[e]] += entries[e] * vector[layout.row[e]]
    for j in range(len(head)):
        head[j] /= diagonal[j]
    for r in range(layout.n_border):
        add_scaled(head, vector[left + r], border[r * left :])
    for i in range(size):
        add_scaled(rest[:i], rest[i], dense[i * size :])
        rest[i] *= dense[i * size + i]
