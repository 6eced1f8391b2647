"""Parts of a model that the data can leave open, such as inflation beside overdispersion."""

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.table.frames import listing
from bayesmix.mixed.coefficients import Anchored
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import count_draws
from bayesmix.priors.blocks import Block

_WIDE = 0.45
"""A posterior of this share of the prior's width takes a fifth of its precision from it."""
_LEAST_DRAWS = 100


def _watched(parts: Parts) -> list[Block]:
    names = {own.name for own in parts.family.parameters if not own.title}
    own = [each.coefficients for name, each in parts.others.items() if name in names]
    blocks = [b for each in own if not isinstance(each, Anchored) for b in each.blocks]
    return blocks + list(parts.constants.blocks) * bool(names & {"zi", "hu"})


def _width(values: Floats, positive: bool) -> float:
    return float(np.ptp(np.quantile(np.log(values) if positive else values, [0.1, 0.9])))


def prior_decides(parts: Parts, draws: xr.Dataset) -> list[str]:
    if not (blocks := _watched(parts)) or count_draws(draws) < _LEAST_DRAWS:
        return []
    free, rng, weak = parts.table.unreport(draws), np.random.default_rng(0), []
    for block in blocks:
        for j, (label, prior) in enumerate(zip(block.labels, block.priors, strict=True)):
            positive = prior.support == (0, np.inf)
            if prior.proper and _width(free[block][..., j], positive) > _WIDE * _width(
                prior.draw(4000, rng), positive
            ):
                weak.append(label)
    note = (
        f"The data say little about {listing(weak)}: the posterior is about half as wide as the "
        "prior, or wider, so the prior decides much of it. Check sensitivity(), and state a prior "
        "that you can defend or simplify that part."
    )
    return [note] * bool(weak)
