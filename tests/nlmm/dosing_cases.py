"""Tables of dosing records: synthetic ones, and the GPL ones of nlmixr2data beside saemix's."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayesmix import Parameter

_SAEMIX = Path(__file__).parents[3] / "shared" / "data" / "saemix"
ORAL = "d/dt(depot) = -ka * depot; d/dt(central) = ka * depot - CL / V * central"
# Changes nothing, but is not linear, and so takes the numerical solver.
NUMERICALLY = " + 0 * central^2"


def dosing_table(name):
    path = Path(os.environ.get("BAYESMIX_SAEMIX", _SAEMIX)).parent / "dosing" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is GPL data from nlmixr2data; put it in {path.parent}")
    return pd.read_csv(path)


def logs(**starts):
    return {name: Parameter(start, "log") for name, start in starts.items()}


def regimen(doses, times, subject=1):
    """Doses come before the observations at their times."""
    rows = [{"EVID": 1, **dose} for dose in doses]
    rows += [{"TIME": time, "EVID": 0, "DV": 1.0 + k} for k, time in enumerate(times)]
    table = pd.DataFrame(rows).sort_values("TIME", kind="stable")
    return table.assign(ID=subject).reset_index(drop=True)


def boluses(times, dose_times, amount, volume, clearance):
    """By superposition. The parameters may have leading axes."""
    since = np.subtract.outer(times, dose_times)
    rate = np.asarray(clearance / volume)[..., None, None]
    left = (since >= 0) * amount * np.exp(-rate * np.maximum(since, 0))
    return left.sum(axis=-1) / np.asarray(volume)[..., None]


def synthetic_boluses(n_subjects=24, seed=0):
    """Three doses of 100, 12 hours apart, and samples around them."""
    rng, times, tables = np.random.default_rng(seed), np.array([1.0, 6, 11, 14, 30, 44]), []
    for subject in range(n_subjects):
        weight = rng.uniform(50, 90)
        volume, clearance = np.exp(rng.normal(np.log([10, weight / 70]), 0.25))
        table = regimen([{"TIME": 0.0, "AMT": 100.0, "II": 12.0, "ADDL": 2}], times, subject)
        table.loc[1:, "DV"] = rng.normal(boluses(times, [0, 12, 24], 100, volume, clearance), 0.5)
        tables.append(table.assign(WT=weight))
    return pd.concat(tables, ignore_index=True)
