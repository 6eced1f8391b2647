"""From a pedigree to the sparse inverse of its relationship matrix."""

import graphlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.relations import Relationship
from bayesmix.data.table.factors import level_label, warn_of_similar_labels
from bayesmix.data.table.frames import describe_rows, listing, select_columns
from bayesmix.errors import InputError

_UNKNOWN = ("0", "", ".", "NA")


def pedigree_precision(
    pedigree: Any, animal: str = "animal", sire: str = "sire", dam: str | None = "dam"
) -> Relationship:
    """Give the inverse additive relationship matrix, allowing for inbreeding.

    Parameters
    ----------
    pedigree : data frame
        One row for each animal, in any order. Parents without a row are founders. An
        unknown parent is missing, 0, "." or empty.
    animal, sire, dam : str
        Its columns. `dam=None` takes all dams as unknown.

    Returns
    -------
    Relationship
        For `GLMM(..., precision={"animal": result})`. It has `.matrix` and `.labels`.
    """
    frame = select_columns(pedigree, [animal, sire, *filter(None, [dam])])
    values: dict[str, Any] = {}
    columns = []
    for name in frame:
        cells = frame[name].tolist()
        labels = [
            None if pd.isna(x) or level_label(x) in _UNKNOWN else level_label(x) for x in cells
        ]
        values = {k: x for k, x in zip(labels, cells, strict=True) if k is not None} | values
        columns.append(labels)
    if (nameless := np.array([label is None for label in columns[0]], bool)).any() or not len(
        frame
    ):
        rows = describe_rows(frame.index, nameless) if len(frame) else "any row"
        raise InputError(f"{animal} names no animal in {rows}. 0 stands for an unknown parent.")
    parents: dict[Any, list[Any]] = {}
    for label, *own in zip(*columns, strict=True):
        if parents.setdefault(label, own) != own:
            raise InputError(f"The animal {label!r} has two rows, with different parents.")
    try:
        sorter = graphlib.TopologicalSorter({k: filter(None, own) for k, own in parents.items()})
        order = list(sorter.static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"These animals are their own ancestors: {listing(error.args[1][1:])}."
        ) from None
    warn_of_similar_labels("The pedigree", order)
    number = {label: i for i, label in enumerate(order)}
    codes = np.full((len(order), 2), -1)
    for label, own in parents.items():
        codes[number[label], : len(own)] = [number.get(parent, -1) for parent in own]

    child, side = np.nonzero(codes >= 0)
    passed = sparse.csr_array(
        (np.full(len(child), 0.5), (child, codes[child, side])), shape=(len(order),) * 2
    )
    # Henderson (1976): each value is the parents' mean plus independent Mendelian sampling.
    residual = sparse.eye_array(len(order)) - passed
    matrix = residual.T @ sparse.diags_array(1 / _mendelian_variances(codes, passed)) @ residual
    return Relationship(sparse.csr_array(matrix), [values[label] for label in order], inverse=True)


def _mendelian_variances(codes: Integers, passed: sparse.csr_array) -> Floats:
    """A generation at a time, since each needs its parents' inbreeding."""
    size = len(codes)
    depth = np.full(size + 1, -1)
    for animal, own in enumerate(codes.tolist()):
        depth[animal] = 1 + max(depth[own[0]], depth[own[1]])
    # The last element is for an unknown parent, who passes on no known variance.
    variance, own_variance = np.ones(size), np.zeros(size + 1)
    for generation in range(depth.max() + 1):
        animals = np.flatnonzero(depth == generation)
        variance[animals] = 1 - own_variance[codes[animals]].sum(axis=1) / 4
        for block in np.array_split(animals, -(-len(animals) // 500)):
            shares = ancestors = sparse.eye_array(size, format="csr")[block]
            while ancestors.nnz:
                ancestors = ancestors @ passed
                shares = shares + ancestors
            own_variance[block] = shares.power(2) @ variance
    return variance
