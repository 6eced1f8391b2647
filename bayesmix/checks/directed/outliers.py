"""One level that lies too far from the others for their effects to be normal."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from scipy import stats

from bayesmix.arrays import Floats
from bayesmix.checks.directed.dependence import ranked
from bayesmix.checks.directed.trials import Repair, Trial
from bayesmix.figures.misfits import Sketch
from bayesmix.posterior.draws import blocks, flat_draws

_LEAST_LEVELS = 6
_LEAST_RELIABILITY = 0.2
_MOST_DRAWS = 1000


def outlier(
    draws: xr.Dataset,
    variable: str,
    sds: Floats,
    column: int,
    name: str,
    describe: Callable[[int], tuple[str, Repair]],
    n_explained: int,
    rng: np.random.Generator,
) -> Iterator[Trial]:
    """The largest effect, in units of its SD as the other levels alone estimate it.

    `sds` has the effects' SD in each draw. `describe` gives a level's name and its repair, and
    `n_explained` counts the coefficients that only differences between levels can decide.
    """
    effects = flat_draws(draws, variable)
    if effects.ndim < 3 or (count := effects.shape[1]) < _LEAST_LEVELS:
        return
    step, (mean, variance) = -(-len(effects) // _MOST_DRAWS), np.empty((2, count))
    for at in blocks(count, _MOST_DRAWS):
        standard = effects[::step, at[0] : at[-1] + 1, column] / sds[::step, None]
        mean[at], variance[at] = standard.mean(axis=0), standard.var(axis=0)
    # A posterior mean varies by as much as the data have narrowed the prior.
    known = np.maximum(1 - variance, _LEAST_RELIABILITY)
    excess, squares = mean**2 - (1 - variance), known**2
    others = np.maximum(1 + (excess.sum() - excess) / (squares.sum() - squares), 0)
    studentised = mean / np.sqrt(known * np.maximum(1 - known * (1 - others), 1e-12))
    degrees = known.sum() ** 2 / squares.sum() - 1 - n_explained
    if degrees < 3 or not np.isfinite(studentised).all():
        return
    worst = int(np.abs(studentised).argmax())
    log_p = min(0.0, math.log(2 * count) + stats.t.logsf(abs(studentised[worst]), degrees))
    level, repair = describe(worst)
    finding = (
        f"{level} lies far {'above' if mean[worst] > 0 else 'below'} the other levels, and "
        "inflates their SD. Check its data; the repair gives it an effect of its own."
    )
    size = float(abs(mean[worst]) / known[worst] * sds.mean())
    sketch = partial(_levels, studentised, degrees, name, rng)
    yield Trial("outlier", level, max(log_p, -700.0), finding, repair, sketch, size)


def _levels(values: Floats, degrees: float, name: str, rng: np.random.Generator) -> Sketch:
    return ranked(
        values,
        rng.standard_t(degrees, (len(values), int(np.clip(2e6 // len(values), 40, 400)))),
        f"Levels of {name}, in order (normal scale)",
        "Effect, in SDs of the others",
        "One point far outside the blue range is a level unlike the rest.",
    )
