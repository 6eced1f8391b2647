"""`Fit`: a model with its posterior draws, and the way in to everything computed from them."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Seed
from bayesmix.checks.refits import Refits
from bayesmix.errors import InputError, warn
from bayesmix.posterior import display, prediction
from bayesmix.posterior.posterior import CHANGED, STATE, THINNED
from bayesmix.posterior.protocol import Description, Effects
from bayesmix.results import hand_off
from bayesmix.results.effect_methods import EffectMethods
from bayesmix.results.fitting import extend_fit
from bayesmix.results.presenting import Presenting
from bayesmix.results.storage import write_fit


class Fit(EffectMethods, Presenting):
    """The posterior of a model. Made by `model.fit()` or `bayesmix.load()`.

    Attributes
    ----------
    model
        The model that was fitted, with its data.
    """

    @property
    def idata(self) -> xr.DataTree:
        """The draws, in ArviZ's conventions, with every free variable of `model.pymc`."""
        if self._derived is None:
            stored = self.posterior
            whole = hand_off.with_free_variables(self.model, stored)
            self._tree["posterior"] = xr.DataTree(whole)
            self._derived = [name for name in whole.variables if name not in stored.variables]
        return self._tree

    @idata.setter
    def idata(self, tree: xr.DataTree) -> None:
        self._tree = tree
        self._derived = None

    def to_arviz(
        self,
        log_likelihood: bool = False,
        predictive: bool = False,
        prior: bool = False,
        *,
        seed: Seed = None,
    ) -> Any:
        """Give the draws as the installed ArviZ and PyMC take them.

        Parameters
        ----------
        log_likelihood : bool
            Add the group `log_likelihood`, an array of draws by rows. If effects were thinned,
            all groups then hold the thinned draws.
        predictive : bool
            Add the group `posterior_predictive`, in the same way.
        prior : bool
            Add draws from the `prior`, and the posterior draws' `log_prior`.
        seed : int or Generator, optional
            For the simulations. By default the fit's own.
        """
        from bayesmix.compat import for_arviz

        draws = self.prediction_draws if log_likelihood or predictive else self.posterior
        rng = generator(self.seed if seed is None else seed)
        groups = {
            name: group.to_dataset()
            for name, group in self._tree.children.items()
            if name not in (THINNED, STATE)
        }
        groups["posterior"] = hand_off.with_free_variables(self.model, draws)
        groups["sample_stats"] = _numbered_like(groups["sample_stats"], draws)
        groups |= hand_off.further_groups(self.model, draws, rng, log_likelihood, predictive, prior)
        return for_arviz(groups, self._tree.attrs)

    def predict(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        effects: Effects = "include",
        prob: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Summarise the expected response in each row of `new`, or in the fitted rows.

        Parameters
        ----------
        new : DataFrame, optional
            Rows to predict. They need no response.
        seed : int or Generator, optional
            Fixes the effects drawn for groups that the fit never saw.
        effects : {"include", "zero", "average"}
            "include" uses each known group's effects and draws those of new groups. "zero"
            describes a typical group, and "average" the mean over all possible groups; they
            differ under a nonlinear link, and neither needs the grouping columns.
        prob : float
            Mass of the equal-tailed interval. It covers the expected response, not a new
            observation: for that, see `posterior_predictive`.

        Returns
        -------
        DataFrame
            `mean sd lower upper` on the rows' index, with `effects` and `prob` in `.attrs`.
        """
        return prediction.expected_responses(
            self.model, self.prediction_draws, new, effects, generator(seed), prob, progress
        )

    def posterior_predictive(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        effects: Effects = "include",
        progress: bool = True,
    ) -> xr.DataArray:
        """Simulate responses, as (chain, draw, row). Arguments are those of `predict`."""
        return prediction.simulate_responses(
            self.model, self.prediction_draws, new, effects, generator(seed), progress
        )

    def residuals(self, *, progress: bool = True) -> "pd.Series[float]":
        """Compute the fitted rows' Pearson residuals, given their groups' effects."""
        return prediction.pearson_residuals(self.model, self.prediction_draws, progress)

    def log_likelihood(self, *, progress: bool = True) -> xr.DataArray:
        """Compute the whole pointwise log-likelihood, as (chain, draw, row)."""
        return prediction.pointwise_log_likelihood(self.model, self.prediction_draws, progress)

    def loo(
        self,
        *,
        refit: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Any:
        """Estimate leave-one-row-out predictive accuracy, as ArviZ's pointwise `ELPDData`.

        With `refit`, each row whose Pareto k is too high is left out and the model fitted
        again, through joblib, with this fit's sizes unless `options` for `fit` say otherwise.
        """
        from bayesmix.checks.loo import leave_one_out

        return leave_one_out(self, progress, self._refits(refit, n_jobs, options))

    def leave_group_out(
        self,
        group: str | None = None,
        *,
        refit: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Any:
        """Estimate how well each whole group is predicted, with its own effects integrated out.

        `group` is needed if there are several grouping factors. The rest is as in `loo`.
        """
        from bayesmix.checks.groups import leave_group_out

        return leave_group_out(self, group, progress, self._refits(refit, n_jobs, options))

    def check(
        self,
        data: Any = None,
        *,
        refit: bool = False,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> pd.DataFrame:
        """Look for named misfits, such as a missing curve, and say how to mend each.

        Parameters
        ----------
        data : data frame, optional
            The fitted table with further columns, which are then tried as `omitted`.
        refit : bool
            Fit each flagged repair, as in `loo`. This adds its `elpd_gain` with `gain_se`; the
            largest `shift` of a coefficient, in posterior SDs, with the one `shifted`; and the
            flags that it `clears`.
        seed : int or Generator, optional
            For the simulations. By default the fit's own.

        Returns
        -------
        DataFrame
            `check variable p flagged repair`, the most convincing first. A right model has any
            flag at most one time in twenty. `repair` is a whole formula, to be used with the
            row's `family` and any further `arguments`; it is empty if none would do. `size` is
            that of the missing piece on the predictor's scale, and `finding` is a sentence.
        """
        from bayesmix.checks.directed import refitting, table

        refits = self._refits(refit, n_jobs, options)
        if self.diagnostics.problems():
            warn("Sampling has not converged, so these checks are provisional.")
        rng = generator(self.seed if seed is None else seed)
        found = table.tabulate(table.search(self, data, rng))
        return refitting.with_refits(self, found, data, refits, progress) if refits else found

    def _refits(self, refit: bool, n_jobs: int | None, options: dict[str, Any]) -> Refits | None:
        if refit and (changed := self._tree.attrs.get(CHANGED)):
            raise InputError(f"A refit would leave out the changes to the PyMC model: {changed}.")
        return Refits.of(self, refit, n_jobs, options)

    def sensitivity(self, *, progress: bool = True) -> pd.DataFrame:
        """Measure how far each posterior moves when the prior, or the likelihood, is strengthened.

        Gives `prior`, `likelihood` and `diagnosis`, by ArviZ's power-scaling. Above 0.05 counts.
        """
        from bayesmix.checks.sensitivity import power_scaling

        if changed := self._tree.attrs.get(CHANGED):
            warn(f"The changes to the PyMC model ({changed}) are not among what is strengthened.")
        return power_scaling(self.model, self.prediction_draws, progress)

    def extend(self, draws: int, *, cores: int | None = None, progress: bool = True) -> Self:
        """Return a longer fit, in which each chain goes on for `draws` more. This one is unchanged.

        It is the fit that the same seed gives with that many draws in all, up to rounding.
        Warm-up is repeated to recover the tuning. NUTS cannot go on, and starts again.
        """
        return cast(Self, extend_fit(self, draws, cores, progress))

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the draws, the model and its data to one netCDF file, for `bayesmix.load`."""
        return write_fit(self.model, self._stored, path)

    def __repr__(self) -> str:
        return display.fit_text(self._description(), self.summary())

    def _repr_html_(self) -> str:
        return display.fit_html(self._description(), self.summary())

    def _description(self) -> Description:
        model, diagnostics = self.model.describe(), self.diagnostics
        run = f"{self.sampler}, {diagnostics.chains} x {diagnostics.draws} draws, seed {self.seed}"
        return replace(
            model,
            facts={**model.facts, "Sampler": run, "Intervals": "95%, equal-tailed"},
            priors={},
            cautions=[*model.cautions, *self.notes, *diagnostics.problems()],
        )


def _numbered_like(statistics: xr.Dataset, draws: xr.Dataset) -> xr.Dataset:
    return statistics.sel(draw=draws["draw"]) if "draw" in statistics.dims else statistics


SomeFit = TypeVar("SomeFit", bound=Fit)
