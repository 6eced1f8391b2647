"""From all that was tried on a fit, to flags that allow for how much was tried."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.checks.directed.covariates import further_columns
from bayesmix.checks.directed.trials import Search, Trial
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.posterior import Posterior

LEVEL = 0.045
"""Shared out between the checks. It is below 5% because their laws are approximate."""
_SHARES = {"slope": 4, "interaction": 2, "curve": 2}
"""These kinds have many checks each. A missing slope also does the most harm to intervals."""
_LEAST_DRAWS = 100
LOOKED_FOR = {
    "curve": "curved effects",
    "slope": "effects that differ between groups",
    "interaction": "interactions",
    "between": "effects that differ within and between groups",
    "outlier": "an outlying group",
    "serial": "correlation over time",
    "spread": "uneven spread",
    "zeros": "too many or too few zeros",
    "dispersion": "overdispersion",
    "tails": "heavy or skewed tails",
    "link": "a wrong link",
    "omitted": "effects of further columns",
}
_COLUMNS = ["check", "variable", "p", "flagged", "repair", "family", "arguments", "size", "finding"]


def search(fit: Posterior, data: Any, rng: np.random.Generator) -> Search:
    if (count := count_draws(fit.prediction_draws)) < _LEAST_DRAWS:
        raise InputError(f"The checks need {_LEAST_DRAWS} stored draws, and this fit has {count}.")
    further = further_columns(fit.model, data)
    # The model has warned of its own data once already.
    with collecting_warnings(), np.errstate(all="ignore"):
        found: Search = fit.model.directed_checks(fit.prediction_draws, further, rng)
    return found


def judged(trials: Sequence[Trial]) -> list[tuple[Trial, bool]]:
    """Each with its flag, the most convincing first.

    Every kind of check has its own share of the level, so that a hundred interactions do not
    drown the one check of dispersion.
    """
    counts = Counter(trial.check for trial in trials)
    shares = {check: _SHARES.get(check, 1) for check in counts}
    levels = {x: LEVEL * shares[x] / (sum(shares.values()) * counts[x]) for x in counts}
    pairs = [(trial, trial.log_p <= math.log(levels[trial.check])) for trial in trials]
    return sorted(pairs, key=lambda pair: (not pair[1], pair[0].log_p))


def tabulate(found: Search) -> pd.DataFrame:
    rows = [
        (
            *(x.check, x.variable, math.exp(x.log_p), flagged),
            *(x.repair.formula, x.repair.family, dict(x.repair.arguments)),
            *(x.size, x.finding if flagged else ""),
        )
        for x, flagged in judged(found.trials)
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(
        {"p": float, "flagged": bool, "size": float}
    )
    table.attrs["rows_checked"] = found.n_checked
    return table
