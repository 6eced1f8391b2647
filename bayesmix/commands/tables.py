"""What each kind of model is fitted for, as tables that can be read without the data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.formula.reading import read_formula
from bayesmix.data.formula.syntax import column_names
from bayesmix.errors import warn

_MOST_CURVES = 500


def beside(rows: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Row for row. A column of the data that is named like a result is marked."""
    renamed = rows.rename(columns={name: f"{name} (data)" for name in results.columns})
    return pd.concat([part.reset_index(drop=True) for part in (renamed, results)], axis=1)


def survival_bands(fit: Any, rows: pd.DataFrame, times: Any, **options: Any) -> list[pd.DataFrame]:
    """The mean, lower and upper curves. They share a seed, and so the effects of new groups."""
    return [
        fit.survival(rows, times, statistic=statistic, **{"seed": fit.seed, **options})
        for statistic in ("mean", "lower", "upper")
    ]


def _group_effects(fit: Any, progress: bool) -> pd.DataFrame | None:
    table: pd.DataFrame = fit.group_effects()
    return table if len(table) else None


def _rates(fit: Any, progress: bool) -> pd.DataFrame | None:
    if not hasattr(fit, "rates"):
        return None
    rates = fit.rates(progress=progress)
    rates["exceedance"] = fit.exceedance(progress=progress).to_numpy()
    return beside(fit.model.fitted_data, rates)


def _contrasts(fit: Any, progress: bool) -> pd.DataFrame | None:
    if not (hasattr(fit, "rates") and fit.model.arm):
        return None
    table: pd.DataFrame = fit.contrast()
    keys = table.index.to_frame(index=False)[[name for name in table.index.names if name]]
    arms = pd.DataFrame({name: table.attrs[name] for name in ("level", "reference")}, table.index)
    return beside(keys, pd.concat([arms, table], axis=1))


def _curves(fit: Any, progress: bool) -> pd.DataFrame | None:
    """One for each combination of covariates and groups that the data have."""
    if not hasattr(fit, "survival"):
        return None
    data, formula = fit.model.fitted_data, read_formula(fit.model.designs[0].formula)
    right = *formula.predictors(), *formula.offsets, *formula.grouping_variables(), *formula.calls
    outcome = set(column_names(*formula.left.parts)) - set(column_names(*right))
    covariates = [name for name in data.columns if name not in outcome]
    rows = data.drop_duplicates(covariates) if covariates else data.iloc[:1]
    if len(rows) > _MOST_CURVES:
        warn(
            f"Survival curves are written for {_MOST_CURVES} of the {len(rows):,} combinations of "
            "covariates. For any others, use bayesmix predict with --time."
        )
        rows = rows.iloc[np.linspace(0, len(rows) - 1, _MOST_CURVES).astype(int)]
    bands = survival_bands(fit, rows, None, progress=progress)
    times = bands[0].columns
    curves = pd.DataFrame({"time": np.tile(times, len(rows))})
    curves[["survival", "lower", "upper"]] = np.column_stack([x.to_numpy().ravel() for x in bands])
    return beside(rows[covariates].iloc[np.repeat(np.arange(len(rows)), len(times))], curves)


def _clusters(fit: Any, progress: bool) -> pd.DataFrame | None:
    if not (getattr(fit, "verdict", None) and fit.evidence.supported):
        return None
    return beside(fit.model.fitted_data, fit.partition())


TABLES: Mapping[str, Callable[[Any, bool], pd.DataFrame | None]] = {
    "group_effects.csv": _group_effects,
    "unit_rates.csv": _rates,
    "arm_contrasts.csv": _contrasts,
    "survival_curves.csv": _curves,
    "row_clusters.csv": _clusters,
}
"""From a file's name to its table, which is None for a model that has no such result."""
