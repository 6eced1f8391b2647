"""Distributions of counts that several families share."""

from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.families.base import Given, Lazy

# NumPy draws no Poisson count above about 9e18. Long before that, the noise is negligible.
_LARGEST_RATE = 1e18
_NEGLIGIBLE = 1e-14
_TRIES = 6


def draw_counts(rate: Floats, rng: np.random.Generator) -> Floats:
    return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), rate)


def negative_binomial(counts: Floats, log_mean: Floats, shape: Floats) -> Floats:
    """The log probability, without cancellation at a large shape."""
    if np.ndim(shape) == 2 and shape.shape[1] == 1:
        distinct, which = np.unique(counts, return_inverse=True)
        ways = (-special.betaln(shape, distinct + 1) - np.log(shape + distinct))[..., which]
    else:
        ways = -special.betaln(shape, counts + 1) - np.log(shape + counts)
    log_odds = log_mean - np.log(shape)
    return np.asarray(ways + counts * log_odds - (counts + shape) * np.logaddexp(0, log_odds))


def elements(given: Given, at: tuple[Integers, ...]) -> Given:
    """Some pairs of a draw and a row, as the rows of one draw."""

    def taken(values: Floats) -> Floats:
        return np.asarray(np.broadcast_to(values, given.predictor.shape)[at])

    own = Lazy(lambda name: taken(given[name]), given.own)
    known = Lazy(lambda name: taken(given.known[name]), given.known)
    return Given(taken(given.predictor), own, taken(given.trials), known)


def draw_upwards(
    law: Any,
    given: Given,
    at: tuple[Integers, ...],
    first: Floats,
    last: Floats,
    log_mass: Floats,
    rng: np.random.Generator,
) -> Floats:
    """By inversion, for some elements, among the counts from `first`, which have that mass."""
    counts, left, active = first.copy(), rng.random(len(first)), np.arange(len(first))
    previous = np.zeros(len(first))
    while len(active):
        part = elements(given, tuple(axis[active] for axis in at))
        term = np.exp(law.log_density(part, counts[active]) - log_mass[active])
        left[active] -= term
        # Rounding can leave a sliver that no count would ever use up.
        spent = ~(term >= _NEGLIGIBLE) & ~(term >= previous[active])
        previous[active] = term
        active = active[(left[active] > 0) & (counts[active] < last[active]) & ~spent]
        counts[active] += 1
    return counts


def draw_between(
    law: Any, given: Given, low: Floats, high: Floats, log_mass: Floats, rng: np.random.Generator
) -> Floats:
    """Counts in (low, high]: by trying again, and by inversion where that would take long."""
    values = law.simulate(given, rng)
    low, high = (np.broadcast_to(end, values.shape) for end in (np.maximum(low, -1), high))
    for _ in range(_TRIES):
        at = np.nonzero((values <= low) | (values > high))
        values[at] = law.simulate(elements(given, at), rng)
    at = np.nonzero((values <= low) | (values > high))
    values[at] = draw_upwards(law, given, at, low[at] + 1, high[at], log_mass[at], rng)
    return np.asarray(values)


def count_moments(
    law: Any, given: Given, low: Floats, high: Floats, log_mass: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of the counts in (low, high], which have that mass."""
    mean, mass = law.mean(given) * law.totals(given), np.exp(log_mass)
    sums = np.array([mean, law.variance(given) + mean**2])
    for count in np.arange(1, low.max(initial=0) + 1):
        chance = np.exp(law.log_density(given, np.full(len(low), count))) * (count <= low)
        sums -= np.array([count * chance, count**2 * chance])
    with np.errstate(all="ignore"):
        sums /= mass
    # Below an upper end, or where that difference cancels, add up the counts that are in.
    at = np.nonzero((high < np.inf) | ((mass < 1e-6) & (low > 0)))
    counts, last = (np.broadcast_to(end, mean.shape)[at] for end in (np.maximum(low, -1) + 1, high))
    found, active = np.zeros((3, len(counts))), np.arange(len(counts))
    while len(active):
        part, own = elements(given, tuple(axis[active] for axis in at)), counts[active]
        term = np.exp(law.log_density(part, own) - log_mass[at][active])
        found[:, active] += term * own ** np.arange(3)[:, None]
        unspent = (term > _NEGLIGIBLE) | (found[0, active] < 0.5)
        active = active[(own < last[active]) & unspent & ~np.isnan(term)]
        counts[active] += 1
    sums[0][at], sums[1][at] = found[1:] / found[0]
    return sums[0], sums[1] - sums[0] ** 2
