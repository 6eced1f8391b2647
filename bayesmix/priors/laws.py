"""Priors written as text, with PyMC's names and argument order."""

import ast
import difflib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.errors import InputError

_LONGEST_PRIOR = 200
_REQUIRED = math.nan


@dataclass(frozen=True)
class _Law:
    defaults: dict[str, float]
    """Arguments in PyMC's order."""
    scipy: Callable[..., Any] | None
    """From `scipy.stats` and the arguments to a distribution; None if there is none."""
    support: tuple[float, float] = (-math.inf, math.inf)
    locations: frozenset[str] = field(default=frozenset({"mu", "lower", "upper"}))
    """The arguments that need not be positive."""


def _truncated_normal(stats: Any, mu: float, sigma: float, lower: float, upper: float) -> Any:
    return stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


_POSITIVE = (0.0, math.inf)
_TWO_SHAPES = {"alpha": _REQUIRED, "beta": _REQUIRED}
_LAWS = {
    "Normal": _Law({"mu": 0, "sigma": 1}, lambda s, *a: s.norm(*a)),
    "StudentT": _Law({"nu": _REQUIRED, "mu": 0, "sigma": 1}, lambda s, *a: s.t(*a)),
    "Cauchy": _Law(_TWO_SHAPES, lambda s, *a: s.cauchy(*a), locations=frozenset({"alpha"})),
    "Laplace": _Law({"mu": _REQUIRED, "b": _REQUIRED}, lambda s, *a: s.laplace(*a)),
    "Logistic": _Law({"mu": 0, "s": 1}, lambda s, *a: s.logistic(*a)),
    "Flat": _Law({}, None),
    "HalfFlat": _Law({}, None, _POSITIVE),
    "HalfNormal": _Law({"sigma": 1}, lambda s, a: s.norm(0, a), _POSITIVE),
    "HalfStudentT": _Law({"nu": _REQUIRED, "sigma": 1}, lambda s, a, b: s.t(a, 0, b), _POSITIVE),
    "HalfCauchy": _Law({"beta": _REQUIRED}, lambda s, a: s.cauchy(0, a), _POSITIVE),
    "Exponential": _Law({"lam": _REQUIRED}, lambda s, a: s.expon(0, 1 / a), _POSITIVE),
    "Gamma": _Law(_TWO_SHAPES, lambda s, a, b: s.gamma(a, 0, 1 / b), _POSITIVE),
    "InverseGamma": _Law(_TWO_SHAPES, lambda s, a, b: s.invgamma(a, 0, b), _POSITIVE),
    "LogNormal": _Law({"mu": 0, "sigma": 1}, lambda s, a, b: s.lognorm(b, 0, np.exp(a)), _POSITIVE),
    "Weibull": _Law(_TWO_SHAPES, lambda s, a, b: s.weibull_min(a, 0, b), _POSITIVE),
    "Beta": _Law(_TWO_SHAPES, lambda s, *a: s.beta(*a), (0.0, 1.0)),
    "Uniform": _Law({"lower": 0, "upper": 1}, lambda s, a, b: s.uniform(a, b - a)),
    "TruncatedNormal": _Law(
        {"mu": 0, "sigma": 1, "lower": -math.inf, "upper": math.inf}, _truncated_normal
    ),
    # On a covariance matrix; for one SD, its square is InverseGamma(nu/2, scale/2).
    "InverseWishart": _Law(
        {"nu": _REQUIRED, "scale": 1}, lambda s, a, b: s.invgamma(a / 2, 0, b / 2), _POSITIVE
    ),
    "LKJ": _Law({"eta": _REQUIRED}, None),
}


