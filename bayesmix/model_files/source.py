"""Where a model file's rows come from, and which of them it uses."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.design.building import build_design
from bayesmix.data.reading.tables import read_with_labels
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import listing, spelt_as, suggestion
from bayesmix.datasets.catalogue import load_dataset
from bayesmix.errors import InputError


@dataclass(frozen=True)
class DataSource:
    location: Path | str
    """A file, or the name of an example data set."""
    reading: Mapping[str, Any]
    """Options of `read_table`."""
    levels: Mapping[str, list[str]]
    """The order of the categories of some columns."""
    subset: str | None = None
    """A condition that the rows to be used meet."""

    def load(self) -> pd.DataFrame:
        if isinstance(self.location, Path):
            data = read_with_labels(self.location, self.reading, list(self.levels))
        else:
            data = load_dataset(self.location)
        data = spelt_as(data, list(self.levels))
        if self.subset is not None:
            data = data.loc[_meeting(self.subset, data)].copy()
        for name, levels in self.levels.items():
            data[name] = _ordered(data, name, levels)
        return data


def _meeting(condition: str, data: pd.DataFrame) -> np.ndarray:
    try:
        design = build_design(f"I({condition}) ~ 1", data)
    except InputError as error:
        raise InputError(f"In subset = {condition!r}: {error}") from error
    assert design.response is not None
    if (marks := design.response.columns[0]).dtype != bool or not marks.any():
        raise InputError(
            f"subset must be true in some rows, as Time > 0 is, but {condition!r} is not."
        )
    return marks.to_numpy()


def _ordered(data: pd.DataFrame, name: str, levels: list[str]) -> pd.Categorical:
    if name not in data:
        hint = suggestion(name, map(str, data.columns))
        raise InputError(f"[data.levels] names {name!r}, which is not a column.{hint}")
    labels = data[name].astype(object).map(level_label, na_action="ignore")
    if unlisted := sorted(set(labels.dropna()) - set(levels)):
        raise InputError(f"Column {name!r} holds {listing(unlisted)}, which [data.levels] lacks.")
    return pd.Categorical(labels, categories=levels, ordered=True)
