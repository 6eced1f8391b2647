"""The results that users of PRIMM decide from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability, generator
from bayesmix.arrays import Floats, Integers, Seed
from bayesmix.errors import InputError
from bayesmix.families.count_laws import draw_counts
from bayesmix.mixed.fit import MixedFit
from bayesmix.posterior import prediction
from bayesmix.posterior.draws import INTERVAL_COLUMNS, blocks, flat_draws, summarise
from bayesmix.posterior.protocol import Effects
from bayesmix.primm import decisions
from bayesmix.primm.family import TAU
from bayesmix.primm.rates import Rates, affordable_draws
from bayesmix.primm.units import UnitModel


class PRIMMFit(MixedFit):
    """The posterior of a `PRIMM` model.

    `predict` and `posterior_predictive` describe a fresh unit with a row's covariates and
    exposure. The methods here describe the fitted units themselves. Their `seed` defaults
    to the fit's own, so that they repeat.
    """

    model: UnitModel[Any]

    def _rates(self, progress: bool) -> Rates:
        draws = affordable_draws(self.prediction_draws, len(self.model.exposure))
        return Rates(self.model, draws, progress)

    def _rng(self, seed: Seed) -> np.random.Generator:
        return generator(self.seed if seed is None else seed)

    def rates(
        self, prob: float = 0.95, seed: Seed = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """Tabulate each unit's `observed` rate, its posterior, and its mean `shrinkage`."""
        return self._rates(progress).table(prob, self._rng(seed))

    def rate_draws(self, seed: Seed = None, *, progress: bool = True) -> xr.DataArray:
        """Draw every unit's rate, exactly and jointly, as (chain, draw, row)."""
        draws, rng = self.prediction_draws, self._rng(seed)
        rates = Rates(self.model, draws)
        drawn = prediction.by_row(
            lambda rows: rates.draw(rows, rng), draws, rates.index, "Rates", progress
        )
        return drawn.rename("rate")

    def exceedance(self, threshold: Any = None, *, progress: bool = True) -> "pd.Series[float]":
        """Give each unit's probability of a rate above `threshold`, one number or one a unit.

        By default it is the rate that the unit's covariates and groups predict.
        """
        return self._rates(progress).exceedance(threshold)

    def ranks(
        self, prob: float = 0.95, seed: Seed = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """Summarise each unit's rank, where 1 is the highest rate, and its chance of being that."""
        return decisions.rank_table(self._rates(progress), prob, self._rng(seed))

    def contrast(
        self,
        arm: str | None = None,
        levels: Sequence[Any] | None = None,
        by: str | Sequence[str] | None = None,
        prob: float = 0.95,
        seed: Seed = None,
        *,
        ratio: float = 1.0,
    ) -> pd.DataFrame:
        """Compare two arms: the rate ratio, the difference, and the probability of an excess.

        Parameters
        ----------
        arm : str, optional
            A column of the model. By default its `arm`.
        levels : pair, optional
            The reference, and the level compared with it. By default the column's two.
        by : str or list of str, optional
            Columns that pair the units. By default the model's stratum and `unit`. Units
            that share them and an arm are pooled by exposure, so `[]` compares whole arms.
        ratio : float
            `probability` is that of a rate ratio above this.
        """
        pairs = decisions.pair_units(self.model, arm, levels, by)
        return decisions.contrast_table(self._rates(False), pairs, prob, self._rng(seed), ratio)

    def signals(
        self, fdr: float = 0.05, threshold: Any = None, seed: Seed = None, *, ratio: float = 1.0
    ) -> pd.DataFrame:
        """List the clearest excesses, with an expected share of false ones of at most `fdr`.

        If the model has an `arm` and there is no `threshold`, they are rows of `contrast`,
        whose rate ratio passes `ratio`.
        Otherwise they are units whose rate passes `threshold`, as in `exceedance`.
        """
        if decisions.compares_arms(self.model, threshold, ratio):
            return decisions.select_signals(self.contrast(seed=seed, ratio=ratio), fdr)
        chances = self.exceedance(threshold)
        return decisions.unit_signals(self.model, self.rates(seed=seed), chances, fdr)

    def predict_counts(
        self,
        new: pd.DataFrame | None = None,
        exposure: Any = None,
        prob: float = 0.95,
        seed: Seed = None,
        *,
        effects: Effects = "include",
    ) -> pd.DataFrame:
        """Summarise a future count, with its own noise.

        Without `new`, it is each fitted unit's over a further `exposure` (by default the same
        again), at that unit's own rate. With `new`, it is of units never seen.
        """
        check_probability(prob)
        prediction.check_effects(effects)
        rng, rates = self._rng(seed), self._rates(False)
        if new is not None and exposure is not None:
            raise InputError("New units take their exposure from its column in `new`.")
        further = rates.exposure if exposure is None else rates.by_unit("exposure", exposure)
        draws = affordable_draws(self.prediction_draws, len(further))
        fresh = self.model.predictive(draws, new, effects, rng)

        def simulate(rows: Integers) -> Floats:
            if new is not None:
                return fresh.simulate(rows, rng)
            return draw_counts(rates.draw(rows, rng) * further[rows], rng)

        values = np.empty((len(fresh.index), len(INTERVAL_COLUMNS)))
        for rows in blocks(len(values), rates.n_draws):
            values[rows] = summarise(simulate(rows), prob)
        values[:, 2:] = np.rint(values[:, 2:])
        return pd.DataFrame(values, fresh.index, INTERVAL_COLUMNS)

    def dispersions(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the median and interval of each stratum's gamma shape; its mean is infinite.

        The larger it is, the less the units differ beyond their covariates.
        """
        check_probability(prob)
        strata, draws = self.model._parts.others[TAU].terms, self.prediction_draws
        tau, index = flat_draws(draws, TAU), pd.Index(["all"], name="units")
        for term in strata:
            if term.variable not in draws:
                raise InputError(
                    "The strata's dispersions were not stored. Keep store_effects=True."
                )
            tau = tau + flat_draws(draws, term.variable)[..., 0]
            index = pd.Index(term.levels, name=self.model.stratum, tupleize_cols=False)
        limits = np.exp(np.quantile(tau, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0))
        return pd.DataFrame(limits.T, index, ["median", "lower", "upper"])
