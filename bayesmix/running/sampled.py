"""What any sampler hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.errors import InputError, warn

STATISTICS = ("acceptance_rate", "n_steps", "variance_acceptance_rate")
"""Acceptance and length of the Hamiltonian move; acceptance of the move of variances."""


class UnsupportedError(Exception):
    """The compiled sampler cannot take this model. The message says why."""


@dataclass(frozen=True, eq=False)
class Sampled:
    """A sampler's output, in the form that `finish_fit` takes."""

    posterior: xr.Dataset
    thinned: xr.Dataset | None
    """Every variable at every k-th draw, when `posterior` lacks the bulky ones."""
    statistics: xr.Dataset
    sampler: str
    tune: int
    seconds: float = 0.0
    notes: Sequence[str] = ()
    """Announcements to keep with the fit."""
    state: xr.Dataset | None = None
    """Where the chains stopped, if they can go on."""


def named_statistics(names: Sequence[str], values: Floats) -> xr.Dataset:
    """From the leading columns of (chain, draw, column)."""
    return xr.Dataset({name: (("chain", "draw"), values[..., j]) for j, name in enumerate(names)})


def storable_statistics(statistics: xr.Dataset) -> xr.Dataset:
    """Other samplers also record vectors and objects, which a netCDF file cannot store."""
    names = [
        name
        for name, values in statistics.items()
        if values.dims == ("chain", "draw") and values.dtype.kind in "biuf"
    ]
    return statistics[names]


def compiled_or_nuts(
    sampler: str,
    earlier: Sampled | None,
    compiled: Callable[[], Sampled],
    nuts: Callable[[], Sampled],
) -> Sampled:
    """Run the sampler asked for, and announce it if the kernel must give way to NUTS."""
    if sampler == "nuts" or (earlier is not None and earlier.sampler == "nuts"):
        return nuts()
    try:
        return compiled()
    except UnsupportedError as reason:
        refusal = f"The compiled sampler cannot take this model, because {reason}."
    if sampler == "laplace":
        raise InputError(f'{refusal} Use sampler="nuts".')
    note = f"{refusal} Falling back to NUTS, which is exact too, but slower."
    warn(note)
    return replace(nuts(), notes=[note])
