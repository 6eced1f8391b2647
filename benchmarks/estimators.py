"""The Laplace estimate beside glmmTMB's, and the animal model on a large synthetic pedigree."""

import json
import timeit
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import bayesmix as bmx
from benchmarks.parts import Rows, run_parts
from benchmarks.peers import PEERS
from benchmarks.processes import ROOT
from benchmarks.reference_models import REFERENCE, load_data
from benchmarks.scaling_cases import peak_bytes
from benchmarks.tables import number

_OUT = ROOT / "output" / "benchmarks"


def _estimate(case: dict[str, Any], data: pd.DataFrame) -> None:
    bmx.GLMM(case["formula"], data, case["family"]).estimate("laplace")


def against_glmmtmb() -> Rows:
    """The median of three whole calls, with standard errors."""
    peer, rows, ratios = PEERS["glmmTMB"], [], []
    if not peer.installed():
        return [["glmmTMB", "missing"]]
    for name, case in REFERENCE.items():
        data, folder = load_data(name), _OUT / "runs" / f"glmmTMB-{name}"
        ours = np.median(timeit.repeat(partial(_estimate, case, data), number=1, repeat=4)[1:])
        if problem := peer.run(case, data, [1, 2, 3], folder, 600):
            return [[f"glmmTMB on {name}", problem]]
        timings = [json.loads((folder / f"{seed}.json").read_text()) for seed in (1, 2, 3)]
        theirs = np.median([timing["whole_seconds"] for timing in timings])
        ratios.append(ours / theirs)
        rows.append(
            [f"{name}: {number(ours)} s over glmmTMB's {number(theirs)} s", number(ratios[-1], "×")]
        )
    return [*rows, ["Geometric mean", number(np.exp(np.log(ratios).mean()), "×")]]


def synthetic_herd(generations: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Each generation has 25 sires. The heritability is about 1/3."""
    parents, values = np.zeros((generations * size + 1, 2), int), np.zeros(generations * size + 1)
    values[1 : size + 1] = rng.normal(size=size)
    for first in range(size + 1, len(values), size):
        born = slice(first, first + size)
        parents[born] = (
            first
            - size
            + np.column_stack([rng.integers(25, size=size), rng.integers(25, size, size)])
        )
        values[born] = values[parents[born]].mean(axis=1) + rng.normal(0, np.sqrt(0.5), size)
    columns = {"animal": np.arange(len(values)), "sire": parents[:, 0], "dam": parents[:, 1]}
    return pd.DataFrame(columns).assign(y=rng.normal(values, np.sqrt(2))).iloc[1:]


def pedigree() -> Rows:
    herd, began = synthetic_herd(5, 2000, np.random.default_rng(1)), perf_counter()
    model = bmx.GLMM(
        "y ~ (1 | animal)", herd[2000:], precision={"animal": bmx.pedigree_precision(herd)}
    )
    rows = [
        [
            "10,000 animals, 8,000 with records: building the model",
            f"{number(perf_counter() - began)} s",
        ]
    ]
    began, estimate = perf_counter(), model.estimate(reml=True).summary()["estimate"]
    share = estimate.iloc[1] ** 2 / np.square(estimate.iloc[1:]).sum()
    rows.append([f"REML, heritability {share:.3f}", f"{number(perf_counter() - began)} s"])
    began, fit = perf_counter(), model.fit(seed=1, progress=False)
    found = f"heritability {fit.heritability('animal')['mean'].item():.3f}"
    found += f", least ESS {fit.diagnostics.ess_bulk.min():,.0f}"
    rows.append([f"Default fit, {found}", f"{number(perf_counter() - began)} s"])
    return [*rows, ["Peak memory", f"{peak_bytes() / 1e9:.2f} GB"]]


PARTS = {"laplace": against_glmmtmb, "pedigree": pedigree}


if __name__ == "__main__":
    run_parts("estimators", __doc__, PARTS)
