"""From a model's sampler to a `Fit`: afresh, from a checkpoint, or onward from another fit."""

import json
import platform
import sys
import weakref
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from bayesmix._version import __version__
from bayesmix.arguments import recorded_seed, require_count
from bayesmix.arrays import Seed
from bayesmix.errors import ConvergenceWarning, InputError, collecting_warnings, warn
from bayesmix.files import writable_path
from bayesmix.posterior.convergence import diagnose_model
from bayesmix.posterior.diagnostics import Diagnostics
from bayesmix.posterior.posterior import CHANGED, STATE, THINNED, Posterior
from bayesmix.posterior.prediction import RESPONSE
from bayesmix.posterior.protocol import Model
from bayesmix.results import hand_off
from bayesmix.results.storage import read_fit, write_fit
from bayesmix.results.table_codec import encode_table
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled

_LIBRARIES = ("bayesmix", "numpy", "scipy", "pandas", "numba", "pymc", "nutpie")
_APART = 1.5
_UNFINISHED = "This is a checkpoint of an unfinished fit"

Checkpoint = str | PathLike[str] | None


class _Judge:
    """Says how far a run falls short, and keeps its diagnostics for the fit."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._latest: tuple[Any, Diagnostics] | None = None

    def __call__(self, run: Sampled) -> float:
        with_effects = run.posterior if run.thinned is None else run.thinned
        found = diagnose_model(self._model, run.posterior, with_effects)
        self._latest = weakref.ref(run.posterior), found
        # Chains this far apart are probably in different modes. They get one short second chance.
        if (found.r_hat > _APART).any():
            return 4.0 if run.state is not None and run.state.attrs["spacing"] == 1 else 1.0
        return found.shortfall()

    def known(self, run: Sampled) -> Diagnostics | None:
        return self._latest[1] if self._latest and self._latest[0]() is run.posterior else None


def fit_model(
    model: Model,
    options: SamplingOptions,
    seed: Seed,
    checkpoint: Checkpoint,
    patient: bool = False,
) -> Posterior:
    """What every model's `fit` does. If `patient`, it samples until the draws have converged."""
    if changed := hand_off.changes(model):
        warn(
            f"model.pymc was changed ({', '.join(changed)}), but fit() samples the model as it was "
            "built. To use the changes, call pm.sample and pass the result to model.from_draws."
        )
    given, seed = seed is not None, recorded_seed(seed)
    path = None if checkpoint is None else writable_path(checkpoint)
    if path is not None:
        # Data that cannot be saved should be refused now, and not after the first minute.
        encode_table(model.data)
        if path.exists():
            model, idata = _read_checkpoint(path, model, options, seed if given else None)
            seed, options = int(idata.attrs["seed"]), replace(options, earlier=as_sampled(idata))
        options = replace(options, checkpoint=partial(_save_unfinished, model, options, seed, path))
    earlier = options.earlier
    if earlier is not None and earlier.posterior.sizes["draw"] == options.draws:
        notes = [note for note in earlier.notes if not note.startswith(_UNFINISHED)]
        return finish_fit(model, replace(earlier, notes=notes), seed, options)
    judge = _Judge(model)
    options = replace(options, shortfall=judge if patient else None)
    sampled = model.sample_posterior(options, np.random.default_rng(seed))
    if path is not None:
        _save(model, _assemble(model, sampled, seed, options), path)
    return finish_fit(model, sampled, seed, options, judge.known(sampled))


def extend_fit(fit: Posterior, draws: int, cores: int | None, progress: bool) -> Posterior:
    require_count("draws", draws, 1)
    if "options" not in fit._tree.attrs:
        raise InputError("Only a fit from `model.fit` can be extended. Fit again with more draws.")
    recorded = json.loads(fit._tree.attrs["options"])
    options = SamplingOptions(
        **{name: recorded[name] for name in SamplingOptions().recorded()},
        draws=fit.posterior.sizes["draw"] + draws,
        cores=cores,
        progress=progress,
        earlier=as_sampled(fit._stored),
    )
    return fit_model(fit.model, options, fit.seed, None)


def fit_from_draws(model: Model, result: Any) -> Posterior:
    """What every model's `from_draws` does."""
    fit = finish_fit(model, hand_off.read_draws(model, result), 0)
    if changed := hand_off.changes(model):
        fit._tree.attrs[CHANGED] = ", ".join(changed)
    return fit


