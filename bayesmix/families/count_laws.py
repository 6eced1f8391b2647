"""Distributions of counts that several families share."""

import numpy as np
from scipy import special

from bayesmix.arrays import Floats

# NumPy draws no Poisson count above about 9e18. Long before that, the noise is negligible.
_LARGEST_RATE = 1e18


def draw_counts(rate: Floats, rng: np.random.Generator) -> Floats:
    return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), rate)


def negative_binomial(counts: Floats, log_mean: Floats, shape: Floats) -> Floats:
    """The log probability, without cancellation at a large shape."""
    if np.shape(shape)[-1:] == (1,):
        distinct, which = np.unique(counts, return_inverse=True)
        ways = (-special.betaln(shape, distinct + 1) - np.log(shape + distinct))[..., which]
    else:
        ways = -special.betaln(shape, counts + 1) - np.log(shape + counts)
    log_odds = log_mean - np.log(shape)
    return np.asarray(ways + counts * log_odds - (counts + shape) * np.logaddexp(0, log_odds))
