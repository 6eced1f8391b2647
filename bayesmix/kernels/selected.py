"""The entries of a matrix's inverse at the places that its Cholesky factor has."""

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.layout import END, FIRST, WIDTH, Layout
from bayesmix.kernels.sparse_run import column_of
from bayesmix.kernels.vectors import Floats, add_scaled, set_scaled


@inner
def invert_sparse_run(layout: Layout, factor: Floats, inverse: Floats) -> None:
    """Takahashi's recurrence, for the entries that the factor has.

    `inverse` arrives with the dense block filled in, both triangles, and the rest zero.
    """
    n_sparse, n_border = layout.n_sparse, layout.n_border
    left, border = n_sparse + layout.n_tail, n_sparse + len(layout.row)
    n_tail, size = layout.n_tail, layout.n_tail + n_border
    rows = inverse[border + n_border * left + layout.n_scratch + n_tail * size :]
    for r in range(n_border):
        set_scaled(inverse[border + r * left + n_sparse :][:n_tail], 1.0, rows[r * size :])
    end, done, number = len(layout.row), len(layout.update), len(layout.panels) - 1
    for j in range(n_sparse - 1, -1, -1):
        start = end
        while start > 0 and layout.column[start - 1] == j:
            start -= 1
        if number and start < end <= layout.panels[number - 1, END]:
            number -= 1
        panel, later = layout.panels[number], 0
        if panel[FIRST] <= start < end:
            later = layout.column[panel[FIRST]] + panel[WIDTH] - 1 - j
        # A panel's later columns hold the first products; the rest go where its last one's do.
        listed = end - start - later
        done -= 0 if later else listed * (listed + 1) >> 1
        for e in range(start, end):
            beneath = e - start - later
            for other in range(start, e + 1):
                k, own = other - start, panel[WIDTH] - later
                if k >= later:
                    place = int(layout.update[done + (beneath * (beneath + 1) >> 1) + k - later])
                elif other == e:
                    place = j + 1 + k
                else:
                    place = n_sparse + column_of(panel, own + k) + own + e - start
                known = inverse[place]
                inverse[n_sparse + e] -= known * factor[n_sparse + other]
                if other != e:
                    inverse[n_sparse + other] -= known * factor[n_sparse + e]
        for r in range(n_border):
            here, corner = border + r * left, rows[r * size + n_tail :]
            for e in range(start, end):
                known = inverse[here + layout.row[e]]
                inverse[n_sparse + e] -= known * factor[here + j] * factor[j]
                inverse[here + j] -= known * factor[n_sparse + e]
            for s in range(n_border):
                inverse[here + j] -= corner[s] * factor[border + s * left + j] * factor[j]
        inverse[j] = factor[j] * factor[j]
        for e in range(start, end):
            inverse[j] -= inverse[n_sparse + e] * factor[n_sparse + e]
        for r in range(n_border):
            inverse[j] -= inverse[border + r * left + j] * factor[border + r * left + j] * factor[j]
        end = start


@inner
def invert(layout: Layout, factor: Floats, inverse: Floats) -> None:
    """Fill `inverse`, which is laid out as the factor is."""
    for j in range(len(inverse)):
        inverse[j] = 0.0
    size = layout.n_tail + layout.n_border
    root, dense = factor[len(factor) - size * size :], inverse[len(factor) - size * size :]
    for j in range(size - 1, -1, -1):
        row, reciprocal = dense[j * size :][:size], 1 / root[j * size + j]
        for k in range(j + 1, size):
            add_scaled(row[j + 1 :], -root[k * size + j] * reciprocal, dense[k * size + j + 1 :])
        row[j] = reciprocal * reciprocal
        for k in range(j + 1, size):
            dense[k * size + j] = row[k]
            row[j] -= row[k] * root[k * size + j] * reciprocal
    invert_sparse_run(layout, factor, inverse)
