"""What a model tells the compiled sampler about itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bayesmix.arrays import Floats, Integers
from bayesmix.kernels.compiling import Callback
from bayesmix.kernels.rows import no_normaliser
from bayesmix.priors.laws import Prior


@dataclass(frozen=True, eq=False)
class Precision:
    """A term's prior precision: a sum of fixed sparse matrices, each with a weight."""

    matrices: Sequence[sparse.sparray]
    """Symmetric, over the term's effects, which are numbered level by level."""
    weights: Callback
    """See `kernels.precisions.precision_weights`."""
    table: Sequence[float] = (0.0,)


@dataclass(frozen=True, eq=False)
class ScaleModel:
    """A factor, for each row, on a term's effects: exp(design @ coefficients + tau delta)."""

    design: Floats
    parameters: Integers
    """The positions of the coefficients, then of any tau and deltas."""
    strata: Integers | None = None
    """Each row's standard normal delta, if strata are pooled."""


@dataclass(frozen=True, eq=False)
class EffectTerm:
    """Normal effects for each level of a term, and how they load on the rows."""

    codes: Integers
    """Each row's level. Or, shaped like `values`, several levels with one effect each."""
    values: Floats
    """Shape (rows, effects of a level)."""
    n_levels: int
    precision: Precision
    parameters: Sequence[int] = ()
    """The positions of those that the precision's weights take."""
    predictor: int = 0
    scale: ScaleModel | None = None
    """Terms that hold the same object share its parameters."""

    @property
    def size(self) -> int:
        """Effects of a level."""
        return int(self.values.shape[1]) if self.codes.ndim == 1 else 1


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A response and its compiled density; `kernels.rows` describes the two functions."""

    rows: Callback | None
    """None for a normal response with a column of weights, whose stand-in is exact."""
    response: Sequence[Floats]
    """Its columns, such as the events and the trials."""
    guess: Floats
    """A rough predictor of the mean for each row, made from its response."""
    normaliser: Callback = no_normaliser
    table: Sequence[float] | Floats = (0.0,)
    scale: float = 1.0
    """The size of a large change in that predictor."""
    positive: bool = False
    """Whether the likelihood is zero unless that predictor is positive in every row."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """A likelihood in some linear predictors, with normal effects.

    The sampler moves the *coefficients* of all predictors with the effects, and the other
    *parameters* apart from them. The family's own parameters come last.
    """

    fixed: Sequence[Floats]
    offset: Floats
    guess: Floats
    """These three are by predictor. The first is the mean's."""
    terms: Sequence[EffectTerm]
    likelihood: Likelihood
    priors: Sequence[Prior]
    prior_arguments: Floats
    prior_ranges: Floats
    """Prior j is on row j of the arguments, times the coefficients and then the parameters, and
    mapped to row j of the ranges by `constrain`."""
    bounds: Floats
    """Shape (parameters, 2). An upper bound needs a lower one."""
    start: Floats
    """Rough values of the parameters."""
    first_dispersion: int

    @property
    def scale_models(self) -> list[ScaleModel]:
        return list(dict.fromkeys(term.scale for term in self.terms if term.scale))


def unconstrain(parameters: Floats, bounds: Floats) -> Floats:
    """Map parameters to the real line: by a logarithm, or a logit between two bounds."""
    lower, upper = bounds.T
    bounded = lower > -math.inf
    room = np.where(upper == math.inf, 1.0, upper - parameters)
    return np.where(bounded, np.log(np.where(bounded, parameters - lower, 1) / room), parameters)


def constrain(free: Floats, bounds: Floats) -> Floats:
    """Undo `unconstrain`."""
    lower, upper = bounds.T
    open_ended = upper == math.inf
    between = np.where(open_ended, 0.0, upper - lower) * special.expit(free)
    above = np.where(open_ended, np.exp(np.where(lower > -math.inf, free, 0.0)), between)
    return np.where(lower > -math.inf, lower + above, free)
