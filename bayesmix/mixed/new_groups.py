"""Posterior means in which a new group's effects are integrated out, and not drawn."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.mixed.model import MixedModel
from bayesmix.mixed.prediction import Predictions
from bayesmix.mixed.structure import Parts
from bayesmix.results.draws import blocks, count_draws, flat_draws


def posterior_means(model: MixedModel[Any], draws: xr.Dataset, new: pd.DataFrame) -> Floats:
    """Each row's expected response. It depends on no other row, and on no new group's label."""
    predictions = _NewGroupsAveraged(model._parts, draws, new)
    means = np.empty(len(new))
    for rows in blocks(len(new), count_draws(draws)):
        means[rows] = predictions.expected(rows).mean(axis=0)
    return means


class _NewGroupsAveraged(Predictions):
    """A known level has its own effects. A new one adds its variance instead."""

    def __init__(self, parts: Parts, draws: xr.Dataset, new: pd.DataFrame) -> None:
        super().__init__(parts, draws, new, "include", np.random.default_rng(0))
        self._is_new: dict[int, np.ndarray] = {}
        for number, (names, levels) in enumerate(zip(parts.names.terms, self._levels, strict=True)):
            count = len(names.term.levels)
            if (is_new := levels.codes >= count).any():
                zero_last = np.pad(flat_draws(draws, names.variable), ((0, 0), (0, 1), (0, 0)))
                levels.replace(zero_last, np.minimum(levels.codes, count))
                self._is_new[number] = is_new
        # Under the inverse link no average exists, so a new group is a typical one.
        if self._is_new and parts.family.link.name != "inverse":
            self._effects = "average"
        # The average over a new stratum's scale has no closed form, so all share its draws.
        for scale in parts.scale_models.values():
            if scale.strata:
                coded = scale.model.design.encode(new)
                codes = np.minimum(coded.groups[0].codes, len(scale.strata.term.levels))
                strata = replace(coded.groups[0], codes=codes)
                self._submodel_rows[scale.stem] = replace(coded, groups=(strata,))

    def _group_variance(self, rows: Integers) -> Floats:
        parts = (self._term_variance(n, rows) * new[rows] for n, new in self._is_new.items())
        return np.asarray(sum(parts))
