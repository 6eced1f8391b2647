"""Coefficients with bounded priors, which the sampler moves as parameters."""

from dataclasses import replace

import numpy as np

from bayesmix.engine.latent import LatentModel, Pinned, Serial, unconstrain


def pin_bounded(model: LatentModel) -> LatentModel:
    """The same model, with those coefficients just before the family's own parameters."""
    widths = [each.shape[1] for each in model.fixed]
    n_fixed, bounds = sum(widths), {}
    for prior, row, ends in zip(
        model.priors, model.prior_arguments, model.prior_ranges, strict=True
    ):
        used = np.flatnonzero(row)
        if prior.support != tuple(ends) and len(used) == 1 and used[0] < n_fixed:
            with np.errstate(divide="ignore", invalid="ignore"):
                on_line = unconstrain(np.array(prior.support), np.array([ends, ends]))
            bounds[int(used[0])] = np.sort(on_line / row[used[0]])
    if not bounds:
        return model

    owner, columns = np.repeat(np.arange(len(widths)), widths), np.hstack(model.fixed)
    pairs = zip(model.fixed, model.guess - model.offset, strict=True)
    rough = np.concatenate([np.linalg.lstsq(x, y)[0] for x, y in pairs])
    at, start, pinned = model.first_dispersion, [], []
    for number, (j, (lower, upper)) in enumerate(bounds.items()):
        reach = model.likelihood.scale if owner[j] == 0 else 1.0
        size = columns[:, j].std() or np.abs(columns[:, j]).max() or 1.0
        margin = 0.02 * min(reach / size, upper - lower)
        start.append(np.clip(rough[j], lower + margin, upper - margin))
        pinned.append(Pinned(columns[:, j], int(owner[j]), at + number))
    free = ~np.isin(np.arange(n_fixed), list(bounds))
    rest = list(range(n_fixed, model.prior_arguments.shape[1]))
    order = [*np.flatnonzero(free), *rest[:at], *bounds, *rest[at:]]
    return replace(
        model,
        fixed=[columns[:, free & (owner == k)] for k in range(len(widths))],
        prior_arguments=model.prior_arguments[:, order],
        bounds=np.insert(model.bounds, at, list(bounds.values()), axis=0),
        start=np.insert(model.start, at, start),
        first_dispersion=at + len(bounds),
        pinned=[*model.pinned, *pinned],
        serial=_shifted(model.serial, len(bounds)),
    )


def _shifted(serial: Serial | None, count: int) -> Serial | None:
    """Its parameters are the family's, which have moved up."""
    if not (serial and serial.weights):
        return serial
    places = [j + count for j in serial.weights.parameters]
    return replace(serial, weights=replace(serial.weights, parameters=places))
