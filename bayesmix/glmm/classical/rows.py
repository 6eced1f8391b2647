"""A family's compiled likelihood, with the derivatives that Laplace's method needs."""

import itertools
from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.latent import constrain, unconstrain
from bayesmix.engine.target import orthogonal_basis
from bayesmix.families.base import Given
from bayesmix.families.law import Law
from bayesmix.glmm.classical.kernels import score_rows
from bayesmix.mixed.structure import Parts
from bayesmix.transforms import LINKS


class Expansion(NamedTuple):
    total: float
    score: Floats
    """Shape (predictors, rows)."""
    weight: Floats
    """Minus the second derivatives, filled where the first predictor has group effects."""
    slope: dict[tuple[int, int], Floats]
    """The derivatives in every predictor of the weight between two that have group effects."""


class Rows:
    """Predictors are shaped (predictors, rows). `own` holds the family's constants on their
    links' scales, the logs of any gaps, and then the other predictors' rotated coefficients."""

    def __init__(self, parts: Parts) -> None:
        family = self.family = parts.family
        self._parts, likelihood = parts, family.likelihood()
        self._likelihood, self.guess = likelihood, likelihood.guess
        self._response, self._table = (
            np.array(likelihood.response, float),
            np.array(likelihood.table, float),
        )
        self._active = sorted({0, *(k for own in parts.owners.values() for k in own)})
        constants = [
            (x.start, x.link) for x in family.parameters if not x.by_row for _ in x.block().labels
        ]
        constants += [(gap, "log") for gap in np.diff(family.rough_thresholds())]
        self._bounds = np.array([LINKS[link].bounds for _, link in constants]).reshape(-1, 2)
        start = [unconstrain(np.array([value for value, _ in constants]), self._bounds)]
        self._bases, self.columns = [], []
        for own in (own for own in family.parameters if own.by_row):
            predictor = parts.others[own.name]
            self._bases.append(orthogonal_basis(fixed := predictor.coefficients.sampled_columns))
            self.columns.append(fixed @ self._bases[-1])
            offset = predictor.design.rows.offset
            start.append(
                np.linalg.lstsq(
                    self.columns[-1], LINKS[own.link].forward(np.array(own.start)) - offset
                )[0]
            )
        self.start, self._ends = np.concatenate(start), np.cumsum([len(x) for x in start])
        self.n_constants = len(constants)
        # Differences of scores that are themselves differences need a wider step.
        rough = isinstance(family, Law) and family.base.differenced and not family.plain
        self._nudge = 4e-3 if rough else 1e-4

    def _split(self, own: Floats) -> tuple[Floats, list[Floats]]:
        constants, *rotated = np.split(own, self._ends[:-1])
        return constrain(constants, self._bounds), rotated

    def fixed_parts(self, first: Floats, own: Floats) -> Floats:
        """Every predictor without its group effects, given the first."""
        parts = zip(self._parts.others.values(), self.columns, self._split(own)[1], strict=True)
        return np.array(
            [first, *(each.design.rows.offset + x @ values for each, x, values in parts)]
        )

    def score(self, predictors: Floats, own: Floats) -> tuple[float, Floats]:
        """The log-likelihood, up to a constant, and each row's derivatives."""
        likelihood, scores = self._likelihood, np.empty(predictors.shape)
        shared = np.empty(2 * len(own) + 8 + likelihood.n_shared)
        assert likelihood.rows is not None
        total = likelihood.normaliser(self._split(own)[0], self._table, shared)
        return total + score_rows(
            likelihood.rows.address, predictors, self._response, shared, scores
        ), scores

    def expand(self, predictors: Floats, own: Floats) -> Expansion:
        (total, score), count = self.score(predictors, own), len(predictors)
        nudges = np.zeros((count, *predictors.shape))
        for k in self._active:
            nudges[k, k] = self._nudge * (1.0 if k else self.family.step_size(predictors[0]))
        weight, bends, slope = np.zeros(nudges.shape), {}, {}
        for a in self._active:
            above, below = (self.score(predictors + side * nudges[a], own)[1] for side in (1, -1))
            weight[a], bends[a] = (below - above) / (2 * nudges[a, a]), 2 * score - above - below
            slope[a, a] = bends[a] / nudges[a, a] ** 2
        for a, b in itertools.combinations(self._active, 2):
            both = sum(
                self.score(predictors + side * (nudges[a] + nudges[b]), own)[1] for side in (1, -1)
            )
            slope[a, b] = slope[b, a] = (2 * score - both - bends[a] - bends[b]) / (
                2 * nudges[a, a] * nudges[b, b]
            )
        return Expansion(total, score, weight, slope)

    def _constants(self, own: Floats) -> tuple[dict[str, Floats], Floats]:
        """By name, and then the gaps."""
        blocks = self._parts.constants.blocks
        *values, gaps = np.split(
            self._split(own)[0], np.cumsum([len(b.labels) for b in blocks], dtype=int)
        )
        return {block.variable: x for block, x in zip(blocks, values, strict=True)}, gaps

    def named(self, beta: Floats, own: Floats) -> dict[str, Floats]:
        """The variables of a draw, but for those of the group terms."""
        (named, gaps), parts = self._constants(own), self._parts
        linear = [parts.mean.coefficients.kernel_map()[0] @ np.r_[beta, gaps]]
        linear += [basis @ x for basis, x in zip(self._bases, self._split(own)[1], strict=True)]
        for predictor, values in zip(parts.by_row, linear, strict=True):
            fixed = predictor.coefficients
            free = constrain(values, np.array(fixed.ranges()).reshape(-1, 2))
            pieces = np.split(free, np.cumsum([len(block.labels) for block in fixed.blocks])[:-1])
            for block, piece in zip(fixed.blocks, fixed.report(np, pieces), strict=True):
                named[block.variable] = np.r_[named.get(block.variable, []), piece]
        return named

    def pointwise(self, first: Floats, own: Floats, others: Floats | None = None) -> Floats:
        """Each row's log-likelihood, with its constants, at first predictors shaped (any, row)."""
        family, (named, gaps) = self.family, self._constants(own)
        named |= family.own_intercepts(gaps)
        by_row = [each for each in family.parameters if each.by_row]
        named |= {
            x.name: LINKS[x.link].inverse(v)
            for x, v in zip(by_row, () if others is None else others, strict=True)
        }
        given = Given(
            first,
            {name: np.atleast_2d(x) for name, x in named.items()},
            family.trials,
            family.known,
        )
        with np.errstate(all="ignore"):
            values = family.log_likelihood(given, np.arange(first.shape[1]))
        return np.where(np.isnan(values), -np.inf, values)
