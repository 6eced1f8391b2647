"""The designs of Trottier (1998), S1 to S6, and of Meguellati (2014), M1 and M2.

Published cells are a mean and an SD. Those that cannot be reproduced are left out: the
smallest Poisson and exponential variances of S1, whose source dropped zero estimates, and
GAR's means where fits diverge.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmix as bmx
from bayesmix.datasets import simulate_crashes, sires

PUBLISHED_REPLICATES = {"S": 200, "M": 400}
Cells = dict[tuple[str, str], tuple[float, float]]
Simulated = tuple[Any, dict[str, float]]

_SD, _FREE, _TRIALS = "sd(Intercept|sire)", "~ C(environment)", 100
_BETAS = [f"C(environment)[{i}]" for i in (1, 2, 3)]


@dataclass(frozen=True)
class Design:
    name: str
    simulate: Callable[[np.random.Generator], Simulated]
    """A model of fresh data, and the true values by label."""
    methods: Sequence[str]
    published: Mapping[tuple[str, str], tuple[float, float]]
    variances: bool = True


def _by_stratum(label: str, count: int = 3) -> list[str]:
    return [label] if count == 1 else [f"{label}[environment {i}]" for i in (1, 2, 3)]


def _sire_model(
    family: str,
    beta: Sequence[float],
    variances: Sequence[float],
    residuals: Sequence[float],
    rows: int | None,
    rng: np.random.Generator,
) -> Simulated:
    """The sire design; or, given `rows`, a balanced one with an intercept alone."""
    data = (
        sires()
        if rows is None
        else pd.DataFrame({"environment": 1, "sire": np.arange(rows) % 4 + 1})
    )

    def of_rows(values: Sequence[float]) -> np.ndarray:
        return np.resize(values, 3)[data["environment"] - 1]

    predictor = of_rows(beta) + np.sqrt(of_rows(variances)) * rng.normal(size=4)[data["sire"] - 1]
    draw: dict[str, Callable[[], Any]] = {
        "gaussian": lambda: rng.normal(predictor, np.sqrt(of_rows(residuals))),
        "binomial": lambda: rng.binomial(_TRIALS, expit(predictor)),
        "poisson": lambda: rng.poisson(np.exp(predictor)),
        "exponential": lambda: rng.exponential(np.exp(predictor)),
    }
    response = f"cbind(y, {_TRIALS} - y)" if family == "binomial" else "y"
    model = bmx.GLMM(
        f"{response} ~ {'1' if rows else '0 + C(environment)'} + (1 | sire)",
        data.assign(y=draw[family]()),
        family,
        scale={"sire": _FREE} if len(variances) > 1 else None,
        sigma=_FREE if len(residuals) > 1 else None,
    )
    truth = dict(zip(["Intercept"] if rows else _BETAS, beta, strict=True))
    for label, values in ((_SD, variances), ("sigma", residuals)):
        truth |= dict(zip(_by_stratum(label, len(values)), np.sqrt(values), strict=False))
    return model, truth


def _cells(method: str, labels: Sequence[str], text: str) -> Cells:
    """From "mean/SD mean/SD ...". A lone mean is judged by our own SD, and "-" is left out."""
    return {
        (method, label): (float(cell.partition("/")[0]), float(cell.partition("/")[2] or 0))
        for label, cell in zip(labels, text.split(), strict=True)
        if cell != "-"
    }


def _homogeneous() -> Iterator[Design]:
    first = {
        "binomial": (
            "0.054/0.049 0.476/0.421 1.051/0.943 1.538/1.264 1.985/1.736",
            "-0.04/0.47 -1.05/0.48 1.95/0.49",
        ),
        "poisson": (
            "- 0.606/0.644 1.068/1.005 1.686/1.420 1.899/1.409",
            "-0.09/0.62 -1.14/0.83 1.95/0.59",
        ),
        "exponential": (
            "- 0.605/0.531 1.093/0.935 1.528/1.286 2.046/1.716",
            "-0.12/0.57 -1.12/0.55 1.83/0.64",
        ),
    }
    for family, (cells, betas) in first.items():
        for variance, cell in zip((0.05, 0.5, 1, 1.5, 2), cells.split(), strict=True):
            published = _cells("trottier reml", [_SD], cell)
            published |= _cells("trottier reml", _BETAS, betas) if variance == 1 else {}
            simulate = partial(_sire_model, family, (0, -1, 2), [variance], [], None)
            yield Design(f"S1 {family} {variance}", simulate, ["trottier reml"], published)
    methods = ["pql reml", "trottier reml", "gar reml"]
    for variance, cells in {
        0.05: "0.056/0.048 0.056/0.048 0.057/0.051 1.002/0.106",
        0.5: "0.492/0.412 0.493/0.412 0.583/0.847 0.964/0.344",
        1: "0.914/0.696 0.915/0.696 1.135/1.137 0.968/0.459",
        2: "1.825/1.337 1.823/1.331 - 0.882/0.613",
    }.items():
        published = _cells(methods[0], ["Intercept"], cells.split()[3])
        for method, cell in zip(methods, cells.split(), strict=False):
            published |= _cells(method, [_SD], cell)
        simulate = partial(_sire_model, "binomial", [1], [variance], [], 40)
        yield Design(f"S2 {variance}", simulate, methods, published)
    third = "0.013/0.015 0.115/0.112 0.536/0.543 1.336/1.459 - -"
    for variance, cell in zip((0.01, 0.1, 0.5, 1, 2, 4), third.split(), strict=True):
        simulate = partial(_sire_model, "binomial", [0], [variance], [], 20)
        yield Design(f"S3 {variance}", simulate, methods[2:], _cells(methods[2], [_SD], cell))


def _heterogeneous() -> Iterator[Design]:
    sds = _by_stratum(_SD)
    for variances, residuals, ml, reml, of_residuals in (
        ((0.5, 3, 2), (1.5,), "0.41 2.40 1.52", "0.56/0.62 3.30/3.20 2.22/2.39", "1.38/0.38"),
        (
            (3, 2.5, 4),
            (0.5, 1, 1.5),
            "2.13 1.84 2.89",
            "2.84/2.44 2.46/2.32 3.93/3.75",
            "0.46/0.19 0.91/0.46 1.40/0.78",
        ),
        (
            (1, 0.5, 1.5),
            (0.5, 1.5, 1),
            "0.78 0.54 1.14",
            "1.05/0.95 0.74/0.89 1.64/1.57",
            "0.49/0.19 1.29/0.64 0.88/0.43",
        ),
        (
            (0.5, 1, 1.5),
            (3, 2.5, 4),
            "0.57 0.97 1.50",
            "0.81/0.95 1.42/1.51 2.40/3.62",
            "2.69/1.08 2.39/1.20 3.92/2.17",
        ),
    ):
        published = _cells("scaled_em", sds, ml) | _cells("scaled_em reml", sds, reml)
        published |= _cells("scaled_em reml", _by_stratum("sigma", len(residuals)), of_residuals)
        simulate = partial(_sire_model, "gaussian", (2, 0, -1.5), variances, residuals, None)
        yield Design(f"S4 {variances}", simulate, ["scaled_em", "scaled_em reml"], published)
    fifth = {
        ("binomial", (1.5, 0.5, 1)): {
            "trottier": ("1.33/1.04 0.45/0.34 0.87/0.69", "1.00 0.33 0.65")
        },
        ("binomial", (0.05, 4, 1)): {
            "trottier": ("0.05/0.05 3.42/2.74 0.84/0.73", "0.04 2.59 0.62")
        },
        ("poisson", (1.5, 0.5, 1)): {
            "pql": ("1.49/1.62 0.83/1.26 1.11/1.35", "0.98 0.51 0.66"),
            "trottier": ("1.70/1.70 1.08/1.84 1.53/2.45", "1.34 0.78 1.03"),
        },
        ("poisson", (0.05, 4, 1)): {
            "pql": ("0.19/0.28 2.54/1.71 1.12/1.47", "0.12 1.65 0.67"),
            "trottier": ("0.33/0.72 2.58/1.79 1.60/2.48", "0.25 1.96 1.06"),
        },
        ("exponential", (1.5, 0.5, 1)): {
            "pql": ("1.62/1.49 0.68/0.80 1.29/1.59", "1.17 0.49 0.85")
        },
        ("exponential", (0.05, 4, 1)): {"pql": ("0.14/0.20 3.34/3.10 1.14/2.21", "0.10 2.37 0.67")},
    }
    for (family, truth), by_method in fifth.items():
        published = {}
        for method, (reml, ml) in by_method.items():
            published |= _cells(f"{method} reml", sds, reml) | _cells(method, sds, ml)
        simulate = partial(_sire_model, family, (0, 0, 0), truth, [], None)
        methods = list(dict.fromkeys(method for method, _ in published))
        yield Design(f"S5 {family} {truth}", simulate, methods, published)


def _speed_of_em() -> Iterator[Design]:
    methods = ["em plain", "em reml plain", "scaled_em plain", "scaled_em reml plain"]
    for residual, variance in ((0.5, 10), (2, 1.5), (10, 0.5)):
        simulate = partial(_sire_model, "gaussian", (2, 0, -1.5), [variance], [residual], None)
        yield Design(f"S6 {residual}, {variance}", simulate, methods, {})


def _crash_model(random: str, rows: int, rng: np.random.Generator) -> Simulated:
    data = simulate_crashes(rows, random, rng)
    fixed = " + ".join(name for name in data.columns[:-1] if name != random)
    return bmx.GLMM(f"severe ~ {fixed} + (1 | {random})", data, "bernoulli"), data.attrs["truth"]


def _crashes() -> Iterator[Design]:
    methods = ["laplace", "agh", "pql"]
    for name, random, rows, means in (
        ("M1", "COL", 800, "0.602 0.594 0.582"),
        ("M1", "COL", 2000, "0.605 0.604 0.588"),
        ("M1", "COL", 5000, "0.602 0.603 0.608"),
        ("M2", "EES", 800, "2.375 2.397 2.291"),
        ("M2", "EES", 2000, "2.317 2.398 2.287"),
        ("M2", "EES", 3000, "2.329 2.356 2.279"),
    ):
        published: Cells = {}
        for method, mean in zip(methods, means.split(), strict=True):
            published |= _cells(method, [f"sd(Intercept|{random})"], mean)
        yield Design(
            f"{name} {rows}", partial(_crash_model, random, rows), methods, published, False
        )


DESIGNS = [*_homogeneous(), *_heterogeneous(), *_speed_of_em(), *_crashes()]
