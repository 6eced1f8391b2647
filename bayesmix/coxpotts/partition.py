"""One readable partition from many sampled ones, without a matrix of all pairs of rows."""

import itertools
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.replicates import spaced_draws
from bayesmix.coxpotts.laws import LABELS, THETA
from bayesmix.posterior.draws import flat_draws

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


def _merge_alike(theta: Floats) -> Integers:
    """Join clusters, the closest pair first, while one regression could serve both.

    Each is summarised by a normal posterior, and a joined pair by their product. Two
    clusters are always left apart. Return each cluster's new number.
    """
    size, merged = theta.shape[2], np.arange(theta.shape[1])
    if len(merged) <= 2 or len(theta) <= size:
        return merged
    normals = {
        c: (own.mean(axis=0), np.atleast_2d(np.cov(own.T)) + 1e-10 * np.eye(size))
        for c, own in enumerate(theta.swapaxes(0, 1))
    }

    def pull(pair: tuple[int, int]) -> tuple[float, Floats, Floats]:
        (first, spread), (second, other) = normals[pair[0]], normals[pair[1]]
        precision, gap = np.linalg.inv(spread + other), second - first
        return gap @ precision @ gap, first + spread @ precision @ gap, spread @ precision @ other

    while len(normals) > 2:
        pair = min(itertools.combinations(normals, 2), key=lambda pair: pull(pair)[0])
        distance, mean, covariance = pull(pair)
        if distance > stats.chi2.isf(_DISTINCT, size):
            break
        normals[pair[0]], merged[merged == pair[1]] = (mean, covariance), pair[0]
        del normals[pair[1]]
    return merged


def _gather(labels: np.ndarray, cluster: Integers, n_sampled: int) -> Integers:
    """Move each row to the cluster with whose other rows it most often shares a label.

    A vote favours large clusters, and would swallow one that the starting draw has in pieces.
    """
    for _ in range(2):
        overlaps = _overlaps(labels, cluster, n_sampled)
        shared = sum(own.T[row] for own, row in zip(overlaps, labels, strict=True)) / len(labels)
        inside = cluster[:, None] == np.arange(overlaps.shape[1])
        others = np.maximum(inside.sum(axis=0) - inside, 1)
        cluster = _by_size(((shared - inside) / others).argmax(axis=1))
    return cluster


def _vote(labels: np.ndarray, cluster: Integers, n_sampled: int) -> Integers:
    """Move each row to the cluster that it is most often matched to, if that is not tiny."""
    for _ in range(2):
        votes = _votes(labels, _overlaps(labels, cluster, n_sampled))
        sizes = np.bincount(votes.argmax(axis=1), minlength=votes.shape[1])
        large = sizes >= min(_LEAST_SHARE * len(cluster), float(sizes.max()))
        cluster = _by_size(np.where(large, votes, -1.0).argmax(axis=1))
    return cluster


def _by_size(cluster: Integers) -> Integers:
    """Renumber, largest first, and leave no number unused."""
    order = np.argsort(-np.bincount(cluster), kind="stable")
    return np.argsort(order)[cluster]


def point_partition(draws: xr.Dataset, clustered: bool) -> PointPartition:
    """Start from one draw; let rows vote, and merge clusters whose hazards are alike."""
    draws = spaced_draws(draws, max(draws.sizes["patient"] // 4, 1))
    labels, theta, deviance = (flat_draws(draws, name) for name in (LABELS, THETA, "deviance"))
    # Draws of a single regression, which an average may hold, say nothing about who belongs where.
    if clustered and (split := (theta != theta[:, :1]).any(axis=(1, 2))).any():
        labels, theta, deviance = labels[split], theta[split], deviance[split]
    start = labels[np.argmin(deviance)].astype(np.int64)
    cluster = np.minimum(_by_size(start), _MOST_CLUSTERS - 1) * clustered
    n_sampled = theta.shape[1]
    cluster = _vote(labels, _gather(labels, cluster, n_sampled), n_sampled)
    # Parameters that all clusters share cannot tell them apart.
    own = theta[..., (theta != theta[:, :1]).any(axis=(0, 1))]
    merged = _merge_alike(_mean_parameters(_overlaps(labels, cluster, n_sampled), own))
    cluster = _vote(labels, _by_size(merged[cluster]), n_sampled)
    overlaps = _overlaps(labels, cluster, n_sampled)
    certainty = _votes(labels, overlaps)[np.arange(len(cluster)), cluster]
    return PointPartition(cluster, certainty, _mean_parameters(overlaps, theta))
