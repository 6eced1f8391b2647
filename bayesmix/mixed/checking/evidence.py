"""The scores of one predictor, real and simulated."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.directed.scores import Pivots, Scores, count_scored_draws, count_simulations
from bayesmix.checks.replicates import spaced_draws
from bayesmix.mixed.checking.replicates import Cells, can_simulate, cells
from bayesmix.mixed.checking.stand_in import StandIn
from bayesmix.mixed.correlated import predictions_of
from bayesmix.mixed.prediction import MEAN, Predictions
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import blocks, count_draws

Feature = Callable[[Cells, Floats, Floats], Floats]
"""From cells, with their slopes and curvatures, to each one's score for a further parameter."""
_SCALES = {"logit": "log odds", "log": "log scale", "sqrt": "root scale"}


@dataclass(frozen=True, eq=False)
class Evidence:
    scores: Scores
    raw: Floats
    """The simulated scores, before fitting."""
    features: Mapping[str, tuple[Floats, Floats]]
    """Each further score under the draws, and in the simulations."""


def scored_draws(
    parts: Parts, draws: xr.Dataset, n_rows: int, share: int = 1
) -> tuple[Predictions, int]:
    few = spaced_draws(draws, 1, count_scored_draws(n_rows) // share)
    return predictions_of(parts, few, None, "include", generator(0)), count_draws(few)


def gather(
    parts: Parts,
    draws: xr.Dataset,
    name: str,
    rows: Integers,
    features: Mapping[str, Feature],
    rng: np.random.Generator,
) -> Evidence:
    family, count = parts.family, count_simulations(len(rows))
    predictions, n_draws = scored_draws(parts, draws, len(rows))
    found = [np.array(predictions.derivatives(name, rows[at])) for at in blocks(len(rows), n_draws)]
    real, curvature = np.nan_to_num(np.concatenate(found, axis=2), posinf=0, neginf=0)
    real, weight, further = np.ascontiguousarray(real.T), curvature.mean(axis=0), {}
    del found, curvature
    if simulable := can_simulate(family) and not parts.residuals:
        raw, weight, *simulated = _through(
            cells(family, predictions, rows, count, rng), name, features
        )
        weight = weight.mean(axis=1)
        if features:
            actual = _through(cells(family, predictions, rows, n_draws, None), name, features)[2:]
            further = dict(zip(features, zip(actual, simulated, strict=True), strict=True))
    weight = np.maximum(weight, 1e-6 * np.abs(weight).mean() + 1e-300)
    root = _root(parts, draws, rows, weight)
    if not simulable:
        raw = _unsimulated(parts, rows, weight, root, count, rng)
    scale = _SCALES.get(family.link.name, f"{family.link.name} scale")
    scale = (
        f"units of {family.response.columns[0].name}" if family.link.name == "identity" else scale
    )
    number = [MEAN, *parts.others].index(name)
    stand_in = StandIn(parts, draws, number, rows, sparse.csr_array(root.T @ root))
    if not stand_in.usable:
        base = parts.design.rows.fixed[rows]
        return Evidence(Pivots.of(real, weight, raw, scale, base), raw, further)
    observed, null = stand_in.observed(real.mean(axis=1)), stand_in.simulated(raw, rng)
    unabsorbed, correlated = None if _closed(parts, rows) else raw, raw if parts.residuals else None
    return Evidence(
        Scores(real, weight, observed, null, scale, unabsorbed, correlated), raw, further
    )


def _through(parts: Iterable[Cells], name: str, features: Mapping[str, Feature]) -> list[Floats]:
    """The slopes, the mean curvatures and the features of all rows."""
    found = []
    for own in parts:
        slope, curvature = own.derivatives(name)
        further = (
            np.nan_to_num(feature(own, slope, curvature), posinf=0, neginf=0)
            for feature in features.values()
        )
        found.append([slope, curvature.mean(axis=1, keepdims=True), *further])
    return [np.ascontiguousarray(np.vstack(each)) for each in zip(*found, strict=True)]


def _closed(parts: Parts, rows: Integers) -> bool:
    """Whether no level of these rows has other rows, from which the real fit has also learnt."""
    for codes in (x.fitted.codes for x in parts.mean.terms if not x.dense):
        present = np.zeros(codes.max() + 1, bool)
        present[codes[rows]] = True
        if present[codes].sum() > codes[rows].size:
            return False
    return True


def _root(parts: Parts, draws: xr.Dataset, rows: Integers, weight: Floats) -> sparse.csr_array:
    """The matrix whose cross-product is the scores' covariance."""
    if (residuals := parts.residuals) is None:
        return sparse.csr_array(sparse.diags_array(np.sqrt(weight)))
    parameter = parts.table.unreport(draws)[residuals.blocks[0]].mean(axis=(0, 1))
    noise, sd = residuals.times.whiten(np, parameter, np.ones(len(residuals.order)))
    whitening = sparse.diags_array([1 / sd, (noise - 1 / sd)[1:]], offsets=[0, -1])
    root = sparse.csr_array(sparse.csc_array(whitening)[:, residuals.times.codes[rows]])
    root = root[np.flatnonzero(np.diff(root.indptr))]
    return sparse.csr_array(root * np.sqrt(weight / (root * root).sum(axis=0)))


def _unsimulated(
    parts: Parts,
    rows: Integers,
    weight: Floats,
    root: sparse.csr_array,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Scores with the right variance, where censoring or weights cannot be simulated."""
    family = parts.family
    if family.kind == "survival" and family.sets is not None:
        # Events are counted as Poisson, since a few of them are far from normal.
        cases = 1 if family.weights is None else family.weights[rows]
        unit = weight.sum() / max(np.sum(family.sets.events[rows] * cases), 1)
        expected = weight[:, None] / unit
        raw = (rng.poisson(expected, (len(rows), count)) - expected) * np.sqrt(unit)
    else:
        raw = root.T @ rng.standard_normal((root.shape[0], count))
    if family.weights is not None and (family.weights % 1).any():
        # Such a weight stands for no further cases, so it scales the score like a constant.
        raw *= np.sqrt(np.maximum(family.weights[rows, None], 1))
    return np.asarray(raw)
