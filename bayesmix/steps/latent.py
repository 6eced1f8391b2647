"""What a model tells the compiled sampler about itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.priors import Prior
from bayesmix.kernels.compiling import Callback


class UnsupportedError(Exception):
    """The compiled sampler cannot take this model. The message says why."""


@dataclass(frozen=True, eq=False)
class EffectTerm:
    """Normal effects for each level of a factor, and how they load on the rows."""

    codes: Integers
    values: Floats
    """Shape (rows, effects of a level)."""
    n_levels: int
    correlated: bool

    @property
    def size(self) -> int:
        """Effects of a level."""
        return int(self.values.shape[1])

    @property
    def n_correlations(self) -> int:
        """Free correlations between the effects of a level."""
        return self.size * (self.size - 1) // 2 if self.correlated else 0


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A response and its compiled density; `kernels.rows` describes the two functions."""

    rows: Callback | None
    """None for a normal response, whose unit-weight stand-in is exact."""
    normaliser: Callback
    response: Floats
    trials: Floats
    table: Floats
    guess: Floats
    """A rough linear predictor for each row, made from its response."""
    scale: float = 1.0
    """The size of a large change in the linear predictor."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """A likelihood in one linear predictor, with normal group effects.

    Its *parameters* are every term's SDs, then every term's partial correlations as
    (1 + r)/2, then the family's own.
    """

    fixed: Floats
    offset: Floats
    terms: Sequence[EffectTerm]
    likelihood: Likelihood
    priors: Sequence[Prior]
    prior_arguments: Floats
    """Row j, times the coefficients and then the parameters, is what prior j is on."""
    bounds: Floats
    """Shape (parameters, 2). Lower bounds are finite."""
    start: Floats
    """Rough values of the parameters."""


def unconstrain(parameters: Floats, bounds: Floats) -> Floats:
    """Map parameters to the real line: by a logarithm, or a logit between two bounds."""
    lower, upper = bounds.T
    room = np.where(upper == math.inf, 1.0, upper - parameters)
    return np.asarray(np.log(parameters - lower) - np.log(room))


def constrain(free: Floats, bounds: Floats) -> Floats:
    """Undo `unconstrain`."""
    lower, upper = bounds.T
    open_ended = upper == math.inf
    between = np.where(open_ended, 0.0, upper - lower) * special.expit(free)
    return np.asarray(lower + np.where(open_ended, np.exp(free), between))
