"""One readable partition from many sampled ones, without a matrix of all pairs of rows."""

import itertools
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.replicates import spaced_draws
from bayesmix.coxpotts.laws import LABELS, THETA, flat_draws

_MOST_CLUSTERS = 20
_LEAST_SHARE = 0.01
_DISTINCT = 0.1


@dataclass(frozen=True, eq=False)
class PointPartition:
    """Clusters are numbered from 0, the largest first."""

    cluster: Integers
    certainty: Floats
    """The share of draws in which a row's sampled cluster is matched to this one."""
    theta: Floats
    """(draw, cluster, parameter): the mean of the members' standardised parameters."""


def _overlaps(labels: np.ndarray, cluster: Integers, n_sampled: int) -> Floats:
    """Rows in common, as (draw, point cluster, sampled cluster)."""
    size = int(cluster.max()) + 1
    counts = [np.bincount(cluster * n_sampled + row, minlength=size * n_sampled) for row in labels]
    return np.array(counts, float).reshape(len(labels), size, n_sampled)


def _votes(labels: np.ndarray, overlaps: Floats) -> Floats:
    """Match each sampled cluster to the point cluster that holds most of it."""
    votes, every = np.zeros((labels.shape[1], overlaps.shape[1])), np.arange(labels.shape[1])
    for row, matched in zip(labels, overlaps.argmax(axis=1), strict=True):
        votes[every, matched[row]] += 1
    return votes / len(labels)


def _mean_parameters(overlaps: Floats, theta: Floats) -> Floats:
    return np.asarray(overlaps @ theta / overlaps.sum(axis=2, keepdims=True))


def _most_alike(theta: Floats) -> tuple[int, int] | None:
    """The pair whose difference is least clear, unless it is far from zero or the only pair."""
    distances = {}
    for first, second in itertools.combinations(range(theta.shape[1]), 2):
        gap = theta[:, first] - theta[:, second]
        precision = np.linalg.pinv(np.atleast_2d(np.cov(gap.T)), hermitian=True)
        distances[first, second] = gap.mean(axis=0) @ precision @ gap.mean(axis=0)
    if len(distances) > 1 and min(distances.values()) < stats.chi2.isf(_DISTINCT, theta.shape[2]):
        return min(distances, key=distances.__getitem__)
    return None


def _by_size(cluster: Integers) -> Integers:
    """Renumber, largest first, and leave no number unused."""
    order = np.argsort(-np.bincount(cluster), kind="stable")
    return np.argsort(order)[cluster]


def point_partition(draws: xr.Dataset, clustered: bool) -> PointPartition:
    """Start from one draw; let rows vote, and merge clusters whose hazards are alike."""
    draws = spaced_draws(draws, max(draws.sizes["patient"] // 4, 1))
    labels, theta = flat_draws(draws, LABELS), flat_draws(draws, THETA)
    start = labels[np.argmin(flat_draws(draws, "deviance"))].astype(np.int64)
    cluster = np.minimum(_by_size(start), _MOST_CLUSTERS - 1) * clustered
    while True:
        for _ in range(2):
            votes = _votes(labels, _overlaps(labels, cluster, theta.shape[1]))
            sizes = np.bincount(votes.argmax(axis=1), minlength=votes.shape[1])
            large = sizes >= min(_LEAST_SHARE * len(cluster), sizes.max())
            cluster = _by_size(np.where(large, votes, -1.0).argmax(axis=1))
        overlaps = _overlaps(labels, cluster, theta.shape[1])
        means = _mean_parameters(overlaps, theta)
        if (pair := _most_alike(means)) is None:
            certainty = _votes(labels, overlaps)[np.arange(len(cluster)), cluster]
            return PointPartition(cluster, certainty, means)
        cluster = _by_size(np.where(cluster == pair[1], pair[0], cluster))
