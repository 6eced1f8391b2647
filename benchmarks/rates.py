"""PRIMM: coverage on synthetic data, and speed beside statsmodels and nutpie."""

import argparse
import timeit
import warnings
from collections.abc import Callable
from time import perf_counter

import numpy as np
import pandas as pd

import bayesmix as bmx
from bayesmix.datasets.bundled import pumps, vaccine
from benchmarks.processes import ROOT, use_two_cores, write_results
from benchmarks.scaling_cases import peak_bytes
from benchmarks.tables import markdown_table, number

Rows = list[list[str]]
FORMULA = "count ~ x + (1 | stratum)"


def synthetic_units(n_units: int, n_strata: int, rng: np.random.Generator) -> pd.DataFrame:
    """Stratum SD 0.5, log shapes N(1, 0.7²), and about four expected events a unit."""
    stratum, x = np.arange(n_units) % n_strata, rng.normal(size=n_units)
    shape = np.exp(rng.normal(1, 0.7, n_strata))[stratum]
    expected = np.exp(-3 + 0.4 * x + rng.normal(0, 0.5, n_strata)[stratum])
    exposure, rate = rng.lognormal(4, 0.8, n_units), rng.gamma(shape, expected / shape)
    columns = {"count": rng.poisson(exposure * rate), "exposure": exposure, "x": x}
    return pd.DataFrame(columns | {"stratum": stratum, "rate": rate})


def coverage_study(replicates: int) -> pd.DataFrame:
    """For each replicate and method, the share of true rates covered, and the squared error."""
    found = []
    for seed in range(replicates):
        data = synthetic_units(80, 8, np.random.default_rng(seed))
        model = bmx.PRIMM(FORMULA, data, "exposure")
        results = {"fit": model.fit(500, seed=seed, progress=False), "estimate": model.estimate()}
        for method, result in results.items():
            rates = result.rates()  # type: ignore[attr-defined]
            covered = data["rate"].between(rates["lower"], rates["upper"]).mean()
            errors = [((rates[name] - data["rate"]) ** 2).mean() for name in ("mean", "observed")]
            found.append((method, covered, *errors))
    return pd.DataFrame(found, columns=["method", "covered", "error", "raw_error"])


def coverage() -> Rows:
    rows = []
    for method, part in coverage_study(100).groupby("method"):
        covered, error = part["covered"].mean(), part["covered"].std() / np.sqrt(len(part))
        ratio = part["error"].mean() / part["raw_error"].mean()
        rows.append([f"{method}: coverage of 95% intervals", f"{covered:.1%} ± {error:.1%}"])
        rows.append([f"{method}: squared error over that of raw rates", number(ratio, "×")])
    return rows


def _seconds(work: Callable[[], object]) -> float:
    work()
    return float(np.median(timeit.repeat(work, number=5, repeat=21))) / 5


def pump_speed() -> Rows:
    try:
        import statsmodels.formula.api as smf
    except ImportError:
        return [["estimate() on the pumps", "statsmodels is missing"]]
    data = pumps()
    ours = _seconds(lambda: bmx.PRIMM("failures ~ x", data, "exposure").estimate())
    theirs = _seconds(
        lambda: smf.negativebinomial("failures ~ x", data, exposure=data["exposure"]).fit(disp=0)
    )
    name = f"estimate() on the pumps ({1e3 * ours:.1f} ms) over statsmodels ({1e3 * theirs:.1f} ms)"
    return [[name, number(ours / theirs, "×")]]


def vaccine_speed() -> Rows:
    def score(sampler: str, seed: int) -> float:
        began = perf_counter()
        model = bmx.PRIMM("count ~ arm + (1 | body_system)", data, "subjects")
        fit = model.fit(seed=seed, sampler=sampler, progress=False)
        return float(fit.diagnostics.ess_bulk.min()) / (perf_counter() - began)

    data = vaccine()
    # The first seed only fills the caches.
    ours, theirs = (
        float(np.median([score(sampler, seed) for seed in range(4)][1:]))
        for sampler in ("laplace", "nuts")
    )
    name = f"Vaccine ESS a second, whole call ({number(ours)}) over nutpie's ({number(theirs)})"
    return [[name, number(ours / theirs, "×")]]


def many_units() -> Rows:
    data = synthetic_units(100_000, 50, np.random.default_rng(1))
    model, rows = bmx.PRIMM(FORMULA, data, "exposure"), []
    for name, method in (("estimate", model.estimate), ("fit", lambda: model.fit(seed=1))):
        began = perf_counter()
        rates = method().rates()
        seconds, covered = (
            perf_counter() - began,
            data["rate"].between(rates["lower"], rates["upper"]),
        )
        figures = (
            f"{number(seconds)} s, peak {peak_bytes() / 1e9:.1f} GB, covers {covered.mean():.1%}"
        )
        rows.append([f"{name} and rates, 100,000 synthetic units in 50 strata", figures])
    return rows


PARTS = {"coverage": coverage, "pumps": pump_speed, "vaccine": vaccine_speed, "many": many_units}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    use_two_cores()
    warnings.simplefilter("ignore", bmx.BayesmixWarning)
    rows = [row for name in parser.parse_args().parts for row in PARTS[name]()]
    table, folder = markdown_table(["Measure", "Result"], rows), ROOT / "output" / "benchmarks"
    write_results(folder, "rates", rows, table)
    print(table)


if __name__ == "__main__":
    main()
