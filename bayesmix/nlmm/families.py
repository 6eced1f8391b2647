"""The response's distribution, given the curve. One class holds everything about one family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data import responses
from bayesmix.data.frames import listing, suggestion
from bayesmix.data.terms import Response
from bayesmix.errors import InputError
from bayesmix.mixed.counts import draw_counts
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.parameters import Parameter
from bayesmix.results.protocol import Kind

Named = Mapping[str, Any]
"""The parameters on their natural scales, by name: all tensors, or all arrays."""

_ERRORS = ("constant", "proportional", "combined", "exponential")


@dataclass(frozen=True)
class Reading:
    """The user's say in how the response is read."""

    error: str = "constant"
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

    def facts(self) -> dict[str, str]:
        return {}

    @property
    def scale(self) -> float:
        """The size of a large change in the curve."""
        return 1.0

    def sides(self) -> Floats | None:
        """For `separated_columns`; None if separation cannot happen."""
        return None


class Gaussian(Family):
    """Normal errors, of the response or its logarithm, perhaps below a limit."""

    names = ("gaussian", "normal")
    kind = "continuous"
    meaning = "typical response"
    options = ("error", "limit", "below")

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        self.error = reading.error
        if not isinstance(self.error, str) or self.error not in _ERRORS:
            raise InputError(f"error must be one of {listing(_ERRORS)}, not {self.error!r}.")
        self.errors = ["sigma", "sigma_proportional"][: 1 + (self.error == "combined")]
        values, limit, below = (
            responses.read_numbers(self.name, column),
            reading.limit,
            reading.below,
        )
        if below is None:
            below = np.zeros(len(values), bool) if limit is None else values < limit
        elif limit is not None:
            wanted = "at least the limit in rows not marked as below it"
            responses.require(self.name, column, below | (values >= limit), wanted)
        if limit is None:
            limit = np.where(below, values, -math.inf)
        values, self.censored = np.where(below, limit, values), int(below.sum())
        if self.censored == len(values):
            raise InputError(f"Every value of {column.name} is below the limit.")
        if self.error == "exponential":
            responses.require(self.name, column, values > 0, "positive under exponential error")
        return [values, below.astype(float), limit]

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

    def facts(self) -> dict[str, str]:
        below = {"Below the limit": f"{self.censored:,} rows"} if self.censored else {}
        return {"Error": self.error, **below}

    @property
    def scale(self) -> float:
        return float(self.columns[0].std() or abs(self.columns[0][0]) or 1.0)


class Bernoulli(Family):
    names = ("bernoulli", "binary", "binomial")
    kind = "binary"
    meaning = "log odds of the event"
    options = ("event",)

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        values, self.categories = responses.read_binary(self.name, column, reading.event)
        return [values]

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        return -pt.softplus((1 - 2 * data[0]) * curve)

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        return special.expit(curve), special.expit(curve) * special.expit(-curve)

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        return np.heaviside(curve - rng.logistic(size=curve.shape), 0.0)

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        absent = special.expit(-curve)
        return absent * data[0], np.maximum(absent, data[0])

    def facts(self) -> dict[str, str]:
        other, event = self.categories
        return {"Event": f"{self.response.text} is {event}, rather than {other}"}

    def sides(self) -> Floats:
        return self.columns[0]


