"""How many effective draws a run gave, and whether they are of the right posterior."""

from collections.abc import Iterable, Mapping

import numpy as np
from arviz_stats.base import array_stats

Draws = Mapping[str, np.ndarray]
"""By label, as (chain, draw)."""
Posterior = Mapping[str, Mapping[str, float]]


def coefficient_labels(labels: Iterable[str]) -> list[str]:
    return [label for label in labels if not label.startswith(("sd(", "cor(")) and label != "sigma"]


def least_ess(draws: Draws) -> float:
    """The least bulk ESS over coefficients, SDs and correlations; zero if any is undefined."""
    sizes = [array_stats.ess(values, method="bulk") for values in draws.values()]
    return float(np.nan_to_num(sizes).min())


def exact_mismatches(draws: Draws, reference: Posterior) -> list[str]:
    """Labels that are absent, or off by four Monte Carlo errors in mean, or by 10% in SD."""

    def agrees(values: np.ndarray, expected: Mapping[str, float]) -> bool:
        error = np.hypot(
            array_stats.mcse(values, method="mean"), expected["sd"] / np.sqrt(expected["ess"])
        )
        return bool(
            abs(values.mean() - expected["mean"]) <= 4 * error
            and abs(values.std(ddof=1) / expected["sd"] - 1) <= 0.1
        )

    return [
        label
        for label, expected in reference.items()
        if label not in draws or not agrees(draws[label], expected)
    ]


def rough_mismatches(draws: Draws, reference: Posterior) -> list[str]:
    """Coefficients off by half a posterior SD: for peers whose priors or model differ a little."""
    return [
        label
        for label in coefficient_labels(reference)
        if not abs(draws[label].mean() - reference[label]["mean"]) <= 0.5 * reference[label]["sd"]
    ]
