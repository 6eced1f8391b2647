"""Add the fixtures of a new format version. It never replaces one."""

import json
import sys
from pathlib import Path

import pymc as pm

import bayesmix as bmx
from tests import four_models
from tests.glmm.small_fits import run


def results(fit, rows):
    """Nothing here is random: the rows are of known groups."""
    tables = {"summary": fit.summary()[["mean", "sd", "lower", "upper"]], "rows": fit.predict(rows)}
    return {name: json.loads(table.to_json(double_precision=12)) for name, table in tables.items()}


def models(data):
    curved = "y ~ poly(x, 2) + arm + offset(exposure) + (scale(x) | g)"
    return {
        "glmm": (bmx.GLMM(curved, data, sigma="~ x"), {"thin_effects": 2}),
        "primm": (four_models.primm(data), {}),
        "coxpotts": (four_models.coxpotts(data, intervals=2, smooth=["x"], densities=True), {}),
        "bonds": (four_models.coxpotts(data, partition="bonds"), {}),
        "nlmm": (four_models.nlmm(data), {}),
        "nuts": (four_models.glmm(data), {"sampler": "nuts"}),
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
