"""A latent Gaussian model as the sampler sees it: blocks of effects, and what they share."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.engine.block import Block
from bayesmix.engine.latent import EffectTerm, LatentModel, constrain
from bayesmix.engine.prior_table import prior_table
from bayesmix.engine.splitting import LEAST_GLIDING, Terms, factorisations, pass_cost
from bayesmix.kernels.density import Approximation
from bayesmix.kernels.layout import Indices, factor_cost
from bayesmix.kernels.rows import StandIn

_LEAST_WEIGHT = 1e-6
_MOST_CORRELATION = 0.9
_LEAST_POOLED = 30


class Span(NamedTuple):
    """The parameters that one block moves, and their elements of t. See `moves.Schedule`."""

    parameters: Indices
    first: int
    first_gliding: int
    last: int


class Target:
    """The kernels' view of a model, and the way back to the model's own coordinates.

    The unknowns are the effects, block by block, then those of dense terms, and then coefficients
    rotated so that their columns are orthogonal: coefficients = origin + basis @ (last unknowns).
    `n_coefficients` counts the dense terms' effects too, and `n_effects` does not.
    """

    def __init__(self, model: LatentModel, split: Sequence[Terms] = (), cut: bool = False) -> None:
        self.model, self.guess = model, model.guess
        self.blocks = [Block(model, terms, cut) for terms in split or [model.sparse_terms]]
        self.in_patches = any(block.patch.any() for block in self.blocks)
        """Whether `cut` found a large map. See `patches`."""
        self.n_parameters, self.n_coefficients = len(model.start), self.blocks[0].n_coefficients
        # A family may share its parameters with the rows, and a few numbers made from them.
        self.n_shared = 2 * self.n_parameters + 8 + model.likelihood.n_shared
        *self.first_effects, self.n_effects = itertools.accumulate(
            (block.n_effects for block in self.blocks), initial=0
        )
        self.n_unknowns = self.n_effects + self.n_coefficients
        self.reach = np.array([model.likelihood.scale, *[1.0] * (len(model.fixed) - 1)])[:, None]
        """The size of a large change in each predictor."""
        fixed, offset = self._rotate()
        self.priors, self.prior_tilt = prior_table(model, self.basis, self.origin)
        placed, positions = (
            list(zip(self.blocks, self.first_effects, strict=True)),
            dict[EffectTerm, Indices](),
        )
        for block, first in placed:
            block.bind(fixed, offset, self.priors, [x for x in placed if x[0] is not block])
            ends = np.cumsum([term.n_levels * term.size for term in block.terms], dtype=int)
            own = np.split(first + block.effect_position, ends)
            positions |= dict(zip(block.terms, own, strict=False))
        done = self.n_effects
        for term in model.dense_terms:
            positions[term] = np.arange(done, done := done + term.n_levels)
        self.effect_position = np.concatenate(
            [np.empty(0, int), *(positions[term] for term in model.terms)]
        )
        self.spans = self._share_parameters()
        self._response = np.array(model.likelihood.response, float)

    @property
    def normal_response(self) -> bool:
        """Whether the rows' stand-in is exact, so that no likelihood is evaluated."""
        return self.model.likelihood.rows is None

    @property
    def sweep_cost(self) -> float:
        """In rough nanoseconds."""
        passes = (len(self.blocks) > 1) + 4 * (not self.normal_response)
        return sum(
            factorisations(block.terms) * factor_cost(block.layout) + passes * pass_cost(self.model)
            for block in self.blocks
        )

    def _rotate(self) -> tuple[Floats, Floats]:
        """Set `basis` and `origin`, and give the columns and the offset that go with them."""
        model = self.model
        owner = np.repeat(np.arange(len(model.fixed)), [each.shape[1] for each in model.fixed])
        stacked = linalg.block_diag(*model.fixed) if len(model.fixed) > 1 else model.fixed[0]
        self.basis = orthogonal_basis(np.asarray(stacked, float)) * (owner == owner[:, None])
        fixed, gap = self.basis.T @ np.hstack(model.fixed).T, model.guess - model.offset
        for each in (each for each in model.pinned if each.weight < 0):
            gap[each.predictor] -= model.start[each.parameter] * each.values
        # Measuring from a rough fit keeps a large mean from swamping sums of squares.
        rough = (fixed @ gap.T)[np.arange(len(owner)), owner] / gap.size
        self.origin = self.basis @ rough
        offset = model.offset + (rough * (owner == np.arange(len(gap))[:, None])) @ fixed
        self.basis = np.pad(self.basis, ((0, 0), (self.n_coefficients - len(fixed), 0)))
        return np.vstack([*(term.values.T for term in model.dense_terms), fixed]), offset

    def _share_parameters(self) -> list[Span]:
        """Each block moves its own terms' parameters, and the last also moves all others."""
        terms = [block.terms for block in self.blocks]
        terms[-1] = [*terms[-1], *self.model.dense_terms]
        owned = [sorted(j for term in own for j in term.parameters) for own in terms]
        others = sorted(set(range(self.n_parameters)).difference(*owned))
        spans, first = [], 0
        for own in owned:
            rest, gliding = others * (own is owned[-1]), own * (len(own) >= LEAST_GLIDING)
            leaping = rest if gliding else sorted(own + rest)
            last = first + len(leaping) + len(gliding)
            spans.append(Span(np.array(leaping + gliding, int), first, last - len(gliding), last))
            first = last
        return spans

    def coefficients(self, rotated: Floats) -> Floats:
        """The model's own coefficients, from the rotated ones along the last axis."""
        return np.asarray(self.origin + rotated @ self.basis.T)

    def unknowns(self, effects: Floats, coefficients: Floats) -> Floats:
        """The kernels' unknowns, from the model's own effects and coefficients."""
        unknowns = np.empty(self.n_unknowns)
        unknowns[self.effect_position] = effects
        rotation = self.basis[:, self.n_coefficients - len(coefficients) :]
        unknowns[len(effects) :] = np.linalg.solve(rotation, coefficients - self.origin)
        return unknowns

    @cached_property
    def _cells(self) -> Indices:
        """Rows that share all their effects in the predictors after the first, and that are
        alike in as many of those predictors' columns as leave the cells large."""
        used = [term.codes for term in self.model.sparse_terms if max(term.owners) > 0]
        cells = np.unique(np.column_stack(used), axis=0, return_inverse=True)[1] if used else 0
        cells = np.zeros(self.guess.shape[1], np.int64) + cells
        for column in (column for fixed in self.model.fixed[1:] for column in fixed.T):
            edges = np.unique(np.quantile(column, [0.25, 0.5, 0.75], method="lower"))
            finer = np.unique(4 * cells + np.searchsorted(edges, column), return_inverse=True)[1]
            if np.bincount(finer).min() >= _LEAST_POOLED:
                cells = finer
        return cells

    def stand_in(self, predictor: Floats, score: Floats, weight: Floats, scale: float) -> StandIn:
        """The quadratic with these scores, and with these curvatures made positive definite.

        The curvatures of predictors other than the mean's are noisy, so they are pooled.
        """
        least, count = _LEAST_WEIGHT / (scale * self.reach**2), len(weight)
        if count == 1:
            weight = np.maximum(weight, least)
            if self.model.likelihood.peaks_at_guess and self.n_effects >= self.guess.size:
                # The effects can fit every row. As the width then shrinks, any other aim would
                # be more and more widths away.
                return StandIn(weight, self.guess.copy())
            return StandIn(weight, predictor + score / weight[0])

        def pooled(values: Floats) -> Floats:
            return np.asarray(np.bincount(self._cells, values) / np.bincount(self._cells))[
                self._cells
            ]

        own = np.maximum([weight[0, 0], *(pooled(weight[k, k]) for k in range(1, count))], least)
        usable, limit = np.sqrt(own * own[:, None]), _MOST_CORRELATION / (count - 1)
        for a, b in itertools.combinations(range(count), 2):
            correlation = pooled(weight[a, b] + weight[b, a]) / pooled(2 * usable[a, b])
            usable[a, b] = usable[b, a] = usable[a, b] * np.clip(correlation, -limit, limit)
        step = np.linalg.solve(usable.T, score.T[..., None])[..., 0]
        return StandIn(usable, predictor + step.T)

    def approximate(
        self, stand_in: StandIn, mixing: Floats, margins: Floats
    ) -> list[Approximation]:
        return [b.approximate(stand_in, self.prior_tilt, mixing, margins) for b in self.blocks]

    def scores(self, predictor: Floats, free: Floats) -> tuple[Floats, float]:
        """Each row's scores at these unconstrained parameters, and the stand-in's scale."""
        likelihood, n_rows = self.model.likelihood, predictor.shape[1]
        assert likelihood.rows is not None
        dispersion = constrain(free, self.model.bounds)[self.model.first_dispersion :]
        shared, score = np.empty(self.n_shared), np.empty(predictor.shape)
        likelihood.normaliser(dispersion, self.blocks[0].problem.table, shared)
        predictor = np.ascontiguousarray(predictor)
        likelihood.rows(n_rows, predictor, self._response, n_rows, shared, score)
        return score, float(shared[0])

    def follow_dispersions(self, guide: Approximation, predictor: Floats) -> None:
        """Set the last block's tilts, so that its unknowns move with a threshold as they should."""
        (centre, slope, _), block = guide.margins, self.blocks[-1]
        for j, step in enumerate(np.diag(slope)[self.model.first_dispersion :]):
            above, high = self.scores(predictor, centre + step)
            below, low = self.scores(predictor, centre - step)
            change = (above / high - below / low) * math.sqrt(high * low) / 2
            guide.tilts[j] = block.project(change.take(block.order, axis=1))


def orthogonal_basis(fixed: Floats) -> Floats:
    n_rows, n_columns = fixed.shape
    if n_columns == 0:
        return np.empty((0, 0))
    # The extra rows keep the basis finite when some columns repeat others.
    norms = np.linalg.norm(fixed, axis=0)
    padded = np.vstack([fixed, np.diag(1e-7 * np.where(norms > 0, norms, 1.0))])
    triangle = np.linalg.qr(padded, mode="r")
    return np.asarray(linalg.solve_triangular(triangle, np.eye(n_columns)) * math.sqrt(n_rows))
