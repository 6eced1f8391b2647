"""The loop of the EM-like and linearised methods: linearise, solve, update the variances."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.families.base import Family
from bayesmix.glmm.classical.equations import Equations
from bayesmix.glmm.classical.linear import Linear, Solved, summarise
from bayesmix.glmm.classical.optimising import Outcome, fixed_point
from bayesmix.glmm.classical.solution import Solution
from bayesmix.glmm.classical.updates import Update
from bayesmix.glmm.classical.variances import Variances
from bayesmix.glmm.classical.working import Expansion, Linearisation, schall

_LARGEST_STEP = 3.0


@dataclass(frozen=True, eq=False)
class Iteration:
    """A method, ready to run. Its state is theta, and the predictor with and without effects."""

    family: Family
    equations: Equations
    variances: Variances
    response: Floats
    linearise: Linearisation
    update: Update
    reml: bool
    tolerance: float
    accelerate: bool

    @cached_property
    def _guess(self) -> Floats:
        """Predictors are measured from this, so that a far origin does not pass for divergence."""
        return self.family.likelihood().guess

    def _linear(self, state: Floats) -> tuple[Linear, Floats, Floats]:
        size = self.variances.residual.stop
        theta, predictors = (
            state[:size],
            self._guess + self.family.scale * state[size:].reshape(2, -1),
        )
        loading = self.variances.loading(theta)
        now = Expansion(
            self.family, self.equations, self.response, predictors[0], predictors[1], loading
        )
        response, known = self.linearise(now)
        # A variance that is not positive is a failure, and so is made to end the loop.
        known = np.where(known > 0, np.minimum(known, 1e200), np.nan)
        return Linear(self.equations, self.variances, response, known, self.reml), theta, predictors

    def _step(self, state: Floats) -> Floats:
        model, theta, before = self._linear(state)
        solved = Solved(model, theta)
        if not np.isfinite(solved.joint.log_determinant):
            return state * np.nan
        change = np.array([solved.predictor, solved.fixed_part]) - before
        if self.family.name != "gaussian":
            # Short of the solution, a full step can overflow or leave the mean's range.
            change = np.clip(change, *(_LARGEST_STEP * self.family.scale * np.array([-1, 1])))
            if self.family.walled:
                change = np.maximum(change, -0.9 * before)
        moved = (before + change - self._guess) / self.family.scale
        return np.concatenate([self.update(solved), moved.ravel()])

    def run(self, theta: Floats | None = None) -> tuple[Linear, Outcome]:
        """Start from the ordinary GLM. Return the last linear model, and the theta reached."""
        start = self.variances.start() if theta is None else theta
        state = np.concatenate([0 * start, np.zeros(2 * len(self.response))])
        if self.family.name != "gaussian":
            plain = replace(self, linearise=schall, update=lambda solved: solved.theta)
            with np.errstate(all="ignore"):
                for _ in range(3):
                    state = np.where(np.isfinite(moved := plain._step(state)), moved, state)
        state[: len(start)] = start
        outcome = fixed_point(self._step, state, self.tolerance, self.accelerate)
        with np.errstate(all="ignore"):
            model, theta, _ = self._linear(outcome.point)
        return model, replace(outcome, point=theta)

    def fit(self) -> Solution:
        with np.errstate(all="ignore"):
            return summarise(*self.run(), exact=self.family.name == "gaussian")
