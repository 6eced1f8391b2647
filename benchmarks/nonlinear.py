"""SAEM beside nlme and nutpie, the two posterior samplers, scaling, and interval coverage."""

import subprocess
import tempfile
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import numpy as np
import nutpie
import pandas as pd
from joblib import Parallel, delayed

import bayesmix as bmx
from bayesmix.compat import as_datatree
from bayesmix.datasets import simulate_emax
from bayesmix.datasets.catalogue import load_dataset
from bayesmix.posterior.diagnostics import diagnose
from bayesmix.posterior.draws import parameter_draws
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import ROOT
from benchmarks.tables import number

_EMAX_TRUTH = {"E0": 24.0, "Emax": 100.0, "EC50": 12.0, "EC50:female": 0.3}


def theophylline() -> pd.DataFrame:
    table = load_dataset("datasets::Theoph").query("Time > 0")
    columns = {"subject": table.Subject, "t": table.Time, "conc": table.conc, "weight": table.Wt}
    return pd.DataFrame({**columns, "dose": table.Dose * table.Wt})


def synthetic_theophylline(n_subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    times = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    subject, t = np.repeat(np.arange(n_subjects), len(times)), np.tile(times, n_subjects)
    weight = rng.normal(70, 10, n_subjects)[subject]
    logs = rng.normal(np.log([1.58, 31.6, 1.62]), [0.62, 0.13, 0.26], (n_subjects, 3))
    ka, volume, clearance = np.exp(logs[subject]).T
    k = clearance * np.exp(0.0076 * weight) / volume
    conc = rng.normal(320 * ka / volume / (ka - k) * (np.exp(-k * t) - np.exp(-ka * t)), 0.74)
    return pd.DataFrame({"subject": subject, "t": t, "conc": conc, "weight": weight, "dose": 320.0})


def _model(data: pd.DataFrame) -> bmx.NLMM:
    parameters = {
        "ka": bmx.Parameter(1.5, "log"),
        "V": bmx.Parameter(30.0, "log"),
        "CL": bmx.Parameter(2.5, "log", "weight"),
    }
    formula = "conc ~ dose * ka / (V * ka - CL) * (exp(-CL / V * t) - exp(-ka * t))"
    return bmx.NLMM(formula, data, "subject", parameters)


def _saem_seconds(data: pd.DataFrame, seed: int) -> float:
    return timeit.timeit(
        lambda: _model(data).estimate(seed=seed, progress=False).summary(), number=1
    )


def _nlme_seconds(data: pd.DataFrame, repeats: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", str(ROOT / "benchmarks" / "nlme_peer.R"), str(path), str(repeats)]
        try:
            return float(
                subprocess.run(command, capture_output=True, check=True, timeout=300).stdout
            )
        except (OSError, subprocess.SubprocessError):
            return np.nan


def peers() -> Rows:
    """Medians of five seeds. nutpie starts near the estimate, and its compiling is left out."""
    data, model = theophylline(), _model(theophylline())
    model.fit(seed=0, progress=False)
    began = perf_counter()
    jittered = {model.pymc["standard_subject"]}
    start = {"log_ka": 0.46, "log_V": 3.45, "log_CL_centred": 1.0, "CL_weight": 0.0}
    compiled = nutpie.compile_pymc_model(model.pymc, initial_points=start, jitter_rvs=jittered)
    compiling, measures = perf_counter() - began, []
    for seed in range(1, 6):
        began = perf_counter()
        trace = nutpie.sample(compiled, tune=1000, chains=4, cores=2, seed=seed, progress_bar=False)
        nuts = perf_counter() - began
        posterior = as_datatree(trace)["posterior"].to_dataset()
        nuts_ess = diagnose(*parameter_draws(model, posterior), 0).ess_bulk.min()
        began, fit = perf_counter(), model.fit(seed=seed, progress=False)
        ours = perf_counter() - began
        rate = fit.diagnostics.ess_bulk.min() / ours
        saem = _saem_seconds(data, seed)
        began = perf_counter()
        model.estimate(seed=seed, progress=False).summary()
        alone = (perf_counter() - began) / nuts
        measures.append([saem, nuts, saem / nuts, alone, ours, rate / (nuts_ess / nuts)])
    saem, nuts, ratio, alone, ours, gain = np.median(measures, axis=0)
    nlme = _nlme_seconds(data, 5)
    return [
        [f"SAEM, {number(saem)} s, over nutpie's sampling, {number(nuts)} s", number(ratio, "×")],
        ["The same without building the model", number(alone, "×")],
        [f"SAEM over nlme, {number(nlme)} s", number(saem / nlme, "×")],
        [f"Effective draws a second of fit(), {number(ours)} s, over nutpie's", number(gain, "×")],
        ["nutpie's compiling, not counted", f"{number(compiling)} s"],
    ]


def scaling() -> Rows:
    rows = []
    _saem_seconds(theophylline(), 0)
    for count in (50, 500, 1000, 5000):
        data = synthetic_theophylline(count, np.random.default_rng(count))
        ours, nlme = _saem_seconds(data, 1), _nlme_seconds(data, 1)
        against = "nlme failed" if np.isnan(nlme) else f"{number(ours / nlme, '×')} nlme"
        rows.append(
            [
                f"{count:,} subjects: {number(ours)} s",
                f"{number(1000 * ours / count)} ms each, {against}",
            ]
        )
    return rows


def _covered(seed: int) -> list[bool]:
    parameters = {
        "E0": bmx.Parameter(20.0, "log"),
        "Emax": bmx.Parameter(100.0, "log"),
        "EC50": bmx.Parameter(20.0, "log", "female"),
    }
    model = bmx.NLMM(
        "response ~ emax(dose, E0, Emax, EC50)", simulate_emax(100, seed), "subject", parameters
    )
    with warnings.catch_warnings(action="ignore"):
        estimate = model.estimate(seed=seed, cores=1, progress=False)
    table = estimate.summary()
    inside = [table.lower[label] < true < table.upper[label] for label, true in _EMAX_TRUTH.items()]
    return [*inside, estimate.converged]


def coverage(replicates: int = 500) -> Rows:
    shares = np.mean(Parallel(2)(map(delayed(_covered), range(replicates))), axis=0)
    names = [*(f"Coverage of {label}" for label in _EMAX_TRUTH), f"Converged, of {replicates}"]
    return [[name, f"{share:.1%}"] for name, share in zip(names, shares, strict=True)]


PARTS: dict[str, Callable[[], Rows]] = {"peers": peers, "scaling": scaling, "coverage": coverage}


if __name__ == "__main__":
    run_parts("nonlinear", __doc__, PARTS)
