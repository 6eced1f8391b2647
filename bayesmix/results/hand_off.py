"""Handing draws to PyMC and ArviZ, and taking draws that other samplers made.

PyMC draws from the prior any free variable that it does not find in a posterior. A fit stores
what users read, so the free variables of `model.pymc` are computed from that when asked for.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmix.errors import InputError
from bayesmix.posterior import prediction
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.protocol import Model
from bayesmix.running.sampled import Sampled, storable_statistics

if TYPE_CHECKING:
    import pymc as pm

_NOT_STORED = "effects_not_stored"


def not_stored(draws: xr.Dataset) -> xr.DataArray:
    """Stands for a free variable whose draws are gone. Its empty shape makes PyMC raise."""
    shape = draws.sizes["chain"], draws.sizes["draw"], 0
    return xr.DataArray(np.empty(shape), dims=("chain", "draw", _NOT_STORED))


def _random_names(model: "pm.Model") -> frozenset[str]:
    return frozenset(variable.name for variable in (*model.basic_RVs, *model.potentials))


def sealed(model: "pm.Model") -> "pm.Model":
    """Record a PyMC model as it was built, so that `changes` can tell what a user did to it."""
    from bayesmix.compat import guard_observed

    guard_observed(model)
    model.bayesmix_built = _random_names(model)
    return model


def changes(model: Model) -> list[str]:
    """The variables and potentials that were added to `model.pymc`, or removed from it."""
    built = vars(model).get("pymc")
    if built is None:
        return []
    return sorted(_random_names(built) ^ getattr(built, "bayesmix_built", frozenset()))


def with_free_variables(model: Model, draws: xr.Dataset) -> xr.Dataset:
    """The draws, completed for PyMC."""
    free = model.free_variables(draws)
    whole = draws.assign({name: values for name, values in free.items() if name not in draws})
    if _NOT_STORED not in whole.dims:
        return whole
    # PyMC 5 also draws from the prior a variable whose coordinates are not in the posterior.
    built = model.pymc
    lacking = [str(name) for name, values in whole.items() if _NOT_STORED in values.dims]
    dims = {dim for name in lacking for dim in built.named_vars_to_dims.get(name, ())}
    labelled = {dim: list(built.coords[dim]) for dim in dims if built.coords[dim] is not None}
    return whole.assign_coords(labelled)


def further_groups(
    model: Model,
    draws: xr.Dataset,
    rng: np.random.Generator,
    log_likelihood: bool,
    predictive: bool,
    prior: bool,
) -> dict[str, xr.Dataset]:
    """The groups that ArviZ's checks need. As in PyMC, rows and categories count from 0."""
    observed = model.observed()

    def as_in_pymc(response: xr.DataArray) -> xr.DataArray:
        if observed.kind != "ordinal":
            return response
        return response.copy(data=np.searchsorted(observed.scores, response.values))

    response = xr.DataArray(observed.values, dims="row", name=prediction.RESPONSE)
    by_row = {"observed_data": as_in_pymc(response.assign_attrs(long_name=observed.name))}
    if log_likelihood:
        by_row["log_likelihood"] = prediction.pointwise_log_likelihood(model, draws)
    if predictive:
        simulated = prediction.simulate_responses(model, draws, None, "include", rng)
        by_row["posterior_predictive"] = as_in_pymc(simulated)
    groups = {}
    if prior:
        groups["prior"] = model.sample_prior(min(count_draws(draws), 1000), rng)
        density = model.log_prior(draws).reshape(draws.sizes["chain"], draws.sizes["draw"])
        groups["log_prior"] = xr.Dataset(
            {"parameters": (("chain", "draw"), density)},
            {name: draws[name] for name in ("chain", "draw")},
        )
    return groups | {
        name: values.assign_coords(row=np.arange(values.sizes["row"])).to_dataset()
        for name, values in by_row.items()
    }


def read_draws(model: Model, result: Any) -> Sampled:
    """Check that a sampler's result is of `model.pymc`, and keep what a fit stores."""
    from bayesmix.compat import as_datatree

    if isinstance(result, xr.Dataset):
        result = xr.DataTree.from_dict({"posterior": result})
    if not (hasattr(result, "groups") and "posterior" in (tree := as_datatree(result)).children):
        raise InputError(
            "from_draws needs what pm.sample or nutpie.sample returns, with its posterior "
            f"group, and not this {type(result).__name__}."
        )
    posterior = _completed(model.pymc, tree["posterior"].to_dataset())
    _require_same_response(model, tree)
    statistics = tree["sample_stats"].to_dataset() if "sample_stats" in tree else xr.Dataset()
    facts = tree.attrs | statistics.attrs | tree["posterior"].attrs
    numbers = {name: np.arange(posterior.sizes[name]) for name in ("chain", "draw")}
    notes = []
    if changed := changes(model):
        notes.append(
            f"These draws are of a changed PyMC model ({', '.join(changed)}). Predictions, "
            "log-likelihoods and the priors shown are those of the model as it was built."
        )
    return Sampled(
        model.stored_draws(posterior).drop_attrs().assign_coords(numbers),
        None,
        storable_statistics(statistics).drop_attrs().assign_coords(numbers),
        str(facts.get("inference_library", "another sampler")),
        int(facts.get("tuning_steps", 0)),
        float(facts.get("sampling_time", 0.0)),
        notes,
    )


def _completed(built: "pm.Model", posterior: xr.Dataset) -> xr.Dataset:
    """With the model's shapes and labels checked, and any missing deterministics computed."""
    import pymc as pm

    if not {"chain", "draw"} <= set(posterior.dims):
        raise InputError("The posterior needs the dimensions chain and draw.")
    posterior, own = posterior.transpose("chain", "draw", ...), built.bayesmix_built
    for name in (rv.name for rv in built.free_RVs if rv.name in own):
        if name not in posterior or _NOT_STORED in posterior[name].dims:
            raise InputError(f"The draws lack {name}, a free variable of model.pymc.")
        if not np.isfinite(posterior[name].values).all():
            raise InputError(f"The draws of {name} are not all finite.")
        for dim in built.named_vars_to_dims.get(name, ()):
            labels = built.coords[dim]
            if dim not in posterior[name].dims or (
                labels is not None and [*map(str, posterior[dim].values)] != [*map(str, labels)]
            ):
                raise InputError(
                    f"The draws of {name} do not have model.pymc's {dim}, so they are of "
                    "another model or other data."
                )
    if lacking := [each.name for each in built.deterministics if each.name not in posterior]:
        found = pm.compute_deterministics(
            posterior, var_names=lacking, model=built, progressbar=False
        )
        posterior = posterior.assign(found[lacking].data_vars)
    return posterior


def _require_same_response(model: Model, tree: xr.DataTree) -> None:
    observed = tree.children.get("observed_data")
    if observed is None or prediction.RESPONSE not in observed:
        return
    theirs, built = observed.to_dataset()[prediction.RESPONSE].values, model.pymc
    in_pymc = np.asarray(built.rvs_to_values[built[prediction.RESPONSE]].eval())
    if not any(
        theirs.shape == ours.shape and np.allclose(theirs, ours, rtol=1e-6, atol=0)
        for ours in (in_pymc, model.observed().values)
    ):
        raise InputError("These draws were made from another response than this model's.")
