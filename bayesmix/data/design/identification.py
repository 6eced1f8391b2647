"""Find the parameters that the data cannot decide, and that the prior therefore will."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from bayesmix.arrays import Floats
from bayesmix.blas import one_blas_thread
from bayesmix.data.design.building import Design
from bayesmix.errors import InputError
from bayesmix.priors.laws import Prior

_ALIASED = 1e-9
# What is left of an exact dependence after rounding, in a million rows.
_ROUNDING = 2e-13
_MOST_NEWTON_STEPS = 30


@dataclass(frozen=True, eq=False)
class Columns:
    """What each fixed column holds that the others do not."""

    spread: Floats
    """The root mean square of its residual on the others; for an aliased one, its SD."""
    aliased: np.ndarray


def _axes(fixed: Floats, any_origin: bool = True) -> tuple[Floats, Floats, Floats, np.ndarray]:
    """The columns' sizes; with those scaled to 1, singular values and right vectors; and which
    of those directions the rows do not determine.
    """
    n_rows, n_columns = fixed.shape
    size = np.sqrt(np.einsum("ij,ij->j", fixed, fixed) / n_rows)
    size[size == 0] = 1.0
    triangle = np.zeros((n_columns, n_columns))
    with one_blas_thread(fixed.size):
        triangle[:n_rows] = np.linalg.qr(fixed, mode="r") / (size * np.sqrt(n_rows))
    _, singular, axes = np.linalg.svd(triangle)
    null = singular < _ALIASED
    if any_origin and null.any():
        # A calendar year varies little for its size, and it is the variation that counts.
        variation = np.linalg.norm(axes * fixed.std(axis=0) / size, axis=1)
        null &= singular < _ALIASED * variation + _ROUNDING
    return size, singular, axes, null


def examine_columns(fixed: Floats, *, any_origin: bool = True) -> Columns:
    """Measure each column against the rest.

    Without `any_origin`, as in fits of format 1, columns far from zero may seem collinear.
    """
    if not fixed.shape[1]:
        return Columns(np.empty(0), np.empty(0, bool))
    size, singular, axes, null = _axes(fixed, any_origin)
    aliased = (axes[null] ** 2).sum(axis=0) > 1e-8
    inflation = ((axes[~null] / singular[~null, None]) ** 2).sum(axis=0)
    spread = size / np.sqrt(np.where(aliased, 1.0, inflation))
    sd = fixed[:, aliased].std(axis=0)
    spread[aliased] = np.where(sd > 1e-8 * size[aliased], sd, size[aliased])
    return Columns(spread, aliased)


def separated_columns(problem: tuple[Floats, Floats] | None, n_columns: int) -> np.ndarray:
    """Mark the coefficients along which the likelihood rises for ever.

    `problem` is a design and, for each of its rows, where the likelihood is largest: 0 at a
    predictor of minus infinity, 1 at plus infinity, and 0.5 in between. The coefficients
    sought are those that diverge in a logistic regression of these sides.
    """
    nothing = np.zeros(n_columns, bool)
    if problem is None or not problem[0].size:
        return nothing
    design, side = problem
    size, singular, axes, null = _axes(design)
    to_scaled = axes[~null].T / singular[~null]
    basis = design @ (to_scaled / size[:, None])
    predictor = np.zeros(len(side))
    for _ in range(_MOST_NEWTON_STEPS):
        chance = special.expit(predictor)
        information = (basis.T * (chance * (1 - chance))) @ basis
        step = np.linalg.solve(
            information + 1e-13 * np.eye(len(information)), (side - chance) @ basis
        )
        change = basis @ step
        if np.abs(change).max(initial=0.0) < 0.02:
            return nothing
        predictor += change
        # A direction that helps some rows, and all but ignores the rest, is the proof.
        helped = np.where(side == 0.5, -np.abs(change), (2 * side - 1) * change)
        if helped.min() > -1e-5 * helped.max():
            return _diverging(design, to_scaled, step, helped)[: len(nothing)]
    return nothing


def _diverging(design: Floats, to_scaled: Floats, step: Floats, helped: Floats) -> np.ndarray:
    """The coefficients that such a step moves, and that the ignored rows do not hold still.

    Far from zero, the least noise in a step is a large change of an intercept and a slope.
    """
    reach, ignored = np.abs(to_scaled @ step), design[helped < 1e-3 * helped.max()]
    if len(ignored) and (free := examine_columns(ignored).aliased & (reach > 0)).any():
        reach *= free
    # What the other columns could not do in its place does not depend on their origins.
    own = reach / np.maximum(np.linalg.norm(to_scaled, axis=1), 1.0)
    return np.asarray((reach > 1e-3 * reach.max()) | (own > 1e-3 * np.linalg.norm(step)))


def _listed(labels: Sequence[str], marked: np.ndarray) -> str:
    names = [label for label, mark in zip(labels, marked, strict=True) if mark]
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def require_proper(design: Design, priors: Sequence[Prior], undecided: np.ndarray) -> None:
    """Refuse a flat prior where the data alone would leave the posterior improper."""
    flat = undecided & np.array([not prior.proper for prior in priors], bool)
    if flat.any():
        raise InputError(
            f"The data do not bound {_listed(design.fixed_labels, flat)} (separation or "
            "collinearity), so a flat prior may leave no posterior. State a proper one."
        )


def cautions(design: Design, aliased: np.ndarray, separated: np.ndarray) -> list[str]:
    """Say in words where the prior, and not the data, decides."""
    found, labels = [], design.fixed_labels
    if aliased.any():
        found.append(
            f"The columns for {_listed(labels, aliased)} are collinear or empty, so the data "
            "cannot tell their coefficients apart and the prior decides them. Remove one."
        )
    if separated.any():
        slopes = separated & (np.arange(len(labels)) >= design.has_intercept)
        marked = slopes if slopes.any() else separated
        found.append(separation_caution([labels[j] for j in np.flatnonzero(marked)]))
    return found


def separation_caution(labels: Sequence[str]) -> str:
    return (
        f"There is separation in {_listed(labels, np.ones(len(labels), bool))}: some outcomes are "
        "predicted perfectly, so the prior decides the size of that coefficient. Trust its sign "
        "only, or state a prior that you can defend."
    )


def spans(large: Floats, small: Floats) -> bool:
    """Whether every column of `small` is a linear combination of those of `large`."""
    if not large.shape[1]:
        return not small.any()
    basis = linalg.orth(large / np.maximum(np.linalg.norm(large, axis=0), 1e-300), 1e-12)
    rest = small - basis @ (basis.T @ small)
    # A far origin must not hide what a column has beyond a constant.
    limit = 1e-6 * small.std(axis=0) + 1e-11 * np.abs(small).max(axis=0, initial=0.0)
    return bool((np.sqrt(np.square(rest).mean(axis=0)) <= limit).all())
