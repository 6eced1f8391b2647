"""Several runs of one model, joined into one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from bayesmix.running.sampled import Sampled

Dimension = Literal["chain", "draw"]


def _join(groups: Sequence[xr.Dataset], dim: Dimension, starts: Sequence[int]) -> xr.Dataset:
    others = [name for name in groups[0].dims if name not in ("chain", "draw")]
    sizes = {name: max(group.sizes[name] for group in groups) for name in others}
    moved = []
    for group, start in zip(groups, starts, strict=True):
        # Runs may have had room for different numbers of clusters. Spare places hold zeros.
        short = {
            name: (0, n - group.sizes[name]) for name, n in sizes.items() if group.sizes[name] < n
        }
        wide = group.pad(short, constant_values=0) if short else group
        moved.append(wide.assign_coords({dim: group[dim].to_numpy() + start}))
    return xr.concat(moved, dim, data_vars="all", coords="minimal", compat="override", join="inner")


def join_runs(runs: Sequence[Sampled], dim: Dimension) -> Sampled:
    """Put the runs' chains side by side, or their draws end to end."""
    if len(runs) == 1:
        return replace(runs[0], state=None)
    posteriors = [run.posterior for run in runs]
    starts = np.cumsum([0, *(group.sizes[dim] for group in posteriors[:-1])]).tolist()
    shared = [name for name in posteriors[0] if all(name in group for group in posteriors)]
    thinned = None
    if any(run.thinned is not None for run in runs):
        bulky = [run.posterior if run.thinned is None else run.thinned for run in runs]
        thinned = _join(bulky, dim, starts)
    return Sampled(
        _join([group[shared] for group in posteriors], dim, starts),
        thinned,
        _join([run.statistics for run in runs], dim, starts),
        runs[0].sampler,
        runs[0].tune,
        sum(run.seconds for run in runs),
        list(dict.fromkeys(note for run in runs for note in run.notes)),
    )
