"""The published simulation studies of the classical estimators, with the posterior beside them.

All data are synthetic. Within a design, every method sees the same data sets.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.processes import CORES, ROOT, write_results
from benchmarks.study_designs import DESIGNS, PUBLISHED_REPLICATES, Design
from benchmarks.tables import markdown_table

_POSTERIOR = "posterior"


def _run(model: Any, method: str, seed: int) -> tuple[pd.DataFrame, bool, float]:
    """A summary, whether the method succeeded, and its iterations."""
    if method == _POSTERIOR:
        from bayesmix.glmm.classical.comparison import posterior_table

        fit = model.fit(300, 120, chains=2, cores=1, seed=seed, progress=False)
        return posterior_table(fit), bool(fit.diagnostics.r_hat.max() < 1.1), np.nan
    name, *flags = method.split()
    options = {"accelerate": False, "tolerance": 1e-4} if "plain" in flags else {"tolerance": 1e-5}
    estimate = model.estimate(name, "reml" in flags, nodes=15, **options)
    return estimate.summary(), estimate.converged, estimate.iterations


def replicate(number: int, seed: int) -> list[dict[str, Any]]:
    design, records = DESIGNS[number], []
    warnings.simplefilter("ignore")
    model, truth = design.simulate(np.random.default_rng([number, seed]))
    for method in (*design.methods, _POSTERIOR):
        table, succeeded, iterations = _run(model, method, seed)
        shared = {"method": method, "succeeded": succeeded, "iterations": iterations}
        for label, value in truth.items():
            if label in table.index:
                estimate, _, lower, upper = table.loc[label].to_numpy(float)
                found = {"estimate": estimate, "truth": value, "covered": lower <= value <= upper}
                records.append(shared | found | {"label": label})
    return records


def summarise(design: Design, records: pd.DataFrame) -> list[dict[str, Any]]:
    """SDs are squared where the source reports variances. Failed fits are only counted."""
    rows = []
    for (method, label), every in records.groupby(["method", "label"], sort=False):
        kept = every[every["succeeded"]]
        power = 2 if design.variances and str(label).startswith(("sd(", "sigma")) else 1
        values, truth = kept["estimate"] ** power, every["truth"].iloc[0] ** power
        row = {"design": design.name, "method": method, "parameter": f"{label}{'²' * (power - 1)}"}
        row |= {"truth": truth, "mean": values.mean(), "mc error": values.sem()}
        row |= {"bias": values.mean() - truth, "mse": ((values - truth) ** 2).mean()}
        row |= {"coverage": kept["covered"].mean(), "failures": len(every) - len(kept)}
        row |= {"iterations": kept["iterations"].mean(), "published": np.nan, "agrees": ""}
        if (cell := design.published.get((str(method), str(label)))) is not None:
            share = np.sqrt(1 / PUBLISHED_REPLICATES[design.name[0]] + 1 / max(len(kept), 1))
            agrees = abs(values.mean() - cell[0]) <= 3 * max(cell[1], values.std()) * share
            row |= {"published": cell[0], "agrees": "yes" if agrees else "NO"}
        rows.append(row)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=["S", "M"], help="such as S1, S5 or M2")
    parser.add_argument("--replicates", type=int, default=200)
    options, rows = parser.parse_args(), []
    folder = ROOT / "output" / "benchmarks"
    with Parallel(CORES) as pool:
        for number, design in enumerate(DESIGNS):
            if not design.name.startswith(tuple(options.studies)):
                continue
            runs = pool(delayed(replicate)(number, seed) for seed in range(options.replicates))
            rows += summarise(design, pd.DataFrame([record for run in runs for record in run]))
            text = pd.DataFrame(rows).map(lambda x: x if isinstance(x, str) else f"{x:.3g}")
            table = markdown_table(list(text.columns), text.to_numpy().tolist())
            write_results(folder, f"studies-{'-'.join(options.studies)}", rows, table)
    checked = pd.DataFrame(rows).query("agrees != ''")
    print(f"{sum(checked['agrees'] == 'yes')} of {len(checked)} published cells agree.")
    print(checked.query("agrees == 'NO'").to_string())


if __name__ == "__main__":
    main()
