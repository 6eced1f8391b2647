"""Loading a saved fit: the one place that knows every kind of model by name."""

from collections.abc import Callable, Mapping
from importlib import import_module
from os import PathLike
from typing import Any

from bayesmix.errors import InputError, collecting_warnings
from bayesmix.results.fit import Fit
from bayesmix.results.storage import read_fit

# A file chooses from this table; it never names a module itself.
_MODELS = {
    "coxpotts": ("bayesmix.coxpotts.model", "CoxPotts"),
    "glmm": ("bayesmix.glmm.model", "GLMM"),
    "nlmm": ("bayesmix.nlmm.model", "NLMM"),
    "primm": ("bayesmix.primm.model", "PRIMM"),
}


def load(
    path: str | PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Fit:
    """Read a fit written by `Fit.save`, and rebuild its model from the stored data.

    A file holds no code. If the model called Python functions, pass them again as `functions`.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a fit, or in a newer format.
    """
    stored = read_fit(path)
    if stored.kind not in _MODELS:
        raise InputError(
            f"{path} holds a model of kind {stored.kind!r}, which this bayesmix does not have. "
            "Install a newer release."
        )
    arguments = dict(stored.specification)
    arguments.pop("fingerprint", None)
    if needed := arguments.get("functions"):
        if absent := [str(name) for name in needed if name not in (functions or {})]:
            raise InputError(
                f"The model in {path} calls the Python function {absent[0]}(), and a file holds "
                f'no code. Pass it again: bayesmix.load(path, functions={{"{absent[0]}": ...}}).'
            )
        arguments["functions"] = functions
    module, name = _MODELS[stored.kind]
    model_class = getattr(import_module(module), name)
    try:
        with collecting_warnings():
            # They were given when the model was first built, and its description keeps them.
            model = model_class(data=stored.data, **arguments)
    except (InputError, TypeError) as error:
        raise InputError(f"The model in {path} cannot be rebuilt: {error}") from error
    if needed and not stored.has_functions_of(model):
        raise InputError(f"The functions given are not those with which {path} was fitted.")
    if not stored.matches(model):
        version = stored.idata.attrs.get("inference_library_version")
        raise InputError(
            f"The draws in {path} do not match the model rebuilt from it. The file was altered, "
            f"or needs the version that wrote it (bayesmix {version}). ArviZ can still open it."
        )
    fit: Fit = model.fit_class(model, stored.idata)
    return fit
