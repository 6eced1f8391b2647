"""What a response family provides. One subclass holds everything about one family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import Response
from bayesmix.data.design.building import Design
from bayesmix.data.design.censoring import Sets
from bayesmix.data.design.identification import separated_columns
from bayesmix.data.design.strata import Strata
from bayesmix.data.table.columns import as_numbers
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import InputError, warn
from bayesmix.families.maths import NUMPY, Maths, symbolic
from bayesmix.posterior.protocol import Kind
from bayesmix.priors.blocks import Block
from bayesmix.priors.laws import Prior
from bayesmix.transforms import LINKS

Link = Literal["identity", "log", "logit", "power"]
_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}

FAMILIES: dict[str, type["Family"]] = {}
"""By name. Defining a subclass of `Family` with a `name` adds one."""


@dataclass(frozen=True)
class Auxiliary:
    """A family's own parameter, beside the mean."""

    name: str
    prior: Prior
    start: float
    link: Link = "log"
    by_row: bool = True
    """Whether the compiled density takes it as a further predictor, so that it can have a
    formula. Otherwise the density's normaliser takes it, as a constant."""
    widths: tuple[float, float] = (2.5, 1.0)
    """In a formula, the prior SDs of its intercept and of the effect of a column's spread."""
    curvature: float = 0.0
    """The power of it to which the curvature in the mean is about proportional."""
    follows: Literal["", "strata", "rate", "mean", "cs"] = ""
    """What else gives it a formula: a strata() term, an exposure, the mean's own, or cs()."""
    labels: Sequence[str] = ()
    """Of its elements, if it is a vector of constants."""
    title: str = ""
    """What its coefficients' labels start with, if not its name."""

    def block(self) -> Block:
        labels = self.labels or [self.name]
        priors, start = [self.prior] * len(labels), [self.start] * len(labels)
        return Block(self.name, labels, priors, start, [self.name], scalar=not self.labels)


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
    strata: Strata | None = None
    by_threshold: bool = False
    """Whether the formula has a cs() term."""
    sets: Sets | None = None
    """For a censored response."""


@dataclass(frozen=True, eq=False)
class Given:
    """What the response's distribution depends on. Arrays broadcast to (draws, rows)."""

    predictor: Floats
    own: Mapping[str, Floats]
    """The family's own parameters, shaped (draws, elements) or, if modelled, (draws, rows)."""
    trials: Floats
    """Or weights."""
    known: Mapping[str, Floats] = field(default_factory=dict)
    """The rows' values of `Family.known`."""

    def __getitem__(self, name: str) -> Floats:
        return self.own[name]

    @property
    def maths(self) -> Maths:
        """In a PyMC model, the predictor and the parameters are tensors without draws."""
        return NUMPY if isinstance(self.predictor, np.ndarray) else symbolic()


