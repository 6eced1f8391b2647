"""Add the fixtures of a new format version. It never replaces one."""

import json
import sys
import warnings
from pathlib import Path

import pandas as pd
import pymc as pm

import bayesmix as bmx
from tests import four_models
from tests.glmm.small_fits import run, standard_errors


def results(fit, rows):
    """Nothing here is random: the rows are of known groups."""
    tables = {"summary": fit.summary()[["mean", "sd", "lower", "upper"]], "rows": fit.predict(rows)}
    return {name: json.loads(table.to_json(double_precision=12)) for name, table in tables.items()}


def extension(fit):
    """The fit after many more draws, and what that says about its priors and posterior."""
    with warnings.catch_warnings(action="ignore", category=bmx.BayesmixWarning):
        longer = fit.extend(1000, progress=False)
    summary = longer.summary()
    return longer, {
        "priors": dict(longer.model.describe().priors),
        "mean": summary["mean"].tolist(),
        "error": standard_errors(summary).tolist(),
    }


def dated_model(folder):
    """One script, whose text, categories and times pandas 2 and 3 store differently."""
    rows = pd.read_csv(folder / "rows.csv", dtype={"grade": "category"})
    rows["day"] = pd.to_datetime([f"2020-03-{27 + k % 3}" for k in range(len(rows))])
    rows["visit"] = pd.to_datetime([f"2021-01-0{1 + k % 4} 09:00Z" for k in range(len(rows))])
    rows["stay"] = pd.to_timedelta([f"{k % 5} days" for k in range(len(rows))])
    return bmx.GLMM("y ~ arm + grade + factor(day) + (1 | stay) + (1 | visit)", rows)


def rounded(data):
    return data.assign(time=(2 * data.time // 1 + 1) / 2)


def models(data):
    curved = "y ~ poly(x, 2) + arm + offset(exposure) + (scale(x) | g)"
    return {
        "glmm": (bmx.GLMM(curved, data, sigma="~ x"), {"thin_effects": 2}),
        "primm": (four_models.primm(data), {}),
        "coxpotts": (four_models.coxpotts(data, intervals=2, smooth=["x"], densities=True), {}),
        "bonds": (four_models.coxpotts(data, partition="bonds"), {}),
        "nlmm": (four_models.nlmm(data), {}),
        "nuts": (four_models.glmm(data), {"sampler": "nuts"}),
        "slopes": (bmx.GLMM("y ~ exposure + (exposure | g)", data), {}),
        "ties": (bmx.CoxPotts("Surv(time, status) ~ x", rounded(data), colours=1, intervals=2), {}),
    }


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    if not (folder / "rows.csv").exists():
        four_models.table(6, 6).round(3).to_csv(folder / "rows.csv", index=False)
    rows, generation = bmx.read_table(folder / "rows.csv"), int(pm.__version__[0])
    for name, (model, options) in list(models(rows).items())[generation % 2 :: 2]:
        path = folder / f"{name}_pymc{generation}.nc"
        if not path.exists():
            fit = run(model, draws=10, **options)
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps(results(fit, rows.head(4))) + "\n")
            record = extension(bmx.load(path))[1]
            path.with_suffix(".extended.json").write_text(json.dumps(record) + "\n")
    (folder / "checkpoints").mkdir(exist_ok=True)
    if not (path := folder / "checkpoints" / f"pandas{pd.__version__[0]}.nc").exists():
        run(dated_model(folder), draws=10, checkpoint=path)
