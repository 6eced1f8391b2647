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
from bayesmix.datasets.catalogue import load_dataset
from benchmarks.processes import CHAINS, CORES

INSTEVAL = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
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


def insteval() -> dict[str, float]:
    """The first fit, among ever longer ones, whose least bulk ESS reaches 400."""
    data = load_dataset("lme4::InstEval")
    bmx.GLMM(INSTEVAL, data.head(300)).fit(draws=50, tune=50, seed=0, progress=False)
    for draws in (250, 500, 1000, 2000, 4000):
        started = perf_counter()
        fit = bmx.GLMM(INSTEVAL, data).fit(
            draws=draws, chains=CHAINS, cores=CORES, seed=1, progress=False
        )
        seconds = perf_counter() - started
        if (ess := float(fit.summary()["ess_bulk"].min())) >= 400:
            return {"fit_seconds": seconds, "draws": draws, "ess": ess}
    raise SystemExit(f"ESS was only {ess:.0f} after {draws} draws a chain.")


if __name__ == "__main__":
    path, case, *size = sys.argv[1:]
    figures = insteval() if case == "insteval" else synthetic(int(size[0]), case == "report")
    Path(path).write_text(json.dumps(figures), encoding="utf-8")
