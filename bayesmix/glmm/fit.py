"""The results that only a GLMM has."""

from functools import partial

import numpy as np
import pandas as pd

from bayesmix.arguments import check_probability, generator, positive_number, recorded_seed
from bayesmix.arrays import Seed
from bayesmix.errors import InputError
from bayesmix.families.categorical import Categorical
from bayesmix.families.ordinal import Cumulative
from bayesmix.glmm import variances
from bayesmix.glmm.marginal_means import Names, combinations
from bayesmix.mixed.fit import MixedFit
from bayesmix.posterior.categories import by_category
from bayesmix.posterior.draws import (
    INTERVAL_COLUMNS,
    blocks,
    count_draws,
    parameter_draws,
    summarise,
)
from bayesmix.posterior.prediction import check_effects, expected_responses, fitted_rows
from bayesmix.posterior.protocol import Effects, Model
from bayesmix.results.survival import SurvivalMethods


class GLMMFit(MixedFit):
    """The posterior of a `GLMM`."""

    def predict(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        effects: Effects = "include",
        prob: float = 0.95,
        progress: bool = True,
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """Summarise the mean of the response, zeros included. See `Fit.predict`.

        `parameter` names one to summarise instead, such as "zi", "shape" or "mu", or a category.
        A categorical response has no mean, and gets a row for each category's probability.
        """
        # Every category must see the same effects for a new group.
        seed = recorded_seed(seed) if self.model._parts.family.title else seed
        draws = self.prediction_draws

        def table(model: Model) -> pd.DataFrame:
            return expected_responses(model, draws, new, effects, generator(seed), prob, progress)

        return (
            by_category(self.model, table)
            if parameter is None
            else table(self.model.focused(parameter))
        )

    def residuals(self, *, progress: bool = True) -> "pd.Series[float]":
        """Compute Pearson residuals, given the rows' groups' effects. A censored row has none."""
        observed = self.model.observed()
        if observed.kind == "categorical":
            raise InputError("A categorical response has no residuals. Use predict_categories().")
        found = super().residuals(progress=progress)
        return found if observed.bounds is None else found.where(np.equal(*observed.bounds))

    def marginal_means(
        self,
        factors: Names,
        by: Names | None = None,
        *,
        pairwise: bool = False,
        scale: str = "link",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Summarise the mean's predictor at each level, in a typical group, as emmeans does.

        Other factors' levels count equally, and measurements are held at their means.

        Parameters
        ----------
        factors, by : str, list of str, or dict
            Columns, or columns with their values.
        pairwise : bool
            Give the difference between each pair of levels of `factors`, within each of `by`.
        scale : {"link", "response"}
            "response" applies the inverse link. Log and logit differences then become ratios.
        """
        check_probability(prob)
        found = combinations(self.model, factors, by, pairwise, scale, False)
        draws = self.prediction_draws if found.of_curves else self.posterior
        labels, values = parameter_draws(self.model, draws)
        own = values.reshape(len(labels), -1)[[labels.index(x) for x in found.labels]]
        linear = (found.weights @ own).T + found.offset
        if found.of_curves:
            linear += found.of_curves(draws)
        table = pd.DataFrame(summarise(found.shown(linear), prob), found.index, INTERVAL_COLUMNS)
        table.attrs.update(prob=prob, scale=scale)
        return table.assign(p_above=(linear > 0).mean(axis=0)) if pairwise else table

    def r2(self, prob: float = 0.95) -> pd.DataFrame:
        """Summarise the shares of variance that the model explains.

        "marginal" counts the fixed terms and "conditional" the group terms too, on the
        predictor's scale. "response" counts both, on the response's own scale.
        """
        return variances.r2_table(
            self.model._parts, self.prediction_draws, self.model.observed(), prob
        )

    def scales(self, prob: float = 0.95) -> pd.DataFrame:
        """Summarise, by parameter and stratum, each SD that `scale=` or `sigma=` models."""
        return variances.scale_table(self.model._parts, self.prediction_draws, prob)

    def icc(self, group: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Summarise the intraclass correlation: a factor's share of the unexplained variance.

        Modelled SDs give one for each stratum.
        """
        return variances.share_table(self.model._parts, self.prediction_draws, group, 1.0, prob)

    def heritability(self, group: str, times: float = 1.0, prob: float = 0.95) -> pd.DataFrame:
        """Summarise `times` the share of `icc`: 1 for an animal model, 4 for a sire model."""
        times = positive_number("times", times)
        return variances.share_table(self.model._parts, self.prediction_draws, group, times, prob)

    def predict_categories(
        self, new: pd.DataFrame | None = None, seed: Seed = None, *, effects: Effects = "include"
    ) -> pd.DataFrame:
        """Give each row's posterior mean probability of each category of the response.

        Arguments are those of `predict`.
        """
        family, draws = self.model._parts.family, self.prediction_draws
        if not isinstance(family, Cumulative | Categorical):
            raise InputError(
                'predict_categories is for family="cumulative" or "categorical". '
                f"For {family.name}, use predict."
            )
        check_effects(effects)
        predictions = self.model.predictive(draws, new, effects, generator(seed))
        chances = np.empty((len(predictions.index), len(family.categories)))
        for rows in blocks(len(chances), count_draws(draws)):
            for category in range(chances.shape[1]):
                chance = partial(family.chance, category=category)
                chances[rows, category] = predictions.expectation(rows, chance).mean(axis=0)
        return pd.DataFrame(chances, predictions.index, list(family.categories))


class SurvivalFit(SurvivalMethods, GLMMFit):
    """The posterior of a `GLMM` of survival times. Each row is predicted from time 0, as if its
    covariates never changed."""

    def predict(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        effects: Effects = "include",
        prob: float = 0.95,
        progress: bool = True,
        parameter: str | None = None,
        horizon: float | None = None,
    ) -> pd.DataFrame:
        """Summarise each row's mean survival time, restricted to `horizon`.

        The horizon defaults to the longest follow-up, and is kept in `.attrs`. For the other
        arguments, see `GLMMFit.predict`.
        """
        if parameter is None:
            return self._before(horizon, "restricted", new, effects, seed, prob, progress)
        if horizon is not None:
            raise InputError("horizon restricts the mean time, and does not go with parameter=.")
        return super().predict(
            new, seed, effects=effects, prob=prob, progress=progress, parameter=parameter
        )

    def residuals(self, *, progress: bool = True) -> "pd.Series[float]":
        """Compute (event - H) / sqrt(H), where H is the row's expected number of events.

        A row whose event lies in an interval has none.
        """
        observed, predictions = self.model.observed(), fitted_rows(self.model, self._draws)
        spent, events = np.empty(len(observed.values)), np.asarray(observed.events)
        for rows in blocks(len(spent), count_draws(self._draws), "Residuals", progress):
            below, up_to = predictions.cdf(rows)
            alive = 1 - np.where(events[rows] == 1, (below + up_to) / 2, below)
            spent[rows] = np.maximum(-np.log(np.maximum(alive, 1e-16)).mean(axis=0), 1e-300)
        found = pd.Series((events - spent) / np.sqrt(spent), predictions.index, name="residual")
        return (
            found
            if observed.bounds is None
            else found.where(np.equal(*observed.bounds) | (events == 0))
        )
