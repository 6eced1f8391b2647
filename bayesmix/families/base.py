"""What a response family provides. One subclass holds everything about one family."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import Response
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import InputError, warn
from bayesmix.priors.blocks import Block
from bayesmix.priors.laws import Prior
from bayesmix.transforms import LINKS

Kind = Literal["continuous", "count", "binary", "binomial", "ordinal"]


FAMILIES: dict[str, type["Family"]] = {}
"""By name. Defining a subclass of `Family` with a `name` adds one."""


@dataclass(frozen=True)
class Auxiliary:
    """A family's own parameter, beside the mean."""

    name: str
    prior: Prior
    start: float
    link: Literal["identity", "log", "logit"] = "log"
    by_row: bool = True
    """Whether the compiled density takes it as a further predictor, so that it can have a
    formula. Otherwise the density's normaliser takes it, as a constant."""

    def block(self) -> Block:
        return Block(self.name, [self.name], [self.prior], [self.start], scalar=True)


@dataclass(frozen=True)
class Coding:
    """The user's say in how the response is read."""

    event: Any = None
    categories: Sequence[Any] | None = None
    weights: "pd.Series[Any] | None" = None
    sigma: float | None = None
    """A known value."""
    modelled: Collection[str] = ()
    """The parameters that have formulas."""
    offset: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class Given:
    """What the response's distribution depends on. Arrays broadcast to (draws, rows)."""

    predictor: Floats
    own: Mapping[str, Floats]
    """The family's own parameters, shaped (draws, elements) or, if modelled, (draws, rows)."""
    trials: Floats
    """Or weights."""

    def __getitem__(self, name: str) -> Floats:
        return self.own[name]


class Family(ABC):
    """A response, checked, and its distribution given the linear predictor."""

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    links: ClassVar[tuple[str, ...]]
    """The first is the default."""
    kind: Kind

    categories: Sequence[str] = ()
    scores: Floats = np.array([0.0, 1.0])
    """The number that stands for each of the categories."""
    thresholds: Sequence[str] = ()
    """Labels of ordered thresholds, which take the intercept's place."""
    parameters: Sequence[Auxiliary] = ()
    scale: float = 1.0
    """The size of a large change in the linear predictor. Default priors follow it."""

    def __init_subclass__(cls, listed: bool = True) -> None:
        if listed and "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __init__(self, response: Response, link: str, coding: Coding) -> None:
        self.response, self.link, self._coding = response, LINKS[link], coding
        self.trials = np.ones(len(response.columns[0]))
        self.values = self._read(coding)

    @abstractmethod
    def _read(self, coding: Coding) -> Floats:
        """Check the response, and return it as numbers."""

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The density, for the compiled sampler."""

    @abstractmethod
    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        """Add the response, with dimension "row", to the PyMC model in context."""

    @abstractmethod
    def variance(self, given: Given) -> Floats: ...

    @abstractmethod
    def simulate(self, given: Given, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def log_likelihood(self, given: Given, rows: Integers) -> Floats: ...

    @abstractmethod
    def cdf(self, given: Given, values: Floats) -> Floats:
        """P(Y <= values)."""

    def with_values(self, values: Floats) -> "Family":
        """This family for another response, given on the scale of `simulate`."""
        if not np.isfinite(values).all():
            raise InputError("The simulated response is not finite. State narrower priors.")
        parts = [values, self.trials - values][: len(self.response.columns)]
        pairs = zip(parts, self.response.columns, strict=True)
        columns = tuple(pd.Series(part, old.index, name=old.name) for part, old in pairs)
        coding = replace(self._coding, event=None, categories=None)
        family = type(self)(replace(self.response, columns=columns), self.link.name, coding)
        family.require_like(self)
        return family

    def require_like(self, other: "Family") -> None:
        if (self.name, len(self.thresholds)) != (other.name, len(other.thresholds)):
            raise InputError("These rows lack a category of the response, or have another family.")

    def cdf_bounds(self, given: Given, values: Floats) -> tuple[Floats, Floats]:
        """P(Y < values) and P(Y <= values)."""
        at_most = self.cdf(given, values)
        if self.kind == "continuous":
            return at_most, at_most
        return np.where(values > 0, self.cdf(given, np.maximum(values - 1, 0)), 0.0), at_most

    def mean(self, given: Given) -> Floats:
        """The expected response in one trial."""
        return self.link.inverse(given.predictor)

    @property
    def mean_depends_on(self) -> list[str]:
        """The other predictors that `mean` may use."""
        overridden = type(self).mean is not Family.mean
        return [own.name for own in self.parameters if own.by_row and overridden]

    def average(self, given: Given, variance: Floats) -> Floats | None:
        """The mean over normal noise of this variance in the predictor, if in closed form."""
        closed = self.link.average if type(self).mean is Family.mean else None
        return closed(given.predictor, variance) if closed else None

    def reach(self, offset: Floats) -> float:
        """`scale`, once the offset has done its part."""
        return self.scale

    def typical_predictor(self, offset: Floats) -> float:
        """The constant that, beside the offset, gives about the observed mean."""
        return float(np.mean(self.likelihood().guess - offset))

    def rough_thresholds(self) -> Floats:
        """The thresholds that give the observed shares when the predictor is zero."""
        return np.empty(0)

    @property
    def anchor(self) -> int:
        """The threshold that the sampler holds at zero: a central one, being well measured."""
        return int(np.argmin(np.abs(self.rough_thresholds())))

    def gap_sums(self) -> Floats:
        """The matrix from the gaps between thresholds to their distances from the anchor."""
        sums = np.tri(len(self.thresholds), len(self.thresholds) - 1, -1)
        return np.asarray(sums - sums[self.anchor])

    @property
    def needs_positive_predictor(self) -> bool:
        """Whether the link leaves the mean's range at a predictor of zero."""
        return self.links[0] == "log" and self.link.name != "log"

    def _positive_guess(self, values: Floats) -> Floats:
        """A predictor in range for each row. It also sets `scale`, which then has units."""
        guess = self.link.forward((values + max(values.mean(), 1e-300)) / 2)
        self.scale = float(guess.mean())
        return guess

    def within_range(self, means: Floats, index: "pd.Index[Any]") -> Floats:
        """Replace impossible means, as (draws, rows), by NaN, and say so."""
        if not self.needs_positive_predictor or (means > 0).all():
            return means
        warn(
            f"Under the {self.link.name} link, some draws give no positive mean in rows such as "
            f"{index[int((means <= 0).any(axis=0).argmax())]}. Those results are NaN. The log "
            "link has no such limit."
        )
        return np.where(means > 0, means, np.nan)

    def quadratic_variance(self) -> Floats | float:
        """The coefficient of the squared mean in the variance function of one row's mean."""
        return 0.0

    def facts(self) -> dict[str, str]:
        """How the response was read."""
        return {}

    def new_trials(self, formula: str, new: Any) -> Floats | None:
        """The trials or weights in new rows, if the family has any."""
        return None

    def sides(self, fixed: Floats) -> tuple[Floats, Floats] | None:
        """What `separated_columns` takes; None if separation cannot happen."""
        return None

    def _single_column(self) -> "pd.Series[Any]":
        if self.response.function is not None:
            raise InputError(
                f"The {self.name} family takes one response column, not {self.response.text}. "
                'Counts of successes and failures need family="binomial".'
            )
        return self.response.columns[0]
