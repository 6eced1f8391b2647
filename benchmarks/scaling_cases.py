"""One large fit, measured from inside a fresh process. `scaling.py` starts it."""

import json
import resource
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmix as bmx
from benchmarks.hard_models import CROSSED, crossed
from benchmarks.processes import CHAINS, CORES

_ROWS_PER_GROUP = 20


def synthetic_model(rows: int) -> "bmx.GLMM":
    """Bernoulli rows with two covariates and a random intercept of SD 1."""
    rng = np.random.default_rng(1)
    groups = rows // _ROWS_PER_GROUP
    group = rng.permutation(rows) % groups
    x, treated = rng.normal(size=rows), rng.integers(2, size=rows)
    chance = expit(-0.5 + 0.8 * x + 0.4 * treated + rng.normal(size=groups)[group])
    data = pd.DataFrame({"y": rng.binomial(1, chance), "x": x, "treated": treated, "g": group})
    return bmx.GLMM("y ~ x + treated + (1 | g)", data, family="bernoulli")


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def synthetic(rows: int, report: bool) -> dict[str, float]:
    synthetic_model(400).fit(draws=50, tune=50, seed=0, progress=False)
    baseline, started = peak_bytes(), perf_counter()
    fit = synthetic_model(rows).fit(chains=CHAINS, cores=CORES, seed=1, progress=False)
    fitted = perf_counter()
    if report:
        with TemporaryDirectory() as folder:
            fit.report(Path(folder) / "report.html", progress=False)
    iterations = CHAINS * (fit.idata.attrs["tuning_steps"] + fit.posterior.sizes["draw"])
    return {
        "fit_seconds": fitted - started,
        "report_seconds": perf_counter() - fitted,
        "seconds_per_iteration": fit.idata.attrs["sampling_time"] / iterations,
        "peak_bytes": peak_bytes(),
        "added_bytes": peak_bytes() - baseline,
        "ess": float(fit.summary()["ess_bulk"].min()),
    }


def crossed_fit(rows: int, family: str) -> dict[str, float]:
    bmx.GLMM(CROSSED, crossed(2000, family == "bernoulli"), family).fit(5, 5, progress=False)
    data, started = crossed(rows, family == "bernoulli"), perf_counter()
    fit = bmx.GLMM(CROSSED, data, family).fit(chains=CHAINS, cores=CORES, seed=1, progress=False)
    return {
        "fit_seconds": perf_counter() - started,
        "peak_bytes": peak_bytes(),
        "ess": float(fit.summary()["ess_bulk"].min()),
        "problems": len(fit.diagnostics.problems()),
    }


if __name__ == "__main__":
    path, case, size, *rest = sys.argv[1:]
    figures = (
        crossed_fit(int(size), *rest)
        if case == "crossed"
        else synthetic(int(size), case == "report")
    )
    Path(path).write_text(json.dumps(figures), encoding="utf-8")
