"""How each variable of a formula becomes columns: decided at fitting, repeated for new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.contrast_matrices import Contrast, make_contrast
from bayesmix.data.formula.categories import FACTOR_FUNCTIONS
from bayesmix.data.formula.contrasts import other_contrast
from bayesmix.data.formula.reading import variable_label
from bayesmix.data.formula.syntax import Call, Node, children, label, walk
from bayesmix.data.formula.values import Scope, Value, is_truth
from bayesmix.data.table.columns import check_text_is_categories, column_kind
from bayesmix.data.table.factors import Factor, warn_of_similar_levels
from bayesmix.data.table.frames import describe_rows, listing, suggestion
from bayesmix.errors import InputError


@dataclass(frozen=True)
class Numeric:
    """A number in each row, or the several columns of a basis."""

    labels: tuple[str, ...]

    def encode(self, scope: Scope, value: Value) -> Floats:
        """Shape (rows, columns)."""
        if isinstance(value, np.ndarray) and value.ndim == 2:
            scope.require(np.asarray(np.isfinite(value).all(axis=1)))
            return value
        return scope.finite_column(value)[:, None]


@dataclass(frozen=True)
class Categorical:
    """One of several levels in each row."""

    name: str
    levels: tuple[str, ...]
    truth: bool = False
    contrast: Contrast | None = None
    """By default, each later level is compared with the first."""

    def labels(self, *, contrasts: bool) -> Sequence[str]:
        """Names of the indicator columns, with or without the reference level."""
        if not contrasts:
            return [f"{self.name}[{level}]" for level in self.levels]
        if self.contrast:
            return [f"{self.name}[{name}]" for name in self.contrast.names]
        return [self.name] if self.truth else [f"{self.name}[T.{x}]" for x in self.levels[1:]]

    def columns(self, codes: Integers, *, contrasts: bool) -> np.ndarray:
        if contrasts and self.contrast:
            return np.asarray(np.array(self.contrast.rows)[codes])
        return np.asarray(codes[:, None] == np.arange(int(contrasts), len(self.levels)))

    def encode(self, scope: Scope, value: Value) -> Integers:
        """Each row's level, matched by label."""
        factor = scope.factor(value)
        known = {level: code for code, level in enumerate(self.levels)}
        if self.truth:
            known |= {"0": 0, "1": 1, "FALSE": 0, "TRUE": 1}
        codes = np.array([known.get(label, -1) for label in factor.labels], dtype=np.intp)
        if (codes < 0).any():
            first = int(codes.argmin())
            level = factor.labels[first]
            raise InputError(
                f"{self.name} has the level {level!r} in "
                f"{describe_rows(scope.index, factor.codes == first)}, which the fit never saw."
                f"{suggestion(level, self.levels)} Use one of {listing(self.levels)}, or refit "
                "with data that include it."
            )
        return codes[factor.codes]


Variable = Numeric | Categorical


def contrast_keys(node: Node) -> list[str]:
    """The names under which `contrasts=` can refer to a variable."""
    inner = isinstance(node, Call) and node.bare_function in (*FACTOR_FUNCTIONS, "relevel")
    return [label(node), *(map(label, children(node)[:1]) if inner else ())]


def learn_variable(
    scope: Scope, value: Value, contrasts: Mapping[str, Any]
) -> tuple[Variable, np.ndarray]:
    """Decide how a variable is coded, and code the fitted rows."""
    variable, encoded = _learn_plain(scope, value)
    if any(other_contrast(node) for node, depth in walk(scope.node) if depth > 1):
        raise scope.refuse("a contrast has no effect inside another function. Put C() outermost.")
    stated = [contrasts[key] for key in contrast_keys(scope.node) if key in contrasts]
    stated += filter(None, [other_contrast(scope.node)])
    if not stated:
        return variable, encoded
    if len(stated) > 1:
        raise scope.refuse("its contrasts are stated twice.")
    if not isinstance(variable, Categorical):
        raise scope.refuse(f"contrasts are for factors. Write factor({scope.text}).")
    contrast = make_contrast(stated[0], variable.name, variable.levels)
    return replace(variable, contrast=contrast), encoded


def _learn_plain(scope: Scope, value: Value) -> tuple[Variable, np.ndarray]:
    name = variable_label(scope.node)
    if isinstance(value, pd.Series) and (kind := column_kind(value)) in ("text", "category"):
        if kind == "text":
            check_text_is_categories(value)
        value = scope.factor(value)
    if isinstance(value, Factor):
        if len(value.labels) < 2:
            raise InputError(
                f"{name} has only one level, {value.labels[0]!r}, in the rows used, so it "
                "cannot have an effect. Remove it from the formula."
            )
        warn_of_similar_levels(name, value)
        return Categorical(name, tuple(value.labels)), value.codes
    variable: Variable
    if is_truth(value):
        variable = Categorical(name, ("False", "True"), truth=True)
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        variable = Numeric(tuple(f"{name}[{i + 1}]" for i in range(value.shape[1])))
    else:
        variable = Numeric((name,))
    return variable, variable.encode(scope, value)
