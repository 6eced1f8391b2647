"""Loading a saved fit: the one place that knows every kind of model by name."""

import warnings
from importlib import import_module
from os import PathLike

from bayesmix.errors import BayesmixWarning, InputError
from bayesmix.results.fit import Fit
from bayesmix.results.storage import read_fit

# A file chooses from this table; it never names a module itself.
_MODELS = {
    "coxpotts": ("bayesmix.coxpotts.model", "CoxPotts"),
    "glmm": ("bayesmix.glmm.model", "GLMM"),
    "primm": ("bayesmix.primm.model", "PRIMM"),
}


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save`, and rebuild its model from the stored data.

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
    module, name = _MODELS[stored.kind]
    model_class = getattr(import_module(module), name)
    try:
        with warnings.catch_warnings():
            # They were given when the model was first built, and its description keeps them.
            warnings.simplefilter("ignore", BayesmixWarning)
            model = model_class(data=stored.data, **stored.specification)
    except (InputError, TypeError) as error:
        raise InputError(f"The model in {path} cannot be rebuilt: {error}") from error
    if not stored.matches(model):
        version = stored.idata.attrs.get("inference_library_version")
        raise InputError(
            f"The draws in {path} do not match the model rebuilt from it. The file was altered, "
            f"or needs the version that wrote it (bayesmix {version}). ArviZ can still open it."
        )
    fit: Fit = model_class.fit_class(model, stored.idata)
    return fit
