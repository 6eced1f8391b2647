"""Several runs of one model, joined into one fit."""

import json
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmix.results.fit import THINNED, Fit, finish_fit
from bayesmix.steps.sampled import Sampled

Dimension = Literal["chain", "draw"]


def _widened(group: xr.Dataset, sizes: dict[Any, int]) -> xr.Dataset:
    """Runs may have had room for different numbers of clusters. Spare places repeat the last."""
    short = {dim: size for dim, size in sizes.items() if group.sizes[dim] < size}
    return group.isel(
        {dim: np.minimum(np.arange(size), group.sizes[dim] - 1) for dim, size in short.items()}
    )


def _join(groups: Sequence[xr.Dataset], dim: Dimension, starts: Sequence[int]) -> xr.Dataset:
    others = [name for name in groups[0].dims if name not in ("chain", "draw")]
    sizes = {name: max(group.sizes[name] for group in groups) for name in others}
    moved = [
        _widened(group, sizes).assign_coords({dim: group[dim].to_numpy() + start})
        for group, start in zip(groups, starts, strict=True)
    ]
    return xr.concat(moved, dim, data_vars="all", coords="minimal", compat="override", join="inner")


def join_runs(runs: Sequence[xr.DataTree], dim: Dimension, notes: Sequence[str] = ()) -> Sampled:
    """Put the runs' chains side by side, or their draws end to end."""
    posteriors = [run["posterior"].to_dataset() for run in runs]
    starts = np.cumsum([0, *(group.sizes[dim] for group in posteriors[:-1])]).tolist()
    shared = [
        name for name in posteriors[0].data_vars if all(name in group for group in posteriors)
    ]
    thinned = None
    if any(THINNED in run for run in runs):
        thinned = _join(
            [run[THINNED if THINNED in run else "posterior"].to_dataset() for run in runs],
            dim,
            starts,
        )
    every = [note for run in runs for note in json.loads(run.attrs["notes"])]
    return Sampled(
        _join([group[shared] for group in posteriors], dim, starts),
        thinned,
        _join([run["sample_stats"].to_dataset() for run in runs], dim, starts),
        str(runs[0].attrs["sampler"]),
        int(runs[0].attrs["tuning_steps"]),
        sum(float(run.attrs["sampling_time"]) for run in runs),
        list(dict.fromkeys([*every, *notes])),
    )


def join_fits(
    model: Any, runs: Sequence[xr.DataTree], dim: Dimension, seed: int, notes: Sequence[str] = ()
) -> Fit:
    fit: Fit = finish_fit(model, join_runs(runs, dim, notes), seed, model.fit_class)
    return fit
