"""Several fits of one response, ranked."""

import inspect
from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import cast

import arviz as az
import numpy as np
import pandas as pd
from scipy import special

from bayesmix.checks.same_rows import incomparable
from bayesmix.data.design.identification import spans
from bayesmix.errors import InputError, warn
from bayesmix.files import writable_path
from bayesmix.results.estimate import Estimate
from bayesmix.results.fit import Fit


def compare(
    fits: Mapping[str, Fit] | Mapping[str, Estimate],
    *,
    group: str | None = None,
    refit: bool = False,
    progress: bool = True,
    path: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """Rank fits of the same response by leave-one-out accuracy, in `arviz.compare`'s table.

    With `group`, whole levels of that factor are left out. `refit` is as in `Fit.loo`.
    With `path`, an HTML page of the fits side by side is written too.

    Classical estimates get a table of `n_parameters aic bic log_likelihood`, the smallest model
    first. One that contains an earlier model has a likelihood-ratio test `against` the largest
    such: `chisq df p`. Where that removes an SD, p is too large; see `workflow.variance_tests`.

    Raises
    ------
    InputError
        If the fits differ in their rows or in the response's values, as `y` and `log(y)` do.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('compare needs two or more named fits: compare({"a": fit_a, "b": fit_b}).')
    kind = Estimate if isinstance(next(iter(fits.values())), Estimate) else Fit
    for name, fit in fits.items():
        if not isinstance(fit, kind):
            source = "estimate" if kind is Estimate else "fit"
            raise InputError(
                f"{name!r} is a {type(fit).__name__}, not the result of `model.{source}`."
            )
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
    if kind is Estimate:
        if group is not None or refit or path is not None:
            raise InputError(
                "group=, refit= and path= are for fits, and not for classical estimates."
            )
        return _likelihood_table(cast(Mapping[str, Estimate], fits))
    target = None if path is None else writable_path(path)
    unrounded = (
        {"round_to": "none"} if "round_to" in inspect.signature(az.compare).parameters else {}
    )
    results = {
        name: (fit.loo if group is None else partial(fit.leave_group_out, group))(
            refit=refit, progress=progress
        )
        for name, fit in cast(Mapping[str, Fit], fits).items()
    }
    table: pd.DataFrame = az.compare(results, **unrounded)
    if target is not None:
        from bayesmix.report.side_by_side import write_comparison

        write_comparison(cast(Mapping[str, Fit], fits), table, group, target)
    return table


def _require_same_restriction(estimates: Mapping[str, Estimate]) -> None:
    (first, one), *others = estimates.items()
    for name, other in others:
        if one.restricted != other.restricted:
            raise InputError(
                f"Only one of {first!r} and {name!r} is by REML. Use reml=False for both."
            )
        if not one.restricted:
            continue
        own, theirs = (each.model.designs[0].rows for each in (one, other))
        same = spans(own.fixed, theirs.fixed) and spans(theirs.fixed, own.fixed)
        # The restricted likelihood also changes with the columns' units.
        volumes = [np.linalg.svd(x.fixed, compute_uv=False) for x in (own, theirs)]
        logs = [np.log(each[each > 1e-12 * each.max(initial=0)]).sum() for each in volumes]
        if not (same and abs(logs[0] - logs[1]) < 1e-6 and np.allclose(own.offset, theirs.offset)):
            raise InputError(
                f"{first!r} and {name!r} have different fixed terms, so their REML likelihoods "
                "cannot be compared. Use reml=False for both."
            )


def _likelihood_table(estimates: Mapping[str, Estimate]) -> pd.DataFrame:
    for name, estimate in estimates.items():
        if estimate.aic is None:
            raise InputError(f"{name!r} is by {estimate.method}, which maximises no likelihood.")
        if not estimate.converged:
            warn(f"{name!r} did not converge, so its row of the table is unreliable.")
    _require_same_restriction(estimates)
    ranked = sorted(estimates.items(), key=lambda pair: pair[1].n_parameters)
    rows = []
    for position, (name, own) in enumerate(ranked):
        row: list[object] = [own.n_parameters, own.aic, own.bic, own.log_likelihood]
        smaller = (x for x in ranked[:position][::-1] if x[1].n_parameters < own.n_parameters)
        against, inner = next((x for x in smaller if own._nests(x[1])), (None, None))
        if inner is None:
            rows.append([*row, None, np.nan, np.nan, np.nan])
            continue
        gain = 2 * (cast(float, own.log_likelihood) - cast(float, inner.log_likelihood))
        if gain < -0.1:
            warn(f"{name!r} contains {against!r} but fits worse, so it has missed its maximum.")
        if own.method != inner.method:
            warn(f"{name!r} and {against!r} are by different methods, which adds to their gap.")
        extra = own.n_parameters - inner.n_parameters
        rows.append([*row, against, max(gain, 0.0), extra, special.chdtrc(extra, max(gain, 0.0))])
    columns = ["n_parameters", "aic", "bic", "log_likelihood", "against", "chisq", "df", "p"]
    return pd.DataFrame(rows, [name for name, _ in ranked], columns)
