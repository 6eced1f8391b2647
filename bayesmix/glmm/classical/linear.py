"""The linear mixed model: its solution at given variances, and its exact likelihood."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.glmm.classical.equations import Equations, Factor
from bayesmix.glmm.classical.optimising import Outcome, curvature, maximise
from bayesmix.glmm.classical.solution import Solution
from bayesmix.glmm.classical.variances import Variances


@dataclass(frozen=True, eq=False)
class Linear:
    """A response, and each row's variance before any residual SD multiplies it."""

    equations: Equations
    variances: Variances
    response: Floats
    known: Floats
    reml: bool

    @property
    def degrees(self) -> int:
        return len(self.response) - (int(self.equations.n_fixed) if self.reml else 0)


class Solved:
    """Henderson's equations at one value of the variances."""

    def __init__(self, model: Linear, theta: Floats) -> None:
        self.model, self.theta, equations = model, theta, model.equations
        self.loading = model.variances.loading(theta)
        self.weight = 1 / (model.known * model.variances.residual_variance(theta))
        self.joint = equations.factor(self.loading, self.weight, True)
        pull = self.weight * (model.response - equations.offset)
        self.effects, self.coefficients = self.joint.solve(
            equations.project(self.loading, pull), equations.pattern.fixed @ pull
        )
        self.fixed_part = equations.fixed_part(self.coefficients)
        self.predictor = self.fixed_part + equations.group_part(self.loading, self.effects)
        self.error = model.response - self.predictor

    @cached_property
    def given_fixed(self) -> Factor:
        return self.model.equations.factor(self.loading, self.weight, False)

    @property
    def factor(self) -> Factor:
        """Its inverse is the C of the updates: ML takes the coefficients as known."""
        return self.joint if self.model.reml else self.given_fixed

    @cached_property
    def leverage(self) -> tuple[Floats, Floats]:
        return self.factor.leverage(self.loading)

    @cached_property
    def squares(self) -> float:
        """The penalised residual sum of squares."""
        penalty = self.effects @ self.model.equations.prior_times(self.effects)
        return float(self.weight @ self.error**2 + penalty)

    def log_likelihood(self, profiled: bool = False) -> tuple[float, Floats]:
        """With its gradient in theta. `profiled` first gives all variances their best factor."""
        model, equations = self.model, self.model.equations
        if not math.isfinite(self.joint.log_determinant):
            return -math.inf, np.full(len(self.theta), np.nan)
        scale = self.squares / model.degrees if profiled else 1.0
        deviance = model.degrees * math.log(2 * math.pi * scale) + self.squares / scale
        deviance += self.factor.log_determinant - equations.prior.log_determinant
        deviance -= np.log(self.weight).sum() + 2 * model.reml * equations.log_volume
        variance, with_effects = self.leverage
        effects = self.effects[equations.pattern.effect]
        by_loading = self.weight * (self.error * effects / scale - with_effects)
        by_variance = (self.weight * (self.error**2 / scale + variance) - 1) / 2
        return -deviance / 2, model.variances.gradient(self.theta, by_loading, by_variance)


def summarise(model: Linear, outcome: Outcome, exact: bool) -> Solution:
    """`exact` says that the response is the data's own, so that the likelihood means something."""
    theta, solved = outcome.point, Solved(model, outcome.point)
    lower = np.where(theta < 0, -np.inf, model.variances.lower_bounds())
    with np.errstate(all="ignore"):
        of_theta, gain = curvature(
            lambda at: Solved(model, at).log_likelihood(), theta, lower, 1e-5
        )
        value = solved.log_likelihood()[0]
    n_fixed = model.equations.n_fixed
    covariance = np.asarray(linalg.block_diag(np.eye(n_fixed), of_theta), float)
    covariance[:n_fixed, :n_fixed] = solved.joint.fixed_covariance
    return Solution(
        model.equations,
        model.variances,
        np.concatenate([solved.coefficients, theta]),
        covariance,
        solved.effects,
        value if exact else None,
        outcome.iterations,
        outcome.converged and (not exact or gain < 1e-3),
    )


def profiled_fit(model: Linear) -> Solution:
    """Maximise over relative SDs, with the coefficients and the residual scale profiled out."""
    variances, start = model.variances, model.variances.start()
    profiled = variances.residual.stop > variances.residual.start
    free = np.arange(len(start)) != (variances.residual.start if profiled else -1)

    def complete(point: Floats) -> Floats:
        theta = start.copy()
        theta[free] = point
        return theta

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = Solved(model, complete(point)).log_likelihood(profiled)
        return value, gradient[free]

    outcome = maximise(objective, start[free], variances.lower_bounds()[free])
    theta = complete(outcome.point)
    if profiled:
        scale = math.sqrt(Solved(model, theta).squares / model.degrees)
        theta[: variances.n_linear] *= scale
        theta[variances.residual.start] += math.log(scale)
    return summarise(model, replace(outcome, point=theta), exact=True)
