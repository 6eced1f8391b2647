"""Comparisons of two sets of draws, with tolerances from their Monte Carlo errors."""

import numpy as np
from arviz_stats.base import array_stats

from bayesmix.posterior.draws import parameter_draws


def draws_by_label(model, posterior):
    return dict(zip(*parameter_draws(model, posterior), strict=True))


def assert_same_posterior(first, second):
    """Means and SDs agree within 4.5 errors: about one false alarm in 150,000 comparisons."""
    assert first.keys() == second.keys()
    for label in first:
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            pair = first[label], second[label]
            error = np.hypot(*(array_stats.mcse(draws, method=method) for draws in pair))
            gap = statistic(pair[0]) - statistic(pair[1])
            assert abs(gap) < 4.5 * error, f"{method} of {label}: {gap / error:.1f} errors apart"
