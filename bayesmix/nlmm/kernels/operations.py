"""The operations of which a curve is made, each applied to a whole batch of rows."""

import math

from bayesmix.kernels import elementary
from bayesmix.kernels.compiling import elementwise, inner
from bayesmix.kernels.vectors import Floats

(
    ADD, SUBTRACT, MULTIPLY, DIVIDE, CHAIN_MULTIPLY, CHAIN_DIVIDE, SWITCH, LESS, AT_MOST, EQUAL,
    EXP, LOG, SQRT, ABS, SIGMOID, SOFTPLUS,
    POWER, EXPM1, LOG1P, ERF, ERFC, ERFCX, LOG_GAMMA, DIGAMMA, TRIGAMMA,
    SIN, COS, TANH, ARCTAN, FLOOR,
) = range(30)  # fmt: skip


@inner
def apply(operation: int, out: Floats, a: Floats, b: Floats, c: Floats) -> None:
    """Fill `out` from up to three operands. The loops of the common operations vectorise."""
    n = len(out)
    if operation == CHAIN_MULTIPLY:
        # In the chain rule, a branch that was not taken may hold anything.
        for i in range(n):
            out[i] = 0.0 if (a[i] == 0.0) | (b[i] == 0.0) else a[i] * b[i]
    elif operation == ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif operation == SUBTRACT:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif operation == MULTIPLY:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif operation == DIVIDE:
        for i in range(n):
            out[i] = a[i] / b[i]
    elif operation == CHAIN_DIVIDE:
        for i in range(n):
            out[i] = 0.0 if a[i] == 0.0 else a[i] / b[i]
    elif operation == SWITCH:
        for i in range(n):
            chosen, other = b[i], c[i]
            out[i] = chosen if a[i] != 0.0 else other
    elif operation <= EQUAL:
        for i in range(n):
            less = (a[i] < b[i]) & (operation != EQUAL)
            out[i] = 1.0 if less | ((a[i] == b[i]) & (operation != LESS)) else 0.0
    elif operation <= SOFTPLUS:
        _apply_common(operation, out, a)
    else:
        for i in range(n):
            out[i] = _rare(operation, a[i], b[i])


@inner
def _apply_common(operation: int, out: Floats, a: Floats) -> None:
    n = len(out)
    if operation == EXP:
        for i in range(n):
            value = elementary.exp(a[i])
            out[i] = math.inf if a[i] > 709.0 else value
    elif operation == LOG:
        for i in range(n):
            value = elementary.log(a[i])
            out[i] = math.nan if a[i] < 0.0 else value
    elif operation == SQRT:
        for i in range(n):
            out[i] = math.sqrt(a[i])
    elif operation == ABS:
        for i in range(n):
            out[i] = abs(a[i])
    elif operation == SIGMOID:
        for i in range(n):
            out[i] = 1.0 / (1.0 + elementary.exp(-a[i]))
    else:
        for i in range(n):
            out[i] = _softplus(a[i])


@inner
def apply_once(operation: int, a: float, b: float, c: float) -> float:
    """For single numbers: any operation but the four of arithmetic and those of the chain rule."""
    if operation == SWITCH:
        return b if a != 0.0 else c
    if operation <= EQUAL:
        return 1.0 if (a < b and operation != EQUAL) or (a == b and operation != LESS) else 0.0
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == ABS:
        return abs(a)
    if operation == SIGMOID:
        return 1.0 / (1.0 + math.exp(-a))
    return _softplus(a) if operation == SOFTPLUS else _rare(operation, a, b)


@elementwise
def _softplus(x: float) -> float:
    return (max(0.0, x)) + elementary.log1p(elementary.exp(-abs(x)))


@inner
def _rare(operation: int, x: float, y: float) -> float:
    if operation == POWER:
        return math.pow(x, y)
    if operation == EXPM1:
        return math.expm1(x)
    if operation == LOG1P:
        return math.log1p(x)
    if operation == ERF:
        return math.erf(x)
    if operation == ERFC:
        return math.erfc(x)
    if operation == ERFCX:
        return elementary.erfcx(x) if x >= 0.0 else math.exp(x * x) * math.erfc(x)
    if operation == LOG_GAMMA:
        return math.lgamma(x)
    if operation <= TRIGAMMA:
        return _polygamma(x, operation == TRIGAMMA)
    if operation == SIN:
        return math.sin(x)
    if operation == COS:
        return math.cos(x)
    if operation == TANH:
        return math.tanh(x)
    return math.atan(x) if operation == ARCTAN else x // 1.0


@inner
def _polygamma(x: float, second: bool) -> float:
    """The first or second derivative of log Gamma at a positive x, by Stirling's series."""
    if not x > 0.0:
        return math.nan
    total = 0.0
    while x < 12.0:
        total += 1.0 / (x * x) if second else -1.0 / x
        x += 1.0
    v = 1.0 / (x * x)
    if second:
        series = 1 / 6 - v * (1 / 30 - v * (1 / 42 - v * (1 / 30 - v * 5 / 66)))
        return total + (1.0 + v * series) / x + v / 2
    series = 1 / 12 - v * (1 / 120 - v * (1 / 252 - v * (1 / 240 - v / 132)))
    return total + math.log(x) - 0.5 / x - v * series
