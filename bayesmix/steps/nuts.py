"""NUTS, through nutpie."""

from collections.abc import Sequence

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from bayesmix.compat import as_datatree


def sample_nuts(
    model: pm.Model,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    rng: np.random.Generator,
    progress: bool,
    var_names: Sequence[str],
    target_accept: float = 0.9,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the posterior of `var_names` and the sampler's statistics, without warm-up."""
    compiled = nutpie.compile_pymc_model(model, var_names=list(var_names))
    # A blocking call would answer Ctrl-C with the draws so far, as if they were a whole fit.
    sampler = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        seed=int(rng.integers(2**63)),
        target_accept=target_accept,
        progress_bar=progress,
        save_warmup=False,
        blocking=False,
    )
    try:
        tree = as_datatree(sampler.wait())
    except KeyboardInterrupt:
        sampler.cancel()
        raise

    # nutpie 0.16.8 leaves transformed variables in the posterior, whatever is asked for.
    posterior = tree["posterior"].to_dataset()[list(var_names)]
    statistics = tree["sample_stats"].to_dataset()
    # Other statistics hold vectors or objects that a netCDF file cannot store.
    storable = [
        name
        for name, values in statistics.items()
        if values.dims == ("chain", "draw") and values.dtype.kind in "biuf"
    ]
    return posterior, statistics[storable]
