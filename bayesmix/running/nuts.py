"""NUTS, through nutpie."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from bayesmix.compat import as_datatree
from bayesmix.errors import warn
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled, storable_statistics

_WARM_UP = 1000


def sample_model(
    model: pm.Model,
    options: SamplingOptions,
    rng: np.random.Generator,
    parameters: Sequence[str],
    effects: Sequence[str],
    start: Mapping[str, Any] | None = None,
) -> Sampled:
    """Keep `parameters` at every draw, and `effects` as the options say."""
    if options.earlier is not None:
        warn("NUTS cannot go on from where it stopped, so the whole fit is sampled again.")
    if options.checkpoint is not None:
        warn("NUTS cannot stop and go on, so its checkpoint is written only when it ends.")
    began, tune = time.perf_counter(), _WARM_UP if options.tune is None else options.tune
    effects = effects if options.store_effects else []
    posterior, statistics = sample_nuts(
        model,
        draws=options.draws,
        tune=tune,
        chains=options.chains,
        cores=options.workers,
        rng=rng,
        progress=options.progress,
        var_names=[*parameters, *effects],
        start=start,
    )
    thinned = None
    if effects and options.thin_effects > 1:
        thinned = posterior.isel(draw=options.effect_draws).copy(deep=True)
        posterior = posterior[list(parameters)]
    return Sampled(posterior, thinned, statistics, "nuts", tune, time.perf_counter() - began)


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
    start: Mapping[str, Any] | None = None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the posterior of `var_names` and the sampler's statistics, without warm-up."""
    given = {} if start is None else {"initial_points": start, "jitter_rvs": set()}
    compiled = nutpie.compile_pymc_model(model, var_names=list(var_names), **given)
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
    return posterior, storable_statistics(tree["sample_stats"].to_dataset())
