"""The maximal designs as a PyMC user would write them, correlations included, under nutpie."""

import itertools
from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

PRIORS = {
    "Intercept": "Normal(0, 2.5)",
    "beta": "Normal(0, 2.5)",
    "sd": "HalfNormal(1)",
    "cor": "LKJ(2)",
    "sigma": "HalfNormal(2.5)",
}


def crossings(factors: Sequence[str]) -> list[tuple[str, ...]]:
    """The terms of a * b * c, in R's order."""
    sizes = range(1, len(factors) + 1)
    return [term for size in sizes for term in itertools.combinations(factors, size)]


def run_pymc(
    job: Mapping[str, Any], data: pd.DataFrame, seed: int, **lengths: int
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Under `PRIORS`."""
    import nutpie
    import pymc as pm

    started = perf_counter()
    terms = crossings(job["formula"].partition("~")[2].split("+")[0].strip().split(" * "))
    names = ["Intercept", *map(":".join, terms)]
    x = np.column_stack([np.ones(len(data)), *(data[list(term)].prod(axis=1) for term in terms)])
    with pm.Model() as model:
        predictor = x @ pm.Normal("beta", 0, 2.5, shape=len(names))
        for group in ("subject", "item"):
            sds = pm.HalfNormal.dist(1, shape=len(names))
            root = pm.LKJCholeskyCov(group, n=len(names), eta=2, sd_dist=sds)[0]
            standard = pm.Normal(f"{group}_standard", shape=(data[group].nunique(), len(names)))
            predictor += ((standard @ root.T)[data[group].to_numpy()] * x).sum(axis=1)
        if job["family"] == "gaussian":
            pm.Normal("y", predictor, pm.HalfNormal("sigma", 2.5), observed=data["y"])
        else:
            pm.Bernoulli("y", logit_p=predictor, observed=data["y"])
    options = {"chains": job["chains"], "cores": job["cores"], "seed": seed, **lengths}
    result = nutpie.sample(nutpie.compile_pymc_model(model), progress_bar=False, **options)
    timings = {"whole_seconds": perf_counter() - started}

    found = {name: values.values for name, values in result["posterior"].data_vars.items()}
    draws = {name: found["beta"][..., j] for j, name in enumerate(names)}
    for group in ("subject", "item"):
        draws |= {f"sd({x}|{group})": found[f"{group}_stds"][..., j] for j, x in enumerate(names)}
        for i, j in itertools.combinations(range(len(names)), 2):
            draws[f"cor({names[i]},{names[j]}|{group})"] = found[f"{group}_corr"][..., i, j]
    return draws | ({"sigma": found["sigma"]} if "sigma" in found else {}), timings
