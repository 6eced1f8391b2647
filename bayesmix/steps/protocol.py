"""What `LaplaceProposal` asks of the transitions behind it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

Point = dict[str, np.ndarray]


class Transition(Protocol):
    """One chain's Markov kernel on a PyMC point. It can be pickled."""

    def reset(self) -> None:
        """Forget the chain and its tuning."""

    def step(
        self, point: Point, tune: bool, rng: np.random.Generator
    ) -> tuple[Point, dict[str, float]]:
        """Return the next point, and a value for each of `STATISTICS`."""

    def get_state(self) -> dict[str, Any]:
        """The tuning state, as arrays and numbers."""

    def set_state(self, state: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Structure:
    """Left on a `pm.Model`, as `bayesmix_structure`, by the builder that made it."""

    variables: frozenset[str]
    """Names of the random variables and potentials as built. Others void the structure."""
    transition: Callable[[], Transition]
    """Makes the compiled transition, which moves all free variables at once."""
