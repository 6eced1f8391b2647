"""A new subject's effects, given a few samples of their own and each draw of the population.

The population's draws are left as they are. That is an approximation, and a close one where one
subject's samples are few beside those of the fit.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import optimize, special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.building import build_design
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import column_names, source
from bayesmix.data.table.factors import level_label
from bayesmix.errors import InputError, warn
from bayesmix.nlmm.building import read_limits
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.layout import Layout
from bayesmix.nlmm.structure import Population

_PARTICLES = 1000
_MOST_STAGES = 100
_MOVES_A_STAGE = 5
_MOVES = 30
_DEGREES = 5.0
_RARE = 1e-5

Likelihood = Callable[[Floats], Floats]
"""From parameters, as (case, parameter), to the log-likelihood of one subject's samples."""


def sample_columns(stated: Mapping[str, Any]) -> list[str]:
    """What new rows may hold about samples, and whose they are."""
    left = parse(stated["formula"])[0]
    assert left is not None
    others = [stated[key] for key in ("group", "limit", "below") if isinstance(stated[key], str)]
    return [*column_names(left), *others]


def individualise(
    layout: Layout,
    stated: Mapping[str, Any],
    population: Population,
    rng: np.random.Generator,
    mode: bool,
) -> dict[int, Floats]:
    """From the code of each new subject who has samples to its effects, as (draw, effect)."""
    rows, data = _samples(layout, stated)
    family, found = layout.structure.family, {}
    if isinstance(family, Gaussian) and data[1:2].any():
        layout = replace(
            layout, structure=replace(layout.structure, family=family.allowing_limits())
        )
    for code in np.unique(layout.codes[rows]).tolist():
        own = layout.codes[rows] == code
        name = f"{stated['group']} {level_label(layout.frame[stated['group']].iloc[rows[own][0]])}"
        if not data[:2, own].any():
            warn(f"Every sample of {name} is 0, so they are taken as placeholders and not used.")
            continue
        likelihood = partial(_likelihood, layout, rows[own], data[:, own])
        means = layout.structure.means(population.coefficients, layout.covariates(rows[own][:1]))
        try:
            found[code] = _effects(likelihood, means[:, 0], population.root, rng, mode)
        except InputError as error:
            raise InputError(f"The samples of {name} {error}") from None
        standard = np.linalg.solve(population.root, found[code][..., None])[..., 0]
        distance = np.median(np.square(standard).sum(axis=1))
        if special.chdtrc(standard.shape[1], distance) < _RARE:
            warn(
                f"The samples of {name} put them {np.sqrt(distance):.0f} SDs from the typical "
                "subject. Check the samples' unit, their times and the doses."
            )
    return found


def _samples(layout: Layout, stated: Mapping[str, Any]) -> tuple[Integers, Floats]:
    """The rows of new subjects that hold a response, and the family's columns there."""
    structure, frame, left = layout.structure, layout.frame, parse(stated["formula"])[0]
    assert left is not None
    names = [name for name in column_names(left) if name in structure.design.data]
    usable = layout.codes >= len(structure.term.levels)
    usable &= frame.reindex(columns=names).notna().all(axis=1).to_numpy() & ~layout.unusable
    if not len(rows := np.flatnonzero(usable)):
        return rows, np.empty((0, 0))
    if not isinstance(structure.family, Gaussian):
        raise InputError(
            "Only a continuous response can be conditioned on. Pass condition=False, or refit."
        )
    limits = [stated[key] for key in ("limit", "below") if isinstance(stated[key], str)]
    design = build_design(f"{source(left)} ~ 1", frame.iloc[rows], extra_columns=limits)
    assert design.response is not None
    columns = structure.family.recorded(
        design.response.columns[0], *read_limits(design.kept, stated)
    )
    return rows, np.array(columns)


def _likelihood(layout: Layout, rows: Integers, data: Floats, values: Floats) -> Floats:
    by_row = np.broadcast_to(values.T[..., None], (*values.T.shape, len(rows)))
    total = layout.run(layout.structure.density.value, by_row, rows, data).sum(axis=1)
    return np.where(np.isfinite(total), total, -np.inf)


def _moved(likelihood: Likelihood, means: Floats, root: Floats, standard: Floats) -> Floats:
    values = np.array(np.broadcast_to(means, (len(standard), means.shape[-1])))
    values[:, : standard.shape[1]] += (root @ standard[..., None])[..., 0]
    return likelihood(values)


