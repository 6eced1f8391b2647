"""Every function that a formula may call. Their Python signatures are the ones users see."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.formula import categories
from bayesmix.data.formula.bases import OrthogonalPolynomial, Spline
from bayesmix.data.formula.constants import constants, one_number, switch, whole_number
from bayesmix.data.formula.limits import MAX_BASIS_SIZE, MAX_CELLS, MAX_FIXED_COLUMNS
from bayesmix.data.formula.values import Scope, Value
from bayesmix.data.table.factors import combinations
from bayesmix.data.table.frames import describe_rows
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
    return np.round(scope.numbers(x), whole_number(scope, "digits", digits, -15, 15))


def _ifelse(scope: Scope, /, test: Value, yes: Value, no: Value) -> Value:
    chosen = scope.finite_column(test) != 0
    if isinstance(yes, str) and isinstance(no, str):
        return pd.Series(np.where(chosen, yes, no), scope.index, name=scope.text)
    return np.where(chosen, scope.numbers(yes), scope.numbers(no))


def _quantile(scope: Scope, /, x: Value, probs: Value = (0.0, 0.25, 0.5, 0.75, 1.0)) -> Value:
    shares = [one_number(scope, "each of probs", share) for share in constants(scope, probs)]
    if not (shares and min(shares) >= 0 and max(shares) <= 1):
        raise scope.refuse("probs must lie between 0 and 1.")
    found = scope.frozen(lambda: tuple(np.quantile(scope.finite_column(x), shares).tolist()))
    return found if len(found) > 1 else float(found[0])


def _seq(scope: Scope, /, start: Value, to: Value, by: Value = 1.0) -> Value:
    first, last, step = (one_number(scope, "each argument", each) for each in (start, to, by))
    if not (step and 0 <= (last - first) / step <= MAX_FIXED_COLUMNS):
        raise scope.refuse(f"by must lead to the end in at most {MAX_FIXED_COLUMNS:,} steps.")
    return tuple(round(first + step * k, 12) for k in range(int((last - first) / step + 1e-9) + 1))


def _scale(scope: Scope, /, x: Value, center: Value = True, scale: Value = True) -> Value:
    values = scope.finite_column(x)

    def learn() -> tuple[float, float]:
        middle = float(values.mean()) if center is True else one_number(scope, "center", center)
        if scale is not True:
            return middle, 1.0 if scale is False else one_number(scope, "scale", scale)
        if center is True and values.min() == values.max():
            raise scope.refuse("the values are all the same, so they cannot be scaled.")
        return middle, float(np.sqrt(np.sum((values - middle) ** 2) / (len(values) - 1)))

    middle, spread = scope.frozen(learn)
    return (values - middle) / spread


def _average(scope: Scope, /, x: Value, *groups: Value) -> Value:
    """R's ave(). A group that was fitted keeps its fitted mean."""
    values, factors = scope.finite_column(x), [scope.factor(group) for group in groups]
    if not factors:
        raise scope.refuse("name the column within which to average, as in ave(x, subject).")
    codes, members = combinations(factors)
    labels = ([factor.labels[j] for j in at] for factor, at in zip(factors, members, strict=True))
    keys = list(zip(*labels, strict=True))
    own = dict(zip(keys, np.bincount(codes, values) / np.bincount(codes), strict=True))
    fitted = scope.frozen(lambda: own)
    return np.asarray(np.array([fitted.get(key, own[key]) for key in keys])[codes])


def _center(scope: Scope, /, x: Value) -> Value:
    return _scale(scope, x, scale=False)


def _poly(scope: Scope, /, x: Value, degree: Value = 1.0, raw: Value = False) -> Value:
    values = scope.finite_column(x)
    size = _basis_size(scope, "degree", degree, 1)
    if switch(scope, "raw", raw):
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
        power = whole_number(scope, "degree", degree, *((3, 3) if natural else (1, 10)))
        full = switch(scope, "intercept", intercept)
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


def _sorted_numbers(scope: Scope, values: Value) -> Floats:
    return np.sort([one_number(scope, "each knot", value) for value in constants(scope, values)])


def _basis_size(scope: Scope, name: str, value: Value, low: int) -> int:
    high = min(MAX_BASIS_SIZE, MAX_CELLS // max(1, len(scope.index)))
    return whole_number(scope, name, value, low, high)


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
    **dict.fromkeys(("plogis", "inv_logit"), lambda x: 1 / (1 + np.exp(-x))),
    **dict.fromkeys(("qlogis", "logit"), lambda p: np.log(p) - np.log1p(-p)),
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
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_elementwise, function) for name, function in _ELEMENTWISE.items()},
    **{name: partial(_pairwise, function) for name, function in _PAIRWISE.items()},
    **{name: partial(_summary, function) for name, function in _SUMMARIES.items()},
    **categories.FUNCTIONS,
    "I": _identity,
    "ave": _average,
    "bs": partial(_spline, False),
    "c": constants,
    "center": _center,
    "ifelse": _ifelse,
    "log": _log,
    "ns": partial(_spline, True),
    "poly": _poly,
    "quantile": _quantile,
    "round": _round,
    "scale": _scale,
    "seq": _seq,
}
