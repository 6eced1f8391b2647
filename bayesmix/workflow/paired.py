"""Differences between models' scores in the same held-out rows, with standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.posterior.protocol import Observed

Score = tuple[float, Floats]
"""A score, and each row's share of its error. The shares sum to zero."""


def scores(rows: pd.DataFrame, observed: Observed, threshold: float) -> dict[str, Score]:
    """From `CrossValidation.predictions`."""
    found = {"log_score": _ratio(rows["log_score"].to_numpy(), np.ones(len(rows)))}
    if observed.kind not in ("binary", "binomial"):
        return found
    predicted, events = rows["predicted"].to_numpy(), rows["observed"].to_numpy()
    every = np.ones(len(observed.values)) if observed.trials is None else observed.trials
    trials, flagged = every[rows["position"].to_numpy()], predicted >= threshold
    others = trials - events
    return found | {
        "auc": _area(predicted, events, others),
        "sensitivity": _ratio(events * flagged, events),
        "specificity": _ratio(others * ~flagged, others),
        "error_rate": _ratio(np.where(flagged, others, events), trials),
    }


def difference(first: Score, second: Score, units: Integers) -> tuple[float, float]:
    """The first less the second, and its error if rows of different units are independent."""
    shares = np.bincount(np.unique(units, return_inverse=True)[1], first[1] - second[1])
    count = len(shares)
    error = np.sqrt(shares @ shares * count / (count - 1)) if count > 1 else np.nan
    return first[0] - second[0], float(error)


def _ratio(amounts: Any, counts: Floats) -> Score:
    with np.errstate(invalid="ignore"):
        value = amounts.sum() / counts.sum()
        return float(value), (amounts - value * counts) / counts.sum()


def _area(predicted: Floats, events: Floats, others: Floats) -> Score:
    """The shares are DeLong's placement values, centred."""
    ranks = np.unique(predicted, return_inverse=True)[1]

    def share_below(counts: Floats) -> Floats:
        tied = np.bincount(ranks, counts)
        with np.errstate(invalid="ignore"):
            return np.asarray(((np.cumsum(tied) - tied / 2) / tied.sum())[ranks])

    area, of_events = _ratio(events * share_below(others), events)
    return area, of_events + _ratio(others * (1 - share_below(events)), others)[1]
