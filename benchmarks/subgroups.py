"""Whether the default Cox–Potts fit gives one answer, an honest verdict and honest intervals."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import joblib
import numpy as np
import pandas as pd

import bayesmix as bmx
from bayesmix.datasets import simulate_survival_clusters
from bayesmix.datasets.catalogue import load_dataset
from benchmarks import subgroup_designs as designs
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import CORES
from benchmarks.survival import COHORTS

_NEW_ROWS = 200


def _fit(formula: str, data: pd.DataFrame, seed: int, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return bmx.CoxPotts(formula, data, tuning_seed=seed).fit(
            seed=seed, progress=False, **options
        )


def _convergence(fits: list[Any]) -> str:
    failed = sum(bool(fit.diagnostics.problems()) for fit in fits)
    spaced = sum(any("had not converged" in note for note in fit.notes) for fit in fits)
    r_hat = max(fit.diagnostics.r_hat.max() for fit in fits)
    return f"{failed} of {len(fits)} warn and {spaced} were spaced; R-hat at most {r_hat:.3f}"


def seeds(name: str) -> Rows:
    time, status, covariates = COHORTS[name]
    data, formula = load_dataset(f"survival::{name}"), f"Surv({time}, {status}) ~ "
    started = perf_counter()
    fits = [_fit(formula + covariates.replace(" ", " + "), data, seed) for seed in range(5)]
    seconds, median = (perf_counter() - started) / 5, [data[time].median()]
    spread = np.ptp([fit.survival(None, median, progress=False) for fit in fits], axis=0).max()
    verdicts = ", ".join(f"{fit.evidence.answer} ({fit.evidence.gain:+.1f})" for fit in fits)
    return [
        [
            name,
            f"{verdicts}; survival within {spread:.3f}; {_convergence(fits)}; {seconds:.0f} s each",
        ]
    ]


def quadrants() -> Rows:
    cohorts = [designs.quadrants(600, seed) for seed in range(5)]
    fits = [_fit(known.formula, known.data, seed) for seed, known in enumerate(cohorts)]
    return [["Quadrants", f"{[fit.evidence.answer for fit in fits]}; {_convergence(fits)}"]]


def _judge(make: Callable[[], designs.Known], seed: int) -> tuple[bool, float]:
    """Whether clusters are claimed, and the coverage in new rows at the median exit time."""
    known = make()
    new, data = known.data[:_NEW_ROWS], known.data[_NEW_ROWS:]
    fit, time = _fit(known.formula, data, seed, draws=200, tune=150, cores=1), data["time"].median()
    lower, upper = (
        fit.survival(new, [time], statistic=end, progress=False).to_numpy()[:, 0]
        for end in ("lower", "upper")
    )
    truth = known.survival(time)[:_NEW_ROWS]
    return fit.evidence.supported, float(np.mean((lower - 1e-6 <= truth) & (truth <= upper + 1e-6)))


def _study(name: str, makers: list[Callable[[], designs.Known]]) -> Rows:
    tasks = (joblib.delayed(_judge)(make, seed) for seed, make in enumerate(makers))
    claimed, covered = np.transpose(joblib.Parallel(CORES)(tasks))
    coverage = f"{covered.mean():.1%} ± {covered.std(ddof=1) / np.sqrt(len(covered)):.1%}"
    return [
        [name, f"clusters claimed in {claimed.sum():.0f} of {len(claimed)}; coverage {coverage}"]
    ]


def null() -> Rows:
    makers = [partial(designs.without_subgroups, 400 + _NEW_ROWS, seed) for seed in range(100)]
    return _study("No subgroups, 400 rows", [*makers])


def clustered() -> Rows:
    """Three cohorts in each of nine settings, since coverage varies widely between cohorts."""
    cohorts = itertools.product((48213, 1, 2), (2, 5, 10), (3, 6, 10))
    makers = [partial(designs.clusters, 1000 + _NEW_ROWS, p, k, seed) for seed, p, k in cohorts]
    return _study("Clusters, 1,000 rows", [*makers])


def published() -> Rows:
    """On the thesis's design: times truncated at 60, none censored."""
    rows = []
    for covariates, count in ((2, 3), (5, 6), (10, 10)):
        data = simulate_survival_clusters(1100, covariates, count, seed=count, truncated=True)
        formula, new = designs.Known(data, np.atleast_1d).formula, data[1000:]
        with warnings.catch_warnings(action="ignore"):
            model = bmx.CoxPotts(formula, data[:1000], partition="bonds")
            fit = model.fit(200, 200, 2, seed=1, sampler="published", progress=False)
            plain = model.one_cluster().fit(200, chains=2, seed=1, progress=False)
        ours, theirs = (
            np.sqrt(
                np.mean(
                    (x.predict(new, horizon=60, given_event=True)["mean"] - new["true_mean"]) ** 2
                )
            )
            for x in (fit, plain)
        )
        changed = float(fit.idata["sample_stats"]["partition_changed"].mean())
        text = f"moves in {changed:.0%} of draws; RMSE {ours / theirs:.2f} of one regression's"
        rows.append([f"Published sampler, p = {covariates}, K = {count}", text])
    return rows


PARTS: dict[str, Callable[[], Rows]] = {name: partial(seeds, name) for name in COHORTS}
PARTS |= {part.__name__: part for part in (quadrants, null, clustered, published)}

if __name__ == "__main__":
    run_parts("subgroups", __doc__, PARTS)
