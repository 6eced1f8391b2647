"""Any `Law`, with its wrappers, as the compiled sampler and PyMC take it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.latent import Likelihood
from bayesmix.families.base import Given
from bayesmix.kernels import general_rows as general
from bayesmix.transforms import LINKS


def likelihood(law: Any) -> Likelihood:
    """The table that `kernels.general_rows` describes."""
    base, (low, high) = law.base, law.ends()
    parameters = {own.name: own for own in law.parameters}
    modelled = [own.name for own in law.parameters if own.by_row]
    slots: list[float] = []
    for slot in law.slots():
        if (own := parameters.get(slot)) is None:
            slots += [general.FIXED, slot, 0, 0, 0]
        else:
            source = 1 + modelled.index(slot) if own.by_row else general.CONSTANT
            slots += [source, 0, *LINKS[own.link].bounds, own.curvature * (not modelled)]
    columns: list[Floats] = []
    layers, pair = law.layers(columns, bool((low < high).any())), (law.link.name, base.canonical)
    length = general.SLOTS + len(slots) + len(layers)
    head = [
        1,
        length,
        1 + len(law.slots()),
        general.CHANGES.index(pair) if pair in general.CHANGES else -1,
    ]
    head += [base.prepare.address if base.prepare else 0, length - len(base.setting())]
    weights = np.ones(len(low)) if law.weights is None else law.weights
    return Likelihood(
        general.general_rows,
        [low, high, weights, *columns],
        law.guess(),
        general.fill_constants,
        [*head, *slots, *layers],
        law.scale,
        law.walls,
        n_shared=length,
        weight_column=2 if law.discrete else None,
    )


def observe(law: Any, name: str, predictor: Any, own: Mapping[str, Any]) -> None:
    """Its draws are of the response before any censoring."""
    import pymc as pm
    import pytensor.tensor as pt

    rows, observed = np.arange(len(law.values)), law.numbered(law.values)
    scalars = {each.name for each in law.parameters if not each.labels}
    by_row, (lower, upper) = {each.name for each in law.parameters if each.by_row}, law.walls

    def logp(value: Any, mean: Any, *others: Any) -> Any:
        # PyMC pads each parameter with axes of length one.
        named = {
            key: x if key in by_row else x.ravel()[0] if key in scalars else x.ravel()
            for key, x in zip(own, others, strict=True)
        }
        total = law.weighted(Given(mean, named, law.trials, law.known), law, rows)
        if law.walled:
            total = pt.switch((mean > lower) & (mean < upper), total, -np.inf)
        # The rows' sets are built in, so another response must not pass for this one.
        return pt.switch(pt.eq(value, observed), total, np.nan)

    def random(mean: Floats, *others: Floats, rng: np.random.Generator, size: Any = None) -> Floats:
        shape = tuple(size) if size is not None and len(size) else np.shape(mean)

        def flat(values: Floats, wide: bool) -> Floats:
            whole = np.broadcast_to(values, shape)
            return np.array(
                (whole if wide else whole[..., :1]).reshape(-1, shape[-1] if wide else 1)
            )

        named = {
            key: flat(x, key in by_row) if key in scalars else np.reshape(x, (-1, x.shape[-1]))
            for key, x in zip(own, others, strict=True)
        }
        drawn = law.simulate(Given(flat(mean, True), named, law.trials, law.known), rng)
        return np.asarray(law.numbered(drawn)).reshape(shape)

    cores = ["()" if key in scalars else f"(k{j})" for j, key in enumerate(own)]
    pm.CustomDist(
        name,
        predictor,
        *own.values(),
        logp=logp,
        random=random,
        signature=f"{','.join(['()', *cores])}->()",
        dtype="int64" if law.discrete else "float64",
        observed=observed.astype(int) if law.discrete else observed,
        dims="row",
    )
