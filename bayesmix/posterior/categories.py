"""Results for a response whose categories have no order, and so no mean."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesmix.posterior.protocol import Model


def by_category(model: Model, tabulate: Callable[[Model], pd.DataFrame]) -> pd.DataFrame:
    """The model's table; or one for each category's probability, as a last level of the index."""
    observed = model.observed()
    if observed.kind != "categorical":
        return tabulate(model)
    tables = [
        tabulate(cast(Any, model).focused(category=k)) for k in range(len(observed.categories))
    ]
    table = pd.concat(tables, keys=list(observed.categories), names=["category"])
    table = table.iloc[np.arange(len(table)).reshape(len(tables), -1).T.ravel()]
    table = table.reorder_levels([*range(1, table.index.nlevels), 0])
    table.attrs = dict(tables[0].attrs)
    return table
