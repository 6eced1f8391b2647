"""From a PyTensor graph, and PyTensor's derivatives of it, to instructions for the kernel."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise

from bayesmix.errors import InputError
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.kernels import operations as op
from bayesmix.nlmm.kernels.interpreter import Program

Scalar = Any

_DIRECT = {
    "Sub": op.SUBTRACT, "Switch": op.SWITCH, "LT": op.LESS, "LE": op.AT_MOST, "EQ": op.EQUAL,
    "Exp": op.EXP, "Log": op.LOG, "Sqrt": op.SQRT, "Abs": op.ABS, "Sigmoid": op.SIGMOID,
    "Softplus": op.SOFTPLUS, "Expm1": op.EXPM1, "Log1p": op.LOG1P, "Erf": op.ERF, "Erfc": op.ERFC,
    "Erfcx": op.ERFCX, "GammaLn": op.LOG_GAMMA, "Psi": op.DIGAMMA, "TriGamma": op.TRIGAMMA,
    "Sin": op.SIN, "Cos": op.COS, "Tanh": op.TANH, "ArcTan": op.ARCTAN, "Floor": op.FLOOR,
}  # fmt: skip
# The rest are rewritten in terms of those.
_REWRITTEN: dict[str, Callable[..., Scalar]] = {
    "Neg": lambda x: 0.0 - x,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1.0 / x,
    "GT": lambda x, y: ps.lt(y, x),
    "GE": lambda x, y: ps.le(y, x),
    "NEQ": lambda x, y: ps.eq(ps.eq(x, y), 0),
    "Invert": lambda x: ps.eq(x, 0),
    "AND": lambda x, y: ps.switch(x, y, 0),
    "OR": lambda x, y: ps.switch(x, 1, y),
    "IsNan": lambda x: ps.neq(x, x),
    "IsInf": lambda x: ps.eq(abs(x), math.inf),
    "Sign": lambda x: ps.switch(x < 0, -1.0, x > 0),
    "Ceil": lambda x: -ps.floor(-x),
    "IntDiv": lambda x, y: ps.floor(x / y),
    "Mod": lambda x, y: x - y * ps.floor(x / y),
    "Log2": lambda x: ps.log(x) / math.log(2),
    "Log10": lambda x: ps.log(x) / math.log(10),
    "Exp2": lambda x: ps.exp(x * math.log(2)),
    "Log1mexp": lambda x: ps.log(-ps.expm1(x)),
    "Tan": lambda x: ps.sin(x) / ps.cos(x),
    "Sinh": lambda x: (ps.expm1(x) - ps.expm1(-x)) / 2,
    "Cosh": lambda x: (ps.exp(x) + ps.exp(-x)) / 2,
    "Gamma": lambda x: ps.switch(x > 0, ps.exp(ps.gammaln(x)), math.nan),
    "Clip": lambda x, low, high: ps.switch(x < low, low, ps.switch(x > high, high, x)),
    **dict.fromkeys(("Maximum", "ScalarMaximum"), lambda x, y: ps.switch(x < y, y, x)),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), lambda x, y: ps.switch(y < x, y, x)),
    "Identity": lambda x: x,
}
_DERIVATIVES: dict[tuple[Any, ...], Program] = {}
_MOST_REMEMBERED = 64


class RowFunction:
    """A function of one row's parameters and columns, given as a graph of whole vectors."""

    def __init__(self, output: Tensor, inputs: Sequence[Tensor], n_parameters: int) -> None:
        self._inputs = [ps.float64() for _ in inputs]
        self._output, self._parameters = output, list(inputs[:n_parameters])
        self._scalars = dict(zip(inputs, self._inputs, strict=True))
        self.value = self._assemble([])

    def _assemble(self, derivatives: Sequence[Tensor]) -> Program:
        assembler = _Assembler(self._inputs)
        value = assembler.emit(_one_row(self._output, self._scalars))
        assembler.chain_rule = True
        others = [assembler.emit(_one_row(each, self._scalars)) for each in derivatives]
        return assembler.program([value, *others])

    def derivatives(self, hessian_rows: Sequence[int] = ()) -> Program:
        """Outputs are the value, the gradient, and these rows of the Hessian."""
        # Differentiating takes longer than a fit, and folds and simulations repeat the graph.
        key = (*(part.tobytes() for part in self.value[:3]), len(self._parameters), *hessian_rows)
        if (program := _DERIVATIVES.get(key)) is None:
            gradient = self._gradient(self._output)
            hessian = [entry for j in hessian_rows for entry in self._gradient(gradient[j])]
            program = self._assemble([*gradient, *hessian])
            if len(_DERIVATIVES) >= _MOST_REMEMBERED:
                _DERIVATIVES.clear()
            _DERIVATIVES[key] = program
        return program

    def _gradient(self, output: Tensor) -> list[Tensor]:
        # Of the vectors: PyTensor's rule for scalars gets the derivative of x * x wrong.
        seed = {output: pt.ones_like(output)}
        return list(
            pytensor.grad(None, self._parameters, known_grads=seed, disconnected_inputs="ignore")
        )


