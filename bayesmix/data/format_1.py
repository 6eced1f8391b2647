"""Tables of fits saved in format 1, whose columns were read by their storage types."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.formula import read_formula
from bayesmix.data.functions import FACTOR_FUNCTIONS
from bayesmix.data.storage_types import as_written, is_single, plain_column
from bayesmix.data.syntax import Binary, Call, Constant, Name, Node, walk
from bayesmix.errors import InputError, collecting_warnings

_READ_LABELS = (*FACTOR_FUNCTIONS, "relevel", "as.character")


def table_from_format_1(table: pd.DataFrame, specification: Mapping[str, Any]) -> pd.DataFrame:
    """A table that gives the model the same numbers and labels as the stored one did."""
    labelled, constants = _roles(specification)
    binary = specification.get("family") in ("bernoulli", "binary", "binomial")
    response = (
        read_formula(specification["formula"].partition("~")[0] + "~ 1").response
        if binary
        else None
    )
    migrated = table.copy()
    for name, column in table.items():
        if column.dtype == np.float32 and name in labelled:
            # Its labels were the printed decimals, and its numbers the widened values. Where a
            # threshold tells those apart, the labels must fail to match, not the numbers.
            written, widened = as_written(column.to_numpy()), column.to_numpy(float)
            migrated[name] = (
                widened if np.isin(written[written != widened], constants).any() else written
            )
        elif is_single(column):
            migrated[name] = column.to_numpy(float, na_value=np.nan)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            if is_single(categories := pd.Series(column.cat.categories)):
                migrated[name] = column.cat.rename_categories(categories.to_numpy(float)).array
        elif column.dtype == object:
            migrated[name] = _from_objects(column, response == Name(str(name))).array
    return migrated


def _from_objects(column: pd.Series, binary_response: bool) -> pd.Series:
    kind = plain_column(column).dtype.kind
    if kind in "mM" or (binary_response and kind in "iuf"):
        # These were labels, each spelt as its own type spells it.
        values = sorted(column.dropna().unique(), key=str if binary_response else None)
        return column.astype(pd.CategoricalDtype(pd.Index(values, dtype=object)))
    return column.astype("Float64").astype(float) if kind == "f" else column


def _roles(specification: Mapping[str, Any]) -> tuple[set[Any], list[Any]]:
    """The columns that are read as labels, and the numbers that the formulas hold."""
    labelled: list[Node] = [Name(specification.get("group") or "")]
    constants = []
    for text in _texts(specification):
        with suppress(InputError), collecting_warnings():
            formula = read_formula(text if "~" in text else f"~ {text}")
            labelled += formula.grouping_variables()
            roots = *formula.response_parts, *formula.predictors(), *formula.offsets
            for node, _ in (
                x for root in (*roots, *formula.grouping_variables()) for x in walk(root)
            ):
                if isinstance(node, Call) and node.bare_function in _READ_LABELS:
                    labelled += node.arguments[:1]
                elif isinstance(node, Binary) and node.operator == "%in%":
                    labelled.append(node.left)
                elif isinstance(node, Constant) and isinstance(node.value, float):
                    constants += [node.value, -node.value]
    return {node.name for node in labelled if isinstance(node, Name)}, constants


def _texts(value: Any) -> Iterator[str]:
    """The formulas in a specification, among other text."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from (text for name, own in value.items() if name != "priors" for text in _texts(own))
    elif isinstance(value, list):
        yield from (text for own in value for text in _texts(own))
