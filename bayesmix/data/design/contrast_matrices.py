"""Contrasts other than the treatment contrast: from how they are stated to their columns."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.formula.contrasts import contrast_name
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import Binary, Call, Constant, Name, Node, Sum, Unary, source
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError

_SPELLINGS = {"sdif": "diff", "polynomial": "poly", "successive": "diff"}
_CHOICES = "Treatment, Sum, Helmert, Poly, Diff, their contr. names in R, or a matrix"
_MOST_POLYNOMIAL_LEVELS = 20


@dataclass(frozen=True)
class Contrast:
    """A row for each level, and a column for each coefficient."""

    rows: tuple[tuple[float, ...], ...]
    names: tuple[str, ...]


def storable(contrasts: Any) -> dict[str, Any]:
    """The argument `contrasts=`, as JSON values."""
    if not isinstance(contrasts, Mapping | None):
        raise InputError('contrasts must be a dict by factor, such as {"dose": "sum"}.')
    return {str(name): _storable(str(name), given) for name, given in (contrasts or {}).items()}


def _storable(name: str, given: Any) -> Any:
    if isinstance(given, str):
        return given
    try:
        if isinstance(given, Mapping) and set(given) == {"index", "columns", "data"}:
            given = pd.DataFrame(**given)
        if not isinstance(given, pd.DataFrame):
            return np.column_stack([np.array(given, float)]).tolist()
        index, columns = ([level_label(x) for x in axis] for axis in given.axes)
        return {"index": index, "columns": columns, "data": given.to_numpy(float).tolist()}
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"The contrasts of {name} must be {_CHOICES}.") from None


def make_contrast(stated: Any, factor: str, levels: Sequence[str]) -> Contrast:
    """From an expression of a formula, or a value of `storable`."""
    try:
        matrix, names = _matrix(stated, levels)
    except ValueError as problem:
        raise InputError(f"The contrasts of {factor}: {problem}") from None
    shape = len(levels), len(levels) - 1
    if matrix.shape != shape:
        raise InputError(
            f"{factor} has the levels {listing(levels)}, so its contrasts need {shape[0]} rows "
            f"and {shape[1]} columns, not the shape {matrix.shape}."
        )
    whole = np.column_stack([np.ones(len(levels)), matrix])
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(whole) < len(levels):
        raise InputError(f"The contrasts of {factor} are not finite, or are collinear.")
    names = names or [str(j + 1) for j in range(shape[1])]
    return Contrast(tuple(map(tuple, matrix.tolist())), tuple(names))


def _matrix(stated: Any, levels: Sequence[str]) -> tuple[Floats, list[str]]:
    if isinstance(stated, str):
        return _evaluate(parse(f"~ {stated}")[1], levels)
    if isinstance(stated, list):
        return np.array(stated, float), []
    if not isinstance(stated, dict):
        return _evaluate(stated, levels)
    if sorted(stated["index"]) != sorted(levels):
        raise ValueError(f"the table's index must be the levels {listing(levels)}.")
    return np.array(stated["data"])[list(map(stated["index"].index, levels))], stated["columns"]


def _evaluate(node: Node, levels: Sequence[str]) -> tuple[Floats, list[str]]:
    values, names = _value(node, levels)
    return np.column_stack([values]), names


def _value(node: Node, levels: Sequence[str]) -> tuple[Floats, list[str]]:
    """Numbers, named contrasts, matrices, and arithmetic on them."""

    def numbers(parts: Sequence[Node]) -> list[Floats]:
        return [_value(part, levels)[0] for part in parts]

    match node:
        case Constant(float(number) | bool(number)):
            return np.array(float(number)), []
        case Unary("-" | "+" as sign, operand):
            return _value(Sum(((sign, operand),)), levels)
        case Sum(parts):
            found = [(sign, *_value(part, levels)) for sign, part in parts]
            total = sum(x if sign == "+" else -x for sign, x, _ in found)
            return np.asarray(total), max(names for *_, names in found)
        case Binary("*" | "/" as operator, left, right):
            (one, names), (other, more) = _value(left, levels), _value(right, levels)
            with np.errstate(all="ignore"):
                return np.asarray(one * other if operator == "*" else one / other), names or more
        case Call("" | "c" | "rbind", arguments, ()):
            return np.array(numbers(arguments), float), []
        case Call("cbind", arguments, keywords):
            columns = numbers([*arguments, *(value for _, value in keywords)])
            return np.column_stack(columns), [] if arguments else [name for name, _ in keywords]
        case Call("matrix", (cells, *_), keywords):
            by_row = any(name == "byrow" and _value(x, levels)[0] for name, x in keywords)
            return numbers([cells])[0].reshape(len(levels), -1, order="C" if by_row else "F"), []
    return _named(node, levels)


def _named(node: Node, levels: Sequence[str]) -> tuple[Floats, list[str]]:
    spelt = (node.name if isinstance(node, Name) else contrast_name(node)).lower().split("::")[-1]
    name, count = _SPELLINGS.get(bare := spelt.removeprefix("contr."), bare), len(levels)
    given = [*node.arguments, *(x for _, x in node.keywords)] if isinstance(node, Call) else []
    # R's first argument is the number of levels.
    counted = spelt != bare and not (isinstance(node, Call) and "base" in dict(node.keywords))
    if counted and given and getattr(given.pop(0), "value", None) != count:
        raise ValueError(f"in {source(node)}, the number of levels must be {count}.")
    if given:
        raise ValueError(
            f"{source(node)} has an argument that is not available. To choose the level that is "
            "left out, order the levels with C(x, ..., levels=[...])."
        )
    row, column = np.arange(count)[:, None], np.arange(1, count)
    match name:
        case "treatment":
            return np.eye(count)[:, 1:], [f"T.{level}" for level in levels[1:]]
        case "sas":
            return np.eye(count)[:, :-1], [f"T.{level}" for level in levels[:-1]]
        case "sum":
            return np.eye(count)[:, :-1] - (row == count - 1), [f"S.{x}" for x in levels[:-1]]
        case "helmert":
            return column * (row == column) - 1.0 * (row < column), [f"H.{x}" for x in levels[1:]]
        case "diff":
            steps = itertools.pairwise(levels)
            return column / count - (row < column), [f"D.{b}-{a}" for a, b in steps]
        case "poly" if count <= _MOST_POLYNOMIAL_LEVELS:
            powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1)
            basis, triangle = np.linalg.qr(powers)
            names = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
            return np.asarray(basis * np.sign(np.diag(triangle)), float)[:, 1:], names[: count - 1]
        case "poly":
            raise ValueError(f"polynomials take at most {_MOST_POLYNOMIAL_LEVELS} levels.")
    raise ValueError(f"{source(node)} is not available. Use {_CHOICES}.")
