"""The report of any PyMC model, from its observed data and posterior predictive draws alone."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Seed
from bayesmix.checks.directed import covariates as columns
from bayesmix.checks.directed.simulated import search_simulations
from bayesmix.checks.directed.trials import Search
from bayesmix.checks.discrepancies import LEAST_DRAWS
from bayesmix.checks.replicates import MOST_ROWS, Replicates, choose, spaced_draws
from bayesmix.compat import as_datatree
from bayesmix.data.table.frames import column_labels, listing, select_columns, suggestion
from bayesmix.errors import InputError
from bayesmix.figures import canvas
from bayesmix.files import writable_path
from bayesmix.posterior.diagnostics import diagnose
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.posterior import summary_table
from bayesmix.posterior.protocol import Description, Observed
from bayesmix.report import misfits, predictive_figures
from bayesmix.report.elements import gallery
from bayesmix.report.page import render, write_page
from bayesmix.report.section import Heading, part
from bayesmix.report.sections.estimates import estimates, judge_draws
from bayesmix.report.sections.traces import traces

_MOST_ELEMENTS = 40
_MOST_DIAGNOSED = 1000


def write_report(
    idata: Any,
    path: str | PathLike[str],
    covariates: Any = None,
    *,
    response: str | None = None,
    seed: Seed = 0,
) -> Path:
    """Write the report of any PyMC model, as one HTML page that works offline.

    Parameters
    ----------
    idata : DataTree or InferenceData
        With the groups `posterior`, `observed_data` and `posterior_predictive`.
    covariates : data frame, optional
        One row for each observation, in its order. Misfits are looked for along its columns.
    response : str, optional
        The observed variable to check. By default every one is, or with `covariates`, every one
        of their length.
    """
    target, tree, rng = writable_path(path), _tree(idata), generator(seed)
    names = _responses(tree, response)
    table = None if covariates is None else select_columns(covariates, column_labels(covariates))
    sizes = {name: tree["observed_data"][name].size for name in names}
    if table is not None and len(table) not in sizes.values():
        raise InputError(
            f"covariates has {len(table):,} rows, but {names[0]!r} has {sizes[names[0]]:,} values."
        )
    table = None if table is None else columns.complete_columns(table)
    labels, values, shown, notes = _parameters(tree["posterior"].to_dataset(), rng)
    statistics = tree.children.get("sample_stats")
    diverging = 0 if statistics is None else int(np.sum(statistics.variables.get("diverging", 0)))
    trust = judge_draws(diagnose(labels, values, diverging))
    labels, values = labels[:shown], values[:shown]
    diagnostics = diagnose(labels, values, diverging)
    heading = Heading(Description("PyMC model", f"Observed: {', '.join(names)}", {}, {}), notes)
    searches, pictures = [], []
    with canvas.report_style(), np.errstate(all="ignore"):
        for name in names:
            own = table if table is not None and len(table) == sizes[name] else None
            found, picture = _checked(tree, name, own, rng)
            named = [replace(x, variable=f"{x.variable} ({name})") for x in found.trials]
            searches.append(replace(found, trials=named) if len(names) > 1 else found)
            pictures.append(picture)
        search = Search(
            [trial for own in searches for trial in own.trials],
            sum(own.n_checked for own in searches),
            sum(own.n_rows for own in searches),
        )
        caveat = ["Without covariates=, no curve or interaction was looked for."] * (table is None)
        heading.answers["trust"] = "Can the draws be trusted?", trust
        answer = misfits.verdict(search, [], caveat * bool(search.trials), trust)
        heading.answers["adequacy"] = misfits.QUESTION, answer
        summary = summary_table(labels, values, diagnostics, 0.95)
        visible = [
            part("misfits", "Checks for a named misfit", misfits.content(search)),
            part("checks", "Predictive checks", [gallery(pictures)]),
            part("estimates", "Estimates", estimates(summary, values)),
        ]
        folded = [part("traces", "Traces", traces(labels, values, diagnostics))]
    return write_page(target, render(heading, shown=visible, folded=folded))


def _tree(idata: Any) -> xr.DataTree:
    if not (isinstance(idata, xr.DataTree) or hasattr(idata, "groups")) or isinstance(
        idata, xr.Dataset
    ):
        hint = " For a fit of this package, call fit.report(path)." * hasattr(idata, "report")
        raise InputError(f"Pass what pm.sample returned, not a {type(idata).__name__}.{hint}")
    tree = as_datatree(idata)
    for group in ("posterior", "observed_data", "posterior_predictive"):
        if group not in tree.children:
            hint = " Call pm.sample_posterior_predictive(idata, extend_inferencedata=True) first."
            raise InputError(
                f"idata has no {group} group.{hint * (group == 'posterior_predictive')}"
            )
    return tree


def _responses(tree: xr.DataTree, wanted: str | None) -> list[str]:
    simulated = tree["posterior_predictive"].data_vars
    names = [str(name) for name in tree["observed_data"].data_vars if name in simulated]
    if not names:
        raise InputError("No observed variable has posterior predictive draws.")
    if wanted is not None and wanted not in names:
        hint = suggestion(str(wanted), names) or f" Choose from {listing(names)}."
        raise InputError(f"There is no observed variable {wanted!r} with such draws.{hint}")
    return names if wanted is None else [wanted]


def _parameters(
    posterior: xr.Dataset, rng: np.random.Generator
) -> tuple[list[str], Floats, int, list[str]]:
    """Labels and (parameter, chain, draw) values; how many of the first to show; and notes."""
    every = [
        x.transpose("chain", "draw", ...)
        for x in posterior.data_vars.values()
        if x.dtype.kind in "biuf"
    ]
    labels, values, shown, long = [], [], 0, []
    for variable in sorted(every, key=lambda x: x[0, 0].size > _MOST_ELEMENTS):
        flat, dims = variable.to_numpy().reshape(*variable.shape[:2], -1), variable.dims[2:]
        at = choose(flat.shape[2], _MOST_DIAGNOSED, rng)
        # A deterministic may hold constants, such as a correlation matrix's diagonal.
        moving = (flat[..., at] != flat[:1, :1, at]).any(axis=(0, 1))
        for element in at[moving] if moving.any() else at[:1]:
            places = np.unravel_index(element, variable.shape[2:])
            names = (str(variable[dim].to_numpy()[k]) for dim, k in zip(dims, places, strict=True))
            labels.append(f"{variable.name}[{', '.join(names)}]" if dims else str(variable.name))
            values.append(flat[..., element].astype(float))
        if flat.shape[2] > _MOST_ELEMENTS and shown:
            long.append(str(variable.name))
        else:
            shown = min(len(labels), shown + _MOST_ELEMENTS)
    if not labels:
        raise InputError("The posterior group has no numeric variable.")
    note = f"Too long for the table, but checked for convergence: {', '.join(long)}."
    return labels, np.array(values), shown, [note] * bool(long)


def _checked(
    tree: xr.DataTree, name: str, table: pd.DataFrame | None, rng: np.random.Generator
) -> tuple[Search, canvas.Picture]:
    seen = tree["observed_data"][name]
    values, draws = seen.to_numpy().ravel().astype(float), tree["posterior_predictive"].to_dataset()
    known = np.flatnonzero(np.isfinite(values))
    if count_draws(draws) < LEAST_DRAWS or len(known) < 2:
        raise InputError(f"Checking {name!r} needs two values, and {LEAST_DRAWS} predictive draws.")
    rows = known[choose(len(known), MOST_ROWS, rng)]
    every = spaced_draws(draws[[name]], len(rows))[name].transpose("chain", "draw", ...)
    if set(seen.dims) <= set(every.dims):
        every = every.transpose("chain", "draw", *seen.dims, ...)
    if every.shape[2:] != seen.shape:
        raise InputError(f"{name!r} has shape {seen.shape}, but its draws {every.shape[2:]}.")
    simulated = every.to_numpy().reshape(-1, len(values))[:, rows].astype(float)
    if not np.isfinite(simulated).all():
        raise InputError(f"Some posterior predictive draws of {name!r} are not finite.")
    covariates = [] if table is None else list(columns.table_covariates(table, rows))
    trials = search_simulations(values[rows], simulated.T, covariates, rng)
    counted = not (simulated % 1).any() and not (values[rows] % 1).any()
    observed = Observed(name, "count" if counted else "continuous", values[rows])
    replicates = Replicates(values[rows], np.ones(len(rows)), *[simulated] * 5)
    draw = predictive_figures.rootogram if counted else predictive_figures.density
    return Search(trials, len(rows), len(known)), draw(observed, replicates)
