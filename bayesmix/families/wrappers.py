"""Laws made from other laws: truncated ones, and those with a probability of zero of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.building import Design
from bayesmix.families.base import Auxiliary, Coding, Family, Given
from bayesmix.families.count_laws import count_moments, draw_between
from bayesmix.families.law import RESTS, SHARE_WEIGHTS, SHARES, Law
from bayesmix.kernels import measures
from bayesmix.priors.laws import Prior

ENTRY = "entry"
_INHERITED = (
    *("name", "links", "link", "kind", "response", "values", "trials", "sets", "weights"),
    *("parameters", "scale", "known", "support", "zero", "level"),
)
_ZERO_PRIORS = {"zi": Prior("Beta", (1.0, 2.0)), "hu": Prior("Beta", (1.0, 1.0))}


class Wrapper(Law):
    """It is like its inner law, in all that it does not change."""

    def __init__(self, inner: Law) -> None:
        vars(self).update({name: getattr(inner, name) for name in _INHERITED})
        self.inner = inner

    def _read(self, coding: Coding) -> Floats:
        return self.inner.values

    @property
    def base(self) -> Law:
        return self.inner.base

    def slots(self) -> Sequence[str | float]:
        return self.inner.slots()

    @property
    def ratio(self) -> str | None:
        return self.inner.ratio

    def log_density(self, given: Given, values: Floats) -> Any:
        return self.log_measure(given, values, values)

    def reach(self, offset: Floats) -> float:
        return self.inner.reach(offset)

    def typical_predictor(self, offset: Floats) -> float:
        return self.inner.typical_predictor(offset)

    def own_intercepts(self, gaps: Floats) -> dict[str, Floats]:
        return self.inner.own_intercepts(gaps)

    def new_trials(self, design: Design, new: Any) -> Floats | None:
        return self.inner.new_trials(design, new)

    def new_known(self, name: str, design: Design, new: Any) -> Floats:
        return self.inner.new_known(name, design, new)

    def latent_variance(self, given: Given) -> Floats | float:
        return self.inner.latent_variance(given)

    def facts(self) -> dict[str, str]:
        return self.inner.facts()


class Truncated(Wrapper):
    """Only values in an interval are seen. Each end is a number, or a key of `known`."""

    def __init__(self, inner: Law, lower: str | float, upper: str | float = np.inf) -> None:
        super().__init__(inner)
        self._ends = lower, upper
        if lower == 0:
            self.zero = "impossible"

    def _bounds(self, known: Any, count: int) -> tuple[Floats, Floats]:
        """As (low, high]. A stated lower bound is itself a possible value."""
        low, high = (np.zeros(count) + (known[x] if isinstance(x, str) else x) for x in self._ends)
        if self._ends[0] == "lb":
            low = np.ceil(low) - 1 if self.discrete else np.nextafter(low, -np.inf)
        low = np.where(low <= self.support[0] - (self.zero != "impossible") * 1e-300, -np.inf, low)
        return low, np.floor(high) if self.discrete else high

    def _log_mass(self, given: Given) -> Any:
        return self.inner.log_measure(given, *self._bounds(given.known, self._count(given)))

    def _count(self, given: Given) -> int:
        return len(given.trials) if given.maths.symbolic else given.predictor.shape[-1]

    def layers(self, columns: list[Floats], with_tails: bool) -> list[float]:
        beneath = self.inner.layers(columns, True)
        columns += self._bounds(self.known, len(self.values))
        return [measures.truncated.address, beneath[1], len(columns) - 2, *beneath]

    def _overlap(self, known: Any, low: Floats, high: Floats) -> tuple[Floats, Floats, np.ndarray]:
        (lowest, highest), point = self._bounds(known, len(low)), low == high
        start, end = np.maximum(low, lowest), np.minimum(high, highest)
        return start, end, np.where(point, (low > lowest) & (low <= highest), start < end)

    def possible(self, low: Floats, high: Floats) -> np.ndarray:
        start, end, inside = self._overlap(self.known, low, high)
        return np.asarray(inside & self.inner.possible(start, end))

    def log_measure(self, given: Given, low: Floats, high: Floats) -> Any:
        start, end, inside = self._overlap(given.known, low, high)

        def conditional(part: Given, at: Integers) -> Any:
            return self.inner.log_measure(part, start[at], end[at]) - self._log_mass(part)

        return self.by_cases(given, (inside, conditional), otherwise=-np.inf)

    def _outside(self, given: Given) -> tuple[Floats, Floats, Floats]:
        """The probabilities below the interval, in it, and above it."""
        low, high = self._bounds(given.known, self._count(given))
        above = self.by_cases(
            given,
            (
                high < np.inf,
                lambda part, at: np.exp(self.inner.log_measure(part, high[at], high[at] + np.inf)),
            ),
        )
        return Law.cdf(self.inner, given, low), np.exp(self._log_mass(given)), above

    def _moments(self, given: Given, second: bool) -> tuple[Floats, Floats]:
        if self.discrete:
            bounds = self._bounds(given.known, self._count(given))
            return count_moments(self.inner, given, *bounds, self._log_mass(given))
        below, mass, above = self._outside(given)
        centre = self._quantile(given, below + mass / 2, above + mass / 2)
        first = squares = 0 * centre
        for share, rest, weight in zip(SHARES, RESTS, SHARE_WEIGHTS, strict=True):
            gap = self._quantile(given, below + share * mass, above + rest * mass) - centre
            first, squares = first + weight * gap, squares + second * weight * gap**2
        return centre + first, squares - first**2

    def _quantile(self, given: Given, below: Floats, above: Floats) -> Floats:
        bounds = self._bounds(given.known, self._count(given))
        found = np.clip(self.inner.quantile(given, below, above), *bounds)
        # So far into a tail that its probability underflows, all of it lies at the nearer end.
        return np.where(above == 0, bounds[0], np.where(below == 0, bounds[1], found))

    def mean(self, given: Given) -> Floats:
        given = replace(given, trials=given.known["trials"])
        return np.asarray(self._moments(given, False)[0] / np.maximum(self.totals(given), 1))

    def variance(self, given: Given) -> Floats:
        return np.maximum(self._moments(given, True)[1], 0.0)

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        if self.discrete:
            bounds = self._bounds(given.known, self._count(given))
            return draw_between(self.inner, given, *bounds, self._log_mass(given), rng)
        (below, mass, above), share = self._outside(given), rng.random(given.predictor.shape)
        return self._quantile(given, below + share * mass, above + (1 - share) * mass)

    def sides(self, fixed: Floats) -> tuple[Floats, Floats] | None:
        if not (self.discrete and self._ends[0] == 0 and self.sets is None) or self.walled:
            return self.inner.sides(fixed)
        seen, top = self.values > 0, self.trials if self.kind == "binomial" else np.inf
        return fixed[seen], (0.5 - 0.5 * (self.values == 1) + 0.5 * (self.values == top))[seen]

    def facts(self) -> dict[str, str]:
        bounds = {x: self.response.additions[x].name for x in ("lb", "ub") if x in self._ends}
        words = " and ".join(
            f"at {'least' if x == 'lb' else 'most'} {y}" for x, y in bounds.items()
        )
        return super().facts() | ({"Truncated": f"to values of {words}"} if words else {})


class Delayed(Truncated):
    """Survival times, each given that the row was alive at its entry."""

    def __init__(self, inner: Law) -> None:
        super().__init__(inner, ENTRY)
        assert self.sets is not None
        assert self.sets.entry is not None
        self.known = {**self.known, ENTRY: self.sets.entry}

    def new_known(self, name: str, design: Design, new: Any) -> Floats:
        """A new row is followed from time 0."""
        return np.zeros(1) if name == ENTRY else super().new_known(name, design, new)

    def possible(self, low: Floats, high: Floats) -> np.ndarray:
        return np.asarray(high > self.known[ENTRY])

    def facts(self) -> dict[str, str]:
        return super().facts() | {"Delayed entry": f"{np.count_nonzero(self.known[ENTRY]):,} rows"}

    def score(self, given: Given, whole: Family, rows: Integers) -> Floats:
        return self.inner.score(given, whole, rows)


class WithZeros(Wrapper):
    """Zero with a probability of its own, and otherwise a value of the inner law."""

    def __init__(self, inner: Law, parameter: str) -> None:
        super().__init__(inner)
        self._parameter, self.zero = parameter, "possible"
        self.support = min(self.support[0], -1.0), self.support[1]
        modelled = parameter in inner.base._coding.modelled
        start = 0.3 if parameter == "zi" else 0.5
        own = Auxiliary(parameter, _ZERO_PRIORS[parameter], start, "logit", modelled, (1.5, 1.5))
        self.parameters = [*inner.parameters, own]

    def slots(self) -> Sequence[str | float]:
        return [*self.inner.slots(), self._parameter]

    def layers(self, columns: list[Floats], with_tails: bool) -> list[float]:
        beneath = self.inner.layers(columns, with_tails)
        atom = self.inner.zero != "impossible"
        return [measures.with_zeros.address, beneath[1] + 1, atom, *beneath]

    def _holds(self, low: Floats, high: Floats) -> tuple[np.ndarray, np.ndarray]:
        """Whether each set has zero in it, and whether the inner law can give it."""
        alone = (low == 0) & (high == 0)
        only_zero = alone | ((high == 0) & (self.base.support[0] >= -1))
        return alone | ((low < 0) & (high >= 0)), ~only_zero | (self.inner.zero != "impossible")

    def possible(self, low: Floats, high: Floats) -> np.ndarray:
        return np.asarray(self._holds(low, high)[0] | self.inner.possible(low, high))

    def log_measure(self, given: Given, low: Floats, high: Floats) -> Any:
        maths, (zero, rest) = given.maths, self._holds(low, high)

        def of_zero(part: Given, at: Integers) -> Any:
            return maths.log(part[self._parameter]) + maths.zeros_like(part.predictor)

        def of_rest(part: Given, at: Integers) -> Any:
            inner = self.inner.log_measure(part, low[at], high[at])
            return maths.log1p(-part[self._parameter]) + inner

        with np.errstate(divide="ignore"):
            return self.by_cases(
                given,
                (zero & ~rest, of_zero),
                (rest & ~zero, of_rest),
                (zero & rest, lambda *both: maths.logaddexp(of_zero(*both), of_rest(*both))),
            )

    @property
    def mean_depends_on(self) -> list[str]:
        return [*self.inner.mean_depends_on, *[self._parameter] * self.parameters[-1].by_row]

    def mean(self, given: Given) -> Floats:
        return (1 - given[self._parameter]) * self.inner.mean(given)

    def average(self, given: Given, variance: Floats) -> Floats | None:
        inner = self.inner.average(given, variance)
        return None if inner is None else (1 - given[self._parameter]) * inner

    def variance(self, given: Given) -> Floats:
        chance, mean = given[self._parameter], self.inner.mean(given) * self.totals(given)
        return np.asarray((1 - chance) * (self.inner.variance(given) + chance * mean**2))

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        values = self.inner.simulate(given, rng)
        return np.where(rng.random(values.shape) < given[self._parameter], 0.0, values)

    def sides(self, fixed: Floats) -> tuple[Floats, Floats] | None:
        return self.inner.sides(fixed)
