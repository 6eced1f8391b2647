"""Ordered categories, by cumulative probabilities: P(Y <= c) = F(threshold_c - predictor)."""

import itertools
import math
from typing import Any

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.responses import read_ordinal
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import warn
from bayesmix.families.base import Auxiliary, Coding, Given
from bayesmix.families.law import Law
from bayesmix.families.links import log_tails
from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.elementary import erfcx, exp, log, one_minus_exp
from bayesmix.kernels.links import CLOGLOG, tails
from bayesmix.kernels.measures import ANY_LENGTH, by_row, view
from bayesmix.kernels.rows import normaliser, row_likelihood
from bayesmix.priors.laws import Prior

# The outer thresholds: finite, so that no row needs a branch, but beyond any predictor.
_FAR = 1e6
_MOST_CROSSING = 0.25
"""The share of a row's draws."""


@inlined
def _place(gaps: Floats, table: Floats, shared: Floats) -> None:
    """One threshold, the anchor, is held at zero; the sampler's intercept shifts them all."""
    n_thresholds, anchor = int(table[0]), int(table[1])
    shared[0], shared[1], shared[2 + anchor], shared[2 + n_thresholds] = 1.0, -_FAR, 0.0, _FAR
    for c in range(anchor + 1, n_thresholds):
        shared[2 + c] = shared[1 + c] + gaps[c - 1]
    for c in range(anchor - 1, -1, -1):
        shared[2 + c] = shared[3 + c] - gaps[c]


@normaliser
def _place_thresholds(gaps: Floats, table: Floats, shared: Floats) -> float:
    """After the number of thresholds and the anchor, `table` has the rows in each inner category
    whose factor `_logit` leaves out."""
    _place(gaps, table, shared)
    total = 0.0
    for c in range(int(table[0]) - 1):
        total += table[2 + c] * math.log(-math.expm1(-gaps[c]))
    return total


@inlined
def _look_up(n: int, category: Floats, shared: Floats, lower: Floats, upper: Floats) -> None:
    for i in range(n):
        lower[i], upper[i] = shared[int(category[i]) + 1], shared[int(category[i]) + 2]


@row_likelihood
def _logit(n: int, eta: Floats, y: Floats, _: int, shared: Floats, score: Floats) -> float:
    """A difference of logistic functions is F(upper) F(-lower) times a factor free of the row."""
    lower = np.empty(n)
    _look_up(n, y, shared, lower, score)
    total, below, above = 0.0, 1.0, 1.0
    for i in range(n):
        high, low = score[i] - eta[i], eta[i] - lower[i]
        odds_high, odds_low = exp(-abs(high)), exp(-abs(low))
        below *= 1 + odds_high
        above *= 1 + odds_low
        total += (high if high < 0 else 0.0) + (low if low < 0 else 0.0)
        pull_down = (1.0 if high < 0 else odds_high) * (1 + odds_low)
        pull_up = (1.0 if low < 0 else odds_low) * (1 + odds_high)
        score[i] = (pull_up - pull_down) / ((1 + odds_high) * (1 + odds_low))
    return total - math.log(below) - math.log(above)


@row_likelihood
def _probit(n: int, eta: Floats, y: Floats, _: int, shared: Floats, score: Floats) -> float:
    """Each interval is mirrored to lie mostly above zero, where its tails do not cancel."""
    near, far, near_tail, far_tail = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    _look_up(n, y, shared, near, far)
    for i in range(n):
        low, high = near[i] - eta[i], far[i] - eta[i]
        mirrored = low + high < 0
        near[i], far[i] = -high if mirrored else low, -low if mirrored else high
        score[i] = -1.0 if mirrored else 1.0
    for i in range(n):
        near_tail[i] = 0.5 * erfcx(abs(near[i]) * math.sqrt(0.5))
    for i in range(n):
        far_tail[i] = 0.5 * erfcx(far[i] * math.sqrt(0.5))
    total = 0.0
    for i in range(n):
        # In a tail, everything is in units of the density's height at the near end.
        inside, half_square = near[i] < 0, 0.5 * near[i] * near[i]
        unit = 0.0 if inside else half_square
        near_bell, far_bell = exp(unit - half_square), exp(unit - 0.5 * far[i] * far[i])
        beyond = near_tail[i] * near_bell
        near[i] = (1 - beyond if inside else beyond) - far_tail[i] * far_bell
        score[i] *= (near_bell - far_bell) / math.sqrt(2 * math.pi)
        total -= unit
    for i in range(n):
        total += log(near[i])
        score[i] /= near[i]
    return total


