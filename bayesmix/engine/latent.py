"""What a model tells the compiled sampler about itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayesmix.arrays import Floats, Integers
from bayesmix.kernels.compiling import Callback
from bayesmix.kernels.rows import no_normaliser
from bayesmix.priors.laws import Prior


class Pattern(NamedTuple):
    """One triangle of a matrix: each entry is its `factor` times the weight numbered `source`."""

    first: Integers
    second: Integers
    source: Integers
    factor: Floats
    n_weights: int


@dataclass(frozen=True, eq=False)
class Precision:
    """A term's prior precision: a sum of fixed sparse matrices, each with a weight."""

    matrices: Sequence[sparse.sparray] | Pattern
    """Symmetric, over the term's effects, which are numbered level by level."""
    weights: Callback
    """See `kernels.precisions.precision_weights`."""
    table: Sequence[float] | Floats = (0.0,)
    constraints: sparse.sparray | None = None
    """Independent rows, each of which times the effects is held at zero."""
    planar: bool = False
    """Whether it links neighbours on a map, so that few links cross between large patches."""

    @cached_property
    def pattern(self) -> Pattern:
        if isinstance(self.matrices, Pattern):
            return self.matrices
        lower = [sparse.coo_array(sparse.tril(matrix)) for matrix in self.matrices]
        parts = [(x.row, x.col, np.full(x.nnz, k), x.data) for k, x in enumerate(lower)]
        first, second, source, factor = map(np.concatenate, zip(*parts, strict=True))
        return Pattern(first, second, source, factor, len(lower))


@dataclass(frozen=True, eq=False)
class Weights:
    """Numbers that follow from some parameters, computed as those of a precision are."""

    precision: Precision
    parameters: Sequence[int]

    @classmethod
    def of(cls, function: Callback, count: int, table: Floats, at: Sequence[int]) -> "Weights":
        none = np.empty(0, np.int64)
        return cls(Precision(Pattern(none, none, none, np.empty(0), count), function, table), at)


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
    predictor: int | Sequence[int] = 0
    """That of all its columns, or of each."""
    scale: ScaleModel | None = None
    """Terms that hold the same object share its parameters."""
    dense: bool = False
    """Whether `values` has a column for each level, as a spline's basis does."""

    @property
    def owners(self) -> list[int]:
        """The predictor of each column."""
        return list(np.broadcast_to(self.predictor, self.values.shape[1]))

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
    walls: tuple[float, float] = (-math.inf, math.inf)
    """The likelihood is zero unless that predictor lies between these in every row."""
    concave: bool = False
    """Whether its logarithm is concave in the predictors, so that they have one mode."""
    n_shared: int = 0
    """The room that the normaliser needs, beyond two numbers for each parameter and eight more."""
    weight_column: int | None = None
    """A column of the response that multiplies the rows' terms, if repeated rows may be merged."""
    peaks_at_guess: bool = False
    """Whether each row's is symmetric about its `guess`, with a width that is a parameter."""

    @property
    def walled(self) -> bool:
        return bool(np.isfinite(self.walls).any())

    def room(self, predictor: Floats) -> Floats:
        """The distance to the nearer wall, which is negative outside."""
        return np.minimum(predictor - self.walls[0], self.walls[1] - predictor)

    def within_walls(self, predictor: Floats, step: Floats) -> Floats:
        """The step, cut to half of the way to a wall."""
        return np.clip(step, *((wall - predictor) / 2 for wall in self.walls))


@dataclass(frozen=True, eq=False)
class Pinned:
    """A column whose coefficient is among the parameters, which can have bounds."""

    values: Floats
    predictor: int
    parameter: int
    weight: int = -1
    """If not negative, the one among all the model's `weights` that multiplies it too."""


@dataclass(frozen=True, eq=False)
class Serial:
    """Normal residuals that are correlated along series. See `kernels.serial`."""

    order: Integers
    """The rows, series by series and in time."""
    before: Integers
    """Each row's predecessor, or itself."""
    gap: Integers
    """The number of its distance from that one, among the distinct distances."""
    weights: Weights | None
    plain: Likelihood | None
    """These two are None unless the residuals, if independent, would have an exact stand-in."""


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
    """Shape (parameters, 2)."""
    start: Floats
    """Rough values of the parameters."""
    first_dispersion: int
    pinned: Sequence[Pinned] = ()
    weights: Sequence[Weights] = ()
    serial: Serial | None = None

    @property
    def sparse_terms(self) -> list[EffectTerm]:
        return [term for term in self.terms if not term.dense]

    @property
    def dense_terms(self) -> list[EffectTerm]:
        """The sampler moves their effects with the coefficients."""
        return [term for term in self.terms if term.dense]

    @property
    def links(self) -> Serial | None:
        """The correlations between residuals, if the exact stand-in holds them."""
        return self.serial if self.likelihood.rows is None else None

    def split_effects(self, effects: np.ndarray) -> list[np.ndarray]:
        """Views, shaped (..., level, effect of a level), of each term's part of the last axis."""
        parts, done = [], 0
        for term in self.terms:
            part = effects[..., done : done + term.n_levels * term.size]
            parts.append(part.reshape(*effects.shape[:-1], term.n_levels, term.size))
            done += term.n_levels * term.size
        return parts


def unconstrain(parameters: Floats, bounds: Floats) -> Floats:
    """Map parameters to the real line as PyMC does: by a logarithm, or a logit between bounds."""
    (lower, upper), (below, above) = bounds.T, np.isfinite(bounds).T
    rise, room = (
        np.log(np.where(x, y, 1.0))
        for x, y in ((below, parameters - lower), (above, upper - parameters))
    )
    return np.where(below, rise - room, np.where(above, room, parameters))


def constrain(free: Floats, bounds: Floats) -> Floats:
    """Undo `unconstrain`."""
    values = np.array(free, float)
    for j, (lower, upper) in enumerate(bounds.tolist()):
        if lower > -math.inf and upper < math.inf:
            values[..., j] = lower + (upper - lower) * special.expit(values[..., j])
        elif lower > -math.inf:
            values[..., j] = lower + np.exp(values[..., j])
        elif upper < math.inf:
            values[..., j] = upper - np.exp(values[..., j])
    return values
