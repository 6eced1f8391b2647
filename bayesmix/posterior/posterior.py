"""`Posterior`: a model with its draws. Checks, figures and the report need nothing more."""

import json
import math
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability
from bayesmix.arrays import Floats
from bayesmix.posterior.convergence import diagnose_model
from bayesmix.posterior.diagnostics import Diagnostics
from bayesmix.posterior.draws import (
    INTERVAL_COLUMNS,
    group_effects,
    parameter_draws,
    summarise,
)
from bayesmix.posterior.protocol import Model

THINNED = "posterior_thinned"
STATE = "sampler_state"
CHANGED = "changed_in_pymc"


class Posterior:
    """A model, and a tree of its draws in ArviZ's conventions."""

    def __init__(self, model: Model, idata: xr.DataTree) -> None:
        self.model, self._tree = model, idata
        self._derived: list[Hashable] | None = None
        """Variables that were added to the tree's posterior for PyMC, and are not saved."""

    @property
    def _stored(self) -> xr.DataTree:
        """The tree without what was added for PyMC."""
        tree = self._tree.copy()
        tree["posterior"] = xr.DataTree(self.posterior)
        return tree

    @property
    def sampler(self) -> str:
        """The sampler that ran, such as "laplace" or "nuts"."""
        return str(self._tree.attrs["sampler"])

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return int(self._tree.attrs["seed"])

    @property
    def notes(self) -> list[str]:
        """Announcements made while fitting, such as a fall-back to another sampler."""
        return [*json.loads(self._tree.attrs["notes"]), *self.model.doubts(self.posterior)]

    @property
    def posterior(self) -> xr.Dataset:
        """Every stored draw."""
        return self._tree["posterior"].to_dataset().drop_vars(self._derived or (), errors="ignore")

    @property
    def prediction_draws(self) -> xr.Dataset:
        """The draws behind per-row results: the thinned ones, if group effects were thinned."""
        return self._tree[THINNED].to_dataset() if THINNED in self._tree else self.posterior

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS and divergences. `diagnostics.problems()` puts any failures into words."""
        stats = self._tree.children.get("sample_stats")
        diverging = None if stats is None else stats.variables.get("diverging")
        divergences = 0 if diverging is None else int(diverging.values.sum())
        return diagnose_model(self.model, self.posterior, self.prediction_draws, divergences)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each parameter's posterior, with an equal-tailed interval of mass `prob`."""
        check_probability(prob)
        return summary_table(*parameter_draws(self.model, self.posterior), self.diagnostics, prob)

    def group_effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each group's deviation from the population, on the scale of the link."""
        return group_effects(self.model, self.prediction_draws, prob)


def summary_table(
    labels: Sequence[str], values: Floats, diagnostics: Diagnostics, prob: float
) -> pd.DataFrame:
    """`values` are (parameter, chain, draw)."""
    estimates = summarise(values.reshape(len(labels), math.prod(values.shape[1:])).T, prob)
    table = pd.DataFrame(
        np.column_stack([estimates, diagnostics.ess_bulk, diagnostics.ess_tail, diagnostics.r_hat]),
        index=pd.Index(labels, name="parameter"),
        columns=[*INTERVAL_COLUMNS, "ess_bulk", "ess_tail", "r_hat"],
    )
    table.attrs["prob"] = prob
    return table
