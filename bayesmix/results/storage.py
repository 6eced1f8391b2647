"""The netCDF file that holds a fit. docs/file-format.md describes it."""

import hashlib
import json
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.errors import InputError
from bayesmix.files import PatientFile, replacing, writable_path
from bayesmix.posterior.prediction import RESPONSE
from bayesmix.posterior.protocol import Model
from bayesmix.results.format_1 import table_from_format_1
from bayesmix.results.table_codec import decode_table, encode_table, same_table

FORMAT_VERSION = 2
_VERSION = "bayesmix_format"
_MODEL = "bayesmix_model"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FIT_ATTRIBUTES = ("sampler", "seed", "notes", "versions", "tuning_steps", "sampling_time")


@dataclass(frozen=True, eq=False)
class StoredFit:
    """What a file holds, before its model is rebuilt."""

    kind: str
    specification: dict[str, Any]
    data: pd.DataFrame
    labels: dict[str, Any]
    idata: xr.DataTree

    def differences(self, model: Model) -> list[str]:
        """Say in what the stored model and data are not these."""
        if self.kind != model.kind:
            return ["another kind of model"]
        own, saved = json.loads(json.dumps(_specification(model))), self.specification
        names = [name for name in own | saved if own.get(name) != saved.get(name)]
        found = [f"another {name}=" for name in names if name != "fingerprint"]
        if names == ["fingerprint"] and not self.has_functions_of(model):
            found.append("other Python functions")
        if not same_table(self.data, model.data):
            found.append("other data")
        return found or ([] if self.matches(model) else ["other labels"])

    def has_functions_of(self, model: Model) -> bool:
        """Tell whether the model's Python functions give the values that were saved."""
        saved = self.specification.get("fingerprint", np.nan)
        return np.allclose(model.fingerprint(), saved, rtol=1e-7, atol=1e-12)

    def matches(self, model: Model) -> bool:
        """Tell whether a rebuilt model gives the draws the meaning that they were saved with."""
        shapes = {name: (len(labels),) for name, labels in model.parameters.items() if len(labels)}
        effects = {e.variable: (len(e.levels), len(e.terms)) for e in model.effect_variables}
        posterior = self.idata["posterior"].variables
        return (
            _labels(model) == self.labels
            and all(
                name in posterior and np.prod(posterior[name].shape[2:]) == size
                for name, (size,) in shapes.items()
            )
            and all(
                group[name].shape[2:] == shape
                for title, group in self.idata.children.items()
                for name, shape in effects.items()
                if title in ("posterior", "posterior_thinned") and name in group
            )
            # Not exactly equal: a transformed response may round differently on another machine.
            and _close(model.observed().values, self.idata["observed_data"][RESPONSE].values)
        )


def write_fit(model: Model, idata: xr.DataTree, path: str | PathLike[str]) -> Path:
    """Save a fit atomically."""
    target = writable_path(path)
    groups = {node.path: node.to_dataset(inherit=False).drop_encoding() for node in idata.subtree}
    groups["/"] = groups["/"].assign_attrs({_VERSION: FORMAT_VERSION})
    groups[f"/{_MODEL}"] = encode_table(model.data).assign_attrs(
        kind=model.kind,
        specification=json.dumps(_specification(model)),
        labels=json.dumps(_labels(model)),
    )
    # Checksums turn silent damage to the numbers into an error on loading.
    encoding = {
        name: {
            key: {"fletcher32": True}
            for key, variable in group.data_vars.items()
            if variable.ndim and variable.size and variable.dtype.kind in "biuf"
        }
        for name, group in groups.items()
    }
    with replacing(target) as temporary, PatientFile(temporary) as file, _off_the_cluster():
        xr.DataTree.from_dict(groups).to_netcdf(file, engine="h5netcdf", encoding=encoding)
    return target


def _off_the_cluster() -> AbstractContextManager[Any]:
    """Beside a Dask client, xarray would try to send the open file to the cluster's locks."""
    dask = sys.modules.get("dask")
    return nullcontext() if dask is None else dask.config.set(scheduler="synchronous")


def read_fit(path: str | PathLike[str]) -> StoredFit:
    """Read a whole file into memory and close it. Nothing in it is run."""
    source = Path(path).expanduser()
    try:
        with source.open("rb") as file:
            signature = file.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from error
    if signature != _HDF5_SIGNATURE:
        raise _foreign(source)
    try:
        _check_version(source)
        return _read(source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5, xarray, JSON and pandas each report damage their own way.
        raise InputError(
            f"{source} is incomplete or damaged ({error}). Copy it again, or fit and save again."
        ) from error


def _check_version(source: Path) -> None:
    with h5py.File(source, "r") as file:
        if _VERSION not in file.attrs:
            raise _foreign(source)
        version = np.ravel(file.attrs[_VERSION])[0]
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{source} has format version {version}, but this bayesmix reads versions up to "
            f"{FORMAT_VERSION}. If a newer bayesmix wrote it, upgrade this one."
        )


def _read(source: Path) -> StoredFit:
    with xr.open_datatree(source, engine="h5netcdf") as tree:
        groups = {
            node.path: node.to_dataset(inherit=False).load().drop_encoding()
            for node in tree.subtree
        }
    stored = groups.pop(f"/{_MODEL}")
    attributes = groups["/"].attrs
    specification = dict(json.loads(stored.attrs["specification"]))
    data = decode_table(stored)
    if attributes.pop(_VERSION) == 1:
        data = table_from_format_1(data, specification)
        specification["conventions"] = 1
    missing = [name for name in _FIT_ATTRIBUTES if name not in attributes]
    missing += [name for name in ("posterior", "observed_data") if f"/{name}" not in groups]
    if missing:
        raise ValueError(f"it lacks {', '.join(missing)}")
    return StoredFit(
        kind=str(stored.attrs["kind"]),
        specification=specification,
        data=data,
        labels=json.loads(stored.attrs["labels"]),
        idata=xr.DataTree.from_dict(groups),
    )


def _specification(model: Model) -> dict[str, Any]:
    specification = model.specification()
    if "functions" in specification:
        specification["functions"] = list(specification["functions"])
        specification["fingerprint"] = model.fingerprint().tolist()
    return specification


def _labels(model: Model) -> dict[str, Any]:
    """Record what each position in the draws stands for. Levels are many, so they are hashed."""
    return {
        "parameters": {name: list(labels) for name, labels in model.parameters.items()},
        "effects": {
            effect.variable: {
                "group": effect.group,
                "terms": list(effect.terms),
                "levels_sha256": hashlib.sha256(
                    json.dumps([_spelling(level) for level in effect.levels]).encode()
                ).hexdigest(),
            }
            for effect in model.effect_variables
        },
    }


def _spelling(level: object) -> str | list[str]:
    return [str(part) for part in level] if isinstance(level, tuple) else str(level)


def _close(rebuilt: Any, saved: Any) -> bool:
    return rebuilt.shape == saved.shape and np.allclose(rebuilt, saved, rtol=1e-9, atol=1e-12)


def _foreign(source: Path) -> InputError:
    return InputError(f"{source} is not a bayesmix fit. Only files from `fit.save` can be loaded.")
