"""Censored times to an event."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design import responses
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.family import Family, Named, Reading
from bayesmix.nlmm.parameters import Parameter

# Rounding biases the scale by about the chance that two events are tied. This bounds that
# chance, in units of a standard error, 1 / sqrt(events).
_HARMLESS_TIES = 0.25


class Weibull(Family):
    """The cumulative hazard is (t / curve)^shape. A subject's rows may be successive spells."""

    names: ClassVar[tuple[str, ...]] = ("weibull",)
    kind = "survival"
    meaning = "time by which the cumulative hazard reaches 1"
    options = ("event",)
    added: Mapping[str, Parameter] = {"shape": Parameter(1.0, "log", varies=False)}

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        entry, time, event, self._code = responses.read_follow_up(self.response, reading.event)
        return [time, event, entry]

    def _recorded(self, values: Floats) -> list[Floats]:
        end = self.columns[0].max()
        return [np.minimum(values, end), (values <= end).astype(float), self.columns[2]]

    def survival(self, curve: Floats, own: Named, time: float) -> Floats:
        return np.asarray(np.exp(-((time / curve) ** self.shape(own))))

    def shape(self, own: Named) -> Any:
        return own["shape"] if self.added else 1.0

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        (time, event, entry), shape = data, self.shape(own)
        at_exit, at_entry = (shape * pt.log(pt.switch(t, t, 1) / curve) for t in (time, entry))
        spent = pt.switch(time, pt.exp(at_exit), 0) - pt.switch(entry, pt.exp(at_entry), 0)
        return event * (at_exit + pt.log(shape / pt.switch(time, time, 1))) - spent

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        first, second = (special.gamma(1 + power / self.shape(own)) for power in (1, 2))
        return np.where(curve > 0, curve, np.nan) * first, curve**2 * (second - first**2)

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        return self.replicate(curve, own, np.zeros(3), rng)

    def replicate(
        self, curve: Floats, own: Named, data: Floats, rng: np.random.Generator
    ) -> Floats:
        spent = (data[2] / curve) ** self.shape(own) + rng.standard_exponential(curve.shape)
        return np.asarray(np.where(curve > 0, curve, np.nan) * spent ** (1 / self.shape(own)))

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        shape = self.shape(own)
        below = -np.expm1((data[2] / curve) ** shape - (data[0] / curve) ** shape)
        return below, np.where(data[1], below, 1.0)

    def facts(self) -> dict[str, str]:
        return {"Events": f"{self.columns[1].sum():,.0f}, where {self._code}"}

    def cautions(self) -> list[str]:
        times = self.columns[0][self.columns[1] == 1]
        # In single precision, so that times reached by different arithmetic are one.
        counts = np.unique((times / times.max()).astype(np.float32), return_counts=True)[1]
        tied = counts @ (counts - 1) / max(len(times) * (len(times) - 1), 1)
        if tied * np.sqrt(len(times)) <= _HARMLESS_TIES:
            return []
        caution = (
            f"The {len(times):,} events have only {len(counts):,} distinct times, which the "
            f"{self.name} family takes as exact. If they were rounded, the estimates are biased. "
            'Give each event its interval with family="log_likelihood", as the manual shows '
            "under rounded times, or use CoxPotts."
        )
        return [caution]

    @property
    def scale(self) -> float:
        return float(self.columns[0].sum() / self.columns[1].sum())

    def sides(self) -> Floats:
        return np.where(self.columns[1], 0.5, 1.0)


class Exponential(Weibull):
    names = ("exponential",)
    added: Mapping[str, Parameter] = {}
