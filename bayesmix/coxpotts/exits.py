"""When each row leaves the risk set, as the likelihood reads it.

A tied event's log-likelihood is averaged over the times in its period, as Efron's method
averages over the orders of tied events. The average is a weighted sum over a few times.
"""

from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.grouped import Periods
from bayesmix.data.design.rounding import SAME_TIME

# One time will do where the cumulative hazard grows by less than this share within a period.
_NARROW = 0.2


@dataclass(frozen=True, eq=False)
class Exits:
    """Times are in the user's units. See `Periods` for the first three fields."""

    entry: Floats
    low: Floats
    high: Floats
    times: Floats
    shares: Floats
    """These two are (row, node), in rising time. A row's shares sum to 1."""
    entropy: Floats
    """Of the spread, in steps of the rounding. With it, an event's log-likelihood is a lower
    bound on the log chance of its period for each unit of time, however it was spread."""

    @property
    def mean(self) -> Floats:
        return np.asarray((self.times * self.shares).sum(axis=1))

    def stretches(self) -> tuple[Integers, Floats, Floats, Floats, Floats]:
        """From one node to the next: the row, both ends, the share at risk, and that leaving."""
        row, node = np.nonzero(self.shares)
        start = np.column_stack([self.entry, self.times])[row, node]
        at_risk = self.shares[:, ::-1].cumsum(axis=1)[:, ::-1]
        return row, start, self.times[row, node], at_risk[row, node], self.shares[row, node]


def exact_exits(entry: Floats, time: Floats) -> Exits:
    return Exits(entry, time, time, time[:, None], np.ones((len(time), 1)), np.zeros(len(time)))


def spread_exits(periods: Periods, step: float, cuts: Floats, shape: float, risk: Floats) -> Exits:
    """Spread the events of a period alike, so that a baseline of this shape explains their pace."""
    died = periods.died
    low, high = periods.low[died, None, None], periods.high[died, None, None]
    hazard = _period_hazards(periods, risk)[:, None, None]
    begun = (low / high) ** shape

    # A period is split at any cuts within it, since the hazard jumps there.
    first = np.searchsorted(cuts, low * (1 + SAME_TIME), "right")
    inside = np.searchsorted(cuts, high * (1 - SAME_TIME)) - first
    piece = np.arange(inside.max())[:, None]
    splits = np.where(piece < inside, cuts.take(first + piece, mode="clip"), high)
    edges = (np.concatenate([low, splits, high], axis=1) / high) ** shape
    dead_by = np.expm1(-hazard * (edges - begun) / (1 - begun)) / np.expm1(-hazard)

    # Gauss–Legendre in the root of the quantile, which copes with log(time) near zero.
    roots, weights = np.polynomial.legendre.leggauss(3)
    narrow, mass = begun > 1 - _NARROW, np.diff(dead_by, axis=1)
    quantile = dead_by[:, :-1] + mass * np.where(narrow, 0.5, ((roots + 1) / 2) ** 2)
    share = mass * np.where(narrow, [1.0, 0.0, 0.0], weights * (roots + 1) / 2)
    spent = np.minimum(-np.log1p(quantile * np.expm1(-hazard)) / hazard, 1.0)
    nodes = high * (begun + spent * (1 - begun)) ** (1 / shape)
    log_density = np.log(hazard * shape / (high * (1 - begun) * -np.expm1(-hazard)))
    log_density = log_density + (shape - 1) * np.log(nodes / high) - hazard * spent

    entropy = np.zeros(len(died))
    entropy[died] = -(share * log_density).sum(axis=(1, 2)) - np.log(step)
    times = np.repeat(periods.high[:, None], share[0].size, axis=1)
    shares = np.repeat(np.eye(1, share[0].size), len(times), axis=0)
    times[died], shares[died] = nodes.reshape(len(low), -1), share.reshape(len(low), -1)
    used = shares.any(axis=0)
    return Exits(*periods, times[:, used], shares[:, used], entropy)


def _period_hazards(periods: Periods, risk: Floats) -> Floats:
    """For each event, minus the log of the share of the risk set's hazard that outlives it."""
    ends, period = np.unique(periods.high[periods.died], return_inverse=True)

    def risk_from(times: Floats) -> Floats:
        passed = np.bincount(np.searchsorted(ends, times, "right"), risk, len(ends) + 1)
        return passed[::-1].cumsum()[::-1][1:]

    dying = np.bincount(period, risk[periods.died])
    at_risk = np.maximum(risk_from(periods.high) - risk_from(periods.entry), dying)
    # Half a row more, since the last period may leave nobody.
    return np.asarray(-np.log1p(-dying / (at_risk + 0.5 * dying / np.bincount(period)))[period])
