"""Starting labels, and candidates for the number of colours and the metric."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Study

_MOST_ROWS = 5000
_MOST_COMPONENTS = 14
_LEAST_WEIGHT = 0.05
_DISTINCT = 0.91
_RIDGE = 0.003


def starting_labels(study: Study, settings: Settings, rng: np.random.Generator) -> Integers:
    """A labelling from the covariates alone. Each call gives another."""
    colours, seed = settings.colours or 1, int(rng.integers(2**31))
    if colours == 1:
        return np.zeros(len(study.order), int)
    if settings.densities:
        points = study.space.points[:, study.space.continuous]
        # One colour is spare.
        count = max(min(colours - 1, len(points) // 25), 1)
        method = GaussianMixture(count, reg_covar=_RIDGE, n_init=3, random_state=seed)
    else:
        points = study.space.points * study.stretch(settings.metric)
        method = KMeans(
            min(colours, len(points)), init="random", n_init=1, max_iter=3, random_state=seed
        )
    with _quietly():
        labels = method.fit(points[study.order[:_MOST_ROWS]]).predict(points)
    if settings.densities:
        # Several tries may find one mixture, and rounding would then decide its numbering.
        labels = pd.Index(pd.unique(labels[study.order])).get_indexer(labels)
    return np.asarray(labels)


@contextmanager
def _quietly() -> Iterator[None]:
    """These only give starting points, and duplicate rows may leave fewer than asked."""
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def mixture_sizes(study: Study, colours: int | None, seed: int, needed: bool) -> list[int]:
    """The components of the covariates' normal mixtures that BIC, and a milder rule, prefer.

    Unless one is `needed`, a mixture must have distinct components. Those that merely tile one
    cloud of points can do so in many ways, between which no chain moves.
    """
    sample = study.space.points[study.order[:_MOST_ROWS]][:, study.space.continuous]
    most = max(min(colours or _MOST_COMPONENTS, len(sample) // 25), 1)
    counts = range(min(2, most), most + 1)
    with _quietly():
        fits = [GaussianMixture(n, reg_covar=_RIDGE, random_state=seed).fit(sample) for n in counts]
    strict = np.array([fit.bic(sample) for fit in fits])
    mild = (strict + 2 * np.array([fit.aic(sample) for fit in fits])) / 3
    best = sorted({strict.argmin(), mild.argmin()})
    certainty = {at: fits[at].predict_proba(sample).max(axis=1).mean() for at in best}
    return [counts[at] for at in best if needed or certainty[at] >= _DISTINCT]


def learn_metric(study: Study, residuals: Floats) -> dict[str, float]:
    """Weigh each term by how far one regression's scores drift along it.

    The statistic is the largest score test for a change point (Andrews, 1993).
    """
    cohort, space = study.cohort, study.space
    covariates = cohort.standardise(cohort.design.rows)[0]
    scores = residuals[:, None] * np.pad(covariates, ((0, 0), (1, 0)), constant_values=1)
    white, singular, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    white = white[:, singular > 1e-8 * singular[0]]
    drift = np.zeros(len(space.terms))
    np.maximum.at(drift, space.term_of, [_largest_drift(white, axis) for axis in space.points.T])
    size = white.shape[1]
    excess = np.maximum(drift - size - 2.2 * math.sqrt(2 * size), 0.0)
    if len(excess) < 2 or not excess.any():
        return {}
    weights = np.maximum(np.sqrt(excess / excess.max()), _LEAST_WEIGHT)
    return {term: round(float(w), 2) for term, w in zip(space.terms, weights, strict=True)}


def _largest_drift(white: Floats, axis: Floats) -> float:
    order = np.argsort(axis)
    share = np.arange(1, len(axis)) / len(axis)
    usable = (np.diff(axis[order]) > 0) & (np.abs(share - 0.5) < 0.45)
    statistic = np.square(white[order].cumsum(axis=0)[:-1]).sum(axis=1) / (share * (1 - share))
    return float(statistic[usable].max(initial=0.0))
