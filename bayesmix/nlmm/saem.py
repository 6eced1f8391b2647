"""One run of SAEM."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.nlmm.integration import StandIns
from bayesmix.nlmm.kernels import saem as kernel
from bayesmix.nlmm.structure import Population, Structure

_WARM_UP = 5
_COOLING = 0.97
_ROWS_A_CALL = 500_000


@dataclass(frozen=True)
class Schedule:
    """The arguments of `NLMM.estimate`."""

    explore: int = 300
    smooth: int = 100
    chains: int | None = None
    starts: int = 5
    progress: bool = True
    cores: int | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """One run of SAEM."""

    trace: Population
    """After each iteration."""
    stand_ins: StandIns

    @property
    def last(self) -> Population:
        return Population(self.trace.coefficients[-1], self.trace.root[-1])


def coefficient_reach(structure: Structure, units: Floats) -> Floats:
    """A large change in each coefficient."""
    spread = np.sqrt(np.square(structure.covariates.by_subject).mean(axis=0))
    return np.asarray(units[structure.owner] / spread)


def run_saem(
    structure: Structure,
    units: Floats,
    start: Floats,
    schedule: Schedule,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Run:
    """The first half of the exploration anneals."""
    d, design = structure.n_varying, structure.covariates.by_subject
    n_parameters, n_coefficients = len(structure.names), len(start)
    blocks = np.array([*structure.blocks, *range(d, n_parameters)], np.int64)
    reach = coefficient_reach(structure, units)
    problem = kernel.Problem(
        structure.likelihood, structure.fixed_derivatives, structure.subjects, design,
        structure.owner, reach, blocks, structure.sd_of,
    )  # fmt: skip
    least = 1 if structure.family.kind == "continuous" else 2
    chains = schedule.chains or max(least, math.ceil(50 / len(design)))
    coefficients = start.copy()
    values = np.repeat(structure.means(start)[..., None], chains, axis=2)
    gains = np.append(np.ones(schedule.explore), 1 / np.arange(1, schedule.smooth + 1))
    annealed = max(schedule.explore // 2, 1)
    gains[: min(_WARM_UP, annealed)] = 0.0
    covariance = np.diag(units[: n_parameters - len(structure.family.errors)] ** 2)
    scales, traces = np.tile(np.sqrt(np.diag(covariance)) / 2, (len(covariance), 1)), []
    batch = max(1, _ROWS_A_CALL // (len(structure.codes) * chains))
    # A short run cools as far as one of the default length.
    cooling = _COOLING ** max(1.0, 150 / annealed)
    for own_gains, rate in ((gains[:annealed], cooling), (gains[annealed:], 0.0)):
        n = len(covariance) if rate else d
        moments = np.zeros((len(design), n)), np.zeros((len(design), n, n))
        covariance, scales = covariance[:n, :n].copy(), scales[:n, :n].copy()
        state = kernel.State(coefficients, covariance, values, *moments, scales)
        for first in range(0, len(own_gains), batch):
            some = own_gains[first : first + batch]
            traces.append(kernel.iterate(problem, state, some, rate, 1e-3 ** (1 / annealed), rng))
            advance(len(some))
    trace = np.vstack(traces)
    roots = np.linalg.cholesky(trace[:, n_coefficients:].reshape(-1, d, d))
    means, inverse = structure.means(coefficients), np.linalg.inv(roots[-1])
    first_moment, lower = moments
    scatter = inverse @ (lower + np.tril(lower, -1).swapaxes(1, 2)) @ inverse.T
    # A chain that hardly moved understates its subject's spread.
    scatter += 0.01 * np.median(np.einsum("ijj->ij", scatter), axis=0) * np.eye(d)
    mean, cross = (
        (first_moment - means[:, :d]) @ inverse.T,
        np.zeros((len(design), d, n_parameters - d)),
    )
    stand_ins = StandIns.matching(means, roots[-1], mean, scatter, cross)
    return Run(Population(trace[:, :n_coefficients], roots), stand_ins)
