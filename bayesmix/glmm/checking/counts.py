"""Whether counts have the zeros and the dispersion of their family."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize, special

from bayesmix.arrays import Floats
from bayesmix.checks.directed.covariates import Covariate, summing
from bayesmix.checks.directed.trials import Trial, log_either_tail, log_tail
from bayesmix.data.formula.syntax import Name
from bayesmix.families.law import Law
from bayesmix.figures.misfits import Points, Sketch
from bayesmix.mixed.checking.evidence import Evidence, Feature, scored_draws
from bayesmix.mixed.checking.replicates import Cells, can_simulate, cells
from bayesmix.mixed.checking.search import Inspection
from bayesmix.mixed.prediction import MEAN

_WIDER = {"poisson": "negative_binomial", "binomial": "beta_binomial"}
_SOFTENING = 0.1
"""Keeps one zero, where none is expected, from deciding the test alone."""
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(9)
_SETTLING_ROWS = 2000


def _dispersion(own: Cells, slope: Floats, curvature: Floats) -> Floats:
    """The score for noise in the mean: a gamma factor on a rate, or a beta law for a share."""
    family, predictor = own.family, own.given.predictor
    step = 1e-3 * family.step_size(predictor)
    low, mean, high = (family.link.inverse(predictor + side * step) for side in (-1, 0, 1))
    rise, bend = (high - low) / (2 * step), (high - 2 * mean + low) / step**2
    noise = mean * (1 - mean) if family.kind == "binomial" else mean**2
    return (slope**2 - curvature - slope * own.shaped(bend / rise)) * own.shaped(noise / rise**2)


def _chance_of_zero(own: Cells) -> Floats:
    return np.exp(own.shaped(own.family.log_point(own.given, 0 * own.values)))


def _zeros(own: Cells, *_: Floats) -> Floats:
    chance = _chance_of_zero(own)
    return np.asarray((own.shaped(own.values == 0) - chance) / (chance + _SOFTENING))


def _own_parameter(name: str, own: Cells, *_: Floats) -> Floats:
    above, below = (own.moved(name, partial(np.multiply, x)) for x in (1.001, 0.999))
    return (above - below) / 0.002


def features(law: Law) -> dict[str, Feature]:
    """The scores that the checks of this family need."""
    if law.kind not in ("count", "binomial") or law.trials.max() < 1 + (law.kind == "binomial"):
        return {}
    found: dict[str, Feature] = {"dispersion": _dispersion} if law.base.name in _WIDER else {}
    if law.base is law:
        found["zeros"] = _zeros
    own = {x.name: partial(_own_parameter, x.name) for x in law.parameters}
    return found | own if found and can_simulate(law) else {}


class CountChecks:
    def __init__(self, inspection: Inspection, law: Law, evidence: Evidence, link: str) -> None:
        """`link` follows a family's name in a repair."""
        self._inspection, self._law, self._evidence, self._link = inspection, law, evidence, link

    def _sums(self, name: str) -> tuple[float, Floats]:
        """A further score's total, and its law once the model has been fitted."""
        scores, raw = self._evidence.scores, self._evidence.raw
        real, simulated = self._evidence.features[name]
        variance = np.maximum(np.einsum("ij,ij->i", raw, raw), 1e-300)
        along = np.einsum("ij,ij->i", simulated, raw) / variance
        null = scores.product_null
        left = np.sqrt(np.minimum(np.einsum("ij,ij->i", null, null) / variance, 1))
        return float(real.mean(axis=1).sum()), left @ simulated + along @ null - (
            left * along
        ) @ raw

    def _efficient(self, name: str) -> tuple[float, Floats]:
        """Without what the family's own parameters have absorbed."""
        own, null = self._sums(name)
        others = [self._sums(x.name) for x in self._law.parameters]
        if not others:
            return own, null
        real, simulated = np.array([x for x, _ in others]), np.array([x for _, x in others]).T
        slopes = np.linalg.lstsq(simulated, null)[0]
        return own - real @ slopes, null - simulated @ slopes

    def trials(self) -> list[Trial]:
        found = [*self._of_dispersion(), *self._of_zeros()]
        if len(found) < 2 or max(x.log_p for x in found) > np.log(0.01) or not self._law.plain:
            return found
        if min(self._efficient(x.check)[0] for x in found) < 0:
            return found
        # Each of these misfits trips the other's check, so their repairs are compared.
        first, second = found if self._noise_explains_more() else found[::-1]
        if second.log_p >= first.log_p:
            return [first, second]
        finding = f"{second.finding} The repair of the {first.check} may explain this."
        return [first, replace(second, log_p=first.log_p, finding=finding)]

    def _of_dispersion(self) -> Iterator[Trial]:
        if "dispersion" not in self._evidence.features:
            return
        law, (own, null) = self._law, self._efficient("dispersion")
        either = law.name == "poisson" and law.link.name == "log"
        if own > 0 or not either:
            family = law.name.removesuffix(law.base.name) + _WIDER[law.base.name]
            finding = "The counts vary more than the family allows, so intervals are too narrow."
        else:
            family = "generalised_poisson"
            finding = "The counts vary less than the family allows, so intervals are too wide."
        log_p = (log_either_tail if either else log_tail)(own, null)
        repair = self._inspection.repairs.of_family(family + self._link * (not law.walled))
        yield Trial("dispersion", "response", log_p, finding, repair, self._spread_by_bin)

    def _of_zeros(self) -> Iterator[Trial]:
        if "zeros" not in self._evidence.features:
            return
        law, (own, null) = self._law, self._efficient("zeros")
        if own > 0:
            prefix, finding = "zero_inflated_", "There are more zeros than the model can produce."
        else:
            prefix = "hurdle_" if (law.values == 0).any() else "truncated_"
            finding = "There are fewer zeros than the model would produce."
        repair = self._inspection.repairs.of_family(prefix + law.name + self._link)
        yield Trial(
            "zeros", "response", log_either_tail(own, null), finding, repair, self._zeros_by_bin
        )

    def _cells(self, count: int, simulated: bool, most: int = 2000) -> list[Cells]:
        inspection = self._inspection
        rows = inspection.rows[:: -(-len(inspection.rows) // most)]
        predictions = scored_draws(inspection.parts, inspection.draws, len(rows), 3)[0]
        return list(
            cells(self._law, predictions, rows, count, inspection.rng if simulated else None)
        )

    def _noise_explains_more(self) -> bool:
        """Whether normal noise in the predictor gains more than a share of further zeros."""
        own = self._cells(12, False, _SETTLING_ROWS)[0]
        zero = own.shaped(own.values == 0)
        unit = self._law.step_size(own.given.predictor) / (8 if self._law.walled else 1)

        def shifted(shift: float) -> Floats:
            return own.moved(MEAN, partial(np.add, shift * unit))

        def noisy(x: Floats) -> float:
            logs = np.array([shifted(x[0] + x[1] * node) for node in _NODES])
            return -float(
                special.logsumexp(
                    logs, 0, _NODE_WEIGHTS[:, None, None] / _NODE_WEIGHTS.sum()
                ).mean()
            )

        def inflated(x: Floats) -> float:
            rest = np.log1p(-x[1]) + shifted(x[0])
            return -float(np.where(zero, np.logaddexp(np.log(x[1]), rest), rest).mean())

        options = {"maxfev": 40, "initial_simplex": [[0, 0.2], [0.1, 0.2], [0, 0.1]]}
        noise, zeros = (
            optimize.minimize(
                loss,
                [0.0, 0.2],
                method="Nelder-Mead",
                bounds=[(-2, 2), (1e-6, top)],
                options=options,
            ).fun  # type: ignore[call-overload]
            for loss, top in ((noisy, 3.0), (inflated, 0.99))
        )
        return bool(noise <= zeros)

    def _by_bin(self, measure: Callable[[Cells], Floats]) -> Points:
        real, simulated = self._cells(40, False), self._cells(200, True)
        mean = np.vstack([x.shaped(self._law.mean(x.given)) for x in real]).mean(axis=1)
        codes, places = Covariate(Name(""), mean).bins(int(np.clip(len(mean) // 15, 3, 8)))
        averaging = summing(codes, 1 / np.bincount(codes)[codes])
        observed, null = (
            averaging @ np.vstack([measure(x) for x in own]) for own in (real, simulated)
        )
        return Points.among(places, observed.mean(axis=1), null)

    def _zeros_by_bin(self) -> Sketch:
        points = self._by_bin(lambda own: own.shaped(1.0 * (own.values == 0)))
        caption = "The share of rows that are zero, in bins of the prediction."
        return Sketch("Prediction", "Share of zeros", [points], caption, level=None)

    def _spread_by_bin(self) -> Sketch:
        def squares(own: Cells) -> Floats:
            mean = self._law.mean(own.given) * self._law.totals(own.given)
            return own.shaped(
                np.nan_to_num((own.values - mean) ** 2 / self._law.variance(own.given))
            )

        caption = "The variance about the predictions, as a multiple of what the family allows."
        return Sketch(
            "Prediction", "Relative variance", [self._by_bin(squares)], caption, level=1.0
        )
