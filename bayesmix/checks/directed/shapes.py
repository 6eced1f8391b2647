"""The spread and the tails of the response, from its quantile residuals as (row, draw)."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.checks.directed.covariates import Covariate, standardised
from bayesmix.checks.directed.dependence import ranked
from bayesmix.checks.directed.means import MOST_LEVELS
from bayesmix.checks.directed.scores import Pivots, count_simulations
from bayesmix.checks.directed.trials import Repair, Trial, log_either_tail, log_tail
from bayesmix.data.formula.syntax import Name
from bayesmix.figures.misfits import Points, Sketch

_CUBE = 2 * math.sqrt(2 / math.pi)
"""The mean of a standard normal's absolute cube."""
_FARTHEST = 4.0
_SIMULATED_ROWS = 500


def _heaviness(z: Floats) -> Floats:
    """Uncorrelated with the square, so that an error in the SD does not count."""
    return np.asarray(z * z * (np.abs(z) - 1.5 * _CUBE) + 0.5 * _CUBE)


def _skew(z: Floats) -> Floats:
    return np.asarray(z * (z * z - 3))


def _width(z: Floats) -> Floats:
    return np.asarray(z * z - 1)


_SHAPES = {
    "weight": (_heaviness, "Extreme values are more common than the family allows.", ""),
    "skew": (
        _skew,
        "The response has a longer tail of high values than the family allows.",
        "The response has a longer tail of low values than the family allows.",
    ),
    "width": (
        _width,
        "The response varies more than the family allows, so intervals are too narrow.",
        "The response varies less than the family allows, so intervals are too wide.",
    ),
}


class Shapes:
    def __init__(self, residuals: Floats, rng: np.random.Generator, inflation: float = 1.0) -> None:
        """`inflation` is the most that correlation can add to the variance of a sum of squares."""
        self._residuals, self._rng, self._widening = residuals, rng, math.sqrt(inflation)
        self._shape = len(residuals), count_simulations(len(residuals))

    @cached_property
    def _squares(self) -> Pivots:
        """Judged against their own spread (Koenker, 1981), so that heavy tails do not count."""
        squares = np.minimum(self._residuals**2, _FARTHEST**2)
        squares -= squares.mean(axis=0)
        null = self._rng.choice(squares.ravel(), self._shape) * self._widening
        return Pivots.of(squares, np.full(len(squares), squares.var()), null, "")

    def spread(
        self, covariates: Sequence[Covariate], repair: Callable[[Covariate], Repair]
    ) -> Iterator[Trial]:
        for x in covariates:
            usable = not x.labels or x.n_distinct <= MOST_LEVELS
            if usable and (test := self._squares.linear(x.columns)):
                finding = f"The response's spread changes with {x.name}, unlike the model's."
                yield Trial("spread", x.name, test.log_p, finding, repair(x), partial(self._by, x))

    def spread_by_prediction(
        self, predicted: Floats, repair: Callable[[bool], Repair]
    ) -> Iterator[Trial]:
        """Each draw has its own predictions, since their mean follows the rows' own noise."""
        mean = predicted.mean(axis=1)
        if not np.isfinite(mean).all() or len(np.unique(mean)) < 3:
            return
        ranks = standardised(predicted.argsort(axis=0).argsort(axis=0).astype(float))
        own = float(np.sum(ranks * self._squares.draws)) / ranks.shape[1]
        log_p = log_either_tail(own, ranks[:, 0] @ self._squares.null)
        finding = (
            "Where predictions are high, the response spreads "
            f"{'more' if own > 0 else 'less'} than the model allows, and where they are low, "
            f"{'less' if own > 0 else 'more'}."
        )
        sketch = partial(self._by, Covariate(Name("Prediction"), mean))
        yield Trial("spread", "prediction", log_p, finding, repair(own > 0), sketch)

    def _by(self, x: Covariate) -> Sketch:
        points = replace(self._squares, weight=np.ones(len(x.values))).binned(x)
        sds = (np.sqrt(np.maximum(1 + values, 0)) for values in points[1:4])
        caption = "The SD of the residuals in bins, as a multiple of what the model expects."
        series = [Points(points.x, next(sds), next(sds), next(sds))]
        return Sketch(x.axis, "Relative spread", series, caption, x.labels, 1.0)

    def tails(self, repairs: Mapping[str, tuple[Repair | None, Repair | None]]) -> Iterator[Trial]:
        """From "weight", "skew" or "width" to the repairs for too much and too little, if tried."""
        count = len(self._residuals)
        # A sum over many rows is simulated as a few rows and a normal remainder.
        few = min(count, _SIMULATED_ROWS)
        normals = self._rng.standard_normal((few + 1, 2000 if repairs else 0))
        for name, (high, low) in repairs.items():
            feature, too_high, too_low = _SHAPES[name]
            rows = feature(normals[1:])
            null = (
                rows.sum(axis=0) + normals[0] * rows.std() * math.sqrt(count - few)
            ) * self._widening
            own = float(feature(self._residuals).sum(axis=0).mean())
            sign = 1 if low is None or (high is not None and own > 0) else -1
            log_p = (
                log_either_tail(own, null) if high and low else log_tail(sign * own, sign * null)
            )
            finding, repair = (too_high, high) if sign > 0 else (too_low, low)
            check = "dispersion" if name == "width" else "tails"
            yield Trial(check, name, log_p, finding, repair or Repair(), self._quantiles)  # type: ignore[arg-type]

    def _quantiles(self) -> Sketch:
        return ranked(
            np.sort(self._residuals, axis=0).mean(axis=1),
            self._rng.standard_normal((len(self._residuals), min(self._shape[1], 400))),
            "Rows, in order (normal scale)",
            "Quantile residual",
            "Ends that bend out of the blue range are tails that the family cannot produce.",
        )
