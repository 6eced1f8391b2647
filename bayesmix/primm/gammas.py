"""The fast fit's results, in which each rate is a gamma with its estimated mean and variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arguments import check_probability, positive_number
from bayesmix.arrays import Floats
from bayesmix.errors import warn
from bayesmix.mixed.estimate import MixedEstimate
from bayesmix.primm import decisions
from bayesmix.primm.rates import RATE_COLUMNS, Rates
from bayesmix.primm.units import UnitModel

_INDEPENDENT = (
    "The fast fit treats the arms, and any units that are pooled, as independent. They share "
    "coefficients and group effects, so its intervals are approximate. fit() compares them jointly."
)
_NODES = (np.arange(400) + 0.5) / 400


def _difference_quantile(shapes: Floats, rates: Floats, tail: float) -> Floats:
    """Of the second gamma less the first, by bisection. Quadrature is over the narrower one."""
    sds, means = np.sqrt(shapes) / rates, shapes / rates
    swap = sds[0] > sds[1]
    (a, c), (b, d) = (np.where(swap, each[::-1], each)[..., None] for each in (shapes, rates))
    narrow, wanted = special.gammaincinv(a, _NODES) / b, np.where(swap, 1 - tail, tail)
    reach = np.hypot(*sds) / np.sqrt(min(tail, 1 - tail)) + np.abs(means[1] - means[0])
    low, high = -reach, reach
    for _ in range(30):
        middle = (low + high) / 2
        below = (
            special.gammainc(c, d * np.maximum(middle[:, None] + narrow, 0)).mean(axis=1) < wanted
        )
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray(np.where(swap, -low, low))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PRIMMEstimate(MixedEstimate):
    """The approximate posterior of a `PRIMM` model, under a flat prior on the coefficients."""

    model: UnitModel[Any]
    _moments: pd.DataFrame

    def _penalised(self, price: float) -> None:
        """It maximises no likelihood."""

    def rates(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each unit's rate, with the interval of a gamma of its mean and SD."""
        check_probability(prob)
        mean, sd = self._moments["mean"].to_numpy(), self._moments["sd"].to_numpy()
        lower, upper = (
            special.gammaincinv((mean / sd) ** 2, tail) * sd**2 / mean
            for tail in ((1 - prob) / 2, (1 + prob) / 2)
        )
        table = self._moments.assign(lower=lower, upper=upper)[RATE_COLUMNS]
        table.attrs["prob"] = prob
        return table

    def exceedance(self, threshold: Any = None) -> "pd.Series[float]":
        """Give each unit's probability of a rate above `threshold`, as `PRIMMFit.exceedance`."""
        mean, sd = self._moments["mean"].to_numpy(), self._moments["sd"].to_numpy()
        units = Rates(self.model, self.prediction_draws)
        if threshold is None:
            limit = units.conditional(np.arange(len(mean)))[2][0]
        else:
            limit = units.by_unit("threshold", threshold)
        chances = special.gammaincc((mean / sd) ** 2, limit * mean / sd**2)
        return pd.Series(chances, self._moments.index, name="probability")

    def contrast(
        self,
        arm: str | None = None,
        levels: Sequence[Any] | None = None,
        by: str | Sequence[str] | None = None,
        prob: float = 0.95,
        *,
        ratio: float = 1.0,
    ) -> pd.DataFrame:
        """Compare two arms as `PRIMMFit.contrast` does, but as if they were independent."""
        check_probability(prob)
        least, pairs = (
            positive_number("ratio", ratio),
            decisions.pair_units(self.model, arm, levels, by),
        )
        own = self._moments.iloc[pairs.used]
        mean, variance = (
            np.bincount(pairs.slot, values).reshape(-1, 2).T
            for values in (pairs.weight * own["mean"], (pairs.weight * own["sd"]) ** 2)
        )
        shapes, rates, ends = mean**2 / variance, mean / variance, [(1 - prob) / 2, (1 + prob) / 2]
        tails, (a, b) = np.array([0.5, *ends])[:, None], shapes
        with np.errstate(divide="ignore", over="ignore"):
            odds = special.betaincinv(b, a, tails) / special.betaincinv(a, b, 1 - tails)
        warn(_INDEPENDENT)
        return pairs.table(
            prob,
            *(*mean, *(odds * rates[0] / rates[1]), mean[1] - mean[0]),
            *(_difference_quantile(shapes, rates, tail) for tail in ends),
            special.betainc(a, b, rates[0] / (rates[0] + least * rates[1])),
        )

    def signals(
        self, fdr: float = 0.05, threshold: Any = None, *, ratio: float = 1.0
    ) -> pd.DataFrame:
        """List the clearest excesses, as `PRIMMFit.signals` does."""
        if decisions.compares_arms(self.model, threshold, ratio):
            return decisions.select_signals(self.contrast(ratio=ratio), fdr)
        return decisions.unit_signals(self.model, self.rates(), self.exceedance(threshold), fdr)