class Ordinal(Family):
    """Each later category adds a positive step to the log odds of being at or below it."""

    names = ("cumulative", "ordinal")
    kind = "ordinal"
    meaning = "log odds of the lowest category"
    options = ("categories",)

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        codes, self.scores, self.categories = responses.read_ordinal(
            self.name, column, reading.categories
        )
        steps = np.diff(special.logit(np.cumsum(np.bincount(codes))[:-1] / len(codes)))
        self.added = {
            f"step[{label}]": Parameter(float(f"{step:.2g}"), "log", varies=False)
            for label, step in zip(self.categories[1:-1], steps, strict=True)
        }
        return [self.scores[codes]]

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        y, lower, width = data[0], curve, pt.constant(0.0, dtype="float64")
        for score, name in zip(self.scores[1:-1], self.added, strict=True):
            lower, width = lower + (y > score) * own[name], width + pt.eq(y, score) * own[name]
        first, last = pt.eq(y, self.scores[0]), pt.eq(y, self.scores[-1])
        # A difference of two logistic functions is this product, in which nothing cancels.
        return (
            pt.switch(last, 0, -pt.softplus(-lower - width))
            + pt.switch(first, 0, -pt.softplus(lower))
            + pt.log(pt.switch(first | last, 1, 1 - pt.exp(-width)))
        )

    def _at_most(self, curve: Floats, own: Named) -> Floats:
        """For each category but the last, along a new first axis."""
        steps = np.broadcast_arrays(curve, *(own[name] for name in self.added))
        return np.asarray(special.expit(np.cumsum(steps, axis=0)))

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        chances = np.diff(self._at_most(curve, own), axis=0, prepend=0, append=1)
        mean, square = np.tensordot([self.scores, self.scores**2], chances, 1)
        return mean, np.maximum(square - mean**2, 0)

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        passed = (self._at_most(curve, own) < rng.random(curve.shape)).sum(axis=0)
        return np.where(np.isnan(curve), np.nan, self.scores[passed])

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        edges = np.pad(self._at_most(curve, own), [(1, 1), (0, 0), (0, 0)], constant_values=(0, 1))
        codes = np.searchsorted(self.scores, data[0])[None, None]
        return np.take_along_axis(edges, codes, 0)[0], np.take_along_axis(edges, codes + 1, 0)[0]

    def facts(self) -> dict[str, str]:
        return {"Categories": " < ".join(self.categories)}


class Poisson(Family):
    names = ("poisson", "count")
    kind = "count"
    meaning = "expected count"

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        return self._recorded(responses.read_counts(self.name, column))

    def _recorded(self, values: Floats) -> list[Floats]:
        return [values, special.gammaln(values + 1)]

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        density = data[0] * pt.log(pt.switch(data[0], curve, 1)) - curve - data[1]
        return pt.switch(curve < 0, -math.inf, density)

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        mean = np.where(curve < 0, np.nan, curve)
        return mean, mean

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        return np.where(curve >= 0, draw_counts(np.where(curve >= 0, curve, 0), rng), np.nan)

    def cdf(self, curve: Floats, own: Named, data: Floats) -> tuple[Floats, Floats]:
        below = np.where(data[0] > 0, special.pdtr(np.maximum(data[0] - 1, 0), curve), 0.0)
        return below, special.pdtr(data[0], curve)

    @property
    def scale(self) -> float:
        return float(self.columns[0].mean() + self.columns[0].std() or 1.0)

    def sides(self) -> Floats:
        return np.where(self.columns[0] > 0, 0.5, 0.0)


class Weibull(Family):
    """The cumulative hazard is (t / curve)^shape. A subject's rows may be successive spells."""

    names: ClassVar[tuple[str, ...]] = ("weibull",)
    kind = "survival"
    meaning = "time by which the cumulative hazard reaches 1"
    added: Mapping[str, Parameter] = {"shape": Parameter(1.0, "log", varies=False)}

    def _read(self, column: "pd.Series[Any]", reading: Reading) -> list[Floats]:
        entry, time, event, self._code = responses.read_follow_up(self.response)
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

    @property
    def scale(self) -> float:
        return float(self.columns[0].sum() / self.columns[1].sum())

    def sides(self) -> Floats:
        return np.where(self.columns[1], 0.5, 1.0)


class Exponential(Weibull):
    names = ("exponential",)
    added: Mapping[str, Parameter] = {}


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


FAMILIES = (Gaussian, Bernoulli, Ordinal, Poisson, Weibull, Exponential, Stated)


def make_family(name: object, response: Response, reading: Reading) -> Family:
    """By default a Surv() response is Weibull, and any other Gaussian."""
    if name is None:
        name = "weibull" if response.function == "Surv" else "gaussian"
    known: dict[str, type[Family]] = {alias: each for each in FAMILIES for alias in each.names}
    if (family := known.get(str(name).strip().lower())) is None:
        choices = [each.names[0] for each in FAMILIES]
        hint = suggestion(str(name), known) or f" The choices are {listing(choices)}."
        raise InputError(f"There is no family {name!r}.{hint}")
    for option, value in vars(reading).items():
        stated = value != "constant" if option == "error" else value is not None
        if stated and option not in family.options:
            raise InputError(f"{option}= does not apply to the {family.names[0]} family.")
    return family(response, reading)
