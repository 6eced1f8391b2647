"""What PRIMM's results need to know of its model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmix.mixed.model import MixedModel
from bayesmix.results.fit import SomeFit


class UnitModel(MixedModel[SomeFit]):
    """Counts of units with exposures. The attributes are those of `PRIMM`'s arguments."""

    unit: Sequence[str]
    arm: str | None
    stratum: str | None
    pairing: Sequence[str]
    """The columns that pair units across arms."""

    @property
    def exposure(self) -> "pd.Series[float]":
        """Of each fitted unit, times any offset in the formula."""
        rows = self._parts.design.rows
        return pd.Series(np.exp(rows.offset), rows.index, name="exposure")
