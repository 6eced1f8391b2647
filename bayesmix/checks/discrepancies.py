"""Posterior predictive checks: is some feature of the data unlike the model's simulations?

Each feature is measured under every draw, on the data and on one simulated data set
(Gelman, Meng and Stern, 1996). The tail probability is the share of draws in which the
simulated value is at least as extreme. Under a correct model it falls below any level
at most twice as often as a p-value would (Meng, 1994), and usually less often.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.checks.replicates import Replicates

ALARM = 0.005
BORDERLINE = 0.05
LEAST_DRAWS = 200
"""With fewer draws, no tail probability can reach `ALARM`."""

_Statistic = Callable[[Replicates, Floats, Floats], Floats]
"""From responses and their scores to one value a draw."""


@dataclass(frozen=True)
class Feature:
    """Something to measure, and what an excess or a shortfall of it means."""

    name: str
    statistic: _Statistic
    too_high: str
    too_low: str | None = None


@dataclass(frozen=True)
class Check:
    """One feature of the data beside its central 95% range in simulations."""

    name: str
    observed: float
    lower: float
    upper: float
    tail_probability: float
    finding: str | None
    """What is wrong and what to try, if the check failed."""

    @property
    def borderline(self) -> bool:
        return ALARM < self.tail_probability <= BORDERLINE


def run_checks(kind: str, replicates: Replicates) -> list[Check]:
    """Run the checks that suit a kind of response, leaving out any that cannot be computed."""
    checks = (
        _run(feature, replicates)
        for feature in _FEATURES["continuous" if kind == "censored" else kind]
    )
    return [check for check in checks if check is not None]


def _run(feature: Feature, replicates: Replicates) -> Check | None:
    observed = np.broadcast_to(replicates.observed, replicates.simulated.shape)
    with np.errstate(all="ignore"):
        actual = feature.statistic(replicates, observed, replicates.scores)
        simulated = feature.statistic(replicates, replicates.simulated, replicates.simulated_scores)
    usable = ~(np.isnan(actual) | np.isnan(simulated))
    if usable.mean() < 0.5:
        return None
    actual, simulated = actual[usable], simulated[usable]
    sides = [(np.sum(simulated >= actual), feature.too_high)]
    if feature.too_low:
        sides.append((np.sum(simulated <= actual), feature.too_low))
    as_extreme, finding = min(sides)
    tail = float(as_extreme + 1) / (len(actual) + 1)
    lower, upper = np.quantile(simulated, [0.025, 0.975], method="nearest")
    typical = float(np.median(actual))
    return Check(feature.name, typical, lower, upper, tail, finding if tail <= ALARM else None)


def _standard_moment(scores: Floats, order: int) -> Floats:
    centred = scores - scores.mean(axis=1, keepdims=True)
    squares = centred * centred
    moment = np.einsum("dr,dr->d", squares, centred if order == 3 else squares) / scores.shape[1]
    standardised: Floats = moment / squares.mean(axis=1) ** (order / 2)
    return standardised


def _binned_misfit(replicates: Replicates, errors: Floats, variance: Floats | float) -> Floats:
    """Average the squared, standardised sum of errors over the bins of predicted values."""
    totals, variances = replicates.by_bin(errors), replicates.by_bin(variance)
    filled = variances > 0
    misfit: Floats = np.where(filled, totals**2 / variances, 0).sum(axis=1) / filled.sum(axis=1)
    return misfit


def _spread(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    return np.sqrt(np.mean(scores**2, axis=1))


def _skew(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    return _standard_moment(scores, 3)


def _kurtosis(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    return _standard_moment(scores, 4)


def _score_trend(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    return _binned_misfit(replicates, scores, 1.0)


def _spread_trend(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    # Sizes are standardised by their own variance, so that heavy tails alone do not count.
    sizes = np.abs(scores)
    sizes -= sizes.mean(axis=1, keepdims=True)
    return _binned_misfit(replicates, sizes, sizes.var(axis=1, keepdims=True))


def _dispersion(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    varying = replicates.variance > 0
    squares = np.where(varying, (responses - replicates.mean) ** 2 / replicates.variance, 0)
    dispersion: Floats = squares.sum(axis=1) / varying.sum(axis=1)
    return dispersion


def _zeros(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    share: Floats = np.mean(responses == 0, axis=1)
    return share


def _overall_mean(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    return responses.mean(axis=1)


def _calibration(replicates: Replicates, responses: Floats, scores: Floats) -> Floats:
    return _binned_misfit(replicates, responses - replicates.mean, replicates.variance)


_TREND = (
    "The response departs from the predictions in some part of their range. Look for a curved "
    "effect, a missing interaction, a better link, or a prior at odds with the data."
)
_CALIBRATION = Feature("Miscalibration", _calibration, _TREND)
_UNDERDISPERSED = (
    "The counts vary less than the model allows (underdispersion), so its intervals are "
    "probably too wide."
)
_ZEROS = Feature(
    "Share of zeros",
    _zeros,
    "The data have more zeros than the model produces. Overdispersion can cause this; if not, "
    "try a zero_inflated_ or hurdle_ family.",
    "The data have fewer zeros than the model produces. Check whether zeros could be recorded.",
)
_EXTREME_COUNTS = Feature(
    "Tail weight (kurtosis)",
    _kurtosis,
    "Some counts are far more extreme than the model expects. Check the influential rows.",
)
_UNEVEN_SPREAD = Feature(
    "Uneven spread",
    _spread_trend,
    "The spread of the residuals changes with the predicted value. Try another family, or "
    "another scale for the response.",
)
_BASELINE = 'Try a more flexible baseline: family="cox", or more intervals in CoxPotts.'
_PRIOR_CONFLICT = "than the model produces. Check the priors, above all the intercept's."

_FEATURES: dict[str, tuple[Feature, ...]] = {
    "continuous": (
        Feature(
            "Spread of residuals",
            _spread,
            "The data vary more than the model allows. Try a family with a free scale or shape, "
            "or check that parameter's prior.",
            "The data vary less than the model expects. Try a family with a free scale or shape, "
            "or check that parameter's prior.",
        ),
        Feature(
            "Skewness",
            _skew,
            "The residuals are skewed to the right. For a positive response, try its logarithm "
            "or the gamma family.",
            "The residuals are skewed to the left. Try another family, or another scale for "
            "the response.",
        ),
        Feature(
            "Tail weight (kurtosis)",
            _kurtosis,
            "The residuals have heavier tails than the model allows. Check the influential "
            "rows, or try the Student-t family.",
            "The residuals have lighter tails than the model expects. The response may be "
            "bounded, or a factor that splits it in two may be missing.",
        ),
        Feature("Trend in residuals", _score_trend, _TREND),
        _UNEVEN_SPREAD,
    ),
    # A censored time's score is drawn from the part of the distribution that lies beyond it.
    "survival": (
        Feature(
            "Spread of residuals",
            _spread,
            f"Survival times vary more than the model allows. {_BASELINE}",
            f"Survival times vary less than the model expects. {_BASELINE}",
        ),
        Feature(
            "Skewness",
            _skew,
            f"Very early events are rarer, or long survivors commoner, than expected. {_BASELINE}",
            f"Very early events are commoner, or long survivors rarer, than expected. {_BASELINE}",
        ),
        Feature(
            "Trend in residuals",
            _score_trend,
            "Survival departs from the predictions at some level of risk. Look for a curved "
            "effect, a missing interaction, or a prior at odds with the data.",
        ),
    ),
    "count": (
        Feature(
            "Dispersion",
            _dispersion,
            "The counts vary more than the model allows (overdispersion), so its intervals are "
            "too narrow. Try the negative binomial family, or a further group term.",
            _UNDERDISPERSED,
        ),
        _ZEROS,
        _EXTREME_COUNTS,
        _CALIBRATION,
    ),
    "binomial": (
        Feature(
            "Dispersion",
            _dispersion,
            "The counts vary more than the binomial allows (overdispersion), so intervals are "
            "too narrow. Try the beta_binomial family.",
            _UNDERDISPERSED,
        ),
        _ZEROS,
        _EXTREME_COUNTS,
        _CALIBRATION,
    ),
    "binary": (
        Feature(
            "Share of events",
            _overall_mean,
            f"The data have more events {_PRIOR_CONFLICT}",
            f"The data have fewer events {_PRIOR_CONFLICT}",
        ),
        _CALIBRATION,
    ),
    "categorical": (_CALIBRATION,),
    "ordinal": (
        Feature(
            "Dispersion",
            _dispersion,
            "The responses stray further from their predictions than the model allows. A "
            "predictor may act differently at different thresholds.",
            "The responses stay closer to their predictions than the model expects. Check the "
            "prior on the thresholds.",
        ),
        _CALIBRATION,
        Feature(
            "Uneven spread",
            _spread_trend,
            "The spread of the responses changes with the predicted value, so a predictor may "
            "act differently at different thresholds.",
        ),
    ),
}
