"""Measurements with normal errors."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design import responses
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.family import Family, Named, Reading

_ERRORS = ("constant", "proportional", "combined", "exponential")


class Gaussian(Family):
    """Normal errors, of the response or its logarithm, perhaps below a limit."""

    names: ClassVar[tuple[str, ...]] = ("gaussian", "normal")
    kind = "continuous"
    meaning = "typical response"
    options = ("error", "limit", "below")

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        self.error = reading.error
        if not isinstance(self.error, str) or self.error not in _ERRORS:
            hint = " One for each response needs switch() as the curve." * isinstance(
                self.error, dict
            )
            raise InputError(f"error must be one of {listing(_ERRORS)}, not {self.error!r}.{hint}")
        self.errors = ["sigma", "sigma_proportional"][: 1 + (self.error == "combined")]
        values, below, limit = self.recorded(column, reading.limit, reading.below)
        self.censored = int(below.sum())
        if self.censored == len(values):
            raise InputError(f"Every value of {column.name} is below the limit.")
        if self.error == "exponential":
            responses.require(self.name, column, values > 0, "positive under exponential error")
        return [values, below, limit]

    def recorded(
        self, column: "pd.Series[Any]", limit: Floats | None, below: np.ndarray | None
    ) -> list[Floats]:
        """Any rows' `columns`: the value, whether it is below the limit, and the limit."""
        values = responses.read_numbers(self.name, column)
        if below is None:
            below = np.zeros(len(values), bool) if limit is None else values < limit
        elif limit is not None:
            wanted = "at least the limit in rows not marked as below it"
            responses.require(self.name, column, below | (values >= limit), wanted)
        if limit is None:
            limit = np.where(below, values, -math.inf)
        return [np.where(below, limit, values), below.astype(float), limit]

    def allowing_limits(self) -> "Gaussian":
        """With a density that reads `below`, even if no fitted row was."""
        family = copy(self)
        family.censored = max(self.censored, 1)
        return family

    def _recorded(self, values: Floats) -> list[Floats]:
        below = values <= self.columns[2]
        self.censored = int(below.sum())
        return [values, below.astype(float), self.columns[2]]

    def location_and_sd(self, curve: Any, own: Named, library: Any = np) -> tuple[Any, Any]:
        """Of the response, or of its logarithm. `library` is NumPy or PyTensor."""
        if self.error == "exponential":
            return library.log(curve), own["sigma"]
        if self.error == "combined":
            return curve, library.sqrt(own["sigma"] ** 2 + (own["sigma_proportional"] * curve) ** 2)
        return curve, own["sigma"] * (abs(curve) if self.error == "proportional" else 1)

    def _standardised(self, curve: Any, own: Named, values: Any, library: Any) -> tuple[Any, Any]:
        """The residual in SDs, and the log of the unit of its density."""
        location, sd = self.location_and_sd(curve, own, library)
        if self.error == "exponential":
            return (library.log(values) - location) / sd, library.log(sd * values)
        return (values - location) / sd, library.log(sd)

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        if not self.censored:
            z, log_unit = self._standardised(curve, own, data[0], pt)
            return -z * z / 2 - log_unit - math.log(math.tau) / 2
        # A curve of zero, as before the first dose, is certainly below a positive limit.
        certain = data[1] * pt.eq(curve, 0) * float(self.error in ("proportional", "exponential"))
        z, log_unit = self._standardised(pt.switch(certain, 1, curve), own, data[0], pt)
        depth, height = (
            pt.switch(z < 0, -z, 0) / math.sqrt(2),
            pt.switch(z < 0, 0, z) / math.sqrt(2),
        )
        tail = pt.switch(
            z < 0, pt.log(pt.erfcx(depth) / 2) - depth * depth, pt.log(1 - pt.erfc(height) / 2)
        )
        seen = -z * z / 2 - log_unit - math.log(math.tau) / 2
        return pt.switch(data[1], pt.switch(certain, 0, tail), seen)

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        variance = np.broadcast_to(self.location_and_sd(curve, own)[1] ** 2, curve.shape)
        if self.error != "exponential":
            return curve, variance
        mean = np.where(curve < 0, np.nan, curve) * np.exp(variance / 2)
        return mean, mean**2 * np.expm1(variance)

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        location, sd = self.location_and_sd(curve, own)
        values: Floats = location + sd * rng.standard_normal(curve.shape)
        return np.exp(values) if self.error == "exponential" else values

    def replicate(
        self, curve: Floats, own: Named, data: Floats, rng: np.random.Generator
    ) -> Floats:
        return np.asarray(np.maximum(self.simulate(curve, own, rng), data[2]))

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        at_most = special.ndtr(self._standardised(curve, own, data[0], np)[0])
        return at_most * (1 - data[1]), at_most

    def error_scales(self) -> dict[str, float]:
        """The scale of each residual SD's default prior."""
        additive = self.error in ("constant", "combined")
        return {x: self.scale if additive and x == "sigma" else 0.5 for x in self.errors}

    def error_starts(self, curve: Floats) -> dict[str, float]:
        """Large, so that annealing has room."""
        size = min(float(np.sqrt(np.mean((self.columns[0] - curve) ** 2)) or self.scale), 1e99)
        starts = {"constant": [size], "combined": [size / 2, 0.5]}.get(self.error, [1.0])
        return dict(zip(self.errors, starts, strict=True))

    @property
    def dispensable(self) -> Sequence[str]:
        return self.errors if self.error == "combined" else ()

    def facts(self) -> dict[str, str]:
        below = {"Below the limit": f"{self.censored:,} rows"} if self.censored else {}
        return {"Error": self.error, **below}

    @property
    def scale(self) -> float:
        return float(self.columns[0].std() or abs(self.columns[0][0]) or 1.0)
