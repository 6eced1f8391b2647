"""Synthetic cohorts, and a short fit."""

import numpy as np
import pandas as pd

import bayesmix as bmx
from bayesmix.coxpotts.laws import Laws
from bayesmix.coxpotts.study import patients
from bayesmix.posterior.draws import flat_draws

FORMULA = "Surv(time, status) ~ x + z"
# Stating every setting spares the pilot runs.
STATED = {"colours": 3, "temperature": 0.3, "neighbours": 10, "bandwidth": 1.0}
STATED |= {"metric": {}, "densities": False}


def cohort(rows=200, gap=0.0, seed=0):
    """Two clouds in x. With a gap, z has opposite effects in them."""
    rng = np.random.default_rng(seed)
    side, z = rng.choice([-1, 1], rows), rng.normal(size=rows)
    death, lost = rng.exponential(np.exp(-(0.5 + gap * side) * z)), rng.exponential(4, rows)
    columns = {"x": 3 * side + rng.normal(size=rows), "z": z, "side": side}
    columns |= {"arm": rng.choice(list("abc"), rows), "status": (death < lost) * 1}
    return pd.DataFrame(columns | {"time": np.minimum(death, lost)})


def quick(formula, data, draws=60, **arguments):
    model = bmx.CoxPotts(formula, data, **(STATED | arguments))
    return model.fit(draws, tune=60, chains=2, seed=1, progress=False)


def own_laws(fit):
    """Each row's law given its own cluster, as the sampler and PyMC see it."""
    study, draws = fit.model._study, fit.prediction_draws
    labels, rows = flat_draws(draws, "cluster")[..., None], patients(study, None)
    rows = fit.model._engine.extend(rows)
    return Laws(study, flat_draws(draws, "theta"), rows, lambda _: (1.0 + 0 * labels, labels))