@dataclass(frozen=True)
class Prior:
    """A distribution's PyMC name, and all of its arguments in PyMC's order."""

    name: str
    arguments: tuple[float, ...] = ()

    @property
    def keywords(self) -> dict[str, float]:
        """The arguments by name."""
        return dict(zip(_LAWS[self.name].defaults, self.arguments, strict=True))

    @property
    def support(self) -> tuple[float, float]:
        """The least and greatest possible values."""
        lower, upper = _LAWS[self.name].support
        return self.keywords.get("lower", lower), self.keywords.get("upper", upper)

    @property
    def proper(self) -> bool:
        """Whether the density has a finite integral."""
        return not self.name.endswith("Flat")

    def draw(self, size: int | tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Independent draws."""
        from scipy import stats

        make = _LAWS[self.name].scipy
        if make is None:
            raise InputError(f"Nothing can be drawn from the prior {self}; state a proper one.")
        values = np.asarray(make(stats, *self.arguments).rvs(size, random_state=rng), float)
        if self.name == "InverseWishart":
            return np.sqrt(values)
        return np.abs(values) if self.name.startswith("Half") else values

    def log_density(self, values: Floats) -> Floats:
        """Within the support, and up to a constant. InverseWishart is on one SD's square."""
        from scipy import stats

        if (make := _LAWS[self.name].scipy) is None:
            return np.zeros(np.shape(values))
        argument = np.square(values) if self.name == "InverseWishart" else values
        return np.asarray(make(stats, *self.arguments).logpdf(argument), float)

    def positive(self, label: str) -> "Prior":
        """This prior for a parameter that cannot be negative: cut at zero if need be."""
        given = self.keywords
        lower, upper = self.support
        if lower >= 0:
            return self
        if self.name == "Flat":
            return Prior("HalfFlat")
        if self.name in ("Normal", "StudentT") and given["mu"] == 0:
            return Prior(f"Half{self.name}", tuple(v for k, v in given.items() if k != "mu"))
        if self.name == "Cauchy" and given["alpha"] == 0:
            return Prior("HalfCauchy", (given["beta"],))
        if self.name in ("Normal", "TruncatedNormal") and upper > 0:
            return Prior("TruncatedNormal", (given["mu"], given["sigma"], 0.0, upper))
        raise InputError(
            f"{label} cannot be negative, but its prior {self} can. "
            "Use one such as HalfNormal, Exponential, Gamma or LogNormal."
        )

    def __str__(self) -> str:
        # A location far from zero needs more digits to be placed within its prior's width.
        locations = _LAWS[self.name].locations
        shown = (f"{v:.{12 if key in locations else 6}g}" for key, v in self.keywords.items())
        return f"{self.name}({', '.join(shown)})"


def parse_prior(text: object, label: str) -> Prior:
    """Read text such as "Normal(0, sigma=2.5)". Nothing in it is run."""
    problem = f"The prior for {label}, {text!r:.80},"
    call = _parse_call(text)
    if call is None or not isinstance(call.func, ast.Name):
        raise InputError(f'{problem} must be text such as "Normal(0, 2.5)".')
    name = call.func.id
    if name not in _LAWS:
        known = {law.lower(): law for law in _LAWS}
        close = difflib.get_close_matches(name.lower().replace("_", ""), known, n=1)
        hint = f"Did you mean {known[close[0]]}?" if close else f"Use one of {', '.join(_LAWS)}."
        raise InputError(f"{problem} names no distribution that we support. {hint}")

    law = _LAWS[name]
    usage = f"{name}({', '.join(law.defaults)})"
    nodes = dict(zip(law.defaults, call.args, strict=False))
    nodes |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if len(nodes) != len(call.args) + len(call.keywords) or not nodes.keys() <= law.defaults.keys():
        raise InputError(f"{problem} does not match {usage}.")
    values = law.defaults | {key: _number(node) for key, node in nodes.items()}
    for key, value in values.items():
        open_end = name == "TruncatedNormal" and key in ("lower", "upper") and math.isinf(value)
        if not (abs(value) < 1e100 or open_end):
            raise InputError(f"{problem} needs a finite number for {key} in {usage}.")
        if value < 1e-100 and key not in law.locations:
            raise InputError(f"{problem} needs a positive {key} in {usage}.")
    prior = Prior(name, tuple(map(float, values.values())))
    if prior.support[0] >= prior.support[1]:
        raise InputError(f"{problem} needs lower below upper in {usage}.")
    return prior


def _parse_call(text: object) -> ast.Call | None:
    if not isinstance(text, str) or len(text) > _LONGEST_PRIOR:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            node = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    if isinstance(node, ast.Name):
        return ast.Call(node, [], [])
    return node if isinstance(node, ast.Call) else None


def _number(node: ast.expr) -> float:
    """The value of a signed number or a ratio of two; NaN for anything else."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.Name(id="inf" | "Inf"):
            return math.inf
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return -_number(operand) if isinstance(sign, ast.USub) else _number(operand)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _number(left) / (_number(right) or math.nan)
    return math.nan
