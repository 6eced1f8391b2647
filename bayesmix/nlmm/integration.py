"""Importance sampling of each subject's parameters, given the data and a population."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayesmix.arrays import Floats
from bayesmix.nlmm.kernels.interpreter import Program
from bayesmix.nlmm.structure import Population, Structure

Result = TypeVar("Result")
Mapper = Callable[..., Iterable[Any]]

_DEGREES = 4
_BATCHES = 8
# One point in nine comes from the population itself, which bounds the weights.
_FROM_PRIOR = 8
_BITS = 16
_BLOCK_VALUES = 18_000


@dataclass(frozen=True, eq=False)
class StandIns:
    """A Gaussian stand-in for each subject's likelihood, as a function of its parameters."""

    anchor: Floats
    """As (subject, parameter)."""
    slope: Floats
    curvature: Floats
    """Minus the Hessian, as (subject, varying parameter, parameter)."""

    @classmethod
    def matching(
        cls, means: Floats, root: Floats, mean: Floats, covariance: Floats, cross: Floats
    ) -> "StandIns":
        """Those that give these conditional moments, which are in units of `root`."""
        d, inverse = len(root), np.linalg.inv(root)
        variances, axes = np.linalg.eigh(covariance)
        excess = 1 / np.clip(variances, 1e-14, 1.0) - 1
        own = inverse.T @ (axes * excess[:, None]) @ axes.swapaxes(1, 2) @ inverse
        anchor = means.copy()
        anchor[:, :d] += mean @ root.T
        return cls(anchor, mean @ inverse, np.concatenate([own, cross], axis=2))

    def conditional(self, means: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Each subject's mean, and a square root of its covariance, in units of `root`."""
        d = len(root)
        excess, axes = np.linalg.eigh(root.T @ self.curvature[..., :d] @ root)
        spread = (axes / np.sqrt(1 + np.maximum(excess, 0))[:, None]) @ axes.swapaxes(1, 2)
        slope = self.slope + np.einsum("ijk,ik->ij", self.curvature, self.anchor - means)
        return np.einsum("ijk,ik->ij", spread @ spread, slope @ root), spread


@cache
def _quantiles() -> tuple[Floats, Floats]:
    """Of a normal, and of the factor that makes it Student-t. Looking up beats computing."""
    uniform = (np.arange(2**_BITS) + 0.5) / 2**_BITS
    return special.ndtri(uniform), np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform))


@dataclass(frozen=True, eq=False)
class Points:
    """Sobol points, with an independent digital shift for each subject and batch."""

    sobol: np.ndarray
    """Whole numbers, as (dimension + 1, point)."""
    shifts: np.ndarray
    mapper: Mapper
    """`map`, or a thread pool's."""

    @classmethod
    def draw(
        cls, structure: Structure, per_batch: int, rng: np.random.Generator, mapper: Mapper = map
    ) -> "Points":
        """`per_batch` is a power of two."""
        d, n_subjects = structure.n_varying, len(structure.covariates.by_subject)
        sobol = qmc.Sobol(d + 1, scramble=False).random(per_batch).T * 2**_BITS
        shifts = rng.integers(2**_BITS, size=(n_subjects, d + 1, _BATCHES, 1), dtype=np.uint16)
        return cls(sobol.astype(np.uint16), shifts, mapper)

    @property
    def n_heavy(self) -> int:
        return int(self.sobol.shape[1] * _BATCHES)

    @property
    def count(self) -> int:
        return self.n_heavy + self.n_heavy // _FROM_PRIOR

    def of(self, subjects: slice) -> tuple[Floats, Floats]:
        """Student-t points and fewer normal ones, each as (subject, dimension, point)."""
        places, (normals, factors) = self.sobol[:, None] ^ self.shifts[subjects], _quantiles()
        normal = normals.take(places[:, 1:])
        heavy, some = normal * factors.take(places[:, :1]), normal.shape[-1] // _FROM_PRIOR
        return heavy.reshape(*heavy.shape[:2], -1), normal[..., :some].reshape(*heavy.shape[:2], -1)


@dataclass(frozen=True, eq=False)
class Weighted:
    """Weighted draws for a run of subjects. The last axis of each array is the draws."""

    subjects: slice
    centre: Floats
    spread: Floats
    """These two are the proposal's."""
    standard: Floats
    """The deviation from the population, in units of its root."""
    residual: Floats
    """The deviation from `centre`, in units of `spread`."""
    outputs: Floats
    """The program's, and zero where the weight is."""
    weights: Floats
    log_likelihoods: Floats
    """As (subject, batch)."""


def integrate(
    structure: Structure,
    population: Population,
    stand_ins: StandIns,
    points: Points,
    program: Program,
    summarise: Callable[[Weighted], Result],
) -> list[Result]:
    """Summarise each run of subjects. The program's first output is the log-likelihood."""
    means, root, d = structure.means(population.coefficients), population.root, structure.n_varying
    centres, spreads = stand_ins.conditional(means, root)
    inverses, log_volumes = np.linalg.inv(spreads), np.linalg.slogdet(spreads)[1]
    constant = (
        math.lgamma((_DEGREES + d) / 2) - math.lgamma(_DEGREES / 2) - d / 2 * math.log(_DEGREES / 2)
    )
    # Runs of equal length, and an even number of them, keep two threads busy.
    n_runs = 2 * math.ceil(len(means) * points.count / _BLOCK_VALUES / 2)
    size, n_heavy = math.ceil(len(means) / n_runs), points.n_heavy
    share = n_heavy / points.count

    def weigh(first: int) -> Result:
        at = slice(first, first + size)
        centre, (heavy, normal) = centres[at, :, None], points.of(at)
        standard = np.concatenate([centre + spreads[at] @ heavy, normal], axis=2)
        residual = inverses[at] @ (standard - centre)
        values = np.repeat(means[at, :, None], points.count, axis=2)
        values[:, :d] += root @ standard
        outputs = structure.sum_by_subject(program, values, first)
        # The log ratio of the t density to the population's.
        ratio = constant - log_volumes[at, None] + np.square(standard).sum(axis=1) / 2
        ratio -= (_DEGREES + d) / 2 * np.log1p(np.square(residual).sum(axis=1) / _DEGREES)
        mixture = np.maximum(ratio, 0)
        mixture += np.log(share * np.exp(ratio - mixture) + (1 - share) * np.exp(-mixture))
        log_weights = np.where(np.isfinite(outputs).all(axis=1), outputs[:, 0] - mixture, -1e300)
        peak = log_weights.max(axis=1, keepdims=True)
        weights = np.exp(log_weights - peak) * (log_weights > peak - 60)
        totals = sum(
            part.reshape(len(part), _BATCHES, -1).sum(axis=2)
            for part in np.split(weights, [n_heavy], 1)
        )
        log_likelihoods = peak + np.log(np.maximum(totals, 1e-300) * _BATCHES / points.count)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        outputs = np.where(weights[:, None] > 0, outputs, 0.0)
        block = Weighted(
            at, centres[at], spreads[at], standard, residual, outputs, weights, log_likelihoods
        )
        return summarise(block)

    return list(points.mapper(weigh, range(0, len(means), size)))


def total_with_error(log_likelihoods: Floats) -> tuple[float, float]:
    """The log-likelihood, and its Monte Carlo error from the spread between batches."""
    by_subject = special.logsumexp(log_likelihoods, axis=1) - math.log(_BATCHES)
    variances = np.exp(log_likelihoods - by_subject[:, None]).var(axis=1, ddof=1)
    return float(by_subject.sum()), math.sqrt(variances.sum() / _BATCHES)
