"""Many fits of one kind, through joblib: by subgroup, by chain, and in simulation studies."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from bayesmix.arguments import recorded_seed, require_count
from bayesmix.arrays import Seed
from bayesmix.checks.parts import subgroup
from bayesmix.data.table.factors import as_factor
from bayesmix.data.table.frames import as_column, describe_rows, select_columns
from bayesmix.errors import ConvergenceWarning, InputError, collecting_warnings, warn
from bayesmix.posterior.protocol import Model, as_model
from bayesmix.results.fit import Fit
from bayesmix.results.fitting import as_sampled, finish_fit
from bayesmix.running.joining import join_runs
from bayesmix.running.sampled import Sampled
from bayesmix.running.tasks import Outcomes, run_tasks

Result = TypeVar("Result")


def fit_by(
    model: Any,
    by: Any,
    *,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Outcomes[Fit]:
    """Fit a model separately within each subgroup of its rows.

    Reference levels, categories and event codes are those of the whole table. A subgroup that
    cannot keep them is among the failures.

    Parameters
    ----------
    model : a model, or a fit of one
        It is built again on each subgroup.
    by : str, Series or array
        A column of the model, or a label for each row of its data.
    seed, n_jobs
        As in `cross_validate`.
    **options
        For `fit`.

    Returns
    -------
    Outcomes
        `results` has a fit for each subgroup, and `failures` the error of any that has none.
    """
    model, seed = as_model(model), recorded_seed(seed)
    data = model.data
    if isinstance(by, str):
        try:
            by = select_columns(data, [by])[by]
        except InputError as error:
            raise InputError(
                f"{error} A model keeps only its own columns, so pass data[{by!r}]."
            ) from None
    if (
        np.ndim(by) != 1
        or len(by) != len(data)
        or (isinstance(by, pd.Series) and not by.index.equals(data.index))
    ):
        raise InputError(
            f"by needs a label for each of the data's {len(data):,} rows, in their order."
        )
    labels = as_column(by, "by")
    if (gaps := labels.isna().to_numpy()).any():
        raise InputError(f"by is missing in {describe_rows(data.index, gaps)}.")
    factor = as_factor(labels)
    tasks = {
        level: partial(_fit_rows, model, factor.codes == code, options, [seed, code])
        for code, level in enumerate(factor.levels)
    }
    return run_tasks(tasks, "subgroups", n_jobs, progress)


def _fit_rows(model: Model, rows: np.ndarray, options: Mapping[str, Any], seed: list[int]) -> Fit:
    own = subgroup(model, rows)
    fit: Fit = own.fit(**options, seed=np.random.default_rng(seed), progress=False)
    return fit


def fit_chains(
    model: Any,
    chains: int = 4,
    *,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Run each chain as a task of its own, for instance on a cluster, and join them in one fit.

    On one machine `model.fit` is quicker, as its chains share their warm-up. Arguments are
    those of `fit_by`. A chain that fails is announced and left out.
    """
    model, seed = as_model(model), recorded_seed(seed)
    require_count("chains", chains, 1)
    # Any pilot runs happen here, once.
    model.specification()
    tasks = {chain: partial(_one_chain, model, options, [seed, chain]) for chain in range(chains)}
    outcomes = run_tasks(tasks, "chains", n_jobs, progress)
    notes = [
        f"Chain {chain} failed and is left out. {text}" for chain, text in outcomes.failures.items()
    ]
    joined = join_runs(list(outcomes.results.values()), "chain")
    return cast(Fit, finish_fit(model, replace(joined, notes=[*joined.notes, *notes]), seed))


def _one_chain(model: Model, options: Mapping[str, Any], seed: list[int]) -> Sampled:
    with collecting_warnings() as warnings:
        fit = model.fit(**options, chains=1, seed=np.random.default_rng(seed), progress=False)
    for text, kind in warnings:
        # Convergence is judged on all chains together.
        if kind is not ConvergenceWarning:
            warn(text, kind)
    return as_sampled(fit._stored)


def simulation_study(
    replicate: Callable[[np.random.Generator], Result],
    replicates: int = 100,
    *,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Outcomes[Result]:
    """Call `replicate` many times, each with a generator of its own, and collect what it returns.

    It should simulate data, fit, and return a small result, drawing only from that generator.
    """
    require_count("replicates", replicates, 1)
    seed = recorded_seed(seed)
    tasks = {n: partial(_replicate, replicate, [seed, n]) for n in range(replicates)}
    return run_tasks(tasks, "replicates", n_jobs, progress)


def _replicate(replicate: Callable[[np.random.Generator], Result], seed: list[int]) -> Result:
    # Made here, so that a second attempt starts afresh.
    return replicate(np.random.default_rng(seed))
