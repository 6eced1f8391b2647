"""Summaries of draws, computed through blocks so that memory stays bounded."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability
from bayesmix.arrays import Floats, Integers
from bayesmix.errors import InputError
from bayesmix.posterior.protocol import EffectVariable, Model
from bayesmix.running.progress import progress_bar

INTERVAL_COLUMNS = ["mean", "sd", "lower", "upper"]
BLOCK_VALUES = 500_000


def count_draws(draws: xr.Dataset) -> int:
    return draws.sizes["chain"] * draws.sizes["draw"]


def flat_draws(draws: xr.Dataset, name: str) -> np.ndarray:
    """A variable with its chains end to end, and a further axis, which is empty if it is absent."""
    if name not in draws:
        return np.empty((count_draws(draws), 0))
    values = draws[name].to_numpy()
    return np.ascontiguousarray(values.reshape(count_draws(draws), *(values.shape[2:] or (1,))))


def labelled_draws(draws: xr.Dataset, name: str, labels: Sequence[str]) -> Floats:
    """Some elements of a variable, as (draws, labels)."""
    values = flat_draws(draws, name)
    if not labels or values.shape[1] == len(labels):
        return values[:, : len(labels)]
    every: Any = draws.indexes[draws[name].dims[-1]]
    return values[:, [every.get_loc(label) for label in labels]]


def blocks(
    count: int, n_draws: int, description: str = "", progress: bool = False
) -> Iterator[Integers]:
    """Split the positions below `count` so that a block times the draws is a few megabytes."""
    size = max(1, BLOCK_VALUES // max(1, n_draws))
    with progress_bar(description, count, progress) as update:
        for start in range(0, count, size):
            stop = min(start + size, count)
            yield np.arange(start, stop)
            update(stop)


def summarise(values: Floats, prob: float) -> Floats:
    """Give the mean, SD and equal-tailed interval of (draws, columns), as (columns, 4)."""
    n_draws = len(values)
    # Sorting contiguous rows is vectorised, and several times faster than `np.quantile`.
    ordered = np.array(values.T, dtype=np.float64, order="C")
    ordered.sort(axis=1)
    position = (n_draws - 1) * np.array([1 - prob, 1 + prob]) / 2
    below, above = (ordered[:, end(position).astype(int)] for end in (np.floor, np.ceil))
    with np.errstate(invalid="ignore", over="ignore"):
        limits = np.where(below == above, below, below + position % 1 * (above - below))
        sd = ordered.std(axis=1, ddof=1) if n_draws > 1 else np.full(len(ordered), np.nan)
    # NaN sorts last, which would shift the limits instead of showing in them.
    limits[np.isnan(ordered[:, -1])] = np.nan
    return np.column_stack([ordered.mean(axis=1), sd, limits])


def parameter_draws(model: Model, draws: xr.Dataset) -> tuple[list[str], Floats]:
    """Gather the summary's labels and their draws, as (parameter, chain, draw)."""
    shape = draws.sizes["chain"], draws.sizes["draw"]
    labels: list[str] = []
    values = [np.empty((0, *shape))]
    for variable, names in model.parameters.items():
        if len(names):
            labels.extend(names)
            flat = draws.variables[variable].values.reshape(*shape, len(names))
            values.append(np.moveaxis(flat, -1, 0))
    return labels, np.ascontiguousarray(np.concatenate(values))


def summarise_effects(
    effect: EffectVariable, draws: xr.Dataset, levels: Integers, prob: float
) -> Floats:
    """Summarise one group term's effects at some level positions, as (level, term, 4)."""
    if effect.variable not in draws:
        raise InputError(
            f"The effects of {effect.group!r} were not stored with this fit. "
            "Fit again and keep the group effects, thinned if memory is short."
        )
    values = draws.variables[effect.variable].values
    n_draws, n_terms = count_draws(draws), len(effect.terms)
    result = np.empty((len(levels), n_terms, len(INTERVAL_COLUMNS)))
    for block in blocks(len(levels), n_draws * n_terms):
        part = values[:, :, levels[block]].reshape(n_draws, -1)
        result[block] = summarise(part, prob).reshape(len(block), n_terms, -1)
    return result


def group_effects(model: Model, draws: xr.Dataset, prob: float) -> pd.DataFrame:
    """Tabulate every group effect, level by level."""
    check_probability(prob)
    names: list[tuple[str, object, str]] = []
    values = [np.empty((0, len(INTERVAL_COLUMNS)))]
    for effect in (effect for effect in model.effect_variables if effect.grouped):
        summary = summarise_effects(effect, draws, np.arange(len(effect.levels)), prob)
        values.append(summary.reshape(-1, len(INTERVAL_COLUMNS)))
        names += [(effect.group, level, term) for level in effect.levels for term in effect.terms]
    # Levels stay objects: one factor's integers must not become floats beside another's.
    table = pd.DataFrame(names, columns=["group", "level", "term"], dtype=object)
    table = table.astype({"group": str, "term": str})
    table[INTERVAL_COLUMNS] = np.concatenate(values)
    table.attrs["prob"] = prob
    return table
