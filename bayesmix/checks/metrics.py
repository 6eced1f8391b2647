"""Measures of predictions for rows that the model has not seen."""

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn import metrics

from bayesmix.arrays import Floats
from bayesmix.posterior.draws import blocks


def _as_trials(predicted: Floats, events: Floats, trials: Floats) -> tuple[Floats, Floats, Floats]:
    """Outcomes, predictions and weights, with a row each for the events and the others."""
    outcome, weight = np.repeat([1.0, 0.0], len(events)), np.concatenate([events, trials - events])
    return outcome[weight > 0], np.tile(predicted, 2)[weight > 0], weight[weight > 0]


def roc_curve(predicted: Floats, events: Floats, trials: Floats) -> pd.DataFrame:
    outcome, score, weight = _as_trials(predicted, events, trials)
    false, true, thresholds = metrics.roc_curve(outcome, score, sample_weight=weight)
    return pd.DataFrame(
        {"threshold": thresholds, "false_positive_rate": false, "sensitivity": true}
    )


def area_under_curve(
    predicted: Floats, events: Floats, trials: Floats, prob: float = 0.95
) -> Floats:
    """The AUC, and DeLong's interval for it, which takes trials as independent."""
    if min(events.sum(), (trials - events).sum()) < 1:
        return np.full(3, np.nan)
    ranks = np.unique(predicted, return_inverse=True)[1]
    cases, others = np.bincount(ranks, events), np.bincount(ranks, trials - events)
    beaten = (np.cumsum(others) - others / 2) / others.sum()
    beating = 1 - (np.cumsum(cases) - cases / 2) / cases.sum()
    area = np.average(beaten, weights=cases)
    variance = sum(
        np.average((shares - area) ** 2, weights=counts) / max(counts.sum() - 1, 1)
        for shares, counts in ((beaten, cases), (beating, others))
    )
    return np.asarray(
        np.clip(area + np.array([0, -1, 1]) * ndtri((1 + prob) / 2) * np.sqrt(variance), 0, 1)
    )


def confusion(
    predicted: Floats, events: Floats, trials: Floats, threshold: float
) -> dict[str, float]:
    """Rates when a probability of at least `threshold` predicts an event."""
    flagged = predicted >= threshold
    hits, misses = events[flagged].sum(), events[~flagged].sum()
    alarms, passes = (trials - events)[flagged].sum(), (trials - events)[~flagged].sum()
    with np.errstate(invalid="ignore"):
        return {
            "error_rate": (misses + alarms) / trials.sum(),
            "sensitivity": hits / (hits + misses),
            "specificity": passes / (passes + alarms),
            "precision": hits / (hits + alarms),
            "false_positive_rate": alarms / (passes + alarms),
        }


def brier_score(predicted: Floats, events: Floats, trials: Floats) -> float:
    return float((events @ (1 - predicted) ** 2 + (trials - events) @ predicted**2) / trials.sum())


def concordance(risk: Floats, time: Floats, event: Floats, entry: Floats) -> float:
    """Harrell's: how often the one who failed had the higher risk, of two who were both at risk."""
    failed, pairs, agreed = np.flatnonzero(event), 0, 0.0
    for at in blocks(len(failed), len(time)):
        when, own = time[failed[at], None], risk[failed[at], None]
        compared = ((time > when) | ((time == when) & (event == 0))) & (entry < when)
        pairs += int(compared.sum())
        agreed += (compared & (own > risk)).sum() + (compared & (own == risk)).sum() / 2
    return float(agreed / pairs) if pairs else np.nan


def survival_brier(
    survival: Floats, times: Floats, time: Floats, event: Floats, reference: tuple[Floats, Floats]
) -> Floats:
    """At each time, weighted for the censoring in `reference` (Graf and others, 1999).

    `survival` is (row, time). An event counts as coming before a censoring at the same time.
    """
    ends, (all_times, all_events) = np.unique(reference[0]), reference
    at = np.searchsorted(ends, all_times)
    censored, failed = (
        np.bincount(at, weights, len(ends)) for weights in (1 - all_events, all_events)
    )
    at_risk = np.cumsum((censored + failed)[::-1])[::-1] - failed
    uncensored = np.append(1.0, np.cumprod(1 - censored / np.maximum(at_risk, 1)))
    weights = np.divide(1, uncensored, out=np.zeros_like(uncensored), where=uncensored > 0)
    own, common = (weights[np.searchsorted(ends, x, side="right")] for x in (time, times))
    later = time[:, None] > times
    errors = np.where(later, (1 - survival) ** 2 * common, survival**2 * (event * own)[:, None])
    return np.asarray(errors.mean(axis=0))
