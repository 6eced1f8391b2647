"""Reading the arguments of a term that is written as a function."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design.building import Design
from bayesmix.data.formula.constants import constants
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.syntax import Call, Node, column_names, label
from bayesmix.data.formula.values import Scalar
from bayesmix.data.table.columns import as_numbers, column_kind
from bayesmix.data.table.factors import Factor, as_factor
from bayesmix.data.table.frames import describe_rows, suggestion
from bayesmix.errors import InputError, warn


class Arguments:
    """Those without a keyword take the names in `ordered`, or else they are the `variables`."""

    def __init__(
        self,
        call: Call,
        design: Design,
        options: Sequence[str],
        ordered: Sequence[str] = (),
        aliases: Mapping[str, str] = {},
    ) -> None:
        self.call, self.design, self.variables = call, design, list(call.arguments)
        self.given: dict[str, Node] = dict(zip(ordered, call.arguments, strict=False))
        known = [*ordered, *options]
        if ordered and len(call.arguments) > len(ordered):
            raise self.refuse(f"its arguments are {', '.join(known)}.")
        for keyword, node in call.keywords:
            if (name := aliases.get(keyword, keyword)) not in known:
                hint = suggestion(name, known) or f" It takes {', '.join(known) or 'none'}."
                raise self.refuse(f"there is no argument {keyword}=.{hint}")
            if name in self.given:
                raise self.refuse(f"{name} is given twice.")
            self.given[name] = node
        needed = [self.given.get(ordered[0])] if ordered else self.variables
        if not (needed and all(node and column_names(node) for node in needed)):
            raise self.refuse("name a column, without quotes.")

    def refuse(self, problem: str) -> InputError:
        return InputError(f"In {label(self.call)}: {problem}")

    def constants(self, name: str, *default: Scalar) -> tuple[Scalar, ...]:
        if (node := self.given.get(name)) is None:
            return default
        if set(column_names(node)) & set(self.design.data):
            raise self.refuse(f"{name} takes constants, not a column.")
        evaluator = Evaluator(self.design.kept.iloc[:1, :0], {}, fitting=True)
        return constants(evaluator.scope(self.call), evaluator.value(node))

    def each(self, name: str, default: Scalar, count: int) -> list[Any]:
        """One value for each of `count` variables, from that many or from one."""
        if len(values := self.constants(name, default)) not in (1, count):
            raise self.refuse(f"{name} takes one value{f', or {count}' * (count > 1)}.")
        return list(values * (count // len(values)))

    def whole(self, name: str, default: int, low: int, high: int, count: int = 1) -> list[int]:
        values = self.each(name, float(default), count)
        if not all(isinstance(x, float) and x.is_integer() and low <= x <= high for x in values):
            allowed = f"a whole number from {low} to {high}" if low < high else f"{low}"
            raise self.refuse(f"{name} must be {allowed}.")
        return list(map(int, values))

    def column(self, node: Node, new: Any = None) -> "pd.Series[Any]":
        return self.design.evaluate(node, new).rename(label(node))

    def is_factor(self, node: Node) -> bool:
        return column_kind(self.column(node)) in ("text", "category", "boolean")

    def factor(self, node: Node, new: Any = None) -> Factor:
        return as_factor(self.column(node, new))

    def numbers(self, node: Node, new: Any = None) -> Floats:
        column = self.column(node, new)
        if new is None and column_kind(column) == "category":
            raise self.refuse(
                f"{column.name} is categorical, and this needs numbers. If its labels are "
                f"numbers, write as.numeric(as.character({column.name}))."
            )
        return as_numbers(column)

    def points(self, new: Any = None) -> Floats:
        """The variables, as (row, variable)."""
        return np.column_stack([self.numbers(node, new) for node in self.variables])

    def shown(self, node: Node, values: Floats) -> np.ndarray:
        """Numbers of this argument as its own dates, if it holds dates."""
        if self.column(node).dtype.kind != "M":
            return values
        return np.round(values * 86_400).astype("datetime64[s]")

    def warn_outside(self, node: Node, values: Floats, ends: Floats, index: pd.Index) -> None:
        # The margin spares the small steps by which slopes are measured.
        margin = 1e-3 * (ends[1] - ends[0])
        if (outside := (values < ends[0] - margin) | (values > ends[1] + margin)).any():
            low, high = (f"{x:g}" if isinstance(x, float) else x for x in self.shown(node, ends))
            warn(
                f"{label(self.call)} was fitted for {label(node)} between {low} and {high}, and "
                f"is extrapolated in {describe_rows(index, outside)}. Treat those predictions "
                "with caution."
            )
