"""CoxPotts against scikit-survival's Cox model, random survival forest and gradient boosting."""

import argparse
import itertools
import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold
from sksurv.ensemble import RandomSurvivalForest

from bayesmix.datasets import simulate_survival_clusters
from bayesmix.datasets.catalogue import load_dataset
from bayesmix.datasets.survival_clusters import HORIZON
from benchmarks.processes import CORES, ROOT, use_two_cores, write_results
from benchmarks.scaling_cases import peak_bytes
from benchmarks.survival_methods import PARTITIONS, PEERS, Cohort, Fitted, brier_score, fit_ours
from benchmarks.tables import markdown_table

Record = dict[str, Any]
Options = argparse.Namespace

_TEST_ROWS = 500
_FOLDS = 5
_SIZES = {"covariates": [2, 5, 10], "clusters": [3, 6, 10], "intervals": [1, 2, 3]}
COHORTS = {
    "gbsg": ("rfstime", "status", "age meno size grade nodes pgr er hormon"),
    "rotterdam": ("dtime", "death", "age meno size grade nodes pgr er hormon chemo"),
    "veteran": ("time", "status", "trt celltype karno diagtime age prior"),
}


def synthetic(rows: int, covariates: int, clusters: int, intervals: int, seed: int) -> Cohort:
    rng = np.random.default_rng([seed, covariates, clusters, intervals])
    data = simulate_survival_clusters(rows, covariates, clusters, intervals, seed=rng)
    return Cohort(data, [f"x{j + 1}" for j in range(covariates)])


def _split(whole: Cohort, rows: int) -> tuple[Cohort, Cohort]:
    return whole.rows(slice(rows)), whole.rows(slice(rows, None))


def _fits(train: Cohort, options: Options) -> Iterator[tuple[str, Fitted]]:
    for method in (*options.models, *options.peers):
        yield method, Fitted(method, train, options.draws, options.seed)


def simulation(options: Options) -> Iterator[Record]:
    """RMSE of the predicted mean survival time, restricted to 60, on synthetic clusters."""
    for j, p, k in itertools.product(options.intervals, options.covariates, options.clusters):
        whole = synthetic(options.rows + _TEST_ROWS, p, k, j, options.seed)
        train, test = _split(whole, options.rows)
        record: Record = {"case": f"J = {j}", "run": f"p = {p}, K = {k}"}
        for method, fitted in _fits(train, options):
            errors = fitted.restricted_mean(test, HORIZON) - test.data["true_mean"].to_numpy()
            record[method] = float(np.sqrt(np.mean(errors**2)))
        yield record


def cohorts(options: Options) -> Iterator[Record]:
    """Integrated Brier score in 5-fold cross-validation."""
    for name in options.cohorts:
        time, status, covariates = COHORTS[name]
        data = load_dataset(f"survival::{name}").rename(columns={time: "time", status: "status"})
        # As categories, so that every fold has the same indicator columns.
        labels = [column for column in data if data[column].dtype.kind not in "iuf"]
        whole = Cohort(data.astype(dict.fromkeys(labels, "category")), covariates.split())
        folds = StratifiedKFold(_FOLDS, shuffle=True, random_state=options.seed)
        for fold, (train, test) in enumerate(folds.split(data, data["status"]), 1):
            yield {"case": name, "run": f"fold {fold}"} | {
                method: brier_score(fitted, whole, whole.rows(test))
                for method, fitted in _fits(whole.rows(train), options)
            }


def null(options: Options) -> Iterator[Record]:
    """Integrated Brier score on synthetic data without clusters, and whether any were claimed."""
    for p, repeat in itertools.product(options.covariates, range(options.repeats)):
        whole = synthetic(options.rows + _TEST_ROWS, p, 1, 1, options.seed + repeat)
        train, test = _split(whole, options.rows)
        record: Record = {"case": f"p = {p}", "run": f"seed {options.seed + repeat}"}
        for method, fitted in _fits(train, options):
            record[method] = brier_score(fitted, whole, test)
            if method in PARTITIONS:
                record[f"{method} claims clusters"] = int(len(fitted.fit.profiles()) > 1)
        yield record


def _seconds(work: Callable[..., object], *arguments: object) -> float:
    started = perf_counter()
    work(*arguments)
    return perf_counter() - started


