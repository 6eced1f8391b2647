"""What the classical fits of models with group effects have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Floats
from bayesmix.mixed.estimability import NO_PRIOR
from bayesmix.mixed.nesting import nests
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import group_effects
from bayesmix.posterior.prediction import expected_responses
from bayesmix.posterior.protocol import Effects, Model
from bayesmix.results.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupedEstimate(Estimate, ABC):
    """A classical fit with group effects."""

    @cached_property
    @abstractmethod
    def _point(self) -> xr.Dataset:
        """The estimates, laid out as a posterior of one draw."""

    @property
    def prediction_draws(self) -> xr.Dataset:
        """The estimates as one draw, in which a new group's effects are zero."""
        point = self._point
        spreads = [
            name
            for name in map(str, point.data_vars)
            if (name == "sd" or name.endswith("_sd")) and not name.startswith("effects_")
        ]
        return point.assign({name: 0 * point[name] for name in spreads})

    @property
    def _for_averages(self) -> xr.Dataset:
        return self._point

    def predict(
        self, new: pd.DataFrame | None = None, *, effects: Effects = "include"
    ) -> pd.DataFrame:
        """Give the expected response at the estimates, in a column `mean`.

        Known groups take their conditional modes, and new ones zero. See `Fit.predict`.
        """
        return self._predict(self.model, new, effects)

    def _predict(self, model: Model, new: pd.DataFrame | None, effects: Effects) -> pd.DataFrame:
        point = self._for_averages if effects == "average" else self.prediction_draws
        table = expected_responses(model, point, new, effects, generator(0), 0.5, False)
        table.attrs = {"effects": effects}
        return table[["mean"]]

    def group_effects(self) -> pd.DataFrame:
        """Tabulate the conditional mode of each group's effects, as `estimate`."""
        table = group_effects(self.model, self._point, 0.5)
        table.attrs = {}
        return table[["group", "level", "term", "mean"]].rename(columns={"mean": "estimate"})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedEstimate(GroupedEstimate):
    """A classical fit with a linear predictor."""

    _parts: Parts
    _named: Mapping[str, Floats]
    _effects: Sequence[Floats]
    """Each as (level, term)."""

    def _nests(self, other: Estimate) -> bool:
        return isinstance(other, MixedEstimate) and nests(self._parts, other._parts)

    @cached_property
    def _point(self) -> xr.Dataset:
        named = {name: np.asarray(values)[None, None] for name, values in self._named.items()}
        point = self._parts.dataset(named, [values[None, None] for values in self._effects])
        return point.assign_attrs({NO_PRIOR: 1})

    @property
    def _for_averages(self) -> xr.Dataset:
        """Curves go on from their estimates, with nothing drawn."""
        curves = [x for t in self._parts.terms if not t.grouped for b in t.blocks for x in b.labels]
        point = self._point
        return point.assign(sd=point["sd"] * ~point["sd_label"].isin(curves)) if curves else point
