"""The hyperparameters, by maximising a REML-type adjustment of their posterior."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse, special

from bayesmix.arrays import Floats, Integers
from bayesmix.primm.derivatives import Units, newton_raphson

_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Block:
    """Effects, as (level, term) positions, whose inverse Wishart covariance is integrated out."""

    positions: Integers
    degrees: float
    scale: Floats

    def scatter(self, values: Floats) -> Floats:
        effects = values[self.positions]
        return np.asarray(np.diag(self.scale) + effects.T @ effects)

    def penalty(self, values: Floats) -> tuple[float, Floats, Floats]:
        """Minus the log density of the effects, with its gradient and Hessian."""
        effects, scatter = values[self.positions], self.scatter(values)
        weight, inverse = self.degrees + len(effects), np.linalg.inv(scatter)
        solved = effects @ inverse
        hessian = np.kron(np.eye(len(effects)) - solved @ effects.T, inverse)
        hessian -= np.einsum("lc,ma->lamc", solved, solved).reshape(hessian.shape)
        return weight * np.linalg.slogdet(scatter)[1] / 2, weight * solved.ravel(), weight * hessian


@dataclass(frozen=True, eq=False)
class Problem:
    counts: Floats
    log_exposure: Floats
    fixed: Floats
    log_median: float
    """Of the uniform shrinkage prior on xi."""


@dataclass(frozen=True, eq=False)
class Normal:
    """The approximate posterior of the coefficients and effects, followed by each tau."""

    mean: Floats
    covariance: Floats
    iterations: int
    converged: bool


def _poisson_start(problem: Problem) -> Floats:
    counts, fixed = problem.counts, problem.fixed

    def expand(beta: Floats) -> tuple[float, Floats, Floats]:
        predictor = np.minimum(problem.log_exposure + fixed @ beta, 300)
        mean = np.exp(predictor)
        return counts @ predictor - mean.sum(), (counts - mean) @ fixed, (fixed.T * mean) @ fixed

    root = np.sqrt(counts + 0.5)
    working = root * (np.log(counts + 0.5) - problem.log_exposure)
    return newton_raphson(expand, np.linalg.lstsq(root[:, None] * fixed, working, rcond=None)[0])[0]


def _inverse(hessian: Floats) -> tuple[Floats, bool]:
    try:
        return linalg.cho_solve(linalg.cho_factor(hessian), np.eye(len(hessian))), True
    except (linalg.LinAlgError, ValueError):
        return np.full(hessian.shape, np.nan), False


def fit_plain(problem: Problem) -> Normal:
    """The adjustment is simplified so as not to involve beta (Christiansen and Morris, 1997)."""
    counts, fixed, half = problem.counts, problem.fixed, problem.fixed.shape[1] / 2
    crude = problem.log_exposure + math.log(counts.sum()) - special.logsumexp(problem.log_exposure)

    def expand(point: Floats) -> tuple[float, Floats, Floats]:
        tau = point[-1:]
        units = Units(counts, problem.log_exposure + fixed @ point[:-1], tau)
        rest, centred = special.expit(crude - tau), tau[0] - problem.log_median
        share = special.expit(centred)
        value = units.total + centred - 2 * np.logaddexp(0, centred)
        value -= half * special.log_expit(tau - crude).mean()
        gradient = np.append(
            units.by_eta @ fixed, units.by_tau.sum() + 1 - 2 * share - half * rest.mean()
        )
        hessian = np.empty((len(point), len(point)))
        hessian[:-1, :-1] = (fixed.T * units.curvature) @ fixed
        hessian[-1, :-1] = hessian[:-1, -1] = -units.by_eta_tau @ fixed
        hessian[-1, -1] = (
            2 * share * (1 - share) - units.by_tau_tau.sum() - half * (rest * (1 - rest)).mean()
        )
        return value, gradient, hessian

    point, hessian, iterations, settled = newton_raphson(
        expand, np.append(_poisson_start(problem), 0)
    )
    covariance, definite = _inverse(hessian)
    return Normal(point, covariance, iterations, settled and definite)


class Extension:
    """The model with group effects. `pooling` is nu and the scale of the taus' variance."""

    def __init__(
        self,
        problem: Problem,
        design: sparse.csr_array,
        blocks: list[Block],
        strata: Integers,
        pooling: tuple[float, float] | None,
    ) -> None:
        self._problem, self._design, self._blocks = problem, design, blocks
        self._transposed, self._pooling, self._strata = sparse.csr_array(design.T), pooling, strata
        every = np.arange(len(strata))
        self._members = sparse.csr_array((np.ones(len(strata)), (every, strata)))
        self._mode = np.zeros(design.shape[1])
        self._mode[: problem.fixed.shape[1]] = _poisson_start(problem)

    def _units(self, values: Floats, tau: Floats) -> Units:
        predictor = self._problem.log_exposure + self._design @ values
        return Units(self._problem.counts, predictor, tau[self._strata])

    def _penalty(self, values: Floats) -> tuple[float, Floats, Floats]:
        total, gradient, hessian = 0.0, np.zeros(len(values)), np.zeros((len(values),) * 2)
        for block in self._blocks:
            at = block.positions.ravel()
            value, gradient[at], hessian[np.ix_(at, at)] = block.penalty(values)
            total += value
        return total, gradient, hessian

    def _log_prior(self, tau: Floats) -> float:
        """With strata, their variance is integrated out exactly, and their mean by Laplace."""
        centred = tau.mean() - self._problem.log_median
        log_density = float(centred - 2 * np.logaddexp(0, centred))
        if self._pooling is None:
            return log_density
        half = (self._pooling[0] + len(tau)) / 2
        spread = self._pooling[1] / len(tau) + tau.var()
        curvature = 2 * half / spread + 2 * math.exp(log_density)
        return log_density - half * math.log(spread) - math.log(curvature) / 2

    def _profile(self, tau: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The adjusted objective at the effects' mode, its gradient, H^-1, and the mode's slope."""

        def expand(values: Floats) -> tuple[float, Floats, Floats]:
            units, (penalty, pull, bend) = self._units(values, tau), self._penalty(values)
            information = (self._transposed @ (self._design * units.curvature[:, None])).toarray()
            return units.total - penalty, self._transposed @ units.by_eta - pull, information + bend

        mode, hessian, _, settled = newton_raphson(expand, self._mode)
        inverse, definite = _inverse(hessian)
        if not (settled and definite):
            return -1e100, np.zeros(len(tau)), inverse, np.full((len(mode), len(tau)), np.nan)
        self._mode, units = mode, self._units(mode, tau)
        slope = inverse @ (self._transposed @ (self._members * units.by_eta_tau[:, None])).toarray()
        leverage, (in_eta, in_tau) = row_variances(self._design, inverse), units.curvature_slopes()
        gradient = (units.by_tau - leverage * in_tau / 2) @ self._members
        gradient -= self._transposed @ (leverage * in_eta) @ slope / 2
        for j, unit in enumerate(_NUDGE * np.eye(len(tau))):
            bend = self._penalty(mode + slope @ unit)[2] - self._penalty(mode - slope @ unit)[2]
            change = self._log_prior(tau + unit) - self._log_prior(tau - unit)
            gradient[j] += (change - np.sum(inverse * bend) / 2) / (2 * _NUDGE)
        value = units.total - self._penalty(mode)[0] + self._log_prior(tau)
        return value - np.linalg.slogdet(hessian)[1] / 2, gradient, inverse, slope

    def fit(self) -> Normal:
        def objective(tau: Floats) -> tuple[float, Floats]:
            value, gradient = self._profile(tau)[:2]
            return -value, -gradient

        n_strata = self._members.shape[1]
        found = optimize.minimize(
            objective,
            np.zeros(n_strata),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-30, 30)] * n_strata,
            options={"ftol": 1e-14, "gtol": 1e-6, "maxiter": 500},
        )
        tau, steps = found.x, 1e-3 * np.eye(n_strata)
        hessian = np.array([objective(tau + h)[1] - objective(tau - h)[1] for h in steps]) / 2e-3
        of_tau, definite = _inverse((hessian + hessian.T) / 2)
        _, gradient, inverse, slope = self._profile(tau)
        across = slope @ of_tau
        covariance = np.block([[inverse + across @ slope.T, across], [across.T, of_tau]])
        converged = (
            definite and bool(gradient @ of_tau @ gradient < 1e-4) and np.isfinite(slope).all()
        )
        return Normal(
            np.concatenate([self._mode, tau]), covariance, int(found.nit), bool(converged)
        )


def row_variances(design: Any, covariance: Floats) -> Floats:
    """The diagonal of G C G' for a dense or sparse G, through blocks of rows."""
    size = max(2_000_000 // len(covariance), 1)
    parts = (design[start : start + size] for start in range(0, design.shape[0], size))
    return np.concatenate([(part * (part @ covariance)).sum(axis=1) for part in parts])
