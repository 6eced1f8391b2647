"""The quantities of a fit's summary. None depends on how the clusters are numbered."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.laws import LABELS, THETA
from bayesmix.running.options import SamplingOptions

_DIMENSIONS = {
    "intercept": "interval",
    "shape": "interval",
    "beta": "coefficient",
    "tau": "block",
}


def averaged_labels(cohort: Cohort) -> dict[str, list[str]]:
    """The labels of what `averaged` returns."""
    several = cohort.n_intervals > 1
    suffixes = [f"[{j + 1}]" * several for j in range(cohort.n_intervals)]
    taken = ("shape", "deviance", "clusters")
    return {
        "intercept": [f"Intercept{suffix}" for suffix in suffixes],
        "beta": [f"`{label}`" if label in taken else label for label in cohort.labels],
        "shape": [f"shape{suffix}" for suffix in suffixes if cohort.weibull],
    }


def averaged(cohort: Cohort, theta: Floats, shares: Floats) -> dict[str, Floats]:
    """Average the parameters (..., cluster, parameter) over patients, in natural units."""
    names, values = ("intercept", "shape", "beta"), cohort.natural(theta)
    return {
        name: np.einsum("...c,...cp->...p", shares, value)
        for name, value in zip(names, values, strict=True)
    }


def deviance(cohort: Cohort, log_likelihood: Floats) -> Floats:
    """From the kernels' log-likelihood given the clusters."""
    return np.asarray(-2 * (log_likelihood - cohort.excess))


def summary_dataset(
    parameters: Mapping[str, Sequence[str]], values: Mapping[str, Floats]
) -> xr.Dataset:
    """Label the (chain, draw, ...) draws of the summary's variables."""
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, labels in parameters.items():
        dims = (_DIMENSIONS[name],) if name in _DIMENSIONS else ()
        variables[name] = (("chain", "draw", *dims), values[name])
        for dim in dims:
            coords[dim] = np.arange(1, len(labels) + 1) if dim == "interval" else list(labels)
    chains, draws = next(iter(variables.values()))[1].shape[:2]
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws), **coords})


def with_clusters(
    summary: xr.Dataset, labels: np.ndarray, theta: Floats, options: SamplingOptions
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """`Sampled.posterior` and `Sampled.thinned`, from the clusters at every k-th draw."""
    full = summary.isel(draw=options.effect_draws).assign(
        {
            LABELS: (("chain", "draw", "patient"), labels),
            THETA: (("chain", "draw", "colour", "parameter"), theta),
        }
    )
    return (full, None) if options.thin_effects == 1 else (summary, full)
