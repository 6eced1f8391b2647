"""Pedigrees, known matrices and lists of pairs, read from files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmix.data.design.pedigree import pedigree_precision
from bayesmix.data.design.relations import Relationship, read_relationship
from bayesmix.data.reading.cells import MISSING_AMONG_NUMBERS, is_number
from bayesmix.data.reading.tables import read_relation_table, read_table
from bayesmix.data.table.columns import as_numbers, column_kind
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import find_columns, listing, select_columns
from bayesmix.errors import InputError, warn

_USUAL_NAMES = {"animal": ["animal", "id"], "sire": ["sire", "father"], "dam": ["dam", "mother"]}
_UNKNOWN = MISSING_AMONG_NUMBERS | {"*", "unknown", "Unknown", "UNKNOWN", "none"}


def read_pedigree(path: Path, group: str, stated: Mapping[str, Any]) -> Relationship:
    """`stated` may name the columns, or give false for `dam`, beside options of `read_table`."""
    table = read_table(path, **{k: x for k, x in stated.items() if k not in _USUAL_NAMES})
    if stated.get("dam") is True:
        raise InputError("dam must be the name of a column, or false.")
    names = {
        role: stated[role] if role in stated else _usual_column(table, role, group)
        for role in _USUAL_NAMES
        if stated.get(role) is not False
    }
    if len(set(names.values())) < len(names):
        raise InputError("The animal, the sire and the dam each need a column of their own.")
    table = select_columns(table, list(names.values())).astype(object)
    animals, *parents = (own.map(level_label, na_action="ignore") for _, own in table.items())
    unlisted = [set(own.dropna()) - set(animals) for own in parents]
    # Taken for an animal, such a code would make siblings of all the founders.
    codes = {x for own in unlisted for x in own if x in _UNKNOWN or not x.strip("0.")}
    if odd := {x for own in unlisted for x in own if x.startswith("-")} - codes:
        raise InputError(
            f"The parent {min(odd)!r} has no row. If it means unknown, list it in missing_values."
        )
    if len(unlisted) == 2 and (both := (unlisted[0] & unlisted[1]) - codes):
        warn(
            f"In {path.name}, {listing(sorted(both))} is both a sire and a dam, and has no row. "
            "It was taken as a founder. If it means unknown, list it in missing_values."
        )
    for own in parents:
        table[own.name] = table[own.name].mask(own.isin(codes))
    return pedigree_precision(table, names["animal"], names["sire"], names.get("dam"))


def _usual_column(table: pd.DataFrame, role: str, group: str) -> str:
    # A sire model's grouping factor is named like the column of parents.
    parental = find_columns([group], [*_USUAL_NAMES["sire"], *_USUAL_NAMES["dam"]])
    for name in [group] * (role == "animal" and not parental) + _USUAL_NAMES[role]:
        if found := find_columns([name], list(table.columns)):
            return found[name]
    raise InputError(
        f"None of its columns, {listing(list(table.columns))}, is known to hold the {role}. "
        f'Name one, as in {role} = "{table.columns[0]}"'
        + (", or give dam = false." if role == "dam" else ".")
    )


def read_matrix(path: Path, inverse: bool, options: Mapping[str, Any]) -> Relationship:
    """A square table under a line of labels, which a first column may repeat."""
    table, _ = read_relation_table(path, options)
    # With a number in the corner, the first line is the first row of a matrix without labels.
    if table.shape[1] == len(table) + 1 and not is_number(table.columns[0]):
        labels = [level_label(label) for label in table.iloc[:, 0]]
        if column_kind(table.iloc[:, 0]) == "number":
            # As the first column was read: 1.0 is 1.
            values = pd.to_numeric(pd.Series(table.columns), errors="coerce")
            pairs = zip(table.columns, values, strict=True)
            table.columns = pd.Index([name if pd.isna(x) else level_label(x) for name, x in pairs])
        if odd := sorted(set(labels) ^ set(table.columns[1:])):
            raise InputError(
                f"Its first line and first column must have the same labels, unlike {listing(odd)}."
            )
        table = table.iloc[:, 1:].set_axis(labels)
    elif table.shape[1] == len(table):
        table = table.set_axis(table.columns)
    else:
        raise InputError(
            f"It has {len(table):,} rows under {table.shape[1]:,} headings. A matrix needs a "
            "first line that labels its columns, and then a row for each."
        )
    numbers = pd.DataFrame(dict(enumerate(as_numbers(own) for _, own in table.items())))
    matrix = numbers.set_axis(table.index).set_axis(table.columns, axis="columns")
    return read_relationship(matrix, inverse, "The matrix")
