"""The `strata()` term of a survival formula."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Integers
from bayesmix.data.design.building import Design
from bayesmix.data.formula.syntax import source
from bayesmix.data.table.factors import as_factor
from bayesmix.data.table.frames import describe_rows, listing
from bayesmix.errors import InputError

MOST_STRATA = 20


class Strata:
    """The combinations of the arguments of every `strata()` that the fitted rows have."""

    def __init__(self, design: Design) -> None:
        self._design = design
        calls = [call for call in design.calls if call.bare_function == "strata"]
        self._nodes = [node for call in calls for node in call.arguments]
        if not self._nodes or any(call.keywords for call in calls):
            raise InputError("strata() takes one or more columns, as in strata(site).")
        self.name = ", ".join(map(source, self._nodes))
        self.levels = sorted(set(self._labels(None)))
        if len(self.levels) > MOST_STRATA:
            raise InputError(
                f"strata({self.name}) has {len(self.levels):,} levels, and a model takes at most "
                f"{MOST_STRATA}. Is it a measurement, or an identifier? A GLMM takes many centres "
                "as a group term."
            )

    def _labels(self, new: Any) -> "pd.Series[str]":
        columns = [self._design.evaluate(node, new) for node in self._nodes]
        labels = [np.array(x.labels, object)[x.codes] for x in map(as_factor, columns)]
        return pd.Series(list(map(", ".join, zip(*labels, strict=True))), columns[0].index, object)

    def codes(self, new: Any) -> Integers:
        labels = self._labels(new)
        codes = pd.Index(self.levels).get_indexer(pd.Index(labels))
        if (unknown := codes < 0).any():
            raise InputError(
                f"strata({self.name}) is {labels[unknown].iloc[0]!r} in "
                f"{describe_rows(labels.index, unknown)}, but the fit has baselines only for "
                f"{listing(self.levels)}."
            )
        return np.asarray(codes, np.int64)
