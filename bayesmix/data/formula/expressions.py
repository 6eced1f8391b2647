"""Evaluate a formula's expressions in a table, by walking the tree over a fixed list of names."""

import inspect
import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.formula.contrasts import without_contrast
from bayesmix.data.formula.functions import FUNCTIONS
from bayesmix.data.formula.limits import MAX_FIXED_COLUMNS
from bayesmix.data.formula.syntax import Binary, Call, Constant, Name, Node, Sum, Unary, children
from bayesmix.data.formula.values import Scope, Value
from bayesmix.data.table.columns import as_numbers, column_kind
from bayesmix.data.table.factors import Factor, level_label
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, warn

CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "Inf": np.inf, "np.inf": np.inf}
"""Names that mean a number unless the fitted table has such a column."""

_ARITHMETIC: dict[str, np.ufunc] = {
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_LOGIC: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}
_KEYWORD_SPELLINGS = {
    "Boundary.knots": "boundary_knots",
    "include_intercept": "intercept",
    "include.lowest": "include_lowest",
    "from": "start",
}


def check_functions(roots: Iterable[Node]) -> None:
    """Refuse unknown functions and wrong arguments, before any column is looked up."""
    pending = list(roots)[::-1]
    while pending:
        node = pending.pop()
        node = without_contrast(node) if isinstance(node, Call) else node
        pending += children(node)[::-1]
        if not isinstance(node, Call):
            continue
        name = _function_name(node)
        if name not in FUNCTIONS:
            raise InputError(
                f"{node.function}() is not available here.{suggestion(name, FUNCTIONS)} Compute "
                f"the column beforehand, or use one of: {', '.join(sorted(FUNCTIONS))}."
            )
        keywords = _keywords(node)
        try:
            if len(keywords) < len(node.keywords):
                raise TypeError("an argument is given twice")
            _signature(FUNCTIONS[name]).bind(None, *node.arguments, **keywords)
        except TypeError as error:
            accepted = ", ".join(list(_signature(FUNCTIONS[name]).parameters)[1:])
            raise InputError(f"{name}(): {error}. Its arguments are: {accepted}.") from None


class Evaluator:
    """Expressions in the rows of one table. While fitting, transforms write to the memory."""

    def __init__(self, frame: pd.DataFrame, memory: dict[Node, Any], *, fitting: bool) -> None:
        self._columns = {str(name): column for name, column in frame.items()}
        self._index = frame.index
        self._memory = memory
        self._fitting = fitting

    def scope(self, node: Node) -> Scope:
        return Scope(node, self._index, self._memory, self._fitting)

    def value(self, node: Node) -> Value:
        # Bad results are reported by row afterwards, which NumPy's own warnings cannot do.
        with np.errstate(all="ignore"):
            return self._value(node)

    def _value(self, node: Node) -> Value:
        scope = self.scope(node)
        match node:
            case Name(name):
                return self._columns[name] if name in self._columns else CONSTANTS[name]
            case Constant(value):
                return value
            case Call():
                node = without_contrast(node)
                keywords = {name: self._value(part) for name, part in _keywords(node).items()}
                function = FUNCTIONS[_function_name(node)]
                return function(scope, *map(self._value, node.arguments), **keywords)
            case Unary("!", operand):
                return _logic(scope, "==", self._value(operand), 0.0)
            case Unary(sign, operand):
                return self._sum(scope, [(sign, operand)])
            case Sum(parts):
                return self._sum(scope, parts)
            case Binary(operator, left, right):
                return _binary(scope, operator, self._value(left), self._value(right))

    def _sum(self, scope: Scope, parts: Iterable[tuple[str, Node]]) -> Value:
        total = np.zeros(())
        for sign, part in parts:
            numbers = scope.numbers(self._value(part))
            total = total + numbers if sign == "+" else total - numbers
        return np.asarray(total) if total.ndim else float(total)


def _function_name(call: Call) -> str:
    return call.bare_function if call.function else "c"


def _keywords(call: Call) -> dict[str, Node]:
    return {_KEYWORD_SPELLINGS.get(name, name): value for name, value in call.keywords}


