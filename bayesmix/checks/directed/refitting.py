"""What each flagged repair gains, by fitting it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.checks import importance
from bayesmix.checks.directed.covariates import further_columns
from bayesmix.checks.directed.table import judged, search
from bayesmix.checks.loo import leave_one_out
from bayesmix.checks.refits import Refits
from bayesmix.posterior.posterior import Posterior
from bayesmix.posterior.protocol import Model
from bayesmix.running.tasks import run_tasks

_ADDED = {"elpd_gain": np.nan, "gain_se": np.nan, "shift": np.nan, "shifted": "", "clears": ""}


def repaired(model: Model, row: Mapping[str, Any], data: Any = None) -> Model:
    """The model that a row of the table of checks proposes."""
    stated = model.restated() | {"formula": row["repair"]} | dict(row["arguments"])
    if row["family"] and "link" in stated:
        if row["family"].partition("(")[0] != stated["family"]:
            stated["priors"] = _of_the_predictor(stated["priors"], model)
        stated |= {"family": row["family"], "link": None}
    table = model.data if data is None else _joined(model, data)
    found: Model = type(model)(data=table, **stated)  # type: ignore[call-arg]
    return found


def _of_the_predictor(priors: Mapping[str, str], model: Model) -> dict[str, str]:
    """Another family need not have this one's own parameters."""
    own = set(model.parameters) - {"beta", "sd", "cor"}
    return {key: text for key, text in priors.items() if key not in own}


def _joined(model: Model, data: Any) -> pd.DataFrame:
    further = further_columns(model, data).set_axis(model.fitted_data.index)
    return model.fitted_data.assign(**{str(name): own.array for name, own in further.items()})


def _pointwise(fit: Posterior) -> Floats:
    found = leave_one_out(fit, False, None)
    return np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i)


def with_refits(
    fit: Posterior, table: pd.DataFrame, data: Any, refits: Refits, progress: bool
) -> pd.DataFrame:
    flagged = table[table["flagged"]]
    wanted = flagged[flagged["repair"] != ""]
    before = _pointwise(fit) if len(wanted) else np.empty(0)

    def one(number: int, row: Mapping[str, Any]) -> dict[str, Any]:
        rng = np.random.default_rng([refits.seed, number])
        other = repaired(fit.model, row, data).fit(**refits.options, seed=rng, progress=False)
        gain, error = importance.total_with_error(_pointwise(other) - before)
        left = {(x.check, x.variable) for x, bad in judged(search(other, data, rng).trials) if bad}
        pairs = zip(flagged["check"], flagged["variable"], strict=True)
        cleared = "; ".join(" ".join(pair) for pair in pairs if pair not in left)
        return {"elpd_gain": gain, "gain_se": error, "clears": cleared, **_shift(fit, other)}

    tasks = {int(str(k)): partial(one, int(str(k)), dict(row)) for k, row in wanted.iterrows()}
    results = run_tasks(tasks, "repairs", refits.n_jobs, progress).results if tasks else {}
    added = pd.DataFrame([_ADDED | results.get(k, {}) for k in table.index], columns=list(_ADDED))
    return table.assign(**{name: added[name] for name in _ADDED})


def _shift(fit: Posterior, other: Posterior) -> dict[str, Any]:
    """Among the coefficients that keep their meaning."""
    one, two = (each.model.specification() for each in (fit, other))
    rescaled = one.get("link") != two.get("link")
    old, new = (each.model.parameters.get("beta", ()) for each in (fit, other))
    added = [label.split(":") for label in new if label not in old]
    # A new product makes its factors' own coefficients those at zero of each other.
    changed = {"Intercept", *(part for parts in added if len(parts) > 1 for part in parts)}
    labels = [label for label in old if label in new and label not in changed]
    if rescaled or not labels:
        return {}
    before, after = (each.summary().loc[labels] for each in (fit, other))
    shifts = ((after["mean"] - before["mean"]) / before["sd"]).abs()
    return {"shift": shifts.max(), "shifted": shifts.idxmax()}
