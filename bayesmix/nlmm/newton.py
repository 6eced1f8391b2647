"""Newton steps from where SAEM stops, which on a flat ridge may be far from the maximum."""

from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.nlmm.integration import Points
from bayesmix.nlmm.louis import Local, explore
from bayesmix.nlmm.structure import Population, Structure

_SINGULAR = 1e-7
# A step of this squared length, in standard errors, is too short to matter.
_SETTLED = 0.01
_MOST_HALVINGS = 5
# In this many steps, an SD that should grow has left zero behind.
_STAYED = 10
# An SD that is a 25th of its standard error has shrunk enough.
_NEGLIGIBLE = 625


@dataclass(frozen=True, eq=False)
class Climb:
    local: Local
    converged: bool
    path: list[Population]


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
    triangle[(..., *structure.entries)] = entries
    return np.asarray(root @ triangle)


def vanishing(structure: Structure, local: Local) -> np.ndarray:
    """Mark the diagonal entries of the root whose best value is zero."""
    n, (rows, columns) = len(structure.owner), structure.entries
    inverse, at = _absolute_inverse(local.information)[0], n + np.flatnonzero(rows == columns)
    step = inverse @ local.scores.sum(axis=0)
    return np.asarray(
        (np.diag(inverse)[at] > 10) & (step[at] < -0.5) | (np.diag(inverse)[at] > 400)
    )


def vanishing_errors(structure: Structure, local: Local) -> np.ndarray:
    """Mark, among the coefficients, a part of a combined error whose best value is zero."""
    n, marks = len(structure.owner), np.zeros(len(structure.owner), bool)
    if len(structure.family.errors) == 2:
        inverse = _absolute_inverse(local.information)[0][n - 2 : n]
        variances, step = np.diag(inverse, n - 2), inverse @ local.scores.sum(axis=0)
        # On the way to zero, Newton's steps in the logarithm tend to -1/2.
        marks[-2:] = (variances > 10) & (step < -0.4) | (variances > 400)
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
    rough: bool = False,
) -> Climb:
    """Take at most `most` steps. `reach` is a large change in each coefficient.

    With `rough`, an SD that stays near zero is held, since the points are too few to place it.
    """
    n, d, path = len(structure.owner), structure.n_varying, list[Population]()
    diagonal = n + np.flatnonzero(np.equal(*structure.entries))
    units = reach[structure.covariates.is_intercept][:d]
    while np.isfinite(local.information).all():
        here, score = local.population, local.scores.sum(axis=0)
        inverse, least = _absolute_inverse(local.information)
        step = inverse @ score
        if rough and len(path) >= _STAYED:
            moving = np.ones(len(step), bool)
            moving[diagonal] = np.diag(inverse)[diagonal] < 10
            rest, least = _absolute_inverse(local.information[np.ix_(moving, moving)])
            step[moving], step[~moving] = rest @ score[moving], 0.0
        change = root_change(structure, here.root, step[n:])
        spreads = np.append(here.sd, np.zeros(len(structure.names) - d))[structure.owner]
        lengths = np.abs(step[:n] / (reach * np.maximum(1, spreads / 2)))
        settled = score @ step < _SETTLED and least > _SINGULAR
        # Where the likelihood levels off towards infinity, steps gain nothing but stay long.
        if settled and (vanishing_errors(structure, local) | (lengths < 0.25)).all():
            return Climb(local, True, path)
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
