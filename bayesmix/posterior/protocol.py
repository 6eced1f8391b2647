"""All that results, checks and the report know about a model.

Draws are an `xarray.Dataset` whose variables start with the dimensions (chain, draw).
They may come from the prior or the posterior, and may be any subset of a fit's draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.building import Design
from bayesmix.errors import InputError
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled

Kind = Literal["continuous", "count", "binary", "binomial", "ordinal", "categorical", "survival"]
Effects = Literal["include", "zero", "average"]
"""What a prediction does with group effects.

"include" uses the effects of known levels and draws one for each new level; "zero"
describes a typical group; "average" averages over the population of groups.
"""


@dataclass(frozen=True)
class Description:
    """A model in words. Every string is plain text, to be escaped where it is shown."""

    title: str
    formula: str
    facts: Mapping[str, str]
    """Such as the family, the event's label, and the numbers of rows and levels."""
    priors: Mapping[str, str]
    """From label to prior, defaults included."""
    cautions: Sequence[str] = ()
    """Doubts raised by the data, such as separation. The model has warned of them."""
    reading: str = ""
    """How to read the estimates, where their labels do not say."""


@dataclass(frozen=True, eq=False)
class Observed:
    """The response that the model was fitted to, on the scale of `simulate`."""

    name: str
    kind: Kind
    values: Floats
    """Binary: 0 or 1. Binomial: successes. Ordinal: the category's score."""
    trials: Floats | None = None
    events: Floats | None = None
    """For survival times: 1 at an event, and 0 where the time is censored."""
    entry: Floats | None = None
    """For survival times: when each row came under observation."""
    categories: Sequence[str] = ()
    """Labels of the values of a binary or ordinal response, in order."""
    scores: Sequence[float] = (0.0, 1.0)
    """The value that stands for each of those categories."""
    groups: Mapping[str, "pd.Categorical[Any]"] = field(default_factory=dict)
    """Each row's level of each grouping factor."""
    bounds: tuple[Floats, Floats] | None = None
    """Each row's lowest and highest value, under any censoring that `events` cannot state."""
    weights: Floats | None = None
    """On the rows' log-likelihoods."""


@dataclass(frozen=True)
class EffectVariable:
    """Where the draws hold one group term's effects, as (chain, draw, level, term)."""

    group: str
    variable: str
    levels: Sequence[Any]
    """The user's own values; tuples where the factor joins several columns."""
    terms: Sequence[str]
    grouped: bool = True
    """False for the coefficients of a curve, which every prediction includes."""


@dataclass(frozen=True)
class Panel:
    """A part of the report that only one kind of model has."""

    title: str
    text: str
    figure: Any = None
    """A Matplotlib figure."""
    table: pd.DataFrame | None = None
    check: str = ""
    """If the panel tests the model, the name of what it tests."""
    finding: str | None = None
    """What is wrong and what to try, if that test failed."""


class Predictive(Protocol):
    """The response's distribution in some rows, given each of some draws.

    Methods take row positions and return (draws, rows), chains laid end to end, so that
    callers can work through blocks. Blocks agree on the effect of a new level.
    """

    @property
    def index(self) -> pd.Index: ...

    def expected(self, rows: Integers) -> Floats:
        """What `predict` reports: the mean, or for a binomial response that of one trial."""

    def mean(self, rows: Integers) -> Floats:
        """Expected response, on the scale of `simulate`."""

    def variance(self, rows: Integers) -> Floats: ...

    def simulate(self, rows: Integers, rng: np.random.Generator) -> Floats: ...

    def log_likelihood(self, rows: Integers) -> Floats:
        """Log density of the observed response, constants included. Fitted rows only."""

    def cdf(self, rows: Integers) -> tuple[Floats, Floats]:
        """P(Y < observed) and P(Y <= observed), or 1 if censored. Fitted rows only."""

    def score(self, rows: Integers, whole: Any, positions: Integers) -> Floats:
        """Log density in new rows, whose responses `whole` has at `positions`.

        `whole` is a model of the same kind and family, built on more rows.
        """

    def survival(self, rows: Integers, times: Floats) -> Floats:
        """As (draws, rows, times). Only for a survival response."""

    def replace_effects(self, variable: str, effects: Floats, codes: Integers) -> None:
        """From now on give row i `effects[:, codes[i]]`. Only for keys of `effect_roots`."""


