"""The right side of a nonlinear formula, as a PyTensor graph. The text is never run."""

import inspect
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeGuard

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
from bayesmix.data.table.frames import describe_rows, listing, suggestion
from bayesmix.errors import InputError
from bayesmix.nlmm.curves import FUNCTIONS, Tensor

MAX_NODES = 1_000
# No formula can spell this name.
_SWITCH = "branch of"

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

    def __init__(
        self,
        root: Node,
        parameters: Collection[str],
        functions: object,
        further: Sequence[Node] = (),
    ) -> None:
        """`further` are more expressions, which share the inputs."""
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise InputError('functions must be a dict of callables, such as {"curve": curve}.')
        if sum(1 for _ in walk(root)) > MAX_NODES:
            raise InputError(f"The curve has more than {MAX_NODES:,} parts. Simplify it.")
        self._roots, self._parameters = [root, *further], frozenset(parameters)
        called = {x.function for each in self._roots for x, _ in walk(each) if isinstance(x, Call)}
        self.own_functions = {name: own for name, own in functions.items() if name in called}
        self._memory: dict[Node, Any] = {}
        self.inputs: list[Node] = []
        """The parts that are evaluated in the table, as in any other formula."""
        for each in self._roots:
            self._collect(each)
        check_functions(x.arguments[0] if _is_switch(x) else x for x in self.inputs)

    @property
    def columns(self) -> list[str]:
        return column_names(*self.inputs)

    @property
    def responses(self) -> list[str]:
        """The labels of several responses, if the whole curve is a switch between theirs."""
        return list(_branches(self._roots[0]))

    @property
    def which(self) -> int:
        """The input that then holds each row's response, counted from 0."""
        return self.inputs.index(_selector(self._roots[0]))

    def read(self, frame: pd.DataFrame, *, fitting: bool) -> Floats:
        """The inputs, as (input, row). Fitting freezes the constants of transforms."""
        evaluator = Evaluator(frame, self._memory, fitting=fitting)
        values = np.empty((len(self.inputs), len(frame)))
        for row, node in zip(values, self.inputs, strict=True):
            if _is_switch(node):
                row[:] = _chosen(node, evaluator, frame.index)
            else:
                row[:] = evaluator.scope(node).finite_column(evaluator.value(node))
        return values

    def graph(self, parameters: Mapping[str, Tensor], inputs: Sequence[Tensor]) -> Tensor:
        return self.graphs(parameters, inputs)[0]

    def graphs(self, parameters: Mapping[str, Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        known: dict[Node, Tensor] = {Name(name): value for name, value in parameters.items()}
        known |= dict(zip(self.inputs, inputs, strict=True))
        return [self._build(each, known) for each in self._roots]

    def _function(self, call: Call) -> Callable[..., Tensor] | None:
        return self.own_functions.get(call.function) or FUNCTIONS.get(call.bare_function)

    def _collect(self, node: Node) -> None:
        if branches := _branches(node):
            if set(column_names(_selector(node))) & self._parameters:
                raise InputError("switch() chooses by a column, and not by a parameter.")
            self.inputs += [_selector(node)] * (_selector(node) not in self.inputs)
            for child in branches.values():
                self._collect(child)
            return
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
        if branches := _branches(node):
            result, *others = (self._build(each, known) for each in branches.values())
            for number, other in enumerate(others, 1):
                result = pt.switch(pt.eq(known[_selector(node)], number), other, result)
            return result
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
            hint = " Its shorter form needs doses=." * ("_compartment_" in call.function)
            raise InputError(f"{call.function}(): {error}. It takes: {accepted}.{hint}") from None
        try:
            return _as_float(pt.as_tensor(function(*parts[:count], **keywords)))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{call.function}() failed on symbolic vectors ({error}). Write it with "
                "pytensor.tensor's functions, and with pt.switch in place of if."
            ) from error


def _is_switch(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.function == _SWITCH


def _branches(node: Node) -> dict[str, Node]:
    """Of switch(column, a = ..., b = ...) by label. Unnamed ones are 1, 2 and so on, as in R."""
    if not (isinstance(node, Call) and node.function == "switch"):
        return {}
    numbered = {str(number): each for number, each in enumerate(node.arguments[1:], 1)}
    branches = dict(node.keywords) or numbered
    if not node.arguments or not 2 <= len(branches) == len(children(node)) - 1:
        raise InputError(
            "switch() takes a column and then a curve for each of its labels, as in "
            "switch(dvid, cp = central / V, pca = effect). Labels 1, 2, ... need no names."
        )
    return branches


def _selector(switch: Node) -> Call:
    """Stands, among the inputs, for the number of each row's branch."""
    return Call(_SWITCH, (children(switch)[0], *(Constant(x, x) for x in _branches(switch))))


def _chosen(selector: Call, evaluator: Evaluator, index: pd.Index) -> Floats:
    column, *branches = selector.arguments
    labels, factor = (
        list(map(source, branches)),
        evaluator.scope(column).factor(evaluator.value(column)),
    )
    numbers = np.array([labels.index(x) if x in labels else -1 for x in factor.labels])[
        factor.codes
    ]
    if (unknown := numbers < 0).any():
        raise InputError(
            f"{source(column)} is {factor.labels[factor.codes[unknown.argmax()]]!r} in "
            f"{describe_rows(index, unknown)}, but switch() has curves for {listing(labels)}."
        )
    return numbers.astype(float)


def _as_float(value: Tensor) -> Tensor:
    return value.astype("float64")
