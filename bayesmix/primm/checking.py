"""All that is tried on a model of rates."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.checks.directed.repairs import Repairs
from bayesmix.checks.directed.trials import Search
from bayesmix.mixed.checking.search import Inspection
from bayesmix.primm.units import UnitModel


def directed_checks(
    model: UnitModel[Any], draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
) -> Search:
    stated = model.specification()
    repairs = Repairs(stated["formula"], priors=stated["priors"].keys() - {"preset"})
    inspection = Inspection(model._parts, draws, further, repairs, rng)
    of_predictor = inspection.of_predictor(inspection.evidence({}).scores)
    return inspection.found([*of_predictor, *inspection.outliers()])
