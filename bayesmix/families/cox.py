"""Proportional hazards, with a flexible baseline for each stratum.

In standardised log time, the log of the cumulative hazard's slope is a line that bends at knots,
so the baseline is a chain of Weibull pieces. After the last follow-up the hazard is constant.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.building import Design
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary, Coding, Given, Link
from bayesmix.families.positive import Positive
from bayesmix.kernels import baselines
from bayesmix.priors.defaults import default_prior
from bayesmix.priors.laws import Prior

STRATUM = "stratum"
_LEVEL, _SHAPE, _CHANGE = "baseline_level", "baseline_shape", "baseline_change"
_MOST_BENDS = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False)
class _Knots:
    centre: float
    spread: float
    positions: Floats
    """The last is the end of follow-up."""
    weights: Floats
    """The cumulative hazard's mean over the knots, with these weights, is the stratum's level."""

    @classmethod
    def placed(cls, times: Floats, events: Floats, pooled: Floats) -> "_Knots":
        logs = np.log(times)
        seen = logs[events == 1]
        spread = (seen.std() if len(seen) > 4 else 0.0) or np.log(pooled).std() or 1.0
        count = int(np.clip(round(len(seen) ** (1 / 3)), 2, _MOST_BENDS)) * (len(seen) > 4)
        bends = np.quantile(seen, np.linspace(0, 1, 2 * count + 1)[1::2]) if count else []
        positions = (np.append(bends, logs.max()) - logs.mean()) / spread
        positions = positions[np.diff(positions, append=np.inf) > 0.02]
        shares = [
            np.interp((logs - logs.mean()) / spread, positions, unit).mean()
            for unit in np.eye(len(positions))
        ]
        return cls(float(logs.mean()), float(spread), positions, np.array(shares))


def _integral(maths: Any, slope: Any, width: Any) -> Any:
    x = slope * width
    small = abs(x) < 1e-4
    return maths.where(
        small, width * (1 + x * (0.5 + x / 6)), maths.expm1(x) / maths.where(small, 1.0, slope)
    )


class Cox(Positive):
    """The predictor is the log of the hazard ratio, plus that of `baseline`."""

    name = "cox"
    aliases = ("coxph",)
    density, tail, prepare = baselines.density, baselines.tail, baselines.prepare

    def _read(self, coding: Coding) -> Floats:
        if self.sets is None or self.sets.entry is None:
            raise InputError("The cox family needs a response such as Surv(time, status).")
        values, events, self._strata = super()._read(coding), self.sets.events, coding.strata
        codes = self._strata.codes(None) if self._strata else np.zeros(len(values), np.int64)
        names = self._strata.levels if self._strata else [""]
        self.known, pooled = {STRATUM: codes.astype(float)}, values[events == 1]
        self._knots = [
            _Knots.placed(values[codes == s], events[codes == s], pooled) for s in range(len(names))
        ]
        changes = [
            f"{name}, {k}" if name else str(k)
            for name, own in zip(names, self._knots, strict=True)
            for k in range(1, len(own.positions))
        ]
        vectors: list[tuple[str, Prior, float, Link, list[str]]] = [
            (_LEVEL, Prior("Normal", (0.0, 2.5)), 0.0, "identity", names[1:]),
            (_SHAPE, Prior("LogNormal", (0.0, 1.0)), 1.0, "log", names),
            (_CHANGE, Prior("Normal", (0.0, 4.0)), 0.0, "identity", changes),
        ]
        self.parameters = [
            Auxiliary(
                name, prior, start, link, labels=[f"{name}[{x}]" if x else name for x in labels]
            )
            for name, prior, start, link, labels in vectors
            if labels
        ]
        typical = self.typical_predictor(np.asarray(coding.offset))
        self.level = Auxiliary(
            "baseline", default_prior("LogNormal", 2.5, typical), math.exp(typical)
        )
        return values

    @property
    def proportional(self) -> bool:
        return True

    @property
    def ratio(self) -> str:
        return "hazard ratio"

    def facts(self) -> dict[str, str]:
        pieces = sorted({len(own.positions) for own in self._knots})
        count = " to ".join(map(str, dict.fromkeys([pieces[0], pieces[-1]])))
        within = f" in each level of {self._strata.name}" if self._strata else ""
        return {"Baseline hazard": f"{count} Weibull pieces{within}"} | super().facts()

    def new_known(self, name: str, design: Design, new: Any) -> Floats:
        return self._strata.codes(new).astype(float) if self._strata else np.zeros(1)

    def typical_predictor(self, offset: Floats) -> float:
        assert self.sets is not None
        return float(np.log(self.sets.events.mean()) - offset.mean())

    def guess(self) -> Floats:
        return np.full(len(self.values), self.typical_predictor(np.zeros(1)))

    def columns(self) -> list[Floats]:
        return [self.known[STRATUM]]

    def setting(self) -> list[float]:
        most = max(len(own.positions) for own in self._knots)
        found: list[float] = [len(self._knots), most]
        for own in self._knots:
            tables = np.zeros((baselines.N_TABLES, most))
            tables[:2, : len(own.positions)] = own.positions, own.weights
            found += [
                own.centre,
                own.spread,
                math.log(own.spread),
                len(own.positions),
                0.0,
                *tables.ravel(),
            ]
        return found

    def _pieces(self, given: Given, stratum: int) -> list[Any]:
        """Each piece's slope, and its log height and integral at its knot, on the last axis.

        The first piece ends at its knot, and the others start there.
        """
        maths, own = given.maths, self._knots[stratum]
        first = sum(len(each.positions) - 1 for each in self._knots[:stratum])
        slopes = [given[_SHAPE][..., stratum]]
        heights, integrals = [0 * slopes[0]], [1 / slopes[0]]
        for k, width in enumerate(np.diff(own.positions)):
            slopes.append(slopes[-1] + given[_CHANGE][..., first + k])
            integrals.append(
                integrals[-1] + maths.exp(heights[-1]) * _integral(maths, slopes[-1], width)
            )
            heights.append(heights[-1] + slopes[-1] * width)
        level = -maths.log(sum(x * w for x, w in zip(integrals, own.weights, strict=True)))
        level = (level + given[_LEVEL][..., stratum - 1] if stratum else level)[..., None]
        lists = (
            [*slopes, heights[0] + own.spread],
            [heights[0], *heights],
            [integrals[0], *integrals],
        )
        slope, height, integral = (maths.stack(each, axis=-1) for each in lists)
        return [slope, height + level, integral * maths.exp(level)]

    def _by_stratum(self, given: Given, compute: Any) -> Any:
        codes = given.known[STRATUM]
        codes = (
            codes if given.maths.symbolic else np.broadcast_to(codes, given.predictor.shape[-1:])
        )
        cases = [
            (codes == s, lambda part, at, s=s: compute(part, at, s))
            for s in range(len(self._knots))
        ]
        return self.by_cases(given, *cases)

    def _baseline(self, given: Given, stratum: int, times: Floats) -> tuple[Any, Any]:
        """The log hazard and the cumulative hazard."""
        maths, own = given.maths, self._knots[stratum]
        position = (np.log(times) - own.centre) / own.spread
        piece = np.searchsorted(own.positions, position)
        width = position - own.positions[np.maximum(piece - 1, 0)]
        slope, start, before = (_at(x, piece) for x in self._pieces(given, stratum))
        later = before + maths.exp(start) * _integral(maths, slope, width * (piece > 0))
        spent = later * maths.exp(slope * (width * (piece == 0)))
        return start + slope * width - np.log(times * own.spread), spent

    def log_density(self, given: Given, values: Floats) -> Any:
        def within(part: Given, at: Integers, stratum: int) -> Any:
            log_hazard, spent = self._baseline(part, stratum, values[..., at])
            return part.predictor + log_hazard - spent * self.location(part)

        return self._by_stratum(given, within)

    def log_tail(self, given: Given, values: Floats, upper: bool) -> Any:
        spent = self._by_stratum(
            given, lambda part, at, s: self._baseline(part, s, values[..., at])[1]
        )
        above = -spent * self.location(given)
        return above if upper else given.maths.log1mexp(above)

    def quantile(self, given: Given, below: Floats, above: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            spent = np.where(
                below < above, -np.log1p(-np.minimum(below, 0.5)), -np.log(above)
            ) / self.location(given)

        def within(part: Given, at: Integers, stratum: int) -> Floats:
            own, tables, target = self._knots[stratum], self._pieces(part, stratum), spent[..., at]
            piece = (target[..., None] > tables[2][:, None, 1:]).sum(axis=-1)
            slope, start, before = (_at(x, piece) for x in tables)
            with np.errstate(all="ignore"):
                later = np.log1p(slope * (target - before) * np.exp(-start))
                width = np.where(piece > 0, later, np.log(target / before)) / slope
                return np.asarray(
                    np.exp(
                        own.centre + own.spread * (own.positions[np.maximum(piece - 1, 0)] + width)
                    )
                )

        return np.asarray(self._by_stratum(given, within))

    def restricted_mean(self, given: Given, horizon: float) -> Floats:
        """By Gauss's rule in log time, on panels that are short where survival falls."""

        def within(part: Given, _: Integers, stratum: int) -> Floats:
            own, end = self._knots[stratum], math.log(horizon)
            around = np.r_[
                own.positions,
                own.positions[0] - [0.7, 1.5, 2.5, 4],
                own.positions[-1] + [0.5, 1, 2, 4],
            ]
            logs = own.centre + own.spread * around
            first = min(logs.min(), end) - np.array([0.5, 1.5, 3, 6])
            edges = np.unique(
                np.minimum(
                    [*first, *logs, *(logs[: len(own.positions)] - 0.3 * own.spread), end], end
                )
            )
            half = np.diff(edges)[:, None] / 2
            times = np.exp(edges[:-1, None] + half * (1 + _NODES)).ravel()
            weights = (half * _WEIGHTS).ravel() * times
            weights[0] += horizon - weights.sum()
            risk, spent = self.location(part), self._baseline(part, stratum, times)[1]
            return np.asarray(
                sum(w * np.exp(-risk * x[:, None]) for w, x in zip(weights, spent.T, strict=True))
            )

        return np.asarray(self._by_stratum(given, within))

    def variance(self, given: Given) -> Floats:
        """Unknown, since it depends on the hazard after the end of follow-up."""
        return np.full(given.predictor.shape, np.nan)

    def latent_variance(self, given: Given) -> float:
        return math.pi**2 / 6


def _at(table: Any, piece: Integers) -> Any:
    return table[..., piece] if piece.ndim == 1 else np.take_along_axis(table, piece, axis=-1)
