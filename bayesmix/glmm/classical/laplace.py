"""The Laplace approximation to the likelihood, with its exact gradient."""

import math
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.families.base import Family, Given
from bayesmix.glmm.classical.equations import Equations, Factor
from bayesmix.glmm.classical.kernels import score_rows
from bayesmix.glmm.classical.optimising import Objective, curvature, maximise
from bayesmix.glmm.classical.solution import Solution
from bayesmix.glmm.classical.variances import Variances

_MOST_NEWTON_STEPS = 60


class Rows:
    """A family's compiled likelihood. `own` holds the logarithms of its parameters."""

    def __init__(self, family: Family) -> None:
        self.family, self._likelihood = family, family.likelihood()
        starts = [each.start for each in family.parameters]
        self.start = np.log([*starts, *np.diff(family.rough_thresholds())])
        self._response, self._table = (
            np.array(self._likelihood.response, float),
            np.array(self._likelihood.table, float),
        )

    def score(self, predictor: Floats, own: Floats) -> tuple[float, Floats]:
        """The log-likelihood, up to a constant, and each row's derivative."""
        likelihood, shared, score = (
            self._likelihood,
            np.empty(len(own) + 4),
            np.empty(len(predictor)),
        )
        assert likelihood.rows is not None
        total = likelihood.normaliser(np.exp(own), self._table, shared)
        return total + score_rows(
            likelihood.rows.address, predictor, self._response, shared, score
        ), score

    def expand(self, predictor: Floats, own: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Also each row's curvature, and the derivative of that."""
        nudge = 1e-4 * (predictor if self.family.needs_positive_predictor else self.family.scale)
        total, score = self.score(predictor, own)
        above, below = (self.score(predictor + side * nudge, own)[1] for side in (1, -1))
        return total, score, (below - above) / (2 * nudge), (2 * score - above - below) / nudge**2

    def named(self, beta: Floats, own: Floats) -> dict[str, Floats]:
        """The variables of a draw. For thresholds, the intercept is minus their anchor."""
        family = self.family
        if family.thresholds:
            return {"beta": beta[1:], "threshold": family.gap_sums() @ np.exp(own) - beta[:1]}
        values = zip(family.parameters, np.exp(own), strict=True)
        return {"beta": beta, **{each.name: value for each, value in values}}

    def pointwise(self, predictors: Floats, own: Floats) -> Floats:
        """Each row's log-likelihood, with its constants, at predictors of shape (any, row)."""
        named = {name: np.atleast_2d(x) for name, x in self.named(np.zeros(1), own).items()}
        rows = np.arange(predictors.shape[1])
        with np.errstate(all="ignore"):
            values = self.family.log_likelihood(Given(predictors, named, self.family.trials), rows)
        return np.where(np.isnan(values), -np.inf, values)


@dataclass(frozen=True, eq=False)
class Mode:
    """The effects' conditional mode, and the rows' expansion there."""

    effects: Floats
    loading: Floats
    predictor: Floats
    height: float
    score: Floats
    weight: Floats
    weight_slope: Floats
    factor: Factor


class Laplace:
    """Points hold the rotated coefficients, the variances' theta, and the family's own."""

    def __init__(self, family: Family, equations: Equations, variances: Variances) -> None:
        self.rows, self.equations, self.variances = Rows(family), equations, variances
        self._effects = np.zeros(equations.n_effects)

    def split(self, point: Floats) -> list[Floats]:
        n_fixed = self.equations.n_fixed
        return np.split(point, [n_fixed, n_fixed + self.variances.residual.stop])

    def mode(self, point: Floats) -> Mode | None:
        """Newton's method, from the last mode found or else from zero."""
        equations, (coefficients, theta, own) = self.equations, self.split(point)
        loading, fixed = self.variances.loading(theta), equations.fixed_part(coefficients)

        def height_at(effects: Floats) -> tuple[float, Floats]:
            predictor = fixed + equations.group_part(loading, effects)
            value = (
                self.rows.score(predictor, own)[0] - effects @ equations.prior_times(effects) / 2
            )
            return (float(value) if math.isfinite(value) else -math.inf), predictor

        effects = max(self._effects, 0 * self._effects, key=lambda at: height_at(at)[0])
        height, predictor = height_at(effects)
        for _ in range(_MOST_NEWTON_STEPS if math.isfinite(height) else 0):
            _, score, weight, slope = self.rows.expand(predictor, own)
            factor = exact = equations.factor(loading, weight, False)
            if not math.isfinite(exact.log_determinant):
                factor = equations.factor(loading, np.maximum(weight, 0.0), False)
            pull = equations.project(loading, score) - equations.prior_times(effects)
            step = factor.solve(pull)[0]
            if step @ pull < 1e-19:
                self._effects = effects
                return Mode(effects, loading, predictor, height, score, weight, slope, exact)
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
        variance, with_effects = mode.factor.leverage(mode.loading)
        # The determinant also moves with the mode. One solve carries that back to everything.
        direct = -mode.weight_slope * variance / 2
        adjoint = mode.factor.solve(equations.project(mode.loading, direct))[0]
        carried, at = equations.group_part(mode.loading, adjoint), equations.pattern.effect
        by_offset = mode.score + direct - mode.weight * carried
        by_loading = (
            by_offset * mode.effects[at] + mode.score * adjoint[at] - mode.weight * with_effects
        )

        def at_fixed_mode(changed: Floats) -> float:
            total, score, weight, _ = self.rows.expand(mode.predictor, changed)
            return float(total + carried @ score - variance @ weight / 2)

        steps = 1e-3 * np.eye(len(own))
        by_own = [(at_fixed_mode(own + step) - at_fixed_mode(own - step)) / 2e-3 for step in steps]
        by_theta = self.variances.gradient(theta, by_loading, None)
        return np.concatenate([equations.pattern.fixed @ by_offset, by_theta, by_own])

    def start(self) -> tuple[Floats, Floats]:
        """A point from a few joint Newton steps, and a matrix that roughly whitens about it."""
        equations, family, own = self.equations, self.rows.family, self.rows.start
        theta, predictor = self.variances.start(), family.likelihood().guess
        fixed, positive = equations.pattern.fixed, family.needs_positive_predictor
        theta[: self.variances.n_linear] *= 0.2 if positive else 1.0
        loading = self.variances.loading(theta)
        for _ in range(4):
            _, score, weight, _ = self.rows.expand(predictor, own)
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
            predictor = predictor + np.clip(
                step, -0.5 * predictor if positive else -2 * family.scale, 2 * family.scale
            )
        level = fixed @ (predictor.mean() - equations.offset) / len(predictor)
        for _ in range(20 if positive else 0):
            if equations.fixed_part(coefficients).min() <= 0:
                coefficients = (coefficients + level) / 2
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
            value += self.rows.pointwise(mode.predictor[None], own).sum()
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
