"""Every function that a formula may call. Their Python signatures are the ones users see."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.formula.bases import OrthogonalPolynomial, Spline
from bayesmix.data.formula.limits import MAX_BASIS_SIZE, MAX_CELLS
from bayesmix.data.formula.values import Scalar, Scope, Value
from bayesmix.data.table.factors import Factor, level_label
from bayesmix.data.table.frames import describe_rows, listing
from bayesmix.errors import warn


def _identity(scope: Scope, /, x: Value) -> Value:
    return x


def _elementwise(function: Callable[[Floats], Any], scope: Scope, /, x: Value) -> Value:
    return np.asarray(function(scope.numbers(x)))


def _pairwise(function: np.ufunc, scope: Scope, /, x: Value, y: Value) -> Value:
    return np.asarray(function(scope.numbers(x), scope.numbers(y)))


def _summary(function: Callable[[Floats], Any], scope: Scope, /, x: Value) -> Value:
    return scope.frozen(lambda: float(function(scope.finite_column(x))))


def _log(scope: Scope, /, x: Value, base: Value = math.e) -> Value:
    return np.asarray(np.log(scope.numbers(x)) / np.log(scope.numbers(base)))


def _round(scope: Scope, /, x: Value, digits: Value = 0.0) -> Value:
    return np.round(scope.numbers(x), _whole(scope, "digits", digits, -15, 15))


def _ifelse(scope: Scope, /, test: Value, yes: Value, no: Value) -> Value:
    chosen = scope.finite_column(test) != 0
    if isinstance(yes, str) and isinstance(no, str):
        return pd.Series(np.where(chosen, yes, no), scope.index, name=scope.text)
    return np.where(chosen, scope.numbers(yes), scope.numbers(no))


def _constants(scope: Scope, /, *values: Value) -> tuple[Scalar, ...]:
    found: list[Scalar] = []
    for value in values:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = float(value)
        if not isinstance(value, float | str | bool | tuple):
            raise scope.refuse("only numbers and quoted labels can be listed here, not columns.")
        found += value if isinstance(value, tuple) else [value]
    return tuple(found)


def _as_character(scope: Scope, /, x: Value) -> Value:
    factor = scope.factor(x)
    labels = np.array(factor.labels, dtype=object)
    return pd.Series(labels[factor.codes], scope.index, name=scope.text)


def _factor(scope: Scope, /, x: Value, levels: Value = (), *, ordered: Value = False) -> Factor:
    """`ordered` changes nothing: every factor keeps its order and gets treatment contrasts."""
    factor = scope.factor(x)
    declared = [level_label(level) for level in _constants(scope, levels)]
    if not declared:
        return factor
    if unlisted := [label for label in factor.labels if label not in declared]:
        raise scope.refuse(f"the data also hold {listing(unlisted)}. List every level.")
    order = sorted(range(len(factor.labels)), key=lambda i: declared.index(factor.labels[i]))
    return factor.reordered(order)


def _coded(
    scope: Scope,
    /,
    x: Value,
    levels: Value = (),
    *,
    ordered: Value = False,
    reference: Value | None = None,
    base: Value | None = None,
    n: Value | None = None,
) -> Factor:
    """`reference` is patsy's, a label or else a position from 0; `base` and `n` are R's."""
    if isinstance(n, tuple):
        levels, n = levels or n, None
    factor = _factor(scope, x, levels)
    if not scope.fitting:
        return factor
    # Positions count the levels that were declared, whether or not a row has them.
    declared = _constants(scope, levels) or getattr(getattr(x, "dtype", None), "categories", None)
    labels = [level_label(level) for level in (factor.labels if declared is None else declared)]
    if n is not None and _number(scope, "n", n) != len(labels):
        raise scope.refuse(f"n must be the number of levels, {len(labels)}.")
    if not all(isinstance(each, float | str | bool | None) for each in (reference, base)):
        raise scope.refuse("the reference level must be one label, in quotes, or a number.")
    if base is not None:
        if reference is not None:
            raise scope.refuse("state one reference level.")
        reference = _label_or_position(scope, "base", base, labels)
    elif reference is None:
        return factor
    elif reference in range(-len(labels), len(labels)) and level_label(reference) not in labels:
        reference = labels[int(_number(scope, "reference", reference))]
    return _with_first(scope, "reference", factor, reference)


def _relevel(scope: Scope, /, x: Value, ref: Value) -> Factor:
    factor = scope.factor(x)
    if not scope.fitting:
        return factor  # New rows are matched by label, and need not include the reference.
    return _with_first(scope, "ref", factor, _label_or_position(scope, "ref", ref, factor.labels))


def _label_or_position(scope: Scope, name: str, ref: Value, labels: Sequence[str]) -> str:
    wanted = level_label(ref) if isinstance(ref, float | str | bool) else ""
    # R reads a number as a position; people often mean the label.
    if isinstance(ref, float) and ref.is_integer() and 1 <= ref <= len(labels):
        at_position = labels[int(ref) - 1]
        if wanted in labels and wanted != at_position:
            raise scope.refuse(
                f"{name} could be the level {wanted!r} or the level at that position, "
                f"{at_position!r}. Put the label in quotes."
            )
        wanted = at_position
    return wanted


def _with_first(scope: Scope, name: str, factor: Factor, level: Value) -> Factor:
    labels = list(factor.labels)
    wanted = level_label(level) if isinstance(level, float | str | bool) else None
    if wanted not in labels:
        raise scope.refuse(f"{name} must be one of the levels {listing(labels)}.")
    first = labels.index(wanted)
    return factor.reordered([first, *(i for i in range(len(labels)) if i != first)])


def _scale(scope: Scope, /, x: Value, center: Value = True, scale: Value = True) -> Value:
    values = scope.finite_column(x)

    def learn() -> tuple[float, float]:
        middle = float(values.mean()) if center is True else _number(scope, "center", center)
        if scale is not True:
            return middle, 1.0 if scale is False else _number(scope, "scale", scale)
        if center is True and values.min() == values.max():
            raise scope.refuse("the values are all the same, so they cannot be scaled.")
        return middle, float(np.sqrt(np.sum((values - middle) ** 2) / (len(values) - 1)))

    middle, spread = scope.frozen(learn)
    return (values - middle) / spread


def _center(scope: Scope, /, x: Value) -> Value:
    return _scale(scope, x, scale=False)


def _poly(scope: Scope, /, x: Value, degree: Value = 1.0, raw: Value = False) -> Value:
    values = scope.finite_column(x)
    size = _basis_size(scope, "degree", degree, 1)
    if _switch(scope, "raw", raw):
        return values[:, None] ** np.arange(1, size + 1)
    if scope.fitting and (distinct := len(pd.unique(values))) <= size:
        raise scope.refuse(f"the degree must be below the number of distinct values, {distinct}.")
    return scope.frozen(lambda: OrthogonalPolynomial.learn(values, size))(values)


def _spline(
    natural: bool,
    scope: Scope,
    /,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value = 3.0,
    intercept: Value = False,
    boundary_knots: Value | None = None,
) -> Value:
    values = scope.finite_column(x)

    def learn() -> Spline:
        power = _whole(scope, "degree", degree, *((3, 3) if natural else (1, 10)))
        full = _switch(scope, "intercept", intercept)
        ends = (values.min(), values.max())
        if boundary_knots is not None:
            ends = tuple(_sorted_numbers(scope, boundary_knots))
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise scope.refuse("a spline needs a range of values and two different boundaries.")
        without_knots = (1 if natural else power) + full
        inner = np.empty(0) if knots is None else _sorted_numbers(scope, knots)
        within = values[(values >= ends[0]) & (values <= ends[1])]
        if knots is None and df is not None and within.size:
            count = _basis_size(scope, "df", df, without_knots) - without_knots
            inner = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
        _basis_size(scope, "the number of columns", float(len(inner) + without_knots), 1)
        if not np.all((inner > ends[0]) & (inner < ends[1])):
            raise scope.refuse(
                f"the knots must lie strictly between {ends[0]:g} and {ends[1]:g}. "
                "Lower df, or give knots=c(...) inside that range."
            )
        return Spline(inner, (float(ends[0]), float(ends[1])), power, full, natural)

    spline = scope.frozen(learn)
    low, high = spline.boundary
    if (outside := (values < low) | (values > high)).any() and not scope.fitting:
        warn(
            f"{scope.text} was fitted between {low:g} and {high:g}, and is extrapolated in "
            f"{describe_rows(scope.index, outside)}. Treat those predictions with caution."
        )
    return spline(values)


def _number(scope: Scope, name: str, value: Value) -> float:
    numbers = scope.numbers(value)
    if numbers.ndim or not np.isfinite(numbers):
        raise scope.refuse(f"{name} must be one number.")
    return float(numbers)


def _sorted_numbers(scope: Scope, values: Value) -> Floats:
    return np.sort([_number(scope, "each knot", value) for value in _constants(scope, values)])


def _whole(scope: Scope, name: str, value: Value, low: int, high: int) -> int:
    number = _number(scope, name, value)
    if not (number.is_integer() and low <= number <= high):
        raise scope.refuse(f"{name} must be a whole number from {low} to {high}.")
    return int(number)


def _basis_size(scope: Scope, name: str, value: Value, low: int) -> int:
    high = min(MAX_BASIS_SIZE, MAX_CELLS // max(1, len(scope.index)))
    return _whole(scope, name, value, low, high)


def _switch(scope: Scope, name: str, value: Value) -> bool:
    if not isinstance(value, bool):
        raise scope.refuse(f"{name} must be TRUE or FALSE.")
    return value


_ELEMENTWISE: dict[str, Callable[[Floats], Any]] = {
    "abs": np.abs,
    "as.integer": np.trunc,
    "as.numeric": np.positive,
    "asin": np.arcsin,
    "atan": np.arctan,
    "ceiling": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda p: np.log(p) - np.log1p(-p),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "tan": np.tan,
    "tanh": np.tanh,
}
_PAIRWISE: dict[str, np.ufunc] = {
    "pmin": np.minimum,
    "pmax": np.maximum,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "power": np.power,
}
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda x: np.std(x, ddof=1) if len(x) > 1 else np.nan,
}
FACTOR_FUNCTIONS = ("factor", "as.factor", "ordered", "C")
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_elementwise, function) for name, function in _ELEMENTWISE.items()},
    **{name: partial(_pairwise, function) for name, function in _PAIRWISE.items()},
    **{name: partial(_summary, function) for name, function in _SUMMARIES.items()},
    **dict.fromkeys(FACTOR_FUNCTIONS, _factor),
    "C": _coded,
    "I": _identity,
    "as.character": _as_character,
    "bs": partial(_spline, False),
    "c": _constants,
    "center": _center,
    "ifelse": _ifelse,
    "log": _log,
    "ns": partial(_spline, True),
    "poly": _poly,
    "relevel": _relevel,
    "round": _round,
    "scale": _scale,
}