def _warm_up() -> None:
    """Load the compiled kernels."""
    fit_ours(synthetic(200, 2, 3, 1, 0), "default", 50, 0)


def speed(options: Options) -> Iterator[Record]:
    """Seconds to fit, pilot runs included, against 500 trees with leaves of 15."""
    _warm_up()
    for p, repeat in itertools.product(options.covariates, range(options.repeats)):
        train = synthetic(options.rows, p, 6, 1, seed := options.seed + repeat)
        record: Record = {"case": f"p = {p}", "run": f"seed {seed}"}
        record["default"] = _seconds(fit_ours, train, "default", options.draws, seed)
        # Only the first of these can predict survival curves.
        for name, low_memory in (("forest", False), ("low-memory forest", True)):
            forest = RandomSurvivalForest(
                options.trees,
                min_samples_leaf=15,
                n_jobs=CORES,
                low_memory=low_memory,
                random_state=seed,
            )
            record[name] = _seconds(forest.fit, train.matrix, train.outcome)
        yield record


def _large_fit(rows: int, draws: int | None, seed: int) -> Record:
    _warm_up()
    train, before = synthetic(rows, 5, 6, 1, seed), peak_bytes()
    seconds = _seconds(fit_ours, train, "default", draws, seed)
    peak = peak_bytes()
    return {"seconds": seconds, "added MB": (peak - before) / 1e6, "peak MB": peak / 1e6}


def scaling(options: Options) -> Iterator[Record]:
    """Time and memory of a default fit (p = 5, K = 6), each in a fresh process."""
    # Compiling takes memory, so it is done, and cached, before any process is measured.
    _warm_up()
    for rows in options.sizes:
        # A process forked from a server does not inherit this one's peak memory.
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            figures = pool.submit(_large_fit, rows, options.draws, options.seed).result()
        yield {"case": f"{rows:,} rows", "run": f"seed {options.seed}"} | figures


PARTS = {part.__name__: part for part in (simulation, cohorts, null, speed, scaling)}


def tables(records: list[Record]) -> str:
    """Each case's means, with the default model's over each peer's, and then every run."""
    runs = pd.DataFrame(records).set_index(["case", "run"])
    means = runs.groupby("case", sort=False).mean()
    for peer in (*PEERS, "low-memory forest"):
        if peer in runs and "default" in runs:
            means[f"default / {peer}"] = means["default"] / means[peer]
            gaps = (runs["default"] - runs[peer]).groupby("case", sort=False)
            means[f"gap to {peer}"], means[f"its paired error ({peer})"] = gaps.mean(), gaps.sem()
    texts = (table.map("{:.4g}".format).reset_index() for table in (means, runs))
    return "\n\n".join(
        markdown_table(list(text.columns), text.to_numpy().tolist()) for text in texts
    )


def _options() -> Options:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--models", nargs="*", choices=PARTITIONS, default=list(PARTITIONS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--cohorts", nargs="+", choices=COHORTS, default=list(COHORTS))
    for name, default in _SIZES.items():
        parser.add_argument(f"--{name}", nargs="+", type=int, default=default, help="simulated")
    parser.add_argument("--draws", type=int, help="of each chain; by default the fit's own")
    parser.add_argument("--rows", type=int, default=1000, help="of synthetic training data")
    parser.add_argument("--repeats", type=int, default=3, help="of null and speed")
    parser.add_argument("--trees", type=int, default=500, help="of the timed forest")
    parser.add_argument("--sizes", nargs="+", type=int, default=[10_000, 100_000], help="scaling")
    parser.add_argument("--seed", type=int, help="fresh by default, and written with the results")
    parser.add_argument("--out", type=Path, default=ROOT / "output" / "benchmarks")
    return parser.parse_args()


def main() -> None:
    options = _options()
    if options.seed is None:
        options.seed = int(np.random.default_rng().integers(10**6))
    use_two_cores()
    settings = {key: value for key, value in vars(options).items() if key != "out"}
    for name in options.parts:
        records: list[Record] = []
        text = heading = (
            f"{PARTS[name].__doc__} Seed {options.seed}, {options.draws or 'default'} draws."
        )
        for record in PARTS[name](options):
            print(json.dumps(record), file=sys.stderr)
            records.append(record)
            text = f"{heading}\n\n{tables(records)}"
            results = {"settings": settings, "runs": records}
            write_results(options.out, f"survival-{name}", results, text)
        print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
