"""The values that pass between the functions of a formula, and what those functions remember."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.formula.syntax import Node, label
from bayesmix.data.table.columns import as_numbers, column_kind
from bayesmix.data.table.factors import Factor, as_factor
from bayesmix.errors import InputError

Scalar = float | str | bool
Value = pd.Series | np.ndarray | Factor | Scalar | tuple[Scalar, ...]
"""A column as given, computed numbers or truth values (two-dimensional for a basis),
categories, a constant, or the constants of c(...)."""

Learned = TypeVar("Learned")


class NotFiniteError(Exception):
    """An expression has no usable value in some rows. The caller refuses or drops them."""

    def __init__(self, text: str, rows: np.ndarray) -> None:
        super().__init__(text)
        self.text = text
        self.rows = rows


@dataclass(frozen=True, eq=False)
class Scope:
    """One expression being evaluated in some rows."""

    node: Node
    index: pd.Index
    memory: dict[Node, Any]
    fitting: bool

    @property
    def text(self) -> str:
        return label(self.node)

    def frozen(self, learn: Callable[[], Learned]) -> Learned:
        """What this expression learned from the fitted rows."""
        if self.fitting and self.node not in self.memory:
            self.memory[self.node] = learn()
        return cast(Learned, self.memory[self.node])

    def refuse(self, problem: str) -> InputError:
        return InputError(f"In {self.text}: {problem}")

    def numbers(self, value: Value) -> Floats:
        """One number for each row, or a single constant."""
        if isinstance(value, pd.Series):
            if self.fitting and column_kind(value) == "category":
                raise self.refuse(
                    f"column {value.name!r} is categorical. If its labels are numbers, write "
                    f"as.numeric(as.character({value.name}))."
                )
            return as_numbers(value)
        if isinstance(value, Factor):
            raise self.refuse("categories cannot be used as numbers.")
        if isinstance(value, str | tuple):
            raise self.refuse(f"{value!r} is not a number. Column names take backticks or nothing.")
        if np.ndim(value) > 1:
            raise self.refuse("poly(), bs() and ns() give several columns and must stand alone.")
        return np.asarray(value, dtype=np.float64)

    def finite_column(self, value: Value) -> Floats:
        """One finite number for each row."""
        numbers = self.numbers(value)
        self.require(np.isfinite(numbers))
        return np.broadcast_to(numbers, len(self.index)) if numbers.ndim == 0 else numbers

    def require(self, usable: np.ndarray) -> None:
        """Stop before a bad value turns into a plausible mean, category or truth value."""
        if not usable.all():
            raise NotFiniteError(self.text, ~np.broadcast_to(usable, len(self.index)))

    def series(self, value: Value) -> pd.Series:
        """Any one-column value as a series; columns and truth values keep their type."""
        if isinstance(value, pd.Series):
            if value.dtype.kind == "f":
                self.finite_column(value)
            return value
        if isinstance(value, Factor):
            categories = pd.Categorical.from_codes(value.codes, pd.Index(list(value.levels)))
            return pd.Series(categories, self.index, name=self.text)
        values = value if is_truth(value) else self.finite_column(value)
        return pd.Series(np.array(values), self.index, name=self.text)

    def factor(self, value: Value) -> Factor:
        return value if isinstance(value, Factor) else as_factor(self.series(value))


def is_truth(value: Value) -> bool:
    """Whether the value is True or False in each row."""
    if isinstance(value, pd.Series):
        return column_kind(value) == "boolean"
    return isinstance(value, np.ndarray) and value.dtype == bool and value.ndim == 1
