"""The results that only a GLMM has."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arguments import generator, positive_number
from bayesmix.arrays import Seed
from bayesmix.errors import InputError
from bayesmix.families.ordinal import Cumulative
from bayesmix.glmm import variances
from bayesmix.mixed.model import MixedModel
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.prediction import check_effects
from bayesmix.posterior.protocol import Effects
from bayesmix.results.fit import Fit


class GLMMFit(Fit):
    """The posterior of a `GLMM`."""

    model: MixedModel[Any]

    def scales(self, prob: float = 0.95) -> pd.DataFrame:
        """Summarise, by parameter and stratum, each SD that `scale=` or `sigma=` models."""
        return variances.scale_table(self.model._parts, self.prediction_draws, prob)

    def icc(self, group: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Summarise the intraclass correlation: a factor's share of the unexplained variance.

        Binary and ordinal responses use the latent scale. Modelled SDs give one for each stratum.
        """
        return variances.share_table(self.model._parts, self.prediction_draws, group, 1.0, prob)

    def heritability(self, group: str, times: float = 1.0, prob: float = 0.95) -> pd.DataFrame:
        """Summarise `times` the share of `icc`: 1 for an animal model, 4 for a sire model."""
        times = positive_number("times", times)
        return variances.share_table(self.model._parts, self.prediction_draws, group, times, prob)

    def predict_categories(
        self, new: pd.DataFrame | None = None, seed: Seed = None, *, effects: Effects = "include"
    ) -> pd.DataFrame:
        """Give each row's posterior mean probability of each category of an ordinal response.

        Arguments are those of `predict`.
        """
        family, draws = self.model._parts.family, self.prediction_draws
        if not isinstance(family, Cumulative):
            raise InputError(
                f'predict_categories is for family="cumulative". For {family.name}, use predict.'
            )
        check_effects(effects)
        predictions = self.model.predictive(draws, new, effects, generator(seed))
        chances = np.empty((len(predictions.index), len(family.categories)))
        for rows in blocks(len(chances), count_draws(draws)):
            for category in range(chances.shape[1]):
                chance = partial(family.chance, category=category)
                chances[rows, category] = predictions.expectation(rows, chance).mean(axis=0)
        return pd.DataFrame(chances, predictions.index, list(family.categories))