class Model(Protocol):
    """A model bound to its data."""

    kind: ClassVar[str]
    """Names the class in saved files."""

    @property
    def fit_class(self) -> Any:
        """`Fit`, or a subclass with this model's own results."""

    @property
    def data(self) -> pd.DataFrame:
        """The columns that the model uses, with any rows that it went on to drop."""

    @property
    def fitted_data(self) -> pd.DataFrame:
        """`data` without the dropped rows."""

    @property
    def designs(self) -> Sequence[Design]:
        """Every formula of the model, evaluated; the one with the response comes first."""

    @property
    def ratios(self) -> Mapping[str, str]:
        """From each label that is the logarithm of a ratio to its kind, such as "odds ratio"."""

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        """From variable to the labels of its elements, in the order of the summary."""

    @property
    def effect_variables(self) -> Sequence[EffectVariable]: ...

    def specification(self) -> dict[str, Any]:
        """Values for which `type(self)(data=self.data, **values)` is this model.

        All are JSON values, but for a dict of Python functions under "functions".
        """

    def as_saved(self, saved: Mapping[str, Any]) -> dict[str, Any]: ...

    def fingerprint(self) -> Floats:
        """A few numbers that depend on those functions. Needed only if there are any."""

    def describe(self) -> Description: ...

    def observed(self) -> Observed: ...

    def doubts(self, draws: xr.Dataset) -> Sequence[str]:
        """What a reader of these posterior draws should be warned of."""

    def predictive(
        self,
        draws: xr.Dataset,
        new: pd.DataFrame | None,
        effects: Effects,
        rng: np.random.Generator,
    ) -> Predictive:
        """Predict `new`, or the fitted rows. Raises `InputError` if draws lack effects."""

    def effect_roots(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        """For each variable whose levels are independent normals, a root of their covariance."""

    def log_prior(self, draws: xr.Dataset) -> Floats:
        """Of each draw, up to a constant. The group effects' own distribution is left out."""

    def fit(self, *arguments: Any, **options: Any) -> Any: ...

    def sample_posterior(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        """Check the options against the model, repeat its cautions, and run its sampler."""

    def with_data(self, data: Any) -> "Model":
        """The model as the user stated it, with all that it learns from data learnt again."""

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset: ...

    def simulated(self, draw: xr.Dataset, rng: np.random.Generator) -> "Model":
        """The model with the same priors, and a response simulated from one draw."""

    @property
    def pymc(self) -> Any:
        """The PyMC model, built once and passed through `hand_off.sealed`."""

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        """The free variables of `pymc` that stored draws lack, or `hand_off.not_stored`."""

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        """What a fit stores, from draws of all the variables of `pymc`."""

    def report_sections(self, draws: xr.Dataset) -> Sequence[Panel]: ...

    def directed_checks(
        self, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
    ) -> Any:
        """A `checks.directed.trials.Search`. `further` has unused columns in the fitted rows."""

    def restated(self) -> dict[str, Any]:
        """`specification`, without what would not suit another formula."""


def as_model(given: Any) -> Model:
    """A model, or the model of a fit or an estimate."""
    model = getattr(given, "model", given)
    if not hasattr(model, "with_data"):
        raise InputError(f"Pass a model, such as bmx.GLMM(...), not a {type(given).__name__}.")
    return cast(Model, model)


def read_conventions(conventions: object, latest: int = 2) -> int:
    """The edition of the defaults that a model follows. Fits of format 1 have the first."""
    editions = range(1, latest + 1)
    if isinstance(conventions, bool) or conventions not in editions:
        earlier = ", ".join(map(str, editions[:-1]))
        raise InputError(f"conventions must be {earlier} or {latest}, not {conventions!r}.")
    return next(edition for edition in editions if edition == conventions)
