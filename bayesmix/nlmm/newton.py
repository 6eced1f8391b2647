"""Newton steps from where SAEM stops, which on a flat ridge may be far from the maximum."""

from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.nlmm.integration import Points
from bayesmix.nlmm.louis import Local, explore
from bayesmix.nlmm.structure import Population, Structure

_SINGULAR = 1e-7
# A step of this squared length, in standard errors, is too short to matter.
_SETTLED = 0.01
# And one of this lands where Newton's method says, if no SD changes by more than a share.
_SURE, _SURE_SHARE = 0.5, 0.15
_MOST_HALVINGS = 5
# In this many steps, an SD that should grow has left zero behind.
_STAYED = 10
# The relative variance of an SD that is under a third of its standard error.
_NEAR_ZERO = 10
# An SD that is a 25th of its standard error has shrunk enough.
_NEGLIGIBLE = 625


@dataclass(frozen=True, eq=False)
class Climb:
    local: Local
    converged: bool
    path: list[Population]
    ahead: Population | None = None
    """Where a last short step leads, if it was left to the caller."""


def invert(information: Floats) -> Floats | None:
    """The covariance, or None if the information is not positive definite."""
    if not (np.isfinite(information).all() and (np.diag(information) > 0).all()):
        return None
    inverse, least = _absolute_inverse(information)
    return inverse if least > _SINGULAR else None


def _absolute_inverse(information: Floats) -> tuple[Floats, float]:
    """With eigenvalues made positive, so that a step leaves a saddle. Also the least of them."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-200)
    values, axes = np.linalg.eigh(information * np.outer(scale, scale))
    axes *= scale[:, None]
    return (axes / np.maximum(np.abs(values), _SINGULAR)) @ axes.T, float(values[0])


def root_change(structure: Structure, root: Floats, entries: Floats) -> Floats:
    """L T, for these entries of T. Leading axes are kept."""
    triangle = np.zeros((*entries.shape[:-1], *root.shape))
    triangle[(..., *structure.entries)] = entries @ structure.ties.T
    return np.asarray(root @ triangle)


def root_diagonal(structure: Structure) -> Integers:
    """Where the root's diagonal lies among the coordinates of a `Local`."""
    return len(structure.owner) + structure.ties[np.equal(*structure.entries)].argmax(axis=1)


def _falls_to_zero(local: Local, at: Integers, least_fall: float) -> np.ndarray:
    """Whether each of these SDs is small beside its error and still falling, or negligible."""
    inverse = _absolute_inverse(local.information)[0]
    variances, steps = np.diag(inverse)[at], (inverse @ local.scores.sum(axis=0))[at]
    return np.asarray((variances > _NEAR_ZERO) & (steps < -least_fall) | (variances > 400))


def vanishing(structure: Structure, local: Local) -> np.ndarray:
    """Mark the diagonal entries of the root whose best value is zero."""
    return _falls_to_zero(local, root_diagonal(structure), 0.5)


def vanishing_errors(structure: Structure, local: Local) -> np.ndarray:
    """Mark, among the coefficients, a part of a combined error whose best value is zero."""
    marks = np.isin(structure.covariates.labels, structure.family.dispensable)
    if marks.any():
        # On the way to zero, Newton's steps in the logarithm tend to -1/2.
        marks[marks] = _falls_to_zero(local, np.flatnonzero(marks), 0.4)
    return marks


def _floor(diagonal: Floats, variances: Floats, units: Floats) -> Floats:
    """How far a step may shrink the root's diagonal, given each entry's relative variance.

    Nearer to zero, Monte Carlo error would decide the sign of the curvature.
    """
    wanted = diagonal * np.clip(np.sqrt(variances / _NEGLIGIBLE), 0.2, 5)
    return np.asarray(np.minimum(wanted, np.maximum(diagonal, units / 100)))


def climb(
    structure: Structure,
    local: Local,
    points: Points,
    reach: Floats,
    most: int,
    hold_zeros: bool = False,
    leave_last: bool = False,
) -> Climb:
    """Take at most `most` steps. `reach` is a large change in each coefficient.

    `hold_zeros` fixes an SD that stays near zero, for when the points are too few to place it.
    `leave_last` spares looking at the end of a short step, for when better points will do that.
    """
    n, d, path = len(structure.owner), structure.n_varying, list[Population]()
    diagonal = root_diagonal(structure)
    units = ((reach * structure.covariates.is_intercept) @ structure.membership)[
        structure.bases[:d]
    ]
    while np.isfinite(local.information).all():
        here, score = local.population, local.scores.sum(axis=0)
        inverse, least = _absolute_inverse(local.information)
        step = inverse @ score
        if hold_zeros and len(path) >= _STAYED:
            moving = np.ones(len(step), bool)
            moving[diagonal] = np.diag(inverse)[diagonal] < _NEAR_ZERO
            rest, least = _absolute_inverse(local.information[np.ix_(moving, moving)])
            step[moving], step[~moving] = rest @ score[moving], 0.0
        change = root_change(structure, here.root, step[n:])
        spreads = np.append(here.sd, np.zeros(len(structure.names) - d))[structure.owner]
        lengths = np.abs(step[:n] / (reach * np.maximum(1, spreads / 2)))
        settled = score @ step < _SETTLED and least > _SINGULAR
        # Where the likelihood levels off towards infinity, steps gain nothing but stay long.
        if settled and (vanishing_errors(structure, local) | (lengths < 0.25)).all():
            return Climb(local, True, path)
        small = max(lengths.max(), np.abs(change / np.diag(here.root)[:, None]).max()) < _SURE_SHARE
        if leave_last and small and score @ step < _SURE and least > _SINGULAR:
            ahead = Population(here.coefficients + step[:n], here.root + change)
            return Climb(local, True, [*path, ahead], ahead)
        if len(path) >= most:
            break
        fraction = 1 / max(1.0, lengths.max(), np.abs(change / here.sd[:, None]).max() / 1.5)
        floor = _floor(np.diag(here.root), np.diag(inverse)[diagonal], units)
        for _ in range(_MOST_HALVINGS):
            root = here.root + fraction * change
            np.fill_diagonal(root, np.maximum(np.diag(root), floor))
            moved = Population(here.coefficients + fraction * step[:n], root)
            trial = explore(structure, moved, local.stand_ins, points)
            noise = 3 * np.hypot(local.error, min(trial.error, 2 * local.error))
            if trial.log_likelihood > local.log_likelihood - noise - 0.01:
                break
            fraction /= 3
        else:
            break
        local = trial
        path.append(moved)
    return Climb(local, False, path)
