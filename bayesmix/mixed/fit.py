"""The results of every model that has a linear predictor."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arguments import check_probability, generator
from bayesmix.arrays import Seed
from bayesmix.mixed.model import MixedModel
from bayesmix.mixed.term_values import term_values
from bayesmix.posterior.draws import INTERVAL_COLUMNS, blocks, count_draws, summarise
from bayesmix.results.fit import Fit


class MixedFit(Fit):
    model: MixedModel[Any]

    def term_effects(
        self, term: str, new: pd.DataFrame | None = None, *, prob: float = 0.95, seed: Seed = None
    ) -> pd.DataFrame:
        """Summarise what one term adds to its linear predictor, in new or fitted rows.

        Parameters
        ----------
        term : str
            As in the formula, such as "s(age)". Its options can be left out. A term of another
            parameter's formula starts with that parameter, as in "sigma:s(age)".
        new : DataFrame, optional
            It needs only the term's own columns.
        seed : int or Generator, optional
            Fixes what is drawn for new times, places and levels. By default the fit's own.
        """
        check_probability(prob)
        draws, rng = self.prediction_draws, generator(self.seed if seed is None else seed)
        index, values = term_values(self.model._parts, draws, term, new, rng)
        summaries = [summarise(values(at), prob) for at in blocks(len(index), count_draws(draws))]
        table = pd.DataFrame(np.vstack([np.empty((0, 4)), *summaries]), index, INTERVAL_COLUMNS)
        table.attrs["prob"] = prob
        return table