@row_likelihood
def _cloglog(n: int, eta: Floats, y: Floats, _: int, shared: Floats, score: Floats) -> float:
    lower = np.empty(n)
    _look_up(n, y, shared, lower, score)
    total = 0.0
    for i in range(n):
        below_low, above_low, rise_low, fall_low = tails(CLOGLOG, lower[i] - eta[i])
        below_high, above_high, rise_high, fall_high = tails(CLOGLOG, score[i] - eta[i])
        # Subtract in whichever tail is smaller, so that nothing cancels.
        upper_tail = lower[i] > eta[i]
        whole = above_low if upper_tail else below_high
        drop = whole - (above_high if upper_tail else below_low)
        ratio, share = exp(-drop), one_minus_exp(drop)
        total += whole + log(share)
        slope = fall_low - ratio * fall_high if upper_tail else ratio * rise_low - rise_high
        score[i] = slope / share
    return total


@by_row
def _density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, law: Floats, out: Floats
) -> float:
    """`law` is laid out by `_prepare`. With cs(), predictor 1 + c lowers threshold c."""
    link, shifted, count = int(law[0]), law[1] > 0, int(law[2])
    edges = view(law, ANY_LENGTH)[4 + count :]
    for i in range(n):
        c = int(y[i])
        low, high, ordered = edges[c] - eta[i], edges[c + 1] - eta[i], True
        for k in range(count * shifted):
            out[(k + 2) * n + i], own = 0.0, eta[(k + 1) * n + i]
            low, high = low - own * (k == c - 1), high - own * (k == c)
            ordered &= k == 0 or edges[k + 1] - own > edges[k] - eta[k * n + i]
        below_low, above_low, rise_low, fall_low = tails(link, low)
        below_high, above_high, rise_high, fall_high = tails(link, high)
        whole = above_low if low > 0 else below_high
        drop = whole - (above_high if low > 0 else below_low)
        ratio, share = exp(-drop), one_minus_exp(drop)
        by_low = (fall_low if low > 0 else ratio * rise_low) / share
        by_high = -(ratio * fall_high if low > 0 else rise_high) / share
        out[i], out[n + i] = whole + log(share) if ordered else -math.inf, by_low + by_high
        if shifted and c > 0:
            out[(c + 1) * n + i] = by_low
        if shifted and c < count:
            out[(c + 2) * n + i] = by_high
    return 0.0


@normaliser
def _prepare(gaps: Floats, _: Floats, law: Floats) -> float:
    """After the link and a flag for cs() come the table of `_place`, and then its `shared`."""
    table = view(law, ANY_LENGTH)[2:]
    _place(gaps, table, table[1 + int(table[0]) :])
    return 0.0


