"""What a model tells the compiled sampler about itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.priors import Prior
from bayesmix.kernels.compiling import Callback


class UnsupportedError(Exception):
    """The compiled sampler cannot take this model. The message says why."""


@dataclass(frozen=True, eq=False)
class ScaleModel:
    """A factor, for each row, on a term's effects: exp(design @ coefficients + tau delta)."""

    design: Floats
    strata: Integers | None = None
    """Each row's standard normal delta, if strata are pooled."""

    @property
    def n_parameters(self) -> int:
        """The coefficients, then any tau and deltas."""
        return int(self.design.shape[1]) + (
            0 if self.strata is None else int(self.strata.max()) + 2
        )


@dataclass(frozen=True, eq=False)
class EffectTerm:
    """Normal effects for each level of a factor, and how they load on the rows."""

    codes: Integers
    """Each row's level. Or, shaped like `values`, several levels with one effect each."""
    values: Floats
    """Shape (rows, effects of a level)."""
    n_levels: int
    correlated: bool
    precision: sparse.csr_array | None = None
    """Between levels, if they are not independent."""
    scale: ScaleModel | None = None
    """Terms that hold the same object share its parameters."""
    scatter: Floats | None = None
    """The diagonal of the scale matrix of an inverse Wishart prior, which adds its trace term."""

    @property
    def size(self) -> int:
        """Effects of a level."""
        return int(self.values.shape[1]) if self.codes.ndim == 1 else 1

    @property
    def n_correlations(self) -> int:
        """Free correlations between the effects of a level."""
        return self.size * (self.size - 1) // 2 if self.correlated else 0


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A response and its compiled density; `kernels.rows` describes the two functions."""

    rows: Callback | None
    """None for a normal response, whose stand-in, with `trials` as weights, is exact."""
    normaliser: Callback
    response: Floats
    trials: Floats
    table: Floats
    guess: Floats
    """A rough linear predictor for each row, made from its response."""
    scale: float = 1.0
    """The size of a large change in the linear predictor."""
    positive: bool = False
    """Whether the likelihood is zero unless every linear predictor is positive."""
    second_guess: float | None = None
    """If rows have a second predictor, for their dispersion, a rough value of it."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """A likelihood in one linear predictor, with normal group effects.

    Its *parameters* are every term's SDs, then every term's partial correlations as
    (1 + r)/2, then those of the scale models, then the family's own. With a second
    predictor, the design is the one that `stack_predictors` makes.
    """

    fixed: Floats
    offset: Floats
    terms: Sequence[EffectTerm]
    likelihood: Likelihood
    priors: Sequence[Prior]
    prior_arguments: Floats
    """Row j, times the coefficients and then the parameters, is what prior j is on."""
    bounds: Floats
    """Shape (parameters, 2). An upper bound needs a lower one."""
    start: Floats
    """Rough values of the parameters."""
    on_exponential: frozenset[int] = frozenset()
    """The priors that are on the exponential of their argument."""

    @property
    def scale_models(self) -> list[ScaleModel]:
        return list(dict.fromkeys(term.scale for term in self.terms if term.scale))


def stack_predictors(
    first: tuple[Floats, Floats, Sequence[EffectTerm]],
    second: tuple[Floats, Floats, Sequence[EffectTerm]],
) -> tuple[Floats, Floats, list[EffectTerm]]:
    """One (fixed, offset, terms) in which the second predictor's rows follow the first's."""
    n_rows, terms = len(first[1]), []
    for padding, (_, _, own) in (((0, n_rows), first), ((n_rows, 0), second)):
        for term in own:
            codes, values = np.concatenate([term.codes] * 2), np.pad(term.values, (padding, (0, 0)))
            terms.append(replace(term, codes=codes, values=values))
    fixed = np.asarray(linalg.block_diag(first[0], second[0]), float)
    return fixed, np.concatenate([first[1], second[1]]), terms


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
    above = np.where(open_ended, np.exp(free), between)
    return np.where(lower > -math.inf, lower + above, free)
