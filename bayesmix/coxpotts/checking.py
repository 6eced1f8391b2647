"""All that is tried on a Cox–Potts model, with each patient's cluster found from the others."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.checks.directed import covariates as columns
from bayesmix.checks.directed import means
from bayesmix.checks.directed.covariates import Covariate
from bayesmix.checks.directed.repairs import Repairs
from bayesmix.checks.directed.scores import SMALLEST_TAIL, Pivots, chances, count_simulations
from bayesmix.checks.directed.trials import Repair, Search, Trial
from bayesmix.checks.replicates import choose, spaced_draws
from bayesmix.data.formula.syntax import column_names
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.prediction import fitted_rows
from bayesmix.posterior.protocol import Model

_MOST_ROWS = 6000
_MOST_DRAWS = 48


def directed_checks(
    model: Model, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
) -> Search:
    design, observed, stated = model.designs[0], model.observed(), model.restated()
    rows, few = choose(len(observed.values), _MOST_ROWS, rng), spaced_draws(draws, 1, _MOST_DRAWS)
    below, up_to = chances(fitted_rows(model, few), rows, count_draws(few))
    event = np.asarray(observed.events)[rows, None]
    reached = below + event * rng.random(below.shape) * (up_to - below)
    spent = -np.log1p(-np.minimum(reached, 1 - SMALLEST_TAIL))
    expected = spent.mean(axis=1)
    counts = rng.poisson(expected[:, None], (len(rows), count_simulations(len(rows))))
    base = design.rows.fixed[rows]
    scores = Pivots.of(event - spent, expected, counts - expected[:, None], "log hazard", base)
    covariates = columns.design_covariates(design, rows)
    repairs = Repairs(stated["formula"], priors=stated["priors"], smooths=False)
    joined = [column_names(*term) for term in design.parsed.fixed]
    trials = [
        *means.curves(scores, covariates, repairs),
        *means.interactions(scores, covariates, repairs, joined),
        *means.omitted(scores, list(columns.table_covariates(further, rows)), repairs),
    ]
    fixed = stated.get("flexible") or stated["partition"] == "bonds"
    repair = Repair() if fixed else Repair(stated["formula"], "", {"flexible": True})
    trials += _drifts(_lateness(event, spent, counts, rng), covariates, repair)
    return Search(trials, len(rows), len(observed.values))


def _lateness(event: Floats, spent: Floats, counts: np.ndarray, rng: np.random.Generator) -> Pivots:
    """The score for a hazard that rises, beyond the model's, as a patient's own risk is spent."""
    clock = -np.expm1(-spent)
    events = clock[event[:, 0] == 1]
    middle = events.mean() if events.size else 0.0
    trend = event * (clock - middle) - (spent - clock - middle * spent)
    # The integral of the squared, centred clock over the hazard that was spent.
    weight = ((1 - middle) ** 2 * spent - 2 * (1 - middle) * clock - np.expm1(-2 * spent) / 2).mean(
        axis=1
    )
    sizes = np.sqrt(counts * (weight / np.maximum(spent.mean(axis=1), 1e-300))[:, None])
    return Pivots.of(trend, weight, sizes * rng.standard_normal(counts.shape), "rise in log hazard")


def _drifts(scores: Pivots, covariates: Sequence[Covariate], repair: Repair) -> Iterator[Trial]:
    for trial in means.omitted(scores, covariates, Repairs()):
        finding = f"The hazard ratio of {trial.variable} changes with time, unlike the model's."
        variable = f"{trial.variable}:time"
        yield replace(trial, check="interaction", variable=variable, finding=finding, repair=repair)
