"""Several fits of one response, ranked."""

import inspect
from collections.abc import Mapping
from functools import partial

import arviz as az
import pandas as pd

from bayesmix.checks.same_rows import incomparable
from bayesmix.errors import InputError, warn
from bayesmix.results.fit import Fit


def compare(
    fits: Mapping[str, Fit], *, group: str | None = None, refit: bool = False, progress: bool = True
) -> pd.DataFrame:
    """Rank fits of the same response by leave-one-out accuracy, in `arviz.compare`'s table.

    With `group`, whole levels of that factor are left out. `refit` is as in `Fit.loo`.

    Raises
    ------
    InputError
        If the fits differ in their rows or in the response's values, as `y` and `log(y)` do.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('compare needs two or more named fits: compare({"a": fit_a, "b": fit_b}).')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name!r} is a {type(fit).__name__}, not the result of `model.fit`.")
    responses = {name: fit.model.observed() for name, fit in fits.items()}
    first, *others = responses
    for other in others:
        if difference := incomparable(fits[first].model, fits[other].model, group):
            raise InputError(
                f"{first!r} and {other!r} cannot be compared: {difference}. Fit both to the "
                "same rows, in the same order, with the response on the same scale."
            )
    if len({response.kind in ("continuous", "survival") for response in responses.values()}) > 1:
        warn(
            "Some of these fits give the response a density and others a probability. Their "
            "elpd is comparable only if each density changes little from one integer to the next."
        )
    unrounded = (
        {"round_to": "none"} if "round_to" in inspect.signature(az.compare).parameters else {}
    )
    results = {
        name: (fit.loo if group is None else partial(fit.leave_group_out, group))(
            refit=refit, progress=progress
        )
        for name, fit in fits.items()
    }
    table: pd.DataFrame = az.compare(results, **unrounded)
    return table