def _read_checkpoint(
    path: Path, model: Model, options: SamplingOptions, seed: int | None
) -> tuple[Model, xr.DataTree]:
    """Also gives the model to go on with, which keeps the defaults that the checkpoint had."""
    advice = "It is left as it is. Give another checkpoint file, or delete it to start afresh."
    try:
        stored = read_fit(path)
    except InputError as error:
        raise InputError(f"The checkpoint cannot be used: {error} {advice}") from error
    attributes, asked = stored.idata.attrs, options.recorded()
    saved = json.loads(attributes.get("options", "{}")) | {"seed": int(attributes["seed"])}
    asked |= {} if seed is None else {"seed": seed}
    conventions = stored.specification.get("conventions")
    if stored.kind == model.kind and conventions != model.specification()["conventions"]:
        arguments = model.as_saved(stored.specification)
        with collecting_warnings():
            model = cast(Any, type(model))(data=model.data, **arguments)
        warn(
            f"The checkpoint {path} has the defaults of conventions={conventions}, and keeps them."
        )
    differences = stored.differences(model)
    differences += [
        f"{name}={saved.get(name)!r}, not {value!r}"
        for name, value in asked.items()
        if saved.get(name) != value
    ]
    if (done := stored.idata["posterior"].sizes["draw"]) > options.draws:
        differences.append(f"{done:,} draws a chain, and {options.draws:,} are asked for")
    if differences:
        raise InputError(f"The checkpoint {path} has {'; '.join(differences)}. {advice}")
    return model, stored.idata


def _save_unfinished(
    model: Model, options: SamplingOptions, seed: int, path: Path, sampled: Sampled
) -> None:
    note = f"{_UNFINISHED}: {sampled.posterior.sizes['draw']:,} of {options.draws:,} draws a chain."
    sampled = replace(sampled, notes=[*sampled.notes, note])
    _save(model, _assemble(model, sampled, seed, options), path)


def _save(model: Model, idata: xr.DataTree, path: Path) -> None:
    try:
        write_fit(model, idata, path)
    except (OSError, InputError) as error:
        # A full disk must not end the very fit that the file is there to protect.
        warn(f"The checkpoint {path} was not brought up to date: {error}")


def as_sampled(idata: xr.DataTree) -> Sampled:
    """Undo `finish_fit`."""
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    return Sampled(
        groups["posterior"],
        groups.get(THINNED),
        groups["sample_stats"],
        str(idata.attrs["sampler"]),
        int(idata.attrs["tuning_steps"]),
        float(idata.attrs["sampling_time"]),
        json.loads(idata.attrs["notes"]),
        groups.get(STATE),
    )


def finish_fit(
    model: Model,
    sampled: Sampled,
    seed: int,
    options: SamplingOptions | None = None,
    diagnostics: Diagnostics | None = None,
) -> Posterior:
    """Assemble a sampler's output into a fit, and warn if it has not converged."""
    fit: Posterior = model.fit_class(model, _assemble(model, sampled, seed, options))
    if diagnostics is not None:
        fit.diagnostics = diagnostics
    if problems := fit.diagnostics.problems():
        warn(" ".join(problems), ConvergenceWarning)
    for doubt in model.doubts(fit.posterior):
        warn(doubt)
    return fit


def _assemble(
    model: Model, sampled: Sampled, seed: int, options: SamplingOptions | None
) -> xr.DataTree:
    provenance: dict[str, Any] = {
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "inference_library": "bayesmix",
        "inference_library_version": __version__,
        "sampling_time": float(sampled.seconds),
        "tuning_steps": int(sampled.tune),
    }
    observed = model.observed()
    groups = {"posterior": sampled.posterior, "sample_stats": sampled.statistics}
    if sampled.thinned is not None:
        groups[THINNED] = sampled.thinned
    children = {
        name: xr.DataTree(_numbered(group).assign_attrs(provenance))
        for name, group in groups.items()
    }
    response = ("row", observed.values, {"long_name": observed.name})
    children["observed_data"] = xr.DataTree(xr.Dataset({RESPONSE: response}))
    if sampled.state is not None:
        children[STATE] = xr.DataTree(_numbered(sampled.state))
    idata = xr.DataTree(children=children)
    idata.attrs = provenance | {
        "sampler": sampled.sampler,
        # As text, because a seed may be wider than any netCDF integer.
        "seed": str(seed),
        "notes": json.dumps(list(sampled.notes)),
        "versions": json.dumps(_versions()),
        **({} if options is None else {"options": json.dumps(options.recorded())}),
    }
    return idata


def _numbered(group: xr.Dataset) -> xr.Dataset:
    """Add the chain and draw coordinates that ArviZ expects, where they are missing."""
    missing = [
        name for name in ("chain", "draw") if name in group.dims and name not in group.coords
    ]
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in missing})


def _versions() -> dict[str, str]:
    """Name the versions in use. Asking loaded modules is far quicker than package metadata."""
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    known = {name: str(version) for name, version in loaded.items() if version}
    return {"Python": platform.python_version(), **known}