def _effects(
    likelihood: Likelihood, means: Floats, roots: Floats, rng: np.random.Generator, mode: bool
) -> Floats:
    d, middle = roots.shape[1], means.mean(axis=0)
    root = np.linalg.cholesky((roots @ roots.swapaxes(1, 2)).mean(axis=0))
    typical = partial(_moved, likelihood, middle, root)
    particles, heights = _temper(typical, d, rng)
    if mode:
        best = particles[np.argmax(heights - np.square(particles).sum(axis=1) / 2)]
        top = cast(Any, optimize).minimize(
            lambda z: z @ z / 2 - typical(z[None])[0],
            best,
            method="Nelder-Mead",
            options={"xatol": 1e-5, "fatol": 1e-9, "maxfev": 1000 * d, "adaptive": True},
        )
        return np.tile(root @ top.x, (len(roots), 1))
    # As in the fit, a Gaussian stand-in for the likelihood places the proposals under each draw.
    centre, covariance = particles.mean(axis=0), np.atleast_2d(np.cov(particles.T))
    variances, axes = np.linalg.eigh(covariance)
    to_typical = np.linalg.inv(root) @ roots
    curvature = (axes * (1 / np.clip(variances, 1e-14, 1.0) - 1)) @ axes.T
    gaps = centre - np.linalg.solve(root, (means - middle)[:, :d].T).T
    pulls = (to_typical.swapaxes(1, 2) @ (centre + gaps @ curvature)[..., None])[..., 0]
    sizes, turns = np.linalg.eigh(np.eye(d) + to_typical.swapaxes(1, 2) @ curvature @ to_typical)
    spreads = (turns / np.sqrt(sizes)[:, None]) @ turns.swapaxes(1, 2)
    centres = (spreads @ spreads @ pulls[..., None])[..., 0]

    def standard(residuals: Floats) -> Floats:
        return np.asarray(centres + (spreads @ residuals[..., None])[..., 0])

    def height(residuals: Floats) -> Floats:
        z = standard(residuals)
        return np.asarray(_moved(likelihood, means, roots, z) - np.square(z).sum(axis=1) / 2)

    whitening = (axes / np.sqrt(np.maximum(variances, 1e-14))) @ axes.T
    residuals = (particles[rng.integers(len(particles), size=len(roots))] - centre) @ whitening
    residuals = _metropolis(height, residuals, _MOVES, rng)
    return np.asarray((roots @ standard(residuals)[..., None])[..., 0])


def _temper(likelihood: Likelihood, d: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Sequential Monte Carlo, from a standard normal to its product with the likelihood."""
    particles, power = rng.standard_normal((_PARTICLES, d)), 0.0
    heights = likelihood(particles)
    if np.isfinite(heights).sum() <= 2 * d:
        raise InputError(
            "are impossible under the model. Check their values, their times and the doses."
        )
    for _ in range(_MOST_STAGES):
        gain, wanted = 1 - power, np.isfinite(heights).sum() / 2
        while 1 / np.square(weights := special.softmax(gain * heights)).sum() < wanted:
            gain *= 0.7
        particles = particles[rng.choice(_PARTICLES, _PARTICLES, p=weights)]
        power, centre = power + gain, particles.mean(axis=0)
        spread = np.linalg.cholesky(np.atleast_2d(np.cov(particles.T)) + 1e-14 * np.eye(d))

        def height(
            residuals: Floats,
            centre: Floats = centre,
            spread: Floats = spread,
            power: float = power,
        ) -> Floats:
            z = centre + residuals @ spread.T
            return np.asarray(power * likelihood(z) - np.square(z).sum(axis=1) / 2)

        residuals = np.linalg.solve(spread, (particles - centre).T).T
        particles = centre + _metropolis(height, residuals, _MOVES_A_STAGE, rng) @ spread.T
        heights = likelihood(particles)
        if power >= 1 - 1e-12:
            return particles, heights
    raise InputError("lie too far from any subject of the model. Check their unit.")


def _metropolis(height: Likelihood, points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Autoregressive moves that keep a Student-t law, in turn long and short."""
    shape, here = (_DEGREES + points.shape[1]) / 2, height(points)
    for number in range(count):
        step, before = (1.0, 0.6, 0.25)[number % 3], _DEGREES + np.square(points).sum(axis=1)
        noise = step * np.sqrt(before / (2 * rng.standard_gamma(shape, len(points))))
        new = np.sqrt(1 - step**2) * points + noise[:, None] * rng.standard_normal(points.shape)
        there, ratio = height(new), shape * np.log((_DEGREES + np.square(new).sum(axis=1)) / before)
        accepted = there + ratio > here - rng.standard_exponential(len(points))
        points, here = np.where(accepted[:, None], new, points), np.where(accepted, there, here)
    return points
