"""The posterior of a nonlinear mixed model, with what only it offers."""

from typing import Any, cast

import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Seed
from bayesmix.nlmm.exposure import exposure_table
from bayesmix.posterior import prediction
from bayesmix.posterior.protocol import Effects
from bayesmix.results.fit import Fit


class NLMMFit(Fit):
    """The result of `NLMM.fit`."""

    def _conditioned(self, condition: bool | None) -> Any:
        return cast(Any, self.model)._conditioned(condition)

    def predict(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        effects: Effects = "include",
        prob: float = 0.95,
        progress: bool = True,
        condition: bool | None = None,
    ) -> pd.DataFrame:
        """Summarise the expected response in each row of `new`, or in the fitted rows.

        Of dosing records, the rows are those with EVID 0. The other arguments are those of
        `Fit.predict`.

        Parameters
        ----------
        condition : bool, optional
            Whether a subject whom the fit never saw is predicted from the samples that `new`
            holds for them. By default, yes for a model with a system or doses. The population's
            parameters are not updated, and known subjects keep the effects of the fit.
        """
        model, rng = self._conditioned(condition), generator(seed)
        return prediction.expected_responses(
            model, self.prediction_draws, new, effects, rng, prob, progress
        )

    def posterior_predictive(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        effects: Effects = "include",
        progress: bool = True,
        condition: bool | None = None,
    ) -> xr.DataArray:
        """Simulate responses, as (chain, draw, row). Arguments are those of `predict`."""
        model, rng = self._conditioned(condition), generator(seed)
        return prediction.simulate_responses(
            model, self.prediction_draws, new, effects, rng, progress
        )

    def exposure(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        between: tuple[float, float] | None = None,
        response: str | None = None,
        prob: float = 0.95,
        condition: bool | None = None,
    ) -> pd.DataFrame:
        """Tabulate each subject's area under the curve, peak and trough, with intervals.

        They are read from the curve on a fine grid, under at most 1,000 of the draws.

        Parameters
        ----------
        new : DataFrame, optional
            Dosing records, as for `predict`. By default the fitted ones.
        between : (float, float), optional
            The times. By default from each subject's last dose, for as long as the interval
            before it; or after a single dose, up to the last record.
        response : str, optional
            Which of several. By default the first.

        Returns
        -------
        DataFrame
            By subject: `start` and `end`; and `auc`, `peak` and `trough`, each a posterior median
            followed by its `_lower` and `_upper` limits. The trough is the value at `end`, just
            before any dose at that time.
        """
        model, draws = self._conditioned(condition), self.prediction_draws
        return exposure_table(model, draws, new, between, response, prob, generator(seed))
