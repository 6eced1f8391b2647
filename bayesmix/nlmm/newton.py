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


def climb(structure: Structure, local: Local, points: Points, reach: Floats, most: int) -> Climb:
    """Take at most `most` steps. `reach` is a large change in each coefficient."""
    n, d, path = len(structure.owner), structure.n_varying, list[Population]()
    while np.isfinite(local.information).all():
        here, score = local.population, local.scores.sum(axis=0)
        inverse, least = _absolute_inverse(local.information)
        step = inverse @ score
        change = root_change(structure, here.root, step[n:])
        spreads = np.append(here.sd, np.zeros(len(structure.names) - d))[structure.owner]
        length = np.abs(step[:n] / (reach * np.maximum(1, spreads / 2))).max()
        # Where the likelihood levels off towards infinity, steps gain nothing but stay long.
        if score @ step < _SETTLED and least > _SINGULAR and length < 0.25:
            return Climb(local, True, path)
        if len(path) >= most:
            break
        fraction = 1 / max(1.0, length, np.abs(change / here.sd[:, None]).max() / 1.5)
        # A diagonal entry that is a hundredth of its error has shrunk enough.
        errors = np.diag(inverse)[n:][np.equal(*structure.entries)]
        floor = np.diag(here.root) * np.where(errors > 1e4, 1.0, 0.2)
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
