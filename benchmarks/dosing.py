"""SAEM on dosing records beside nlme, the cost of the solver, scaling, and calibration."""

import subprocess
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
from scipy import special

import bayesmix as bmx
from bayesmix.datasets.catalogue import load_dataset
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import ROOT
from benchmarks.tables import number

_SATURABLE = "d/dt(central) = -Vmax * central / (Km * V + central)"
_TIMES = (0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 20, 24, 36, 48, 60, 72)


def _logs(**starts: float) -> dict[str, bmx.Parameter]:
    return {name: bmx.Parameter(start, "log") for name, start in starts.items()}


def synthetic_saturable(n_subjects: int, times: tuple[float, ...] = _TIMES) -> pd.DataFrame:
    """One bolus each, with V = 70, Vmax = 1000 and Km = 250, and a proportional error of 0.2."""
    rng, time = np.random.default_rng(n_subjects), np.array([0, *times])
    volume, most, half = np.exp(rng.normal(np.log([70, 1000, 250]), 0.3, (n_subjects, 3))).T[
        ..., None
    ]
    dose = rng.choice([10_000.0, 20_000, 40_000, 80_000], (n_subjects, 1))
    start = dose / volume / half
    curve = half * special.wrightomega(np.log(start) + start - most * time / volume / half)
    columns = {
        "ID": np.arange(n_subjects)[:, None],
        "TIME": time,
        "AMT": dose * (time == 0),
        "DOSE": dose,
        "DV": rng.normal(curve, 0.2 * curve),
    }
    return pd.DataFrame(
        {name: np.broadcast_to(x, curve.shape).ravel() for name, x in columns.items()}
    )


def _saturable(records: pd.DataFrame, priors: dict[str, str] | None = None) -> bmx.NLMM:
    parameters = _logs(V=50.0, Vmax=700.0, Km=400.0)
    return bmx.NLMM(
        "DV ~ central / V", records, "ID", parameters, "proportional",
        doses=True, system=_SATURABLE, priors=priors,
    )  # fmt: skip


def _seconds(build: Callable[[], bmx.NLMM], seed: int = 1) -> float:
    """Of building the model, SAEM with its defaults, and the standard errors."""
    return timeit.timeit(lambda: build().estimate(seed=seed, progress=False).summary(), number=1)


def _warm_up() -> None:
    _saturable(synthetic_saturable(12, (1, 6, 24, 48))).estimate(seed=0, starts=1, progress=False)


def phenobarbital() -> Rows:
    """Medians of five fits, in seven rounds that take turns, since the machine's speed drifts."""
    records = load_dataset("nlme::Phenobarb")
    formula, parameters = "conc ~ one_compartment_iv(V, CL)", _logs(CL=np.exp(-5), V=1.0)
    build = partial(bmx.NLMM, formula, records, "Subject", parameters, doses={"AMT": "dose"})
    _seconds(build, 0)
    command, rounds = ["Rscript", str(ROOT / "benchmarks" / "nlme_dosing.R")], []
    for first in range(1, 36, 5):
        ours = median(_seconds(build, seed) for seed in range(first, first + 5))
        try:
            printed = subprocess.run(command, capture_output=True, check=True, timeout=100).stdout
        except (OSError, subprocess.SubprocessError):
            return [[f"SAEM on phenobarbital, {number(ours)} s", "nlme failed"]]
        rounds.append((ours, float(printed), ours / float(printed)))
    ours, nlme, ratio = np.median(rounds, axis=0)
    least, most = (number(pick(each[2] for each in rounds), "×") for pick in (min, max))
    title = f"SAEM on phenobarbital, {number(ours)} s, over nlme, {number(nlme)} s"
    return [[title, f"{number(ratio, '×')} ({least} to {most})"]]


def saturable() -> Rows:
    """120 synthetic subjects with 19 samples each. Medians of three fits."""
    records = synthetic_saturable(120)
    linear = partial(bmx.NLMM, group="ID", parameters=_logs(V=50.0, CL=2.0), error="proportional")
    twins = {
        "on the records": partial(linear, "DV ~ one_compartment_iv(V, CL)", records, doses=True),
        "as a plain curve": partial(
            linear, "DV ~ one_compartment_iv(TIME, DOSE, V, CL)", records.query("AMT == 0")
        ),
    }
    _warm_up()
    ours, rows = median(_seconds(partial(_saturable, records), seed) for seed in (1, 2, 3)), []
    for name, build in twins.items():
        twin = median(_seconds(build, seed) for seed in (1, 2, 3))
        title = f"Saturable elimination, {number(ours)} s, over its linear twin {name}"
        rows.append([f"{title}, {number(twin)} s", number(ours / twin, "×")])
    return rows


def scaling() -> Rows:
    """The saturable model with six samples a subject. Memory is the peak of what is allocated."""
    _warm_up()
    seconds, megabytes = [], []
    for count in (60, 600):
        build = partial(_saturable, synthetic_saturable(count, (0.5, 2, 6, 12, 24, 48)))
        seconds.append(_seconds(build))
        tracemalloc.start()
        _seconds(build)
        megabytes.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    return [
        [
            f"{name} for 600 subjects, {number(large)} {unit}, over 60, {number(small)} {unit}",
            number(large / small, "×"),
        ]
        for name, unit, (small, large) in (("Time", "s", seconds), ("Memory", "MB", megabytes))
    ]


def calibration() -> Rows:
    """Of the posterior of the saturable model, for eight subjects with four samples each."""
    priors = {
        "V": f"LogNormal({np.log(70):.2f}, 0.3)",
        "Vmax": f"LogNormal({np.log(1000):.2f}, 0.3)",
        "Km": f"LogNormal({np.log(250):.2f}, 0.3)",
        "sd": "LogNormal(-1.3, 0.3)",
        "sigma": "LogNormal(-1.9, 0.3)",
    }
    model = _saturable(synthetic_saturable(8, (1, 6, 24, 48)), priors=priors)
    result = bmx.calibrate(model, 100, seed=1, n_jobs=2, draws=200, tune=150, chains=1)
    counts = f"{len(result.ranks)} simulations, {len(result.failures)} left out"
    verdict = "passed" if result.passed else "FAILED"
    least = result.summary()["p_value"].min()
    return [[f"Calibration with a system, {counts}", f"{verdict}, least p {least:.2f}"]]


PARTS: dict[str, Callable[[], Rows]] = {
    "phenobarbital": phenobarbital,
    "saturable": saturable,
    "scaling": scaling,
    "calibration": calibration,
}

if __name__ == "__main__":
    run_parts("dosing", __doc__, PARTS)
