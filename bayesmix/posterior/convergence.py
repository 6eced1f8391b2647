"""The diagnostics of a model's draws: every parameter's, and the worst of the group effects'."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.posterior.diagnostics import Diagnostics, diagnose
from bayesmix.posterior.draws import BLOCK_VALUES, parameter_draws
from bayesmix.posterior.protocol import Model

_BATCHES = 10
_LEAST_BATCH = 5
_MOST_EXAMINED = 12


def diagnose_model(
    model: Model, posterior: xr.Dataset, with_effects: xr.Dataset, divergences: int = 0
) -> Diagnostics:
    found = diagnose(*parameter_draws(model, posterior), divergences)
    suspects: list[tuple[float, str, Floats]] = []
    for effect in model.effect_variables:
        if effect.variable not in with_effects:
            continue
        values = with_effects.variables[effect.variable].values
        values = values.reshape(*values.shape[:2], -1)
        doubt = _doubt(values)
        for at in np.argsort(-doubt)[: min(_MOST_EXAMINED, np.count_nonzero(doubt > 1))].tolist():
            level, term = divmod(at, len(effect.terms))
            label = f"{effect.terms[term]}|{effect.group}[{effect.levels[level]}]"
            suspects.append((doubt[at], label, values[..., at]))
    if not suspects:
        return found
    _, labels, draws = zip(*sorted(suspects, key=lambda x: -x[0])[:_MOST_EXAMINED], strict=True)
    return replace(found, effects=diagnose(labels, np.array(draws, float), 0))


def _doubt(values: np.ndarray) -> Floats:
    """A quick screen of (chain, draw, effect): above 1 if an effect may fail its limits.

    Ranks would take longer than the fit. This asks how much of the variance lies between
    batches of draws, and how much the spread differs between chains.
    """
    chains, draws, count = values.shape
    size, doubt = draws // _BATCHES, np.zeros(count)
    if size < _LEAST_BATCH:
        return doubt
    step = max(1, 4 * BLOCK_VALUES // (chains * draws))
    for first in range(0, count, step):
        part = values[:, : size * _BATCHES, first : first + step]
        part = (part - part[:1, :1]).reshape(chains, _BATCHES, size, -1)
        means, squares = part.mean(axis=2), np.einsum("cbde,cbde->cbe", part, part) / size
        centre = means.mean(axis=(0, 1))
        spread = (squares - 2 * centre * means + centre**2).mean(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            between = means.var(axis=(0, 1)) / spread.mean(axis=0) / (0.07 + 1 / size)
            uneven = spread.max(axis=0) / spread.min(axis=0) / 2
        doubt[first : first + step] = np.nan_to_num(np.maximum(between, uneven), nan=np.inf)
    return doubt
