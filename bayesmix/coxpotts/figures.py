"""The figures of a survival report."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayesmix.arrays import Floats
from bayesmix.checks.kaplan_meier import KaplanMeier
from bayesmix.coxpotts.partition import PointPartition
from bayesmix.coxpotts.study import Study
from bayesmix.figures import canvas

_MOST_POINTS = 1500
_PALETTE = colormaps["tab20"](np.r_[0:20:2, 1:20:2])


def cluster_map(study: Study, found: PointPartition) -> Figure:
    """Plot rows on the two covariates of the graph that best separate the clusters."""
    design, rows = study.space.design, study.order[:_MOST_POINTS]
    values, cluster = design.rows.fixed[rows], found.cluster[rows]
    varying = np.flatnonzero(np.ptp(values, axis=0))
    best = sorted(varying, key=lambda j: -_separation(values[:, j], cluster))[:2]
    shown = [(design.fixed_labels[j], values[:, j]) for j in best]
    shown += [("Follow-up", study.cohort.time[rows])] * (2 - len(shown))
    figure, axes = canvas.new_axes(shown[0][0], shown[1][0], height=3.6)
    rng = np.random.default_rng(0)
    x, y = (_scattered(column, rng) for _, column in shown)
    colours = _PALETTE[cluster % len(_PALETTE)]
    colours[:, 3] = 0.15 + 0.8 * found.certainty[rows] ** 2
    axes.scatter(x, y, s=13, c=colours, linewidths=0)
    keys = [
        Line2D([], [], ls="", marker="o", c=_PALETTE[number % len(_PALETTE)], label=str(number))
        for number in np.unique(cluster)
    ]
    columns = 1 + len(keys) // 12
    axes.legend(handles=keys, title="Cluster", loc=2, bbox_to_anchor=(1, 1), ncols=columns)
    axes.locator_params(nbins=6)
    return figure


def cluster_curves(curves: Sequence[KaplanMeier]) -> Figure:
    figure, axes = canvas.new_axes("Time", "Share without an event", height=3.4)
    for number, curve in enumerate(curves):
        colour = _PALETTE[number % len(_PALETTE)]
        axes.step(curve.times, curve.survival, where="post", c=colour, lw=1.5, label=str(number))
    axes.legend(title="Cluster", loc=2, bbox_to_anchor=(1, 1), ncols=1 + len(curves) // 12)
    axes.set(xlim=(0, None), ylim=(0, 1.01))
    return figure


def _separation(values: Floats, cluster: np.ndarray) -> float:
    """The share of the variance that lies between clusters."""
    sums = np.bincount(cluster, (values - values.mean()) / values.std())
    return float(np.sum(sums**2 / np.maximum(np.bincount(cluster), 1)) / len(values))


def _scattered(values: Floats, rng: np.random.Generator) -> Floats:
    """Spread a covariate with few values, whose points would hide one another."""
    distinct = np.unique(values)
    if not 1 < len(distinct) <= 12:
        return values
    return np.asarray(values + np.diff(distinct).min() * rng.uniform(-0.25, 0.25, len(values)))
