"""What a response family provides, given the curve. One subclass holds all of one family."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import Response
from bayesmix.errors import InputError
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.parameters import Parameter
from bayesmix.posterior.protocol import Kind

Named = Mapping[str, Any]
"""The parameters on their natural scales, by name: all tensors, or all arrays."""
WHICH = "which response"
"""Among those, each row's response, where there are several."""
FAMILIES: list[type["Family"]] = []


@dataclass(frozen=True)
class Reading:
    """The user's say in how the response is read."""

    error: Any = "constant"
    limit: Floats | None = None
    below: np.ndarray | None = None
    event: Any = None
    categories: Sequence[Any] | None = None


class Family(ABC):
    """A checked response. Methods take its `columns`, in the rows at hand, as `data`."""

    names: ClassVar[tuple[str, ...]]
    kind: ClassVar[Kind]
    meaning: ClassVar[str]
    """What the curve stands for."""
    options: ClassVar[tuple[str, ...]] = ()
    """The fields of `Reading` that apply."""

    categories: Sequence[str] = ()
    scores: Floats = np.array([0.0, 1.0])
    added: Mapping[str, Parameter] = {}
    """Parameters of the family's own, unless the user declares them."""
    errors: Sequence[str] = ()
    """Labels of the residual SDs."""

    def __init_subclass__(cls) -> None:
        FAMILIES.append(cls)

    def __init__(self, response: Response, reading: Reading) -> None:
        self.response, self.name = response, self.names[0]
        if response.function is not None and self.kind != "survival":
            raise InputError(f"The {self.name} family takes one column, not {response.text}.")
        self.columns = self._read(response.columns[0], reading)

    @abstractmethod
    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        """The response as numbers, and then whatever else its density needs."""

    @abstractmethod
    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor: ...

    @abstractmethod
    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        """The mean and the variance."""

    @abstractmethod
    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        """P(Y < observed) and P(Y <= observed)."""

    def replicate(
        self, curve: Floats, own: Named, data: Floats, rng: np.random.Generator
    ) -> Floats:
        """Simulate fitted rows, as they would have been recorded."""
        return self.simulate(curve, own, rng)

    def with_values(self, values: Floats) -> "Family":
        """This family for another response, as `replicate` gives it."""
        if not np.isfinite(values).all():
            raise InputError("The simulated response is not finite. State narrower priors.")
        family = copy(self)
        family.columns = family._recorded(values)
        return family

    def _recorded(self, values: Floats) -> list[Floats]:
        return [values]

    def survival(self, curve: Floats, own: Named, time: float) -> Floats:
        raise InputError("Survival curves need a Surv() response.")

    @property
    def dispensable(self) -> Sequence[str]:
        """The residual SDs of which one may be zero."""
        return ()

    def facts(self) -> dict[str, str]:
        return {}

    def cautions(self) -> list[str]:
        """What, in the response, makes any fit doubtful."""
        return []

    @property
    def scale(self) -> float:
        """The size of a large change in the curve."""
        return 1.0

    def sides(self) -> Floats | None:
        """For `separated_columns`; None if separation cannot happen."""
        return None