def single_assignments(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> Program:
    """A program that writes no register twice, so that a part of it can be run again alone."""
    scalars = {each: ps.float64() for each in inputs}
    assembler = _Assembler(list(scalars.values()))
    return assembler.program([assembler.emit(_one_row(each, scalars)) for each in outputs], False)


def split_program(program: Program, n_parameters: int, n_inputs: int) -> tuple[Program, Program]:
    """What depends on the parameters alone, and the rest, on the same registers.

    The first part's outputs are the registers that the second reads from it.
    """
    initial, current = program.initial.tolist(), list(range(len(program.initial)))
    by_row, parts = set(range(n_parameters, n_inputs)), (list[list[int]](), list[list[int]]())
    for operation, target, *operands in program.instructions.tolist():
        read, current[target] = [current[operand] for operand in operands], len(initial)
        by_row |= set() if by_row.isdisjoint(read) else {len(initial)}
        parts[len(initial) in by_row].append([operation, len(initial), *read])
        initial.append(0.0)
    outputs = [current[register] for register in program.outputs]
    made = {*range(n_parameters), *(each[1] for each in parts[0])}
    shared = sorted(made & {*outputs, *(operand for each in parts[1] for operand in each[2:])})
    first, second = (
        Program(
            np.array(code, np.int64).reshape(-1, 5), np.array(initial), np.array(ends, np.int64)
        )
        for code, ends in zip(parts, (shared, outputs), strict=True)
    )
    return first, second


def _refuse(operation: object) -> InputError:
    return InputError(
        f"The curve uses {operation}, which is not supported. Each row's value must come from "
        "that row alone, by arithmetic, comparisons and elementary functions."
    )


def _one_row(vector: Tensor, known: dict[Tensor, Scalar], *, is_check: bool = False) -> Scalar:
    """The scalar graph that an elementwise graph applies to each row."""
    if vector in known:
        return known[vector]
    if isinstance(vector, Constant) and np.size(vector.data) == 1:
        return ps.constant(np.float64(np.ravel(vector.data)[0]))
    if vector.owner is None:
        raise _refuse("an array or variable that is not among its arguments")
    operation, operands = vector.owner.op, vector.owner.inputs
    name = type(operation).__name__
    if name == "Elemwise":
        if type(operation.scalar_op).__name__ == "Second":
            return _one_row(operands[1], known, is_check=is_check)
        parts = [_one_row(operand, known, is_check=is_check) for operand in operands]
        if type(operation.scalar_op).__name__ in ("AND", "OR", "Invert"):
            parts = [ps.neq(part, 0) for part in parts]
        scalar = operation.scalar_op(*parts)
    elif isinstance(operation, CheckAndRaise):
        scalar = _one_row(operands[0], known)
        for condition in operands[1:]:
            scalar = ps.switch(_one_row(condition, known, is_check=True), scalar, math.nan)
    elif is_check and name in ("All", "MakeVector"):
        # PyMC checks all rows' parameters at once; here each row answers for its own.
        return reduce(ps.mul, [_one_row(each, known, is_check=True) for each in operands])
    elif name in ("DimShuffle", "SpecifyShape", "Alloc", "ScalarFromTensor") and vector.ndim < 2:
        scalar = _one_row(operands[0], known, is_check=is_check)
    else:
        raise _refuse(operation)
    known[vector] = scalar
    return scalar


class _Assembler:
    """Numbers each distinct value once, and then shares registers among them."""

    def __init__(self, inputs: Sequence[Scalar]) -> None:
        self.chain_rule = False
        self._n_inputs = len(inputs)
        self._emitted = {variable: j for j, variable in enumerate(inputs)}
        self._values: list[tuple[Any, ...]] = [("input", j) for j in range(len(inputs))]
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._zero, self._one, self._two = (self._number("constant", x) for x in (0.0, 1.0, 2.0))

    def _number(self, *value: Any) -> int:
        if value not in self._numbers:
            self._numbers[value] = len(self._values)
            self._values.append(value)
        return self._numbers[value]

    def emit(self, root: Scalar) -> int:
        pending = [root]
        while pending:
            variable = pending[-1]
            if variable in self._emitted:
                pending.pop()
            elif isinstance(variable, Constant):
                self._emitted[variable] = self._number("constant", float(variable.data))
            elif missing := [part for part in variable.owner.inputs if part not in self._emitted]:
                pending += missing
            else:
                self._emitted[variable] = self._translate(variable.owner)
        return self._emitted[root]

    def _translate(self, node: Any) -> int:
        name, parts = type(node.op).__name__, [self._emitted[part] for part in node.inputs]
        if name == "Log" and self._values[parts[0]][0] == op.EXP:
            return int(self._values[parts[0]][1])
        if name in _DIRECT:
            return self._number(_DIRECT[name], *parts)
        if name in _REWRITTEN:
            return self.emit(_REWRITTEN[name](*node.inputs))
        if name == "Add":
            terms = sorted(part for part in parts if part != self._zero) or [self._zero]
            return reduce(lambda x, y: self._number(op.ADD, x, y), terms)
        if name == "Mul":
            return reduce(self._multiply, parts)
        if name == "TrueDiv":
            return self._number(op.CHAIN_DIVIDE if self.chain_rule else op.DIVIDE, *parts)
        if name == "Pow":
            square = parts[1] == self._two
            return self._multiply(parts[0], parts[0]) if square else self._number(op.POWER, *parts)
        if name == "Cast":
            (x,), dtype = node.inputs, node.outputs[0].dtype
            if dtype == "bool":
                return self.emit(ps.neq(x, 0))
            if dtype.startswith("float") or not x.dtype.startswith("float"):
                return parts[0]
            return self.emit(ps.sign(x) * ps.floor(abs(x)))
        raise _refuse(node.op)

    def _multiply(self, x: int, y: int) -> int:
        if self._one in (x, y):
            return x if y == self._one else y
        if self.chain_rule and self._zero in (x, y):
            return self._zero
        return self._number(op.CHAIN_MULTIPLY if self.chain_rule else op.MULTIPLY, *sorted((x, y)))

    def program(self, outputs: Sequence[int], share: bool = True) -> Program:
        last_use = dict.fromkeys(outputs, len(self._values))
        for number, (kind, *operands) in reversed(list(enumerate(self._values))):
            if number in last_use and not isinstance(kind, str):
                for operand in operands:
                    last_use.setdefault(operand, number)
        register = {j: j for j in range(self._n_inputs)}
        initial, instructions, spare = [0.0] * self._n_inputs, [], list[int]()
        for number in sorted(last_use.keys() - register.keys()):
            kind, *operands = self._values[number]
            if kind == "constant" or not (share and spare):
                spare.append(len(initial))
                initial.append(operands[0] if kind == "constant" else 0.0)
            register[number] = spare.pop()
            if kind != "constant":
                padded = [register[operand] for operand in (operands * 3)[:3]]
                instructions.append([kind, register[number], *padded])
                # Freed only now: a loop that writes over its operand would not vectorise.
                spare += [
                    register[operand]
                    for operand in sorted(set(operands))
                    if last_use[operand] == number and not isinstance(self._values[operand][0], str)
                ]
        return Program(
            np.array(instructions, np.int64).reshape(-1, 5),
            np.array(initial),
            np.array([register[number] for number in outputs], np.int64),
        )
