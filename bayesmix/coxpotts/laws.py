"""Each row's distribution of survival time under each draw: a mixture over clusters."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.kernels import curves
from bayesmix.coxpotts.kernels.curves import Mixtures
from bayesmix.coxpotts.study import Patients, Study
from bayesmix.errors import InputError

LABELS, THETA = "cluster", "theta"
"""In the draws: each row's cluster, and each cluster's standardised parameters."""

Membership = Callable[[Integers], tuple[Floats, np.ndarray]]
"""From row positions to chances and the clusters that they are of, as (draw, row, component)."""

# Keeps hazards finite under draws from the prior, and for absurd covariates.
_LARGEST_LOG = 200.0


def _bounded_exp(values: Floats) -> Floats:
    return np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))


class Laws:
    """Methods take row positions, and return (draw, row, ...) in the user's unit of time."""

    def __init__(self, study: Study, theta: Floats, rows: Patients, membership: Membership) -> None:
        self._cohort = cohort = study.cohort
        self._rows, self._membership = rows, membership
        pieces = rows.timed.pieces if rows.timed else np.empty(0)
        n_timed = rows.timed.columns.shape[1] if rows.timed else 0
        starts = np.union1d([0.0, *cohort.cuts], pieces)
        interval = np.searchsorted(cohort.cuts, starts, "right")
        self._piece, self._starts = np.searchsorted(pieces, starts, "right"), starts / cohort.unit
        log_rate, log_shape = (each.take(interval, axis=-1) for each in cohort.baseline(theta))
        self._rate, self._shape = _bounded_exp(log_rate), np.exp(np.clip(log_shape, -6, 5))
        last = theta.shape[-1] - n_timed
        self._beta, self._gamma = theta[..., cohort.n_baseline : last], theta[:, 0, last:]

    def _bend(self, rows: Integers) -> Floats:
        if (timed := self._rows.timed) is None:
            return np.ones((len(self._beta), len(rows), len(self._starts)))
        by_interval = self._gamma[:, :, None] * timed.profiles[self._piece].T
        return np.ascontiguousarray(_bounded_exp(timed.columns[rows] @ by_interval))

    def mixtures(self, rows: Integers) -> Mixtures:
        weight, cluster = self._membership(rows)
        covariates = self._rows.covariates[rows]
        if cluster.ndim == 3:
            own = self._beta[np.arange(len(cluster))[:, None, None], cluster]
            predictor = np.einsum("drmk,rk->drm", own, covariates)
        else:
            predictor = covariates @ self._beta.swapaxes(1, 2)
        risk = _bounded_exp(predictor + self._rows.offset[rows, None])
        cluster = np.array(np.broadcast_to(cluster, weight.shape), np.int32, order="C")
        return Mixtures(
            weight, cluster, risk, self._rate, self._shape, self._starts, self._bend(rows)
        )

    def curve(self, rows: Integers, times: Floats, hazard: bool = False) -> Floats:
        """The survival function, or the hazard, at some times."""
        shape = len(self._beta), len(rows), len(times)
        survival, hazards = np.empty(shape), np.empty(shape if hazard else (0, 0, 0))
        curves.survival_and_hazard(
            self.mixtures(rows), times / self._cohort.unit, survival, hazards
        )
        return hazards / self._cohort.unit if hazard else np.minimum(survival, 1.0)

    def since_entry(self, rows: Integers, times: Floats) -> Floats:
        """For fitted rows, survival given that they were alive at entry. It is 1 until then."""
        laws, entry = self.mixtures(rows), self._cohort.exits.entry[rows, None] / self._cohort.unit
        if entry.any():
            draw, spent = np.arange(len(laws.weight))[:, None, None], np.zeros(laws.weight.shape)
            for j, (low, high) in enumerate(pairwise([*self._starts, np.inf])):
                rate, shape = laws.rate[draw, laws.cluster, j], laws.shape[draw, laws.cluster, j]
                rate = rate * laws.bend[..., [j]]
                spent += laws.risk * rate * (np.clip(entry, low, high) ** shape - low**shape)
            # As in the likelihood, the clusters' chances are those at entry.
            laws = laws._replace(weight=laws.weight * _bounded_exp(spent))
        survival = np.empty((len(self._beta), len(rows), len(times)))
        curves.survival_and_hazard(laws, times / self._cohort.unit, survival, np.empty((0, 0, 0)))
        return np.minimum(survival, 1.0)

    def median(self, rows: Integers) -> Floats:
        result = np.empty((len(self._beta), len(rows)))
        curves.median_times(self.mixtures(rows), result)
        return result * self._cohort.unit

    def restricted(self, rows: Integers, horizon: float, power: float = 1.0) -> Floats:
        """The mean of min(T, horizon)^power."""
        result, unit = np.empty((len(self._beta), len(rows))), self._cohort.unit
        curves.restricted_moments(self.mixtures(rows), horizon / unit, power, result)
        return np.asarray(result * unit**power)

    def mean_before(self, rows: Integers, horizon: float) -> Floats:
        """The mean of T, given that T is at most the horizon."""
        alive = self.curve(rows, np.array([horizon]))[..., 0]
        # Where next to nobody dies in time, the ratio is lost to rounding. Half way is its limit
        # under a constant hazard.
        lived, dead = self.restricted(rows, horizon) - horizon * alive, np.maximum(1 - alive, 1e-9)
        return np.where(dead > 1e-9, np.clip(lived / dead, 0.0, horizon), horizon / 2)

    def follow_up(
        self, rows: Integers, outcomes: tuple[Cohort, Integers] | None = None
    ) -> tuple[Floats, Floats]:
        """The log chance of reaching each row's time, and its log-likelihood.

        New rows take their follow-up from these positions in another cohort.
        """
        laws, (source, at) = self.mixtures(rows), outcomes or (self._cohort, rows)
        exits, died = source.exits, source.event[at, None] == 1
        spent, log_hazard = np.zeros((2, *laws.weight.shape))
        for times, shares in zip(exits.times[at].T, exits.shares[at].T, strict=True):
            own = slice(None) if shares.all() else np.flatnonzero(shares)
            cumulative, at_end = self._hazards(laws, own, exits.entry[at], times)
            spent[:, own] += shares[own, None] * cumulative
            log_hazard[:, own] += shares[own, None] * np.where(died[own], at_end, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            alive = np.log(laws.weight) - spent
            return logsumexp(alive, axis=2), logsumexp(alive + log_hazard, axis=2) + exits.entropy[
                at
            ]

    def dead_by(self, rows: Integers, times: Floats) -> Floats:
        """For fitted rows, the chance of an event between entry and each one's own time."""
        laws, entry = self.mixtures(rows), self._cohort.exits.entry[rows]
        spent = self._hazards(laws, slice(None), entry, times)[0]
        return np.asarray(np.minimum((laws.weight * -np.expm1(-spent)).sum(axis=2), 1.0))

    def _hazards(
        self, laws: Mixtures, own: Any, entry: Floats, times: Floats
    ) -> tuple[Floats, Floats]:
        """For some of the rows, each cluster's hazard accumulated since entry, and its last log."""
        unit, risk, cluster = self._cohort.unit, laws.risk[:, own], laws.cluster[:, own]
        start, stop = entry[own, None] / unit, times[own, None] / unit
        draw = np.arange(len(risk))[:, None, None]
        spent, log_hazard = np.zeros((2, *risk.shape))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            for j, (low, high) in enumerate(pairwise([*self._starts, np.inf])):
                rate, shape = risk * laws.rate[draw, cluster, j], laws.shape[draw, cluster, j]
                rate *= laws.bend[:, own, j, None]
                first, last = np.clip(start, low, high), np.clip(stop, low, high)
                begun = first**shape if first.any() else 0.0
                spent += np.where(first < last, rate * (last**shape - begun), 0.0)
                at_end = np.log(rate * shape / unit) + (shape - 1) * np.log(stop)
                log_hazard += np.where((low < stop) & (stop <= high), at_end, 0.0)
        return np.nan_to_num(spent, nan=np.inf, posinf=np.inf), log_hazard

    def simulate(self, rows: Integers, entry: Floats, rng: np.random.Generator) -> Floats:
        """Event times, never censored, of rows that are alive at `entry`."""
        laws, unit = self.mixtures(rows), self._cohort.unit
        reached = laws.weight.cumsum(axis=2)
        passed = reached[..., :-1] < rng.random((*reached.shape[:2], 1)) * reached[..., -1:]
        chosen = passed.sum(axis=2, keepdims=True)
        cluster = np.take_along_axis(laws.cluster, chosen, axis=2)[..., 0]
        risk = np.take_along_axis(laws.risk, chosen, axis=2)[..., 0]
        left, time = rng.exponential(size=risk.shape) / risk, np.full(risk.shape, np.inf)
        draw, ends = np.arange(len(risk))[:, None], [*self._starts[1:], np.inf]
        with np.errstate(invalid="ignore", over="ignore"):
            for j, (low, high) in enumerate(zip(self._starts, ends, strict=True)):
                rate, shape = laws.rate[draw, cluster, j], laws.shape[draw, cluster, j]
                rate = rate * laws.bend[..., j]
                begun = np.clip(entry / unit, low, high) ** shape
                candidate = (begun + left / rate) ** (1 / shape)
                time = np.where((left >= 0) & (candidate <= high), np.fmin(time, candidate), time)
                left = left - rate * (high**shape - begun)
        return np.asarray(time * unit)


class Predictions:
    """The model's `posterior.protocol.Predictive`.

    `expected` treats every row as a new patient. The other methods find a fitted row's
    cluster from the other rows alone, so that checks do not see its own outcome twice.
    """

    def __init__(
        self, study: Study, rows: Patients, fitted: bool, laws: Callable[[bool], Laws]
    ) -> None:
        self._cohort, self._fitted, self._laws = study.cohort, fitted, laws
        self.index: Any = rows.index
        self.horizon = float(study.cohort.time.max())

    @cached_property
    def as_new(self) -> Laws:
        return self._laws(False)

    @cached_property
    def left_out(self) -> Laws:
        return self._laws(True) if self._fitted else self.as_new

    def expected(self, rows: Integers) -> Floats:
        return self.as_new.restricted(rows, self.horizon)

    def mean(self, rows: Integers) -> Floats:
        return self.left_out.restricted(rows, self.horizon)

    def variance(self, rows: Integers) -> Floats:
        return self.left_out.restricted(rows, self.horizon, 2.0) - self.mean(rows) ** 2

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats:
        entry = self._cohort.exits.entry[rows] if self._fitted else np.zeros(len(rows))
        return self.left_out.simulate(rows, entry, rng)

    def log_likelihood(self, rows: Integers) -> Floats:
        return self.left_out.follow_up(rows)[1]

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        low, high = self._cohort.exits.low[rows], self._cohort.exits.high[rows]
        below = self.left_out.dead_by(rows, low)
        up_to = self.left_out.dead_by(rows, high) if (low < high).any() else below
        return below, np.where(self._cohort.event[rows] == 1, up_to, 1.0)

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        return self.as_new.follow_up(rows, (whole._study.cohort, positions))[1]

    def survival(self, rows: Integers, times: Floats) -> Floats:
        return self.as_new.curve(rows, times)

    def replace_effects(self, variable: str, effects: Floats, codes: Integers) -> None:
        raise InputError("CoxPotts has no group effects.")
