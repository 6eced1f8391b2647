"""Starting labels and a metric for the pilot runs."""

import math

import numpy as np
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Study

_MOST_ROWS = 5000
_MOST_COMPONENTS = 14
_LEAST_WEIGHT = 0.05


def tiles(study: Study, settings: Settings, seed: int) -> Integers:
    points = study.space.points * study.stretch(settings.metric)
    sample = points[study.order[:_MOST_ROWS]]
    tiling = KMeans(min(settings.colours or 1, len(sample)), n_init=1, random_state=seed)
    return np.asarray(tiling.fit(sample).predict(points))


def mixture_starts(study: Study, colours: int | None, seed: int) -> list[Integers]:
    """Labels from the normal mixtures of the covariates that BIC, and a milder rule, prefer."""
    points = study.space.points[:, study.space.continuous]
    sample = points[study.order[:_MOST_ROWS]]
    most = max(min(colours or _MOST_COMPONENTS, len(sample) // 25), 1)
    fits = [
        GaussianMixture(count, reg_covar=0.003, random_state=seed).fit(sample)
        for count in range(min(2, most), most + 1)
    ]
    strict = np.array([fit.bic(sample) for fit in fits])
    mild = (strict + 2 * np.array([fit.aic(sample) for fit in fits])) / 3
    return [fits[best].predict(points) for best in sorted({strict.argmin(), mild.argmin()})]


def learn_metric(study: Study, expected: Floats) -> dict[str, float]:
    """Weigh each term by how far one regression's scores drift along it.

    The statistic is the largest score test for a change point (Andrews, 1993).
    """
    cohort, space = study.cohort, study.space
    covariates = cohort.standardise(cohort.design.rows)[0]
    scores = (cohort.event - expected)[:, None] * np.pad(
        covariates, ((0, 0), (1, 0)), constant_values=1
    )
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
