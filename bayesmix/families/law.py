"""A family that can be censored, truncated, inflated and weighted, with a formula for anything."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import Response
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.engine.latent import Likelihood
from bayesmix.errors import InputError
from bayesmix.families import assembly
from bayesmix.families.base import Coding, Family, Given, Lazy
from bayesmix.kernels import measures
from bayesmix.kernels.compiling import Callback

Case = tuple[np.ndarray, Callable[[Given, Integers], Any]]
"""Some rows, and what to compute in them, given their `Given` and their positions."""
_STEPS = np.arange(-12, 13) / 4
SHARES, RESTS = 1 / (1 + np.exp(np.outer([-np.pi, np.pi], np.sinh(_STEPS))))
SHARE_WEIGHTS = np.cosh(_STEPS) * SHARES * RESTS / (np.cosh(_STEPS) * SHARES * RESTS).sum()
"""The tanh-sinh rule for a mean over (0, 1), which copes with a quantile function's ends."""


class Law(Family):
    """A subclass gives one row's distribution three times: compiled, in PyMC and in SciPy.

    Where either library lacks it, `log_density` and `log_tail` are written with `given.maths`.
    """

    density: ClassVar[Callback]
    tail: ClassVar[Callback | None] = None
    """See `kernels.measures.by_row`. Counts need no tail."""
    differenced: ClassVar[bool] = False
    """Whether the tail leaves its derivatives to `differenced_tail`."""
    prepare: ClassVar[Callback | None] = None
    canonical: ClassVar[Literal["identity", "log", "logit", "any"]] = "log"
    """The scale on which those functions take the mean."""
    support: tuple[float, float] = (0.0, math.inf)
    """The ends, of which the lower is not itself a value."""
    additions: ClassVar[tuple[str, ...]] = ("weights", "cens", "upper", "lb", "ub")
    """The roles that may follow the response's |."""
    zero: Literal["impossible", "possible", "special"] = "impossible"
    """Whether zero has a probability. "special" also forbids a further one."""

    def __init__(self, response: Response, link: str, coding: Coding) -> None:
        self.sets = coding.sets
        super().__init__(response, link, coding)
        implied = {"mean": True, "cs": True, "strata": bool(coding.strata)}
        implied["rate"] = "rate" in response.additions
        self.parameters = [
            replace(
                own,
                by_row=not own.labels
                and (own.name in coding.modelled or implied.get(own.follows, False)),
            )
            for own in self.parameters
        ]
        if (column := response.additions.get("weights")) is not None:
            weights = read_numbers(self.name, column)
            require(self.name, column, weights >= 0, "a weight of 0 or more")
            if not weights.any():
                raise InputError(f"The weight {column.name} is zero in every row.")
            self.weights = weights / (weights.mean() if "scaled" in response.stated.switches else 1)
        if self.walls == (0, math.inf):
            self.scale = float(self.guess().mean())
        elif self.walls == (0, 1):
            self.scale = 0.25

    @property
    def base(self) -> "Law":
        """The law inside any wrappers."""
        return self

    @property
    def discrete(self) -> bool:
        return self.kind not in ("continuous", "survival")

    @property
    def plain(self) -> bool:
        """Whether each row is simply a value of the law."""
        return self.base is self and self.sets is None and self.weights is None

    def numbered(self, values: Floats) -> Floats:
        """Values as the densities take them."""
        return values

    def ends(self) -> tuple[Floats, Floats]:
        """Each row's set of values."""
        return (self.sets.low, self.sets.high) if self.sets else (self.numbered(self.values),) * 2

    def guess(self) -> Floats:
        """A rough predictor for each row, in range."""
        values, link = self.values, self.link
        if self.base.canonical == "logit":
            if self.discrete:
                return link.forward((values + 0.5) / (self.trials + 1))
            return link.forward(0.9 * values + 0.1 * np.clip(values.mean(), 0.01, 0.99))
        if link.name == self.base.canonical == "identity":
            return values
        if self.discrete:
            values = values + (0.5 if link.name == "log" else 0.1)
        positive = values[values > 0] if (values > 0).any() else np.ones(1)
        values = np.where(values > 0, values, np.quantile(positive, 0.1))
        same = link.name == self.base.canonical
        return link.forward(values if same else (values + values.mean()) / 2)

    def typical_predictor(self, offset: Floats) -> float:
        return float(np.mean(self.guess() - offset))

    @property
    def modelled(self) -> bool:
        """Whether a parameter besides the mean has a predictor."""
        return any(own.by_row for own in self.parameters)

    def shortcut(self) -> Likelihood | None:
        """A faster likelihood for the plain law, where there is one."""
        return None

    def slots(self) -> Sequence[str | float]:
        """What the compiled density takes after the mean: parameters, or values on their scale."""
        return [own.name for own in self.parameters if not own.labels]

    def columns(self) -> list[Floats]:
        """What it takes from each row."""
        return []

    def setting(self) -> list[float]:
        """And its own numbers."""
        if not self.differenced:
            return []
        assert self.tail is not None
        return [self.tail.address, 1 + len(self.slots()), self.canonical == "identity"]

    def layers(self, columns: list[Floats], with_tails: bool) -> list[float]:
        """The setting of the compiled measure. It adds the columns that it needs."""
        columns += self.columns()
        tail = measures.differenced_tail if self.differenced else self.tail
        own = (measures.counted if self.discrete and with_tails else measures.continuous).address
        return [
            *(own, 1 + len(self.slots()), self.density.address),
            *(tail.address if tail and with_tails else 0, *self.support, len(columns)),
            *self.setting(),
        ]

    def likelihood(self) -> Likelihood:
        return (self.plain and self.shortcut()) or assembly.likelihood(self)

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]] | None:
        """PyMC's own distribution and its arguments, if it has one."""
        return None

    def in_scipy(self, given: Given) -> Any:
        """SciPy's. A law without one writes the methods that use it."""
        raise NotImplementedError

    def observe(self, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
        found = self.plain and self.in_pymc(Given(predictor, own, self.trials, self.known))
        if not found:
            return assembly.observe(self, name, predictor, own)
        observed = self.numbered(self.values).astype(int if self.discrete else float)
        found[0](name, **found[1], observed=observed, dims="row")
        return None

    def location(self, given: Given) -> Any:
        """The inverse link of the predictor."""
        return given.maths.inverse(self.link, given.predictor)

    def log_location(self, given: Given) -> Any:
        return given.predictor if self.link.name == "log" else given.maths.log(self.location(given))

    def _distribution(self, given: Given) -> Any:
        law = self.in_pymc(given)
        assert law is not None
        return law[0].dist(**law[1])

    def log_density(self, given: Given, values: Floats) -> Any:
        if given.maths.symbolic:
            import pymc as pm

            return pm.logp(
                self._distribution(given), values.astype(int) if self.discrete else values
            )
        law = self.in_scipy(given)
        return (law.logpmf if self.discrete else law.logpdf)(values)

    def log_tail(self, given: Given, values: Floats, upper: bool) -> Any:
        """The log probability above the values, or of at most them."""
        if given.maths.symbolic and not self.discrete:
            import pymc as pm

            below = pm.logcdf(self._distribution(given), values)
        elif given.maths.symbolic or (chance := self.tail_chance(given, values, upper)) is None:
            below = self._log_sum(given, values)
        else:
            with np.errstate(divide="ignore"):
                return np.log(chance)
        return given.maths.log1mexp(below) if upper else below

    def tail_chance(self, given: Given, values: Floats, upper: bool) -> Floats | None:
        """The same in NumPy, without the logarithm. None if counts must be added up."""
        if self.discrete:
            return None
        law = self.in_scipy(given)
        return np.asarray((law.sf if upper else law.cdf)(values))

    def _log_sum(self, given: Given, last: Floats) -> Any:
        counts = np.arange(last.max(initial=0) + 1)
        if given.maths.symbolic:
            terms = self.log_density(given, np.minimum(counts[:, None], last))
            return given.maths.logsumexp(
                terms + np.where(counts[:, None] > last, -np.inf, 0), axis=0
            )
        total = np.full(given.predictor.shape, -np.inf)
        for count in counts:
            at = np.flatnonzero(last >= count)
            term = self.log_density(self.subset(given, at), np.full(len(at), count))
            total[..., at] = np.logaddexp(total[..., at], term)
        return total

    def subset(self, given: Given, at: Integers) -> Given:
        """Some of the rows."""
        by_row = [own.name for own in self.parameters if own.by_row]

        def taken(values: Any) -> Any:
            return values if np.shape(values)[-1:] == (1,) else values[..., at]

        return Given(
            given.predictor[..., at],
            Lazy(lambda name: given[name][..., at] if name in by_row else given[name], given.own),
            taken(given.trials),
            Lazy(lambda name: taken(given.known[name]), given.known),
        )

    def by_cases(self, given: Given, *cases: Case, otherwise: float = 0.0) -> Any:
        """Rows are kept apart, so that no case meets a value for which it is undefined."""
        total = given.maths.zeros_like(given.predictor) + otherwise
        for rows, compute in cases:
            if len(at := np.flatnonzero(rows)):
                part = compute(given if rows.all() else self.subset(given, at), at)
                total = part if rows.all() else given.maths.assign(total, at, part)
        return total

    def possible(self, low: Floats, high: Floats) -> np.ndarray:
        """Whether the fitted rows' sets have any probability."""
        top = self.trials if self.kind == "binomial" else self.support[1]
        return np.asarray((high > self.support[0]) & ((low < top) | (low == high)))

    def log_measure(self, given: Given, low: Floats, high: Floats) -> Any:
        """Of each row's point, or of its interval (low, high]."""
        (bottom, top), point = self.support, low == high
        empty = (high <= bottom) | ((low >= top) & ~point)
        from_below, to_above = ~point & ~empty & (low <= bottom), ~point & ~empty & (high >= top)

        def between(part: Given, at: Integers) -> Any:
            maths, above = part.maths, self.log_tail(part, low[at], True)
            if not maths.symbolic:
                return _difference(self, part, low[at], high[at], above)
            return above + maths.log1mexp(self.log_tail(part, high[at], True) - above)

        return self.by_cases(
            given,
            (point & ~empty, lambda part, at: self.log_density(part, low[at])),
            (from_below & to_above, lambda part, _: part.maths.zeros_like(part.predictor)),
            (from_below & ~to_above, lambda part, at: self.log_tail(part, high[at], False)),
            (to_above & ~from_below, lambda part, at: self.log_tail(part, low[at], True)),
            (~(point | empty | from_below | to_above), between),
            otherwise=-np.inf,
        )

    def weighted(self, given: Given, source: "Law", rows: Integers) -> Any:
        """The log-likelihood of some rows of `source`."""
        low, high = (end[rows] for end in source.ends())
        total = self.log_measure(given, low, high)
        if source.sets:
            total = total - source.sets.log_widths[rows]
        if source.weights is None:
            return total
        return given.maths.where(source.weights[rows] > 0, total, 0.0) * source.weights[rows]

    def log_likelihood(self, given: Given, rows: Integers) -> Floats:
        return np.asarray(self.weighted(given, self, rows))

    def log_point(self, given: Given, values: Floats) -> Floats:
        numbered = self.numbered(values)
        return np.asarray(self.log_measure(given, numbered, numbered))

    def score(self, given: Given, whole: Family, rows: Integers) -> Floats:
        if self.kind != "survival":
            return super().score(given, whole, rows)
        # The baseline is this law's own, and only the follow-up is the larger table's.
        assert isinstance(whole, Law)
        assert whole.sets is not None
        assert whole.sets.entry is not None
        entry, weights = whole.sets.entry[rows], 1 if whole.weights is None else whole.weights[rows]
        alive = self.log_measure(given, entry, entry + np.inf)
        return np.asarray(self.weighted(given, whole, rows) - weights * alive)

    def cdf(self, given: Given, values: Floats) -> Floats:
        def at_most(part: Given, at: Integers) -> Any:
            return np.exp(self.log_measure(part, np.full(len(at), -np.inf), values[at]))

        return np.asarray(self.by_cases(given, (values > -np.inf, at_most)))

    def cdf_bounds(self, given: Given, values: Floats) -> tuple[Floats, Floats]:
        at_most = self.cdf(given, values)
        if self.discrete:
            return self.cdf(given, np.maximum(values - 1, 0)) * (values > 0), at_most
        atoms = (values == 0) & (self.zero != "impossible")
        step = self.by_cases(
            given, (atoms, lambda part, at: np.exp(self.log_measure(part, values[at], values[at])))
        )
        return np.maximum(at_most - step, 0.0), at_most

    def observed_cdf(self, given: Given, rows: Integers) -> tuple[Floats, Floats]:
        if self.sets is None:
            return super().observed_cdf(given, rows)
        low, high = self.sets.low[rows], self.sets.high[rows]
        below = self.by_cases(
            given,
            (low == high, lambda part, at: self.cdf_bounds(part, low[at])[0]),
            (low < high, lambda part, at: Law.cdf(self, part, low[at])),
        )
        return below, Law.cdf(self, given, high)

    def quantile(self, given: Given, below: Floats, above: Floats) -> Floats:
        """Of a continuous law. Both tails are given, since the smaller is the accurate one."""
        law = self.in_scipy(given)
        return np.asarray(np.where(below < above, law.ppf(below), law.isf(above)))

    def restricted_mean(self, given: Given, horizon: float) -> Floats:
        """The mean of the lesser of a positive value and the horizon."""
        log_above = self.log_tail(given, np.full(given.predictor.shape[-1], horizon), True)
        below, above = -np.expm1(log_above), np.exp(log_above)
        parts = (
            weight * np.minimum(self.quantile(given, share * below, above + rest * below), horizon)
            for share, rest, weight in zip(SHARES, RESTS, SHARE_WEIGHTS, strict=True)
        )
        return np.asarray(horizon * above + below * sum(parts))

    def totals(self, given: Given) -> Floats | float:
        """What turns `mean` into that of the values."""
        return given.trials if self.kind == "binomial" else 1.0

    @abstractmethod
    def variance(self, given: Given) -> Floats: ...

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        share = rng.random(given.predictor.shape)
        return self.quantile(given, share, 1 - share)

    def with_values(self, values: Floats) -> Family:
        if (self.base is self and self.sets is None) or not np.isfinite(values).all():
            return super().with_values(values)
        return self._holding(values)

    def _holding(self, values: Floats) -> "Law":
        """With all that was learnt from the first response left as it is."""
        law = copy(self)
        law.sets = self.sets and self.sets.with_values(values)
        law.values = law.sets.values if law.sets else values
        if not law.possible(*law.ends()).all():
            raise InputError("The simulated response is out of range. State narrower priors.")
        return law

    def sides(self, fixed: Floats) -> tuple[Floats, Floats] | None:
        if self.walled or not (self.sets or self.discrete):
            return None
        (low, high), top = self.ends(), self.trials if self.kind != "count" else np.inf
        lowest = (low <= self.support[0]) | ((high == 0) & self.discrete)
        highest = (high == np.inf) | ((high == top) & self.discrete)
        used = ~(lowest & highest) & (True if self.weights is None else self.weights > 0)
        side = 0.5 - 0.5 * lowest + 0.5 * highest
        return (fixed, side) if used.all() else (fixed[used], side[used])

    def facts(self) -> dict[str, str]:
        additions = self.response.additions
        titles = {"weights": "Weights on the log-likelihood", "rate": "Exposure", "se": "Known SE"}
        facts = {title: str(additions[x].name) for x, title in titles.items() if x in additions}
        return facts | (self.sets.facts() if self.sets else {})


def _difference(law: Law, given: Given, low: Floats, high: Floats, above: Floats) -> Floats:
    """Subtract in whichever tail is smaller, so that nothing cancels."""
    upper = above < -math.log(2)
    whole = np.where(upper, above, law.log_tail(given, high, False))
    part = np.where(upper, law.log_tail(given, high, True), law.log_tail(given, low, False))
    with np.errstate(invalid="ignore"):
        return np.where(whole > -np.inf, whole + given.maths.log1mexp(part - whole), -np.inf)
