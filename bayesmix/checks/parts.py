"""A model on some of its rows, where it must mean what it means on all of them."""

import numpy as np

from bayesmix.arrays import Integers
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError, warn
from bayesmix.posterior.protocol import Model


def without_rows(model: Model, kept: Integers) -> Model:
    """The model on these positions of its fitted rows, to predict the others."""
    return _checked(model, model.with_data(model.fitted_data.iloc[kept]), kept)


def subgroup(model: Model, marked: np.ndarray) -> Model:
    """The model on the marked rows of its data, to be read beside those of other subgroups."""
    kept = np.flatnonzero(np.delete(marked, model.designs[0].dropped))
    part = _checked(model, model.with_data(model.data.iloc[marked]), kept)
    learnt: list[str] = []
    for whole, own in zip(model.designs, part.designs, strict=True):
        whole.require_same_cuts(own)
        learnt += own.learnt
    if learnt:
        warn(
            f"Each subgroup computes its own {listing(list(dict.fromkeys(learnt)))}, so "
            "coefficients differ in origin or unit between subgroups. To compare them, compute "
            "that as a column beforehand, or state its constants."
        )
    return part


def _checked(whole: Model, part: Model, kept: Integers) -> Model:
    before, after = whole.observed(), part.observed()
    if absent := [label for label in before.categories if label not in after.categories]:
        raise InputError(
            f"No row here has {before.name} in the category {listing(absent)}, so the parameters "
            "would differ from those of the whole table. Merge rare categories."
        )
    # Survival times are left to `require_same_coding`: each table places its own zeros.
    old, new = (
        (before.values, after.values) if before.events is None else (before.events, after.events)
    )
    if len(after.values) != len(kept) or not np.allclose(old[kept], np.asarray(new), 1e-9, 0):
        raise InputError(
            f"The response {before.name} is coded differently in these rows than in the whole "
            "table. Compute it as a column."
        )
    for design, own in zip(whole.designs, part.designs, strict=True):
        design.require_same_coding(own)
    return part
