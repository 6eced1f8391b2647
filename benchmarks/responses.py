"""Zero-inflated, beta and Weibull mixed models beside nutpie and glmmTMB, and how cost grows.

nutpie runs the same model, written by hand in PyMC. Times are medians over three seeds, with
warm caches. The growth is measured on synthetic rows, each size in a fresh process.
"""

import io
import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import bayesmix as bmx
from bayesmix.posterior.draws import parameter_draws
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import CHAINS, CORES, ROOT
from benchmarks.scaling_cases import peak_bytes
from benchmarks.scoring import least_ess
from benchmarks.tables import number

_SEEDS = 1, 2, 3
_SIZES = 10_000, 100_000
_PRIORS = {"Intercept": "Normal(0, 5)", "beta": "Normal(0, 2.5)", "sd": "HalfNormal(2.5)"}
_POSITIVE = "LogNormal(1, 3)"


@dataclass(frozen=True)
class Case:
    table: str
    """An expression in R."""
    formula: str
    family: str
    priors: dict[str, str]
    glmmtmb: str | None
    observe: Callable[[Any, Any, pd.DataFrame], None]
    """From PyMC, the mean's predictor and the table."""


def _inflated(pm: Any, eta: Any, data: pd.DataFrame) -> None:
    zi = pm.Normal("zi", 0, 1.5, shape=2)
    chance, shape = (
        pm.math.sigmoid(zi[0] + zi[1] * (data["mined"] == "yes").to_numpy()),
        pm.LogNormal("shape", 1, 3),
    )
    pm.ZeroInflatedNegativeBinomial(
        "y", 1 - chance, pm.math.exp(eta), shape, observed=data["count"]
    )


def _beta(pm: Any, eta: Any, data: pd.DataFrame) -> None:
    mean, phi = pm.math.sigmoid(eta), pm.LogNormal("phi", 1, 3)
    pm.Beta("y", mean * phi, (1 - mean) * phi, observed=data["yield"])


def _weibull(pm: Any, eta: Any, data: pd.DataFrame) -> None:
    shape = pm.LogNormal("shape", 1, 3)
    z = shape * (np.log(data["time"].to_numpy()) - eta)
    pm.Potential("y", (data["status"].to_numpy() * (z + pm.math.log(shape)) - pm.math.exp(z)).sum())


CASES = {
    "zero-inflated": Case(
        "glmmTMB::Salamanders",
        "count ~ spp + mined + (1 | site); zi ~ mined",
        "zero_inflated_negative_binomial",
        {"shape": _POSITIVE, "zi:Intercept": "Normal(0, 1.5)", "zi_beta": "Normal(0, 1.5)"},
        "count ~ spp + mined + (1 | site), d, nbinom2, ziformula = ~mined",
        _inflated,
    ),
    "beta": Case(
        "with(nlme::Gasoline, data.frame(yield = yield / 100, temp = c(scale(endpoint)), Sample))",
        "yield ~ temp + (1 | Sample)",
        "beta",
        {"phi": _POSITIVE},
        "yield ~ temp + (1 | Sample), d, beta_family",
        _beta,
    ),
    "weibull": Case(
        "transform(survival::kidney, age = c(scale(age)), sex = sex - 1)",
        "Surv(time, status) ~ age + sex + (1 | id)",
        "weibull",
        {"shape": _POSITIVE},
        None,
        _weibull,
    ),
}


def _r(code: str) -> str:
    return subprocess.run(
        ["Rscript", "-e", code], capture_output=True, text=True, check=True
    ).stdout


def _ours(case: Case, data: pd.DataFrame, seed: int) -> tuple[float, float]:
    started = perf_counter()
    model = bmx.GLMM(case.formula, data, case.family, priors=_PRIORS | case.priors)
    fit = model.fit(chains=CHAINS, cores=CORES, seed=seed, progress=False)
    seconds = perf_counter() - started
    return seconds, least_ess(dict(zip(*parameter_draws(model, fit.posterior), strict=True)))


