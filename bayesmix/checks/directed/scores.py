"""Each row's score for a small shift in its prediction, and what a right model would make of it.

Arrays are (row, draw) or (row, simulation).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.directed.covariates import Covariate, summing
from bayesmix.checks.directed.trials import log_gamma_tail, log_tail
from bayesmix.figures.misfits import Points
from bayesmix.posterior.draws import blocks
from bayesmix.posterior.protocol import Predictive

_ABSORBED = 1e-8
_LEAST_SHARE = 0.25
SMALLEST_TAIL = 1e-12


def count_simulations(n_rows: int) -> int:
    return int(np.clip(1_500_000 // n_rows, 120, 2000))


def count_scored_draws(n_rows: int) -> int:
    return int(np.clip(600_000 // n_rows, 60, 1000))


class Test(NamedTuple):
    log_p: float
    size: float
    direction: float
    """The sign of the first column's effect."""


@dataclass(frozen=True, eq=False)
class Scores:
    """`observed` and `null` are what is left once the model has been fitted."""

    draws: Floats
    """Under each posterior draw. Their mean is the score with all unknowns integrated out."""
    weight: Floats
    """Their variance, given a draw."""
    observed: Floats
    null: Floats
    scale: str
    """What a shift is measured in."""
    unabsorbed: Floats | None = None
    """Takes the place of `null` for products of scores, if `null` is too narrow for them."""
    correlated: Floats | None = None
    """Scores simulated given a draw, if those of different rows are not independent."""

    def widened(self, factor: float) -> "Scores":
        """Allowing for overdispersion, which would otherwise trip every check."""
        wider = None if self.unabsorbed is None else self.unabsorbed * math.sqrt(factor)
        return replace(self, null=self.null * math.sqrt(factor), unabsorbed=wider)

    def _whitened(self, columns: Floats) -> Floats:
        """Columns of the same span, with an identity matrix for their information."""
        sizes = np.sqrt(self.weight @ columns**2)
        columns = columns[:, sizes > 0] / sizes[sizes > 0]
        values, axes = np.linalg.eigh((columns.T * self.weight) @ columns)
        return np.asarray(columns @ (axes[:, values > 1e-10] / np.sqrt(values[values > 1e-10])))

    def _sums(self, columns: Floats) -> tuple[Floats, Floats]:
        columns = self._whitened(columns)
        return self.observed @ columns, self.null.T @ columns

    def linear(self, columns: Floats) -> Test | None:
        """The score test for adding these columns. None if the model already spans them."""
        total, null = self._sums(columns)
        count = len(null)
        shares, axes = np.linalg.eigh(null.T @ null / count)
        if not 0 < (rank := int((kept := shares > _ABSORBED).sum())) < count // 3:
            return None
        root = axes[:, kept] / np.sqrt(shares[kept])
        own, squares = float(np.square(total @ root).sum()), np.square(null @ root).sum(axis=1)
        # Hotelling's law allows for the variance being simulated.
        ratio = own * (count - rank + 1) / (count * rank)
        log_p = float(stats.f.logsf(ratio, rank, count - rank + 1))
        log_p = log_p if log_p > -600 else min(-600, log_gamma_tail(rank / 2, own / 2))
        size = math.sqrt(max(own - rank, 0) / self.weight.sum())
        log_p = max(log_p, log_tail(own, squares))
        return Test(log_p, size, float(np.sign(self.observed @ columns[:, 0])))

    @property
    def product_null(self) -> Floats:
        return self.null if self.unabsorbed is None else self.unabsorbed

    def products(self, form: "Form") -> tuple[float, Floats]:
        """A sum of products of different rows' scores, and its law, centred on zero."""
        own, null = form(self.draws), form(self.product_null)
        noise = own.var() * 2 / len(own)
        if self.correlated is not None:
            centres = form(self.correlated)
            own, noise = own - centres.mean(), noise + centres.var() / len(centres)
        null = (null - null.mean()) * math.sqrt(1 + noise / (null.var() or 1))
        return float(own.mean()), null

    def binned(self, along: Covariate, rows: Integers | None = None, label: str = "Data") -> Points:
        """The shift that each bin asks for."""
        rows = np.arange(len(self.weight)) if rows is None else rows
        codes, places = replace(along, values=along.values[rows]).bins(
            8 if len(rows) == len(self.weight) else 5
        )
        adding = summing(codes)
        weight = adding @ self.weight[rows]
        observed, null = adding @ self.observed[rows], adding @ self.null[rows]
        return Points.among(places, observed / weight, null / weight[:, None], label)


Form = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Pivots(Scores):
    """For a model with no stand-in. The tests allow for `null` not being narrowed by fitting."""

    base: Floats | None = None
    """Columns that the fit has absorbed. A constant always is."""
    exact: bool = False
    """Whether the draws' spread measures what else it absorbs (Louis, 1982)."""

    @classmethod
    def of(
        cls,
        draws: Floats,
        weight: Floats,
        null: Floats,
        scale: str,
        base: Floats | None = None,
        exact: bool = False,
    ) -> "Pivots":
        weight = np.maximum(weight, 1e-9 * weight.mean() + 1e-300)
        return cls(draws, weight, draws.mean(axis=1), null, scale, base=base, exact=exact)

    @cached_property
    def _absorbed(self) -> Floats:
        ones = np.ones((len(self.weight), 1))
        return self._whitened(ones if self.base is None else np.hstack([ones, self.base]))

    def _sums(self, columns: Floats) -> tuple[Floats, Floats]:
        columns = self._whitened(columns)
        columns = columns - self._absorbed @ ((self._absorbed.T * self.weight) @ columns)
        total, null = self.observed @ columns, self.null.T @ columns
        values, axes = np.linalg.eigh((columns.T * self.weight) @ columns)
        if not (self.exact and (kept := values > _ABSORBED).any()):
            return total, null
        root = axes[:, kept] / np.sqrt(values[kept])
        lost, axes = np.linalg.eigh(np.atleast_2d(np.cov(root.T @ (columns.T @ self.draws))))
        return total @ root @ axes, null @ root @ axes * np.sqrt(np.maximum(1 - lost, _LEAST_SHARE))


def chances(predictive: Predictive, rows: Integers, n_draws: int) -> tuple[Floats, Floats]:
    """The probabilities below each row's response, and up to its end."""
    parts = [np.array(predictive.cdf(rows[at])) for at in blocks(len(rows), n_draws)]
    below, up_to = np.nan_to_num(np.concatenate(parts, axis=2), nan=0.5)
    return below.T, up_to.T


def quantile_residuals(below: Floats, up_to: Floats, rng: np.random.Generator) -> Floats:
    """Independent standard normals under each draw, if the model is right."""
    position = below + rng.random(below.shape) * (up_to - below)
    return np.asarray(special.ndtri(np.clip(position, SMALLEST_TAIL, 1 - SMALLEST_TAIL)))


def normal_shift(below: Floats, up_to: Floats) -> tuple[Floats, Floats]:
    """The score and the information for a shift of the quantile residual."""
    low, high = special.ndtri(np.clip([below, up_to], SMALLEST_TAIL, 1 - SMALLEST_TAIL))
    mass, (first, last) = special.ndtr(high) - special.ndtr(low), stats.norm.pdf([low, high])
    with np.errstate(all="ignore"):
        mean, wide = (first - last) / mass, high - low > 1e-3
        information = mean**2 - (low * first - high * last) / mass
    return np.where(wide, mean, low), np.where(wide, np.clip(information, 0, 1), 1.0)