class Cumulative(Law):
    """Ordered categories. Numbers stand for themselves, and labels for 1, 2, 3 and so on."""

    name = "cumulative"
    aliases = ("ordinal",)
    links = ("logit", "probit", "cloglog")
    kind = "ordinal"
    density, prepare, canonical, support, zero = (
        _density,
        _prepare,
        "any",
        (-1.0, math.inf),
        "special",
    )
    additions = ("weights",)

    def _read(self, coding: Coding) -> Floats:
        column = self._single_column()
        self.codes, self.scores, self.categories = read_ordinal(
            self.name, column, coding.categories
        )
        names = [f"{a}|{b}" for a, b in itertools.pairwise(self.categories)]
        self.thresholds = [f"threshold[{name}]" for name in names]
        self.parameters = [
            Auxiliary(f"cs{k}", Prior("Flat"), 0.0, "identity", follows="cs", title=name)
            for k, name in enumerate(names * coding.by_threshold)
        ]
        return self.scores[self.codes]

    def facts(self) -> dict[str, str]:
        where = {"Thresholds": "at the means of the columns in cs()"} if self.parameters else {}
        return {"Categories": " < ".join(self.categories), **where, **super().facts()}

    def numbered(self, values: Floats) -> Floats:
        return np.searchsorted(self.scores, values).astype(float)

    def rough_thresholds(self) -> Floats:
        counts = np.bincount(self.codes, self.weights).astype(float)
        counts = np.maximum(counts, 1e-3 * counts.min(initial=np.inf, where=counts > 0))
        return self.link.forward(np.cumsum(counts)[:-1] / counts.sum())

    def guess(self) -> Floats:
        rough = self.rough_thresholds()
        edges = np.concatenate([[rough[0] - 2], rough, [rough[-1] + 2]]) - rough[self.anchor]
        return np.asarray((edges[self.codes] + edges[self.codes + 1]) / 2)

    def shortcut(self) -> Likelihood | None:
        if self.parameters:
            return None
        rows = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}[self.link.name]
        inner = np.bincount(self.codes)[1:-1] * (rows is _logit)
        table = np.array([len(self.thresholds), self.anchor, *inner], float)
        codes = self.codes.astype(float)
        return Likelihood(rows, [codes], self.guess(), _place_thresholds, table, concave=True)

    def setting(self) -> list[float]:
        count = len(self.thresholds)
        return [
            self.links.index(self.link.name),
            bool(self.parameters),
            count,
            self.anchor,
            *[0.0] * (2 * count + 2),
        ]

    def _symbolic_chances(self, given: Given) -> Any:
        """Their logarithms, as (row, category)."""
        pt, limits = given.maths, given["threshold"][None, :] - given.predictor[:, None]
        if self.parameters:
            limits -= pt.stack([given[own.name] for own in self.parameters], axis=-1)
        below, above = pt.log_tails(self.link, limits)
        upper_tail = limits[:, :-1] > 0
        whole = pt.switch(upper_tail, above[:, :-1], below[:, 1:])
        part = pt.switch(upper_tail, above[:, 1:], below[:, :-1])
        inner = whole + pt.log1mexp(part - whole)
        found = pt.concatenate([below[:, :1], inner, above[:, -1:]], axis=1)
        if not self.parameters:
            return found
        return pt.switch((limits[:, 1:] > limits[:, :-1]).all(axis=1)[:, None], found, -np.inf)

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]] | None:
        import pymc as pm

        return (
            None
            if self.parameters
            else (pm.Categorical, {"logit_p": self._symbolic_chances(given)})
        )

    def _thresholds(self, given: Given) -> Floats:
        """As (draws, rows or 1, thresholds)."""
        values = given["threshold"]
        values = values[:, None] if values.ndim == given.predictor.ndim else values
        if not self.parameters:
            return values
        values = values - np.stack([given[own.name] for own in self.parameters], axis=-1)
        ordered = np.maximum.accumulate(values, axis=-1)
        if ((ordered > values).any(axis=-1).mean(axis=0) > _MOST_CROSSING).any():
            warn(
                "In some rows the thresholds of cs() cross, so a category is given no probability. "
                "Those rows lie beyond the fitted ones; do not rely on their predictions."
            )
        return np.asarray(ordered)

    def _at_most(self, given: Given, category: int) -> Floats:
        return self.link.inverse(self._thresholds(given)[..., category] - given.predictor)

    def _expectation(self, given: Given, values: Floats) -> Floats:
        """The mean of something that takes one of `values` in each category."""
        total = np.full(given.predictor.shape, values[-1])
        for category, step in enumerate(np.diff(values)):
            if step:
                total -= step * self._at_most(given, category)
        return total

    def mean(self, given: Given) -> Floats:
        return self._expectation(given, self.scores)

    def chance(self, given: Given, category: int) -> Floats:
        """The probability of the category at this position."""
        return self._expectation(given, np.eye(len(self.scores))[category])

    def variance(self, given: Given) -> Floats:
        centred = self.scores - self.scores.mean()
        return self._expectation(given, centred**2) - self._expectation(given, centred) ** 2

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        latent = given.predictor + self.link.forward(rng.random(given.predictor.shape))
        passed = np.zeros(latent.shape, int)
        for threshold in np.moveaxis(self._thresholds(given), -1, 0):
            passed += latent > threshold
        return self.scores[passed]

    def _limits(self, given: Given, codes: Integers) -> tuple[Floats, Floats]:
        edges = np.pad(
            self._thresholds(given), ((0, 0), (0, 0), (1, 1)), constant_values=(-_FAR, _FAR)
        )
        rows = np.arange(edges.shape[1])
        return edges[:, rows, codes] - given.predictor, edges[:, rows, codes + 1] - given.predictor

    def log_density(self, given: Given, values: Floats) -> Any:
        if given.maths.symbolic:
            return self._symbolic_chances(given)[np.arange(len(values)), values.astype(int)]
        low, high = self._limits(given, values.astype(int))
        below_low, above_low = log_tails(self.link, low)
        below_high, above_high = log_tails(self.link, high)
        whole = np.where(low > 0, above_low, below_high)
        return whole + np.log(-np.expm1(np.where(low > 0, above_high, below_low) - whole))

    def cdf(self, given: Given, values: Floats) -> Floats:
        codes = np.searchsorted(self.scores, values, side="right")
        return self.link.inverse(self._limits(given, codes - 1)[1])

    def cdf_bounds(self, given: Given, values: Floats) -> tuple[Floats, Floats]:
        low, high = self._limits(given, np.searchsorted(self.scores, values))
        return self.link.inverse(low), self.link.inverse(high)

    def sides(self, fixed: Floats) -> tuple[Floats, Floats]:
        """Each row is above the threshold beneath it, and below the one over it."""
        n_thresholds = len(self.thresholds)
        above, below = np.flatnonzero(self.codes > 0), np.flatnonzero(self.codes < n_thresholds)
        threshold = np.concatenate([self.codes[above] - 1, self.codes[below]])
        # The intercept stands for the first threshold.
        design = np.hstack([fixed[np.r_[above, below]], np.eye(n_thresholds)[threshold, 1:]])
        return design, np.repeat([1.0, 0.0], [len(above), len(below)])
