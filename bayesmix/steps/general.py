"""The transition that `LaplaceProposal` uses in a model of unknown structure."""

from copy import deepcopy
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.errors import warn
from bayesmix.steps.approximation import (
    Approximation,
    Hessian,
    ValueAndGradient,
    approximate,
    fit_to_draws,
    hamiltonian_move,
    walk_in,
)
from bayesmix.steps.conditional import ConditionalDensity, Given
from bayesmix.steps.protocol import Point, Structure, Transition

_QUARTER_TURN = np.pi / 2
_LONGEST_TURN = 1.3 * _QUARTER_TURN
_MAX_STEPS = 64
_TARGET_ACCEPTANCE = 0.8
_FIRST_WINDOW = 10
_PILOT_DRAWS = 30
_SHARE_OF_SHORT_MOVES = 0.05


class ManyModes(Structure):
    """Marks a model in which a plain search often ends in a minor mode.

    Its compiled transition then also starts the chains of the general route.
    """


@dataclass(eq=False)
class _Tuning:
    start: Floats | None = None
    """Where every mode search begins: the chain's start, and then the mean of each window."""
    window: list[Floats] = field(default_factory=list)
    window_end: int = _FIRST_WINDOW
    iteration: int = 0
    step_size: float = _LONGEST_TURN
    fitted: dict[str, Any] | None = None
    """An `Approximation` from the last window, for a block that depends on nothing else."""


class GeneralTransition:
    """A split Hamiltonian move of one block, guided by a Gaussian approximation.

    After tuning, the approximation is a fixed function of the variables outside the block.
    Were it to depend on the block's current value, the move would not be reversible.
    A `pilot` samples a similar model, and so brings the chain to a good place to tune from.
    """

    def __init__(self, density: ConditionalDensity, pilot: Transition | None = None) -> None:
        self._density, self._pilot = density, pilot
        self.reset()

    def reset(self) -> None:
        self._tuning = _Tuning()
        self._last: tuple[Given, Approximation] | None = None
        self._warned = False

    def get_state(self) -> dict[str, Any]:
        return asdict(self._tuning)

    def set_state(self, state: dict[str, Any]) -> None:
        self._tuning = _Tuning(**deepcopy(state))
        self._last = None

    def step(
        self, point: Point, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, float]]:
        if self._tuning.start is None:
            if tune and self._pilot is not None:
                self._pilot.reset()
                for _ in range(_PILOT_DRAWS):
                    point, _ = self._pilot.step(point, True, rng)
            self._tuning.start = self._density.position(point)
        given = self._density.given(point)
        position = self._density.position(point)
        density = partial(self._density.value_and_gradient, given=given)
        hessian = partial(self._density.hessian, given=given)

        angle = _QUARTER_TURN * rng.uniform(0.9, 1.3)
        n_steps = min(int(np.ceil(angle / self._tuning.step_size)), _MAX_STEPS)
        step_size = min(angle / n_steps, self._tuning.step_size)
        # A tail steeper than the Gaussian's rejects every move of the usual length.
        short = rng.random() < _SHARE_OF_SHORT_MOVES
        if short:
            step_size *= 10 ** rng.uniform(-2, 0)

        with np.errstate(all="ignore"):
            if tune and self._tuning.iteration < _FIRST_WINDOW:
                approximation = walk_in(density, hessian, position)
                position = approximation.centre
            else:
                approximation = self._approximation(density, hessian, given)
            position, acceptance = hamiltonian_move(
                density, approximation, position, step_size, n_steps, rng
            )

        if tune:
            window = self._adapt(position, _TARGET_ACCEPTANCE if short else acceptance)
            if window is not None and not given:
                with np.errstate(all="ignore"):
                    self._tuning.fitted = asdict(fit_to_draws(density, hessian, window))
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

    def _approximation(
        self, density: ValueAndGradient, hessian: Hessian, given: Given
    ) -> Approximation:
        tuning = self._tuning
        if tuning.fitted is not None:
            return Approximation(**tuning.fitted)
        if self._last is None or not all(map(np.array_equal, given, self._last[0])):
            assert tuning.start is not None
            self._last = given, approximate(density, hessian, tuning.start)
        return self._last[1]

    def _adapt(self, position: Floats, acceptance: float) -> Floats | None:
        """Return the draws of a window, if this one ends it."""
        tuning = self._tuning
        tuning.iteration += 1
        # Robbins-Monro on the log step size.
        change = 1.5 * tuning.iteration**-0.6 * (acceptance - _TARGET_ACCEPTANCE)
        tuning.step_size = min(tuning.step_size * float(np.exp(change)), _LONGEST_TURN)

        tuning.window.append(position)
        if tuning.iteration < tuning.window_end:
            return None
        window = np.array(tuning.window)
        tuning.start, tuning.window, self._last = window.mean(axis=0), [], None
        tuning.window_end *= 2
        return window
