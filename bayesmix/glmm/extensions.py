"""A GLMM's arguments beyond its formula: related levels, Z matrices and models of SDs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmix.arrays import Integers
from bayesmix.data.design.building import Design
from bayesmix.data.design.relations import Relationship, precision_of, read_relationship
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import listing, select_columns, suggestion
from bayesmix.errors import InputError, collecting_warnings


def by_group(name: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(
            f'{name} must be a dict by grouping factor, such as {{"sire": {example}}}.'
        )
    return {str(group): value for group, value in (given or {}).items()}


def require_groups(name: str, given: Mapping[str, Any], design: Design) -> None:
    groups = [term.group for term in design.groups]
    for group in given.keys() - set(groups):
        hint = suggestion(group, groups) or f" Add (1 | {group}) to the formula."
        raise InputError(f"{name} names {group!r}, which is not a grouping factor.{hint}")


def one_sided(name: str, formula: Any) -> str:
    if not isinstance(formula, str):
        raise InputError(f'{name} must be a formula, such as "~ C(environment)".')
    return formula if "~" in formula else f"~ {formula}"


def without_weightless(design: Design, weights: str, build: Callable[[Any], Design]) -> Design:
    """Rows of weight zero count for nothing: not in a level, a default prior or a transform."""
    column = design.kept[weights]
    if column.dtype.kind not in "biufm" or not (zero := as_numbers(column) == 0).any():
        return design
    if zero.all():
        raise InputError(f"The weight {weights} is zero in every row.")
    return without_rows(design, np.flatnonzero(zero), build)


def without_rows(design: Design, unwanted: Integers, build: Callable[[Any], Design]) -> Design:
    """The design as if those of its kept rows had been dropped too."""
    if not len(unwanted):
        return design
    with collecting_warnings():
        rest = build(design.kept.iloc[np.delete(np.arange(len(design.kept)), unwanted)])
    positions = np.delete(np.arange(len(design.data)), design.dropped)[unwanted]
    return replace(rest, data=design.data, dropped=np.union1d(design.dropped, positions))


def attach_loadings(
    data: Any, needed: Sequence[str], matrices: Mapping[str, Any]
) -> tuple[Any, dict[str, list[str]]]:
    """Name the columns of each Z. A matrix is first joined to the data, row for row."""
    columns, joined = {}, {}
    for name, matrix in matrices.items():
        if isinstance(matrix, list | tuple) and matrix and all(isinstance(x, str) for x in matrix):
            columns[name] = list(matrix)
            continue
        values = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        if isinstance(values, list | tuple):
            try:
                values = np.array(values, dtype=float)
            except (OverflowError, TypeError, ValueError):
                values = None
        if np.ndim(values) != 2 or not np.shape(values)[1]:
            raise InputError(f"Z for {name} must be a matrix, or a list of columns of the data.")
        if isinstance(values, pd.DataFrame):
            joined[name] = values.set_axis([level_label(x) for x in values.columns], axis=1)
        else:
            labels = [f"{name}{j + 1}" for j in range(np.shape(values)[1])]
            joined[name] = pd.DataFrame(values, columns=labels)
    if not joined:
        return data, columns
    frame = select_columns(data, [], [*needed, *(x for own in columns.values() for x in own)])
    for name, table in joined.items():
        if len(table) != len(frame):
            raise InputError(f"Z for {name} has {len(table):,} rows, but the data {len(frame):,}.")
        if isinstance(matrices[name], pd.DataFrame) and not table.index.equals(frame.index):
            raise InputError(f"Z for {name} must have the data's index, in the same order.")
        if clashes := sorted(set(table.columns) & set(frame.columns)):
            raise InputError(f"Z for {name} has columns named like the data's: {listing(clashes)}.")
        frame = pd.concat([frame, table.set_axis(frame.index)], axis=1)
        columns[name] = list(table.columns)
    return frame, columns


def read_relationships(covariance: Any, precision: Any) -> dict[str, Relationship]:
    found: dict[str, Relationship] = {}
    for name, given in (("covariance", covariance), ("precision", precision)):
        for group, matrix in by_group(name, given, "matrix").items():
            if group in found:
                raise InputError(f"{group} has both a covariance and a precision. Give one.")
            found[group] = read_relationship(matrix, name == "precision", f"The {name} of {group}")
    return found


def relate(
    design: Design, relationships: Mapping[str, Relationship]
) -> tuple[Design, dict[str, sparse.csr_array]]:
    """Add the levels that have no records, and put each precision in the levels' order."""
    require_groups("covariance or precision", relationships, design)
    precisions = {}
    for group, relationship in relationships.items():
        what = f"The {'precision' if relationship.inverse else 'covariance'} of {group}"
        labels = pd.Index([level_label(label) for label in relationship.labels])
        recorded = next(term.level_labels for term in design.groups if term.group == group)
        found = labels.get_indexer(pd.Index(recorded))
        if (found < 0).any():
            absent = [label for label, at in zip(recorded, found, strict=True) if at < 0]
            raise InputError(f"{what} lacks {listing(absent)}, which the data have.")
        others = np.setdiff1d(np.arange(len(labels)), found)
        design = design.with_levels(group, [relationship.labels[i] for i in others.tolist()])
        order = np.concatenate([found, others])
        precisions[group] = precision_of(relationship, what)[order][:, order]
    return design, precisions
