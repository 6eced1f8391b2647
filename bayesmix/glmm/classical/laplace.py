"""The Laplace approximation to the likelihood, with its exact gradient."""

import math
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.glmm.classical.equations import Equations, Factor
from bayesmix.glmm.classical.optimising import Objective, curvature, maximise
from bayesmix.glmm.classical.rows import Expansion, Rows
from bayesmix.glmm.classical.solution import Solution
from bayesmix.glmm.classical.variances import Variances
from bayesmix.mixed.structure import Parts

_MOST_NEWTON_STEPS = 60


@dataclass(frozen=True, eq=False)
class Mode:
    """The effects' conditional mode, and the rows' expansion there."""

    effects: Floats
    loading: Floats
    predictor: Floats
    height: float
    rows: Expansion
    factor: Factor


class Laplace:
    """Points hold the rotated coefficients, the variances' theta, and the family's own."""

    def __init__(self, parts: Parts) -> None:
        self.rows, self.equations, self.variances = (
            Rows(parts),
            Equations(parts),
            Variances(parts, None),
        )
        self._effects = np.zeros(self.equations.n_effects)

    def split(self, point: Floats) -> list[Floats]:
        n_fixed = self.equations.n_fixed
        return np.split(point, [n_fixed, n_fixed + self.variances.residual.stop])

    def mode(self, point: Floats) -> Mode | None:
        """Newton's method, from the last mode found or else from zero."""
        equations, (coefficients, theta, own) = self.equations, self.split(point)
        loading = self.variances.loading(theta)
        fixed = self.rows.fixed_parts(equations.fixed_part(coefficients), own)

        def height_at(effects: Floats) -> tuple[float, Floats]:
            predictor = fixed + equations.by_predictor(loading * effects[equations.pattern.effect])
            value = (
                self.rows.score(predictor, own)[0] - effects @ equations.prior_times(effects) / 2
            )
            return (float(value) if math.isfinite(value) else -math.inf), predictor

        effects = max(self._effects, 0 * self._effects, key=lambda at: height_at(at)[0])
        height, predictor = height_at(effects)
        for _ in range(_MOST_NEWTON_STEPS if math.isfinite(height) else 0):
            rows = self.rows.expand(predictor, own)
            factor = exact = equations.factor(loading, rows.weight, False)
            if not math.isfinite(exact.log_determinant):
                diagonal = np.maximum(rows.weight, 0.0) * np.eye(len(predictor))[..., None]
                factor = equations.factor(loading, diagonal, False)
            pull = equations.project(loading, rows.score[equations.owners]) - equations.prior_times(
                effects
            )
            step = factor.solve(pull)[0]
            if step @ pull < 1e-19:
                self._effects = effects
                return Mode(effects, loading, predictor, height, rows, exact)
            for _ in range(40):
                if (reached := height_at(effects + step))[0] >= height - 1e-13 * (1 + abs(height)):
                    break
                step /= 2
            else:
                break
            effects, (height, predictor) = effects + step, reached
        return None

    def value(self, mode: Mode) -> float:
        """Up to the constants of the rows' likelihood."""
        return (
            mode.height + (self.equations.prior.log_determinant - mode.factor.log_determinant) / 2
        )

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            mode = self.mode(point)
            if mode is None or not math.isfinite(mode.factor.log_determinant):
                return -math.inf, np.full(len(point), np.nan)
            return self.value(mode), self._gradient(point, mode)

    def _gradient(self, point: Floats, mode: Mode) -> Floats:
        equations, (_, theta, own) = self.equations, self.split(point)
        (_, score, weight, slope), loading, owners = mode.rows, mode.loading, equations.owners
        at, variance = equations.pattern.effect, np.zeros(weight.shape)
        through_determinant = np.zeros(loading.shape)
        for b in np.unique(owners):
            with_effects = mode.factor.covariances(loading * (owners == b)[:, None])[0]
            variance[b] = equations.by_predictor(loading * with_effects)
            through_determinant += weight[b][owners] * with_effects
        # The determinant also moves with the mode. One solve carries that back to everything.
        direct = -np.sum([variance[pair] * values for pair, values in slope.items()], axis=0) / 2
        adjoint = mode.factor.solve(equations.project(loading, direct[owners]))[0]
        carried = equations.by_predictor(loading * adjoint[at])
        by_offset = score + direct - np.einsum("aki,ai->ki", weight, carried)
        by_loading = by_offset[owners] * mode.effects[at] + score[owners] * adjoint[at]

        def at_fixed_mode(changed: Floats) -> float:
            if not len(owners):
                return self.rows.score(mode.predictor, changed)[0]
            found = self.rows.expand(mode.predictor, changed)
            return float(
                found.total + np.vdot(carried, found.score) - np.vdot(variance, found.weight) / 2
            )

        steps = 1e-3 * np.eye(len(own))[: self.rows.n_constants]
        by_own = [(at_fixed_mode(own + step) - at_fixed_mode(own - step)) / 2e-3 for step in steps]
        by_theta = self.variances.gradient(theta, by_loading - through_determinant, None)
        by_others = (values @ x for x, values in zip(self.rows.columns, by_offset[1:], strict=True))
        return np.concatenate(
            [equations.pattern.fixed @ by_offset[0], by_theta, by_own, *by_others]
        )

    def start(self) -> tuple[Floats, Floats]:
        """A point from a few joint Newton steps, and a matrix that roughly whitens about it."""
        equations, family, own = self.equations, self.rows.family, self.rows.start
        theta, predictor, fixed = self.variances.start(), self.rows.guess, equations.pattern.fixed
        theta[: self.variances.n_linear] *= 0.2 if family.walled else 1.0
        loading = self.variances.loading(theta) * (equations.owners == 0)[:, None]
        for _ in range(4):
            found = self.rows.expand(self.rows.fixed_parts(predictor, own), own)
            score, weight = found.score[0], found.weight[0, 0]
            weight = np.maximum(weight, 0.05 * np.abs(weight).mean())
            factor, pull = (
                equations.factor(loading, weight, True),
                weight * (predictor - equations.offset) + score,
            )
            effects, coefficients = factor.solve(equations.project(loading, pull), fixed @ pull)
            step = (
                equations.fixed_part(coefficients)
                + equations.group_part(loading, effects)
                - predictor
            )
            step = np.clip(step, -2 * family.scale, 2 * family.scale)
            predictor = predictor + np.clip(
                step, *((wall - predictor) / 2 for wall in family.walls)
            )
        level = fixed @ (predictor.mean() - equations.offset) / len(predictor)
        for _ in range(20):
            if not math.isfinite(
                self.rows.score(
                    self.rows.fixed_parts(equations.fixed_part(coefficients), own), own
                )[0]
            ):
                coefficients = (coefficients + level) / 2
            else:
                break
        whitening = np.diag(np.full(equations.n_fixed + len(theta) + len(own), 0.15))
        if equations.n_fixed:
            whitening[: len(fixed), : len(fixed)] = np.linalg.cholesky(factor.fixed_covariance)
        return np.concatenate([coefficients, theta, own]), whitening

    def fit(self, objective: Objective | None = None, start: Solution | None = None) -> Solution:
        """Maximise Laplace's approximation, or a refinement that includes its constants."""
        (origin, whitening), chosen = self.start(), objective or self
        origin = origin if start is None else start.point

        def whitened(free: Floats) -> tuple[float, Floats]:
            value, gradient = chosen(origin + whitening @ free)
            return value, gradient @ whitening

        lower, n_fixed = np.full(len(origin), -np.inf), self.equations.n_fixed
        bounds = self.variances.lower_bounds()
        lower[n_fixed : n_fixed + len(bounds)] = bounds
        lower = (lower - origin) / np.diag(whitening)
        outcome = maximise(whitened, 0 * origin, lower)
        # The gradient has the noise of differenced scores, so a smaller nudge would magnify it.
        covariance, gain = curvature(whitened, outcome.point, lower, 2e-3)
        point = origin + whitening @ outcome.point
        value, mode = chosen(point)[0], self.mode(point)
        if mode is not None and objective is None:
            own = self.split(point)[2]
            value += self.rows.pointwise(mode.predictor[:1], own, mode.predictor[1:]).sum()
            value -= self.rows.score(mode.predictor, own)[0]
        return Solution(
            self.equations,
            self.variances,
            point,
            whitening @ covariance @ whitening.T,
            self._effects,
            float(value),
            outcome.iterations,
            outcome.converged and gain < 1e-3,
            family_values=self.rows.named,
        )
