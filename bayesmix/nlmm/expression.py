"""The right side of a nonlinear formula, as a PyTensor graph. The text is never run."""

import inspect
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesmix.arrays import Floats
from bayesmix.data.formula import functions as column_functions
from bayesmix.data.formula.expressions import Evaluator, check_functions
from bayesmix.data.formula.syntax import (
    Binary,
    Call,
    Constant,
    Name,
    Node,
    Sum,
    Unary,
    children,
    column_names,
    source,
    walk,
)
from bayesmix.data.table.frames import suggestion
from bayesmix.errors import InputError
from bayesmix.nlmm.curves import FUNCTIONS, Tensor

MAX_NODES = 1_000

_ARITHMETIC = {
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "%%": operator.mod,
    "%/%": operator.floordiv,
}
_LOGIC: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "==": pt.eq,
    "!=": pt.neq,
    "<": pt.lt,
    "<=": pt.le,
    ">": pt.gt,
    ">=": pt.ge,
    "&": lambda a, b: pt.neq(a, 0) & pt.neq(b, 0),
    "|": lambda a, b: pt.neq(a, 0) | pt.neq(b, 0),
}


class Expression:
    """A curve of named parameters and of a table's columns."""

    def __init__(self, root: Node, parameters: Collection[str], functions: object) -> None:
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise InputError('functions must be a dict of callables, such as {"curve": curve}.')
        if sum(1 for _ in walk(root)) > MAX_NODES:
            raise InputError(f"The curve has more than {MAX_NODES:,} parts. Simplify it.")
        self._root, self._parameters = root, frozenset(parameters)
        called = {node.function for node, _ in walk(root) if isinstance(node, Call)}
        self.own_functions = {name: own for name, own in functions.items() if name in called}
        self._memory: dict[Node, Any] = {}
        self.inputs: list[Node] = []
        """The parts that are evaluated in the table, as in any other formula."""
        self._collect(root)
        check_functions(self.inputs)

    @property
    def columns(self) -> list[str]:
        return column_names(*self.inputs)

    def read(self, frame: pd.DataFrame, *, fitting: bool) -> Floats:
        """The inputs, as (input, row). Fitting freezes the constants of transforms."""
        evaluator = Evaluator(frame, self._memory, fitting=fitting)
        values = np.empty((len(self.inputs), len(frame)))
        for row, node in zip(values, self.inputs, strict=True):
            row[:] = evaluator.scope(node).finite_column(evaluator.value(node))
        return values

    def graph(self, parameters: Mapping[str, Tensor], inputs: Sequence[Tensor]) -> Tensor:
        known: dict[Node, Tensor] = {Name(name): value for name, value in parameters.items()}
        return self._build(self._root, {**known, **dict(zip(self.inputs, inputs, strict=True))})

    def _function(self, call: Call) -> Callable[..., Tensor] | None:
        return self.own_functions.get(call.function) or FUNCTIONS.get(call.bare_function)

    def _collect(self, node: Node) -> None:
        if self._is_symbolic(node):
            for child in children(node):
                self._collect(child)
            return
        used = [name for name in column_names(node) if name in self._parameters]
        unknown = isinstance(node, Call) and node.bare_function not in column_functions.FUNCTIONS
        if isinstance(node, Call) and (used or unknown):
            hint = suggestion(node.function, FUNCTIONS) or f" Use {', '.join(sorted(FUNCTIONS))}."
            raise InputError(
                f"{node.function}() is not available in a curve.{hint} Pass a function of your "
                f'own as functions={{"{node.function}": ...}}.'
            )
        if used:
            raise InputError(f"{source(node)} cannot be applied to the parameter {used[0]}.")
        if node not in self.inputs:
            self.inputs.append(node)

    def _is_symbolic(self, node: Node) -> bool:
        of_parameters = not self._parameters.isdisjoint(column_names(node))
        match node:
            case Name():
                return of_parameters
            case Constant(value):
                return not isinstance(value, str)
            case Call():
                return self._function(node) is not None
            case Binary("|" | "||", Constant() | Name(), Name()):
                raise InputError(
                    f"A curve has no group term such as ({source(node)}). Name the subjects with "
                    "group=, and say what varies with Parameter(varies=)."
                )
            case Binary(sign):
                return sign in _ARITHMETIC or (sign in _LOGIC and of_parameters)
        return True

    def _build(self, node: Node, known: Mapping[Node, Tensor]) -> Tensor:
        if node in known:
            return known[node]
        parts = [self._build(child, known) for child in children(node)]
        match node:
            case Constant(value):
                return pt.constant(np.float64(value))
            case Unary("!"):
                return _as_float(pt.eq(parts[0], 0))
            case Unary(sign):
                return -parts[0] if sign == "-" else parts[0]
            case Sum(signed):
                pairs = zip(signed, parts, strict=True)
                return pt.add(*(-part if sign == "-" else part for (sign, _), part in pairs))
            case Binary(sign):
                return _as_float((_ARITHMETIC | _LOGIC)[sign](*parts))
        assert isinstance(node, Call)
        return self._call(node, parts)

    def _call(self, call: Call, parts: Sequence[Tensor]) -> Tensor:
        function, count = self._function(call), len(call.arguments)
        assert function is not None
        keywords = dict(zip((name for name, _ in call.keywords), parts[count:], strict=True))
        try:
            if len(keywords) < len(call.keywords):
                raise TypeError("an argument is given twice")
            inspect.signature(function).bind(*parts[:count], **keywords)
        except TypeError as error:
            accepted = ", ".join(inspect.signature(function).parameters)
            raise InputError(f"{call.function}(): {error}. It takes: {accepted}.") from None
        try:
            return _as_float(pt.as_tensor(function(*parts[:count], **keywords)))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{call.function}() failed on symbolic vectors ({error}). Write it with "
                "pytensor.tensor's functions, and with pt.switch in place of if."
            ) from error


def _as_float(value: Tensor) -> Tensor:
    return value.astype("float64")
