"""The transition that `LaplaceProposal` uses in a model of unknown structure."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.errors import warn
from bayesmix.steps.approximation import Approximation, approximate, hamiltonian_move
from bayesmix.steps.conditional import ConditionalDensity, Given
from bayesmix.steps.protocol import Point

_QUARTER_TURN = np.pi / 2
_LONGEST_TURN = 1.3 * _QUARTER_TURN
_MAX_STEPS = 64
_TARGET_ACCEPTANCE = 0.8
_FIRST_WINDOW = 10
_SHARE_OF_SHORT_MOVES = 0.05


@dataclass(eq=False)
class _Tuning:
    start: Floats
    """Where every mode search begins: the mean of the last window of tuning draws."""
    window_sum: Floats
    window_length: int = 0
    window_end: int = _FIRST_WINDOW
    iteration: int = 0
    step_size: float = _LONGEST_TURN


class GeneralTransition:
    """A split Hamiltonian move of one block around its conditional mode.

    After tuning, the approximation is a fixed function of the variables outside the block.
    Were it to depend on the block's current value, the move would not be reversible.
    """

    def __init__(self, density: ConditionalDensity) -> None:
        self._density = density
        self.reset()

    def reset(self) -> None:
        start = self._density.start
        self._tuning = _Tuning(start, window_sum=np.zeros_like(start))
        self._last: tuple[Given, Approximation] | None = None
        self._warned = False

    def get_state(self) -> dict[str, Any]:
        return asdict(self._tuning)

    def set_state(self, state: dict[str, Any]) -> None:
        self._tuning = _Tuning(**state)
        self._last = None

    def step(
        self, point: Point, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, float]]:
        given = self._density.given(point)
        position = self._density.position(point)
        density = partial(self._density.value_and_gradient, given=given)

        angle = _QUARTER_TURN * rng.uniform(0.9, 1.3)
        n_steps = min(int(np.ceil(angle / self._tuning.step_size)), _MAX_STEPS)
        step_size = min(angle / n_steps, self._tuning.step_size)
        # A tail steeper than the Gaussian's rejects every move of the usual length.
        short = rng.random() < _SHARE_OF_SHORT_MOVES
        if short:
            step_size *= 10 ** rng.uniform(-2, 0)

        with np.errstate(all="ignore"):
            approximation = self._approximation(given)
            if tune and self._tuning.iteration < _FIRST_WINDOW and approximation.at_mode:
                # Skip the slow walk in from an initial value that is far from typical.
                drop = density(approximation.centre)[0] - density(position)[0]
                if drop > 50 + 2 * position.size:
                    position = approximation.centre
            position, acceptance = hamiltonian_move(
                density, approximation, position, step_size, n_steps, rng
            )

        if tune:
            self._adapt(position, _TARGET_ACCEPTANCE if short else acceptance)
        elif not (approximation.at_mode or self._warned):
            self._warned = True
            warn(
                "LaplaceProposal found no mode. Its draws stay exact but may mix slowly, so "
                "check R-hat and ESS. If the block holds group effects together with their SD, "
                "leave the SD to NUTS."
            )
        return self._density.moved(point, position), {
            "acceptance_rate": acceptance,
            "n_steps": n_steps,
            "variance_acceptance_rate": np.nan,
        }

    def _approximation(self, given: Given) -> Approximation:
        if self._last is None or not all(map(np.array_equal, given, self._last[0])):
            approximation = approximate(
                partial(self._density.value_and_gradient, given=given),
                partial(self._density.hessian, given=given),
                self._tuning.start,
            )
            self._last = given, approximation
        return self._last[1]

    def _adapt(self, position: Floats, acceptance: float) -> None:
        tuning = self._tuning
        tuning.iteration += 1
        # Robbins-Monro on the log step size.
        change = 1.5 * tuning.iteration**-0.6 * (acceptance - _TARGET_ACCEPTANCE)
        tuning.step_size = min(tuning.step_size * float(np.exp(change)), _LONGEST_TURN)

        tuning.window_sum = tuning.window_sum + position
        tuning.window_length += 1
        if tuning.iteration == tuning.window_end:
            tuning.start = tuning.window_sum / tuning.window_length
            tuning.window_sum, tuning.window_length = np.zeros_like(position), 0
            tuning.window_end *= 2
            self._last = None