def _nutpie(case: Case, data: pd.DataFrame, seed: int) -> tuple[float, float, float]:
    """The whole call's seconds, those of sampling, and the least ESS."""
    import nutpie
    import pymc as pm

    rows, started = bmx.GLMM(case.formula, data, case.family).designs[0].rows, perf_counter()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, [5] + [2.5] * (rows.fixed.shape[1] - 1))
        codes = rows.groups[0].codes
        effects = pm.HalfNormal("sd", 2.5) * pm.Normal("standard", shape=int(codes.max()) + 1)
        case.observe(pm, rows.fixed @ beta + effects[codes], data)
    compiled, built = nutpie.compile_pymc_model(model), perf_counter()
    result = nutpie.sample(
        compiled, draws=1000, chains=CHAINS, cores=CORES, seed=seed, progress_bar=False
    )
    ended, names = perf_counter(), [rv.name for rv in model.free_RVs if rv.name != "standard"]
    values = np.concatenate([np.atleast_3d(result["posterior"][x].values) for x in names], axis=-1)
    return (
        ended - started,
        ended - built,
        least_ess({str(j): x for j, x in enumerate(values.transpose(2, 0, 1))}),
    )


def speed(name: str) -> Rows:
    case = CASES[name]
    data = pd.read_csv(io.StringIO(_r(f"write.csv({case.table}, row.names = FALSE)")))
    # The first run of each fills the caches.
    ours, theirs = (
        np.array([run(case, data, seed) for seed in (0, *_SEEDS)][1:]) for run in (_ours, _nutpie)
    )
    rate = np.median(ours[:, 1] / ours[:, 0])
    whole, sampling = (rate / np.median(theirs[:, 2] / theirs[:, j]) for j in (0, 1))
    text = (
        f"{number(np.median(ours[:, 0]))} s, {number(rate)} ESS a second: {number(whole, '×')} "
        f"nutpie's whole call and {number(sampling, '×')} its sampling"
    )
    if case.glmmtmb:
        timed = f"replicate(4, system.time(glmmTMB({case.glmmtmb}))[[3]])[-1]"
        peer = float(_r(f"library(glmmTMB); d <- {case.table}; cat(median({timed}))"))
        text += f"; 400 effective draws take {number(400 / rate / peer, '×')} glmmTMB's time"
    return [[name, text]]


def _synthetic(family: str, count: int) -> "bmx.GLMM":
    rng = np.random.default_rng(1)
    g, x = rng.permutation(count) % (count // 20), rng.normal(size=count)
    eta = 0.5 + 0.5 * x + 0.6 * rng.normal(size=count // 20)[g]
    time, end = rng.weibull(1.4, count) * np.exp(-eta / 1.4), rng.uniform(0, 2, count)
    data = pd.DataFrame({"g": g, "x": x, "time": np.minimum(time, end), "status": time < end})
    data["count"] = rng.poisson(np.exp(eta)) * (rng.random(count) > 0.3)
    data["share"] = rng.beta(*(20 / (1 + np.exp([-eta, eta])))).clip(1e-9, 1 - 1e-9)
    left = {"zero_inflated_poisson": "count", "beta": "share"}.get(family, "Surv(time, status)")
    return bmx.GLMM(f"{left} ~ x + (1 | g)", data, family)


def _measure(family: str, count: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        _synthetic(family, 400).fit(50, 50, seed=0, progress=False)
    baseline, started = peak_bytes(), perf_counter()
    fit = _synthetic(family, count).fit(chains=CHAINS, cores=CORES, seed=1, progress=False)
    seconds = perf_counter() - started
    return {
        "time": seconds,
        "memory": peak_bytes() - baseline,
        "problems": len(fit.diagnostics.problems()),
    }


def growth(family: str) -> Rows:
    def measure(count: int) -> Any:
        code = f"import json, benchmarks.responses as r; x = r._measure({family!r}, {count})"
        code += "; print(json.dumps(x))"
        return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))

    small, large = map(measure, _SIZES)
    time, memory = (number(large[key] / small[key], "×") for key in ("time", "memory"))
    verdict = "NOT converged" if small["problems"] or large["problems"] else "converged"
    text = f"{time} the time ({number(large['time'])} s) and {memory} the added memory; {verdict}"
    return [[f"{family}, {_SIZES[1]:,} against {_SIZES[0]:,} rows", text]]


# Growth comes first, because a child process inherits its parent's peak memory.
PARTS: dict[str, Callable[[], Rows]] = {
    f"growth-{x}": partial(growth, x) for x in ("zero_inflated_poisson", "beta", "weibull", "cox")
}
PARTS |= {name: partial(speed, name) for name in CASES}

if __name__ == "__main__":
    run_parts("responses", __doc__, PARTS)
