"""Runs one job (see `peers.py`) with bayesmix, Bambi, or a PyMC model written by hand."""

import json
import re
import sys
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.by_hand import crossings, run_pymc
from benchmarks.scoring import coefficient_labels

Job = Mapping[str, Any]
Run = tuple[dict[str, np.ndarray], dict[str, float]]
"""Draws by label, as (chain, draw), and timings."""


def run_bayesmix(job: Job, data: pd.DataFrame, seed: int, **lengths: int) -> Run:
    import bayesmix as bmx
    from bayesmix.posterior.draws import parameter_draws

    started = perf_counter()
    model = bmx.GLMM(job["formula"], data, family=job["family"], priors=job["priors"])
    fit = model.fit(
        draws=lengths.get("draws"),
        tune=lengths.get("tune"),
        chains=job["chains"],
        cores=job["cores"],
        seed=seed,
        progress=False,
    )
    whole = perf_counter() - started
    labels, values = parameter_draws(model, fit.posterior)
    timings = {"whole_seconds": whole, "sampling_seconds": fit.idata.attrs["sampling_time"]}
    return dict(zip(labels, values, strict=True)), timings


def run_bambi(job: Job, data: pd.DataFrame, seed: int, **lengths: int) -> Run:
    import bambi

    def scale(key: str) -> float:
        return float(re.findall(r"[\d.]+", job["priors"][key])[-1])

    group_sd = bambi.Prior("HalfNormal", sigma=scale("sd"))
    priors = {
        "Intercept": bambi.Prior("Normal", mu=0, sigma=scale("Intercept")),
        "common": bambi.Prior("Normal", mu=0, sigma=scale("beta")),
        "group_specific": bambi.Prior("Normal", mu=0, sigma=group_sd),
    }
    if "sigma" in job["priors"]:
        priors["sigma"] = bambi.Prior("HalfNormal", sigma=scale("sigma"))
    formula = re.sub(r"cbind\((\w+), (\w+) - \1\)", r"p(\1, \2)", job["formula"])
    # Bambi names a variable after its term, and PyMC refuses names with a slash.
    units = {}
    for number, (term, expression) in enumerate(re.findall(r"\b(I\(([^()]*)\))", formula)):
        name, values = f"derived{number}", np.asarray(data.eval(expression))
        # On age squared, nutpie's chains stick. In other units the same posterior is easy.
        units[name] = 100.0 if values.std() > 10 else 1.0
        priors[name] = bambi.Prior("Normal", mu=0, sigma=scale("beta") * units[name])
        data = data.assign(**{name: values / units[name]})
        formula = formula.replace(term, name)

    started = perf_counter()
    model = bambi.Model(formula, data, family=job["family"], priors=priors)
    result = model.fit(
        inference_method="nutpie",
        chains=job["chains"],
        cores=job["cores"],
        random_seed=seed,
        progressbar=False,
        **lengths,
    )
    whole = perf_counter() - started

    posterior = result["posterior"]

    def elements(name: str) -> list[np.ndarray]:
        values = posterior[name].transpose("chain", "draw", ...).values / units.get(name, 1.0)
        return list(np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0))

    # Every program here orders coefficients alike; the check of the posterior would show if not.
    terms = formula.partition("~")[2]
    common = ["Intercept", *_common_terms(terms)]
    coefficients = [element for name in common for element in elements(name)]
    draws = dict(zip(coefficient_labels(job["posterior"]), coefficients, strict=True))
    for label in job["posterior"]:
        if match := re.fullmatch(r"sd\(([\w:]+).*\|(\w+)\)", label):
            term = "1" if match[1] == "Intercept" else match[1]
            draws[label] = elements(f"{term}|{match[2]}_sigma")[0]
        elif label == "sigma":
            draws[label] = elements(label)[0]
    attributes = {**result["sample_stats"].attrs, **posterior.attrs}
    return draws, {"whole_seconds": whole, "sampling_seconds": attributes["sampling_time"]}


def _common_terms(right_side: str) -> list[str]:
    """Bambi's names for the fixed terms of the reference formulas."""
    terms: list[str] = []
    for term in (text.strip() for text in right_side.split("+") if "|" not in text):
        terms += map(":".join, crossings(term.split(" * ")))
    return terms


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text(encoding="utf-8"))
    data = pd.read_csv(folder / "data.csv")
    run = {"bayesmix": run_bayesmix, "bambi": run_bambi, "pymc": run_pymc}[job["peer"]]
    # Untimed: this pays for imports and fills the compilers' caches.
    run(job, data, 0, draws=50, tune=50)
    for seed in job["seeds"]:
        draws, timings = run(job, data, seed)
        table = pd.DataFrame({label: values.ravel() for label, values in draws.items()})
        table.to_csv(folder / f"{seed}.csv", index=False)
        record = timings | {"version": _version(job["peer"])}
        (folder / f"{seed}.json").write_text(json.dumps(record), encoding="utf-8")


def _version(peer: str) -> str:
    own = sys.modules[peer].__version__
    return f"{own} (PyMC {version('pymc')}, nutpie {version('nutpie')})"


if __name__ == "__main__":
    main(Path(sys.argv[1]))
