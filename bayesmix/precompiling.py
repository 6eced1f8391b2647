"""Fill the compile cache, by fitting a tiny synthetic model of each kind."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.coxpotts.model import CoxPotts
from bayesmix.errors import collecting_warnings
from bayesmix.glmm.model import GLMM
from bayesmix.kernels.compiling import compile_callbacks
from bayesmix.nlmm.model import NLMM
from bayesmix.nlmm.parameters import Parameter
from bayesmix.primm.model import PRIMM

_BRIEF: dict[str, Any] = {"draws": 5, "tune": 10, "chains": 1, "seed": 0, "progress": False}


def _table() -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), np.arange(60)
    x, z, noise = rng.normal(size=(3, len(rows)))
    y = np.exp(1 + 0.1 * x + 0.2 * noise + 0.2 * rng.normal(size=6)[rows % 6])
    return pd.DataFrame(
        {"y": y, "event": rows % 5 > 0, "n": rows % 4, "x": x, "z": z, "g": rows % 6}
    )


def _glmm() -> None:
    GLMM("y ~ x + (x + z | g)", _table()).fit(**_BRIEF)
    GLMM("n ~ x + (1 | g)", _table(), "poisson").estimate()
    compile_callbacks("bayesmix.families", "bayesmix.terms", "bayesmix.kernels")


def _primm() -> None:
    PRIMM("n ~ x + (1 | g)", _table()).fit(**_BRIEF)


def _coxpotts() -> None:
    potts: dict[str, Any] = {"colours": 2, "temperature": 1.0, "neighbours": 5}
    formula = "Surv(y, event) ~ x"
    for model in (CoxPotts(formula, _table(), **potts), CoxPotts(formula, _table(), 1, "bonds")):
        fit = model.fit(**_BRIEF)
        fit.predict(_table(), progress=False)
        fit.log_likelihood(progress=False)


def _nlmm() -> None:
    parameters = {"a": Parameter(3.0, "log"), "b": Parameter(0.1, varies=False)}
    NLMM("y ~ a * exp(b * x)", _table(), "g", parameters).fit(**_BRIEF).predict(progress=False)


KINDS: dict[str, Callable[[], None]] = {
    "glmm": _glmm,
    "primm": _primm,
    "coxpotts": _coxpotts,
    "nlmm": _nlmm,
}


def precompile(kind: str) -> None:
    with collecting_warnings():
        KINDS[kind]()
