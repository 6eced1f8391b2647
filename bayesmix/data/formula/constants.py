"""Reading the constant arguments of a formula's functions."""

import numpy as np

from bayesmix.data.formula.values import Scalar, Scope, Value


def constants(scope: Scope, /, *values: Value) -> tuple[Scalar, ...]:
    found: list[Scalar] = []
    for value in values:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = float(value)
        if not isinstance(value, float | str | bool | tuple):
            raise scope.refuse("only numbers and quoted labels can be listed here, not columns.")
        found += value if isinstance(value, tuple) else [value]
    return tuple(found)


def one_number(scope: Scope, name: str, value: Value) -> float:
    numbers = scope.numbers(value)
    if numbers.ndim or not np.isfinite(numbers):
        raise scope.refuse(f"{name} must be one number.")
    return float(numbers)


def whole_number(scope: Scope, name: str, value: Value, low: int, high: int) -> int:
    number = one_number(scope, name, value)
    if not (number.is_integer() and low <= number <= high):
        raise scope.refuse(f"{name} must be a whole number from {low} to {high}.")
    return int(number)


def switch(scope: Scope, name: str, value: Value) -> bool:
    if not isinstance(value, bool):
        raise scope.refuse(f"{name} must be TRUE or FALSE.")
    return value
