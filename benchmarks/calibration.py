"""Simulation-based calibration of every compiled sampler, and of three broken on purpose.

The designs are small, so that the posteriors are far from normal. All data are synthetic.
"""

import json
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesmix as bmx
from benchmarks.hard_models import maximal
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import CORES, ROOT

_LINEAR = {"Intercept": "Normal(0, 1)", "beta": "Normal(0, 0.7)", "sd": "HalfNormal(1)"}
_POTTS: dict[str, Any] = {"neighbours": 5, "bandwidth": 1.0, "metric": {}, "densities": False}


def _design(n_groups: int = 8, size: int = 5) -> pd.DataFrame:
    """The responses only fix the types and units; calibration replaces them."""
    rng, n = np.random.default_rng(0), n_groups * size
    columns = {"g": np.arange(n) // size, "h": np.arange(n) % 4, "x": rng.normal(size=n)}
    responses = {"y": rng.normal(size=n), "event": np.arange(n) % 2, "count": rng.poisson(3, n)}
    other = {"time": rng.exponential(size=n), "t": np.tile(np.geomspace(0.5, 12, size), n_groups)}
    return pd.DataFrame({**columns, **responses, **other, "exposure": rng.uniform(2, 8, n)})


def _glmm(formula: str, family: str, priors: dict[str, str], **options: Any) -> bmx.GLMM:
    return bmx.GLMM(formula, _design(), family, priors=_LINEAR | priors, **options)


def _primm() -> bmx.PRIMM:
    priors = _LINEAR | {"preset": "default"}
    return bmx.PRIMM("count ~ x + (1 | h)", _design(), "exposure", priors=priors)


def _survival(**options: Any) -> bmx.CoxPotts:
    return bmx.CoxPotts("Surv(time, event) ~ x", _design(), **_POTTS, **options)


def _nlmm(formula: str, priors: dict[str, str], **options: Any) -> bmx.NLMM:
    parameters = {"top": bmx.Parameter(8.0, "log"), "rate": bmx.Parameter(0.2, "log")}
    priors = priors | {"top": "LogNormal(2, 0.3)", "rate": "LogNormal(-1.6, 0.3)"}
    priors["sd"] = "HalfNormal(0.4)"
    return bmx.NLMM(formula, _design(), "g", parameters, priors=priors, **options)


def _maximal(binary: bool) -> bmx.GLMM:
    """Its factors move in turn, and each one's six parameters glide."""
    data, formula = maximal(binary, 14, 13), "y ~ a + (a + b | subject) + (a + b | item)"
    priors = _LINEAR | ({} if binary else {"sigma": "Gamma(4, 4)"})
    return bmx.GLMM(formula, data, "bernoulli" if binary else "gaussian", priors=priors)


_NARROW = {"level": "Normal(0, 0.7)", "shape": "Normal(0, 0.3)", "beta": "Normal(0, 0.5)"}

CASES: dict[str, Callable[[], Any]] = {
    "GLMM, binary": partial(_glmm, "event ~ x + (1 | g)", "bernoulli", {}),
    "GLMM, Gaussian with slopes": partial(
        _glmm, "y ~ x + (x | g)", "gaussian", {"sigma": "Gamma(4, 4)"}
    ),
    "GLMM, crossed counts": partial(
        _glmm, "count ~ x + (1 | g) + (1 | h)", "negative_binomial", {"shape": "Gamma(4, 1)"}
    ),
    "GLMM, modelled SDs": partial(_glmm, "y ~ x + (1 | g)", "gaussian", {}, sigma="~ x"),
    "GLMM, factors in turn, Gaussian": partial(_maximal, False),
    "GLMM, factors in turn, binary": partial(_maximal, True),
    "GLMM, bounded slope": partial(
        _glmm, "event ~ x + (1 | g)", "bernoulli", {"x": "HalfNormal(1)"}
    ),
    "PRIMM": _primm,
    "Cox–Potts, colours": partial(
        _survival, colours=2, temperature=1.0, priors=_NARROW | {"tau[level]": "HalfNormal(0.7)"}
    ),
    "Cox–Potts, bonds": partial(_survival, partition="bonds", colours=3, temperature=0.5),
    "NLMM, continuous": partial(
        _nlmm, "y ~ top * exp(-rate * t)", {"sigma": "Gamma(8, 16)"}, covariance="full"
    ),
    "NLMM, counts": partial(_nlmm, "count ~ top * exp(-rate * t)", {}, family="poisson"),
}


@dataclass(frozen=True)
class BrokenSampler:
    """One that forgets the Jacobian of the log SD, or one that ignores the data."""

    fault: str
    draws: int = 2000

    def __call__(self, model: Any, rng: np.random.Generator) -> xr.Dataset:
        if self.fault == "prior only":
            prior: xr.Dataset = model.sample_prior(self.draws, rng)
            return prior
        posterior: xr.Dataset = model.fit(self.draws, chains=1, seed=rng, progress=False).posterior
        # Without the Jacobian the target is the posterior over the SD. This is a chain for it.
        sd, kept = posterior["sd"].to_numpy().ravel(), [0]
        for at in range(1, len(sd)):
            kept.append(at if rng.random() < sd[kept[-1]] / sd[at] else kept[-1])
        return posterior.isel(draw=kept)


def _row(name: str, model: Any, simulations: int, **options: Any) -> Rows:
    with warnings.catch_warnings(action="ignore"):
        result = bmx.calibrate(model, simulations, seed=1, n_jobs=CORES, **options)
    (folder := ROOT / "output" / "benchmarks").mkdir(parents=True, exist_ok=True)
    result.plot().savefig(folder / f"calibration {name}.png", dpi=110)
    table, verdict = result.summary(), "passes" if result.passed else "FAILS"
    counts = f"{len(result.ranks):,} simulations ({len(result.failures)} left out)"
    coverage = f"{table.coverage_90.min():.1%} to {table.coverage_90.max():.1%}"
    least = f"least p {table.p_value.min():.2g}, of {table.p_value.idxmin()}"
    return [[name, f"{verdict}: {counts}, {len(table)} quantities, {least}; coverage {coverage}"]]


def _correct(name: str, simulations: int = 500) -> Rows:
    # The crossed cases cost most, and their draws are nearly independent.
    return _row(
        name, CASES[name](), simulations, draws=500 if "in turn" in name else 2000, chains=1
    )


def _broken(fault: str, simulations: int = 500) -> Rows:
    model = CASES["GLMM, binary"]()
    return _row(f"Broken, {fault}", model, simulations, sample=BrokenSampler(fault))


def _untested(name: str) -> Rows:
    """Calibrate a copy of the package in which the parameters' moves are always accepted."""
    with TemporaryDirectory() as folder:
        for package in ("bayesmix", "benchmarks"):
            shutil.copytree(ROOT / package, Path(folder, package))
        moves = Path(folder, "bayesmix", "kernels", "moves.py")
        test, source = "work.point.remainder[0] + correction)", moves.read_text("utf-8")
        assert source.count(test) == 1
        moves.write_text(source.replace(test, f"{test} > 0"), "utf-8")
        command = [sys.executable, "-m", "benchmarks.calibration", "--parts", name]
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, check=True)
        found = json.loads(Path(folder, "output/benchmarks/calibration.json").read_text("utf-8"))
    return [[f"{name}, without the acceptance test", found["results"][0][1]]]


PARTS: dict[str, Callable[[], Rows]] = {name: partial(_correct, name) for name in CASES}
PARTS |= {fault: partial(_broken, fault) for fault in ("jacobian", "prior only")}
PARTS["no acceptance test"] = partial(_untested, "GLMM, factors in turn, binary")

if __name__ == "__main__":
    run_parts("calibration", __doc__, PARTS)
