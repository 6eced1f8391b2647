"""The parameters of a curve, and the scales on which they are normal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError
from bayesmix.transforms import LINKS

MAX_PARAMETERS = 30

# In the order of the kernel's codes.
TRANSFORMS = {name: LINKS[name] for name in ("identity", "log", "logit", "probit")}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a nonlinear mixed model's curve.

    Parameters
    ----------
    start : float
        A rough value for a typical subject, on the natural scale. Default priors centre on it.
    transform : {"identity", "log", "logit", "probit"}
        The scale on which subjects are normal and covariates act linearly.
    covariates : str or list of str, optional
        Columns that are constant within a subject, or terms such as "log(weight / 70) + sex".
    varies : bool
        Whether subjects differ, beyond what their covariates explain.
    """

    start: float
    transform: str = "identity"
    covariates: str | Sequence[str] | None = None
    varies: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.transform, str) or self.transform not in TRANSFORMS:
            raise InputError(
                f"transform must be one of {listing(list(TRANSFORMS))}, not {self.transform!r}."
            )
        lower, upper = TRANSFORMS[self.transform].bounds
        start = self.start
        if isinstance(start, bool) or not isinstance(start, Real) or not lower < start < upper:
            raise InputError(
                f"With the {self.transform} transform, start must be a number between {lower:g} "
                f"and {upper:g}, not {start!r}."
            )
        if not abs(start) < 1e100:
            raise InputError("start is too large. Change the parameter's unit.")
        if not isinstance(self.varies, bool | np.bool_):
            raise InputError(f"varies must be true or false, not {self.varies!r}.")
        named = self.covariates
        if isinstance(named, list | tuple) and all(isinstance(name, str) for name in named):
            object.__setattr__(self, "covariates", tuple(named))
        elif not (named is None or isinstance(named, str)):
            raise InputError(f"covariates must name a column or list several, not {named!r}.")
        object.__setattr__(self, "start", float(start))
        object.__setattr__(self, "varies", bool(self.varies))


def read_parameters(given: object) -> dict[str, Parameter]:
    """Accept `Parameter` objects, tables of their fields, or bare starting values."""
    if not isinstance(given, Mapping) or not given:
        raise InputError('parameters must be a dict, such as {"ka": Parameter(1.0, "log")}.')
    if len(given) > MAX_PARAMETERS:
        raise InputError(f"There are {len(given):,} parameters; the limit is {MAX_PARAMETERS}.")
    parameters = {}
    for name, value in given.items():
        try:
            parameters[str(name)] = _read_parameter(value)
        except InputError as error:
            raise InputError(f"Parameter {name!r}: {error}") from None
    return parameters


def _read_parameter(value: Any) -> Parameter:
    if isinstance(value, Parameter):
        return value
    if not isinstance(value, Mapping):
        return Parameter(value)
    known = [field.name for field in fields(Parameter)]
    if unknown := [str(key) for key in value if key not in known]:
        hint = suggestion(unknown[0], known) or f" The keys are {listing(known)}."
        raise InputError(f"unknown key {unknown[0]!r}.{hint}")
    if "start" not in value:
        raise InputError("it needs a start.")
    return Parameter(**value)


def read_blocks(covariance: object, varying: Sequence[str]) -> list[int]:
    """Number the varying parameters, alike where they are correlated."""
    if isinstance(covariance, str) and covariance in ("diagonal", "full"):
        return [0 if covariance == "full" else j for j in range(len(varying))]
    if isinstance(covariance, list | tuple) and all(isinstance(name, str) for name in covariance):
        covariance = [covariance]
    if not isinstance(covariance, list | tuple) or not all(
        isinstance(block, list | tuple) for block in covariance
    ):
        raise InputError(
            'covariance must be "diagonal", "full", or blocks such as [["V", "CL"]], '
            f"not {covariance!r}."
        )
    numbers, seen = list(range(len(varying))), set()
    for block in covariance:
        for name in block:
            if name not in varying:
                hint = suggestion(str(name), varying)
                raise InputError(f"covariance names {name!r}, which is no varying parameter.{hint}")
            if name in seen:
                raise InputError(f"covariance names {name!r} twice. Merge its blocks.")
            seen.add(name)
            numbers[varying.index(name)] = varying.index(block[0])
    return numbers