@cache
def _signature(function: Callable[..., Value]) -> inspect.Signature:
    return inspect.signature(function)


def _binary(scope: Scope, operator: str, left: Value, right: Value) -> Value:
    if operator in _ARITHMETIC:
        return np.asarray(_ARITHMETIC[operator](scope.numbers(left), scope.numbers(right)))
    if operator == ":":
        return _sequence(scope, left, right)
    if operator == "%in%":
        return _is_among(scope, left, right)
    left, right = _in_days(scope, left, right), _in_days(scope, right, left)
    if operator in ("==", "!=") and (_is_labels(left) or _is_labels(right)):
        return np.asarray(_same_label(scope, left, right) == (operator == "=="))
    return _logic(scope, operator, left, right)


def _in_days(scope: Scope, value: Value, other: Value) -> Value:
    """One side of a comparison. Text beside a date or a duration is read as one."""
    if isinstance(value, str) and isinstance(other, pd.Series) and other.dtype.kind in "mM":
        try:
            if other.dtype.kind == "m":
                # Without a unit, pandas would read nanoseconds.
                moment: Any = pd.Timedelta(value if re.search("[a-zA-Z:]", value) else f"{value}D")
            else:
                moment = pd.to_datetime(value, format="ISO8601")
                moment = moment if moment.tz else moment.tz_localize(other.dt.tz)
        except ValueError:
            raise scope.refuse(
                f"{value!r} is not a date such as '2024-03-31' or a duration such as '36 hours'."
            ) from None
        return float(as_numbers(pd.Series([moment]))[0])
    if isinstance(value, pd.Series) and value.dtype.kind in "mM":
        return value if _is_text(other) else as_numbers(value)
    return value


def _is_text(value: Value) -> bool:
    if isinstance(value, pd.Series):
        return column_kind(value) in ("text", "category")
    return isinstance(value, Factor)


def _logic(scope: Scope, operator: str, left: Value, right: Value) -> Value:
    first, second = scope.numbers(left), scope.numbers(right)
    scope.require(~(np.isnan(first) | np.isnan(second)))
    return np.asarray(_LOGIC[operator](first, second))


def _sequence(scope: Scope, start: Value, stop: Value) -> Value:
    if not (isinstance(start, float) and isinstance(stop, float)):
        raise scope.refuse("inside a function, : joins two numbers, as in 1:4. Multiply with *.")
    if not abs(stop - start) <= MAX_FIXED_COLUMNS:
        raise scope.refuse(f"a sequence can have at most {MAX_FIXED_COLUMNS:,} values.")
    step = 1 if stop >= start else -1
    return tuple(start + step * i for i in range(int(abs(stop - start)) + 1))


def _is_labels(value: Value) -> bool:
    if isinstance(value, pd.Series):
        return column_kind(value) not in ("number", "boolean")
    return isinstance(value, Factor | str)


def _same_label(scope: Scope, left: Value, right: Value) -> np.ndarray:
    if isinstance(left, float | str | bool):
        left, right = right, left
    if isinstance(right, float | str | bool):
        return _is_among(scope, left, right)
    first, second = (
        np.array(factor.labels, dtype=object)[factor.codes]
        for factor in (scope.factor(left), scope.factor(right))
    )
    return np.asarray(first == second, dtype=bool)


def _is_among(scope: Scope, value: Value, choices: Value) -> np.ndarray:
    if not isinstance(choices, float | str | bool | tuple):
        raise scope.refuse("%in% needs a list of constants, as in c('a', 'b').")
    listed: Any = choices if isinstance(choices, tuple) else [choices]
    wanted = {level_label(_in_days(scope, choice, value)) for choice in listed}
    factor = scope.factor(_in_days(scope, value, choices))
    if scope.fitting and (absent := sorted(wanted.difference(factor.labels))):
        warn(f"In {scope.text}, no row is {absent[0]!r}. The values are {listing(factor.labels)}.")
    return np.array([label in wanted for label in factor.labels], dtype=bool)[factor.codes]
