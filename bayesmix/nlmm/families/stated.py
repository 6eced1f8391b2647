"""A likelihood that the user writes."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design import responses
from bayesmix.errors import InputError
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.family import Family, Named, Reading


class Stated(Family):
    """The right side of the formula is each row's log-likelihood, and nothing more is known."""

    names = ("log_likelihood", "custom")
    kind = "continuous"
    meaning = "log-likelihood"

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        return [responses.read_numbers(self.name, column)]

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        return curve

    def _refuse(self, *_: Any) -> Any:
        raise InputError("A log-likelihood alone does not say how to predict or simulate.")

    moments = simulate = cdf = _refuse  # type: ignore[assignment]