class Lazy(Mapping[str, Any]):
    """Values that are computed when asked for: a mean needs no columns of sigma's."""

    def __init__(self, compute: Callable[[str], Any], names: Iterable[str]) -> None:
        self._compute, self._values, self._names = compute, dict[str, Any](), list(names)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._values:
            self._values[name] = self._compute(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Family(ABC):
    """A response, checked, and its distribution given the linear predictor."""

    name: str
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
    title = ""
    """What the labels of the first predictor start with, if it is one of several means."""
    level: Auxiliary | None = None
    """A parameter that takes the intercept's place."""
    scale: float = 1.0
    """The size of a large change in the linear predictor. Default priors follow it."""
    known: Mapping[str, Floats] = MappingProxyType({})
    """What else the distribution takes from each fitted row, such as a bound."""
    sets: Sets | None = None
    weights: Floats | None = None
    """On the rows' log-likelihoods."""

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

    def log_point(self, given: Given, values: Floats) -> Floats | None:
        """The log density of any values that `simulate` may give. None if it is not known."""
        return None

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
        family.anchor = self.anchor
        return family

    def require_like(self, other: "Family") -> None:
        if (self.name, len(self.scores)) != (other.name, len(other.scores)):
            raise InputError("These rows lack a category of the response, or have another family.")

    def cdf_bounds(self, given: Given, values: Floats) -> tuple[Floats, Floats]:
        """P(Y < values) and P(Y <= values)."""
        at_most = self.cdf(given, values)
        if self.kind == "continuous":
            return at_most, at_most
        return np.where(values > 0, self.cdf(given, np.maximum(values - 1, 0)), 0.0), at_most

    def observed_cdf(self, given: Given, rows: Integers) -> tuple[Floats, Floats]:
        """The probabilities below what was observed in these rows, and up to its end."""
        return self.cdf_bounds(given, self.values[rows])

    def score(self, given: Given, whole: "Family", rows: Integers) -> Floats:
        """The log-likelihood of some rows of this family as read from a larger table."""
        self.require_like(whole)
        return whole.log_likelihood(given, rows)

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

    @cached_property
    def anchor(self) -> int:
        """The threshold that the sampler holds at zero: a central one, being well measured."""
        return int(np.argmin(np.abs(self.rough_thresholds()))) if self.thresholds else 0

    def own_intercepts(self, gaps: Floats) -> dict[str, Floats]:
        """What takes the intercept's place, when the predictor has the sampler's intercept."""
        return {"threshold": self.gap_sums() @ gaps} if self.thresholds else {}

    def gap_sums(self) -> Floats:
        """The matrix from the gaps between thresholds to their distances from the anchor."""
        sums = np.tri(len(self.thresholds), len(self.thresholds) - 1, -1)
        return np.asarray(sums - sums[self.anchor])

    @property
    def walls(self) -> tuple[float, float]:
        """The predictors that give a possible mean."""
        link, usual = self.link.name, self.links[0]
        if link == "sqrt" or (usual == "log" and link != "log"):
            return 0.0, math.inf
        if usual == "logit" and link in ("log", "identity"):
            return (-math.inf, 0.0) if link == "log" else (0.0, 1.0)
        return -math.inf, math.inf

    @property
    def walled(self) -> bool:
        return bool(np.isfinite(self.walls).any())

    def step_size(self, predictor: Floats) -> Floats | float:
        """A large change in the predictor that stays between the walls."""
        lower, upper = self.walls
        return (
            np.abs(np.minimum(predictor - lower, upper - predictor)) if self.walled else self.scale
        )

    def impossible(self, predictor: Floats, index: "pd.Index[Any]") -> np.ndarray:
        """Mark the predictors, as (draws, rows), that give no possible mean, and say so."""
        outside = (predictor <= self.walls[0]) | (predictor >= self.walls[1])
        if outside.any():
            what = "positive mean" if self.walls[1] == math.inf else "probability"
            warn(
                f"Under the {self.link.name} link, some draws give no {what} in rows such as "
                f"{index[int(outside.any(axis=0).argmax())]}. Those results are NaN. The "
                f"{'logit' if self.links[0] == 'logit' else 'log'} link has no such limit."
            )
        return np.asarray(outside)

    def latent_variance(self, given: Given) -> Floats | float:
        """The response's own noise on the predictor's scale (Nakagawa and others, 2017)."""
        if self.kind in ("binary", "binomial", "ordinal") and self.link.name in _LATENT_VARIANCES:
            return _LATENT_VARIANCES[self.link.name]
        mean, variance = self.mean(given), self.variance(given)
        if self.link.name == "log":
            return np.log1p(variance / mean**2)
        return variance / self.link.slope(self.link.forward(mean)) ** 2

    @property
    def textbook(self) -> bool:
        """Whether it is a plain GLM's, as the linearised estimators need."""
        return False

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is."""
        if self.link.name != "log":
            names = {"logit": "odds ratio", "cloglog": None if self.thresholds else "hazard ratio"}
            return names.get(self.link.name)
        kinds = {"count": "rate", "survival": "time", "binary": "risk", "binomial": "risk"}
        return f"{kinds.get(self.kind, 'mean')} ratio"

    def quadratic_variance(self) -> Floats | float:
        """The coefficient of the squared mean in the variance function of one row's mean."""
        return 0.0

    def facts(self) -> dict[str, str]:
        """How the response was read."""
        return {}

    def new_trials(self, design: Design, new: Any) -> Floats | None:
        """The trials or weights in new rows, if the family has any."""
        return None

    def new_known(self, name: str, design: Design, new: Any) -> Floats:
        """One of `known`, in new rows."""
        return as_numbers(design.addition(self.response.stated.additions[name], new))

    def sides(self, fixed: Floats) -> tuple[Floats, Floats] | None:
        """What `separated_columns` takes; None if separation cannot happen."""
        return None

    def separated(self, fixed: Floats) -> np.ndarray:
        """Mark the columns along which the likelihood rises for ever."""
        return separated_columns(self.sides(fixed), fixed.shape[1])

    def _single_column(self) -> "pd.Series[Any]":
        if self.response.function is not None:
            raise InputError(
                f"The {self.name} family takes one response column, not {self.response.text}. "
                + (
                    'Times need a family such as "cox" or "weibull".'
                    if self.response.function == "Surv"
                    else 'Counts of successes and failures need family="binomial".'
                )
            )
        return self.response.columns[0]
