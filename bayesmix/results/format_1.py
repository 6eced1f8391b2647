"""Tables of fits saved in format 1, whose columns were read by their storage types."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.formula.categories import FACTOR_FUNCTIONS
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.reading import read_formula
from bayesmix.data.formula.syntax import Binary, Call, Name, Node, children, column_names, walk
from bayesmix.data.formula.values import NotFiniteError
from bayesmix.data.table.storage_types import plain_column, widened
from bayesmix.errors import InputError, collecting_warnings

_READ_LABELS = (*FACTOR_FUNCTIONS, "relevel", "as.character")
_JUMPS = ("==", "!=", "<", "<=", ">", ">=", "%/%", "floor", "ceiling", "round", "as.integer")


def table_from_format_1(table: pd.DataFrame, specification: Mapping[str, Any]) -> pd.DataFrame:
    """A table that gives the model the same numbers and labels as the stored one did."""
    labelled, jumps = _roles(specification)
    binary = specification.get("family") in ("bernoulli", "binary", "binomial")
    response = parse(specification["formula"])[0] if binary else None
    migrated = table.copy()
    for name, column in table.items():
        migrated[name] = widened(column).array
        if column.dtype == object:
            migrated[name] = _as_labels(widened(column), response == Name(str(name))).array
    for name, column in table.items():
        if column.dtype == np.float32 and name in labelled:
            # Its labels were the printed decimals, and its numbers the widened values. If a
            # threshold tells those apart, let loading fail on the labels, and change no number.
            written = migrated.assign(**{str(name): plain_column(column).to_numpy()})
            if all(_agree(node, migrated, written) for node in jumps):
                migrated = written
    return migrated


def _as_labels(column: pd.Series, binary_response: bool) -> pd.Series:
    """Objects that were labels, each spelt as its own type spells it."""
    kind = plain_column(column).dtype.kind
    if kind not in "mM" and not (binary_response and kind in "iuf"):
        return column
    values = sorted(column.dropna().unique(), key=str if binary_response else None)
    return column.astype(pd.CategoricalDtype(pd.Index(values, dtype=object)))


def _agree(node: Node, *tables: pd.DataFrame) -> bool:
    # A nonlinear curve's parameters are no columns.
    with suppress(InputError, KeyError, NotFiniteError), collecting_warnings():
        complete = (table[column_names(node)].dropna() for table in tables)
        one, other = (Evaluator(table, {}, fitting=True).value(node) for table in complete)
        return np.array_equal(np.asarray(one), np.asarray(other))
    return True


def _roles(specification: Mapping[str, Any]) -> tuple[set[str], list[Node]]:
    """The columns that are read as labels, and the expressions that jump with their input."""
    labelled: list[Node] = [Name(specification.get("group") or "")]
    nodes: list[Node] = []
    for text in _texts(specification):
        with suppress(InputError), collecting_warnings():
            formula = text if "~" in text else f"~ {text}"
            nodes += [node for side in parse(formula) if side for node, _ in walk(side)]
            labelled += read_formula(formula).grouping_variables()
    jumps: list[Node] = []
    for node in nodes:
        if isinstance(node, Call | Binary):
            name = node.bare_function if isinstance(node, Call) else node.operator
            if name in (*_READ_LABELS, "%in%"):
                labelled += children(node)[:1]
            elif name in _JUMPS:
                jumps.append(node)
    return {node.name for node in labelled if isinstance(node, Name)}, jumps


def _texts(value: Any) -> Iterator[str]:
    """The formulas in a specification, among other text."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        # A relationship matrix may have many thousands of labels.
        skipped = "priors", "covariance", "Z"
        yield from (text for key in value if key not in skipped for text in _texts(value[key]))
    elif isinstance(value, list):
        yield from (text for own in value for text in _texts(own))
