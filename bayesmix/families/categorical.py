"""Unordered categories: each has its own log odds against the first."""

import math
from typing import Any

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.data.design.identification import separated_columns
from bayesmix.data.design.responses import read_ordinal
from bayesmix.data.table.factors import as_factor
from bayesmix.families.base import Auxiliary, Coding, Family, Given
from bayesmix.families.law import Law
from bayesmix.kernels.elementary import exp, log
from bayesmix.kernels.measures import by_row
from bayesmix.priors.laws import Prior


@by_row
def _density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, law: Floats, out: Floats
) -> float:
    count, largest = int(law[0]), np.zeros(n)
    for k in range(count):
        for i in range(n):
            largest[i] = max(largest[i], eta[k * n + i])
    total = np.empty(n)
    for i in range(n):
        total[i], out[i] = exp(-largest[i]), -largest[i]
    for k in range(count):
        for i in range(n):
            out[(k + 1) * n + i] = exp(eta[k * n + i] - largest[i])
            total[i] += out[(k + 1) * n + i]
    for k in range(count):
        for i in range(n):
            out[i] += eta[k * n + i] if y[i] == k + 1 else 0.0
            out[(k + 1) * n + i] = (y[i] == k + 1) - out[(k + 1) * n + i] / total[i]
    for i in range(n):
        out[i] -= log(total[i])
    return 0.0


class Categorical(Law):
    """Values are positions among the categories. The second has the mean's predictor."""

    name = "categorical"
    aliases = ("multinomial", "multinom")
    links = ("logit",)
    kind = "categorical"
    density, canonical, support, zero = _density, "any", (-1.0, math.inf), "special"
    additions = ("weights",)

    def _read(self, coding: Coding) -> Floats:
        column = self._single_column()
        order = as_factor(column).levels if coding.categories is None else coding.categories
        codes, _, self.categories = read_ordinal(self.name, column, order)
        self.scores, self.title = np.arange(float(len(self.categories))), self.categories[1]
        self._shares = np.bincount(codes) / len(codes)
        odds = np.log(self._shares / self._shares[0])
        self.parameters = [
            Auxiliary(
                f"mu{k}", Prior("Flat"), float(odds[k]), "identity", follows="mean", title=title
            )
            for k, title in enumerate(self.categories)
            if k > 1
        ]
        return codes.astype(float)

    def facts(self) -> dict[str, str]:
        first, *others = self.categories
        return {"Categories": f"{', '.join(others)}, each against {first}"} | super().facts()

    def with_values(self, values: Floats) -> Family:
        return self._holding(values)

    def typical_predictor(self, offset: Floats) -> float:
        return float(np.log(self._shares[1] / self._shares[0]) - offset.mean())

    def guess(self) -> Floats:
        return np.full(len(self.values), self.typical_predictor(np.zeros(1)))

    def setting(self) -> list[float]:
        return [len(self.categories) - 1]

    def _odds(self, given: Given) -> Any:
        """With the categories on the last axis."""
        zero = given.maths.zeros_like(given.predictor)
        others = (given[own.name] + zero for own in self.parameters)
        return given.maths.stack([zero, given.predictor, *others], axis=-1)

    def in_pymc(self, given: Given) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Categorical, {"logit_p": self._odds(given)}

    def log_density(self, given: Given, values: Floats) -> Any:
        odds = self._odds(given)
        own = odds[..., np.arange(len(values)), values.astype(int)]
        return own - given.maths.logsumexp(odds, axis=-1)

    def _chances(self, given: Given) -> Floats:
        return np.asarray(special.softmax(self._odds(given), axis=-1))

    def chance(self, given: Given, category: int) -> Floats:
        """The probability of the category at this position."""
        return self._chances(given)[..., category]

    def mean(self, given: Given) -> Floats:
        """Of the position, which serves the checks alone."""
        return self._chances(given) @ self.scores

    def variance(self, given: Given) -> Floats:
        return self._chances(given) @ self.scores**2 - self.mean(given) ** 2

    def tail_chance(self, given: Given, values: Floats, upper: bool) -> Floats:
        counted = (self.scores > values[:, None]) == upper
        return np.asarray((self._chances(given) * counted).sum(axis=-1))

    def simulate(self, given: Given, rng: np.random.Generator) -> Floats:
        passed = self._chances(given).cumsum(axis=-1)[..., :-1] < rng.random(
            (*given.predictor.shape, 1)
        )
        return np.asarray(passed.sum(axis=-1), float)

    def separated(self, fixed: Floats) -> np.ndarray:
        problems = ((fixed, (self.values == k).astype(float)) for k in self.scores)
        return np.any([separated_columns(each, fixed.shape[1]) for each in problems], axis=0)
