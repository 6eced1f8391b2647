"""One chain of the compiled sampler, and the proposals that guide it."""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesmix.arrays import Floats
from bayesmix.engine.prior_table import kernel_law
from bayesmix.nlmm.integration import Points, StandIns
from bayesmix.nlmm.kernels import posterior as kernel
from bayesmix.nlmm.louis import Local, explore
from bayesmix.nlmm.newton import invert, root_change, root_diagonal, vanishing_errors
from bayesmix.nlmm.parameters import TRANSFORMS
from bayesmix.nlmm.priors import Priors, from_free, to_free
from bayesmix.nlmm.structure import Population, Structure
from bayesmix.running.continuing import pack, unpack

STATISTICS = ("acceptance_rate", "variance_acceptance_rate")
"""What leads each draw, before the free values and the effects."""
NODES = 32
"""Points in a batch, for the integrals behind the stand-ins."""

_MOST_LENGTHENING = 8
# Kept draws for each effective one. Warm-up is too short to see the rarer slow spells.
_CORRELATION_TIME = 2.5


class Chain:
    """A `running.continuing.Resumable`."""

    def __init__(
        self, target: kernel.Target, guide: kernel.Guide, rng: np.random.Generator
    ) -> None:
        self.target, self.guide, self.rng = target, guide, rng
        self.position, self.residuals = np.zeros(len(guide.centre)), np.zeros_like(guide.slope)
        self.step, self._rounds = np.array([0.5]), _usual_rounds(guide)
        self.width = 2 + self.position.size + self.residuals.size

    def advance(self, n_draws: int, gain: float) -> Floats:
        draws = np.empty((n_draws, self.width))
        state = self.position, self.residuals, self.step
        kernel.advance(self.target, self.guide, *state, self._rounds, gain, draws, self.rng)
        return draws

    def state(self) -> Floats:
        """With the proposals, which give the position and the residuals their meaning."""
        return pack(np.array(self._rounds), self.position, self.residuals, self.step, *self.guide)

    def restore(self, state: Floats) -> bool:
        most_rounds = _usual_rounds(self.guide) * _MOST_LENGTHENING
        if not (np.isfinite(state).all() and 1 <= state[0] <= most_rounds):
            return False
        self.guide, self._rounds = kernel.Guide(*map(np.empty_like, self.guide)), int(state[0])
        unpack(state[1:], self.position, self.residuals, self.step, *self.guide)
        return True

    def lengthen(self, correlation_time: float) -> None:
        """Make each draw from more moves, or again from fewer, to suit the mixing just seen."""
        usual = _usual_rounds(self.guide)
        wanted = self._rounds * correlation_time / _CORRELATION_TIME
        self._rounds = int(np.clip(wanted, usual, usual * _MOST_LENGTHENING))

    def follow(self, guide: kernel.Guide) -> None:
        """Change the proposals, and leave the population where it is."""
        point = self.guide.centre + self.guide.spread @ self.position
        self.guide, self.position = guide, _position(guide, point)

    def move_to(self, free: Floats, standard: Floats | None = None) -> None:
        """Place the population, and also the effects if given, in units of its root."""
        self.position = _position(self.guide, _rooted(self.target, free))
        if standard is not None:
            self.residuals = np.array(standard, float, order="C")
            kernel.find_residuals(self.target, self.guide, self.position, self.residuals)

    def scattered(self, priors: Priors, rng: np.random.Generator) -> Floats:
        """Free values about twice as far from the proposals' centre as a draw would be."""
        middle, spread = self.guide.centre, self.guide.spread
        change = 2 * spread @ rng.standard_normal(len(middle)) / _slopes(self.target, middle)
        return priors.inside(_unrooted(self.target, middle) + change)


def _position(guide: kernel.Guide, point: Floats) -> Floats:
    return np.asarray(solve_triangular(guide.spread, point - guide.centre, lower=True))


def _slopes(target: kernel.Target, point: Floats) -> Floats:
    """Of `_rooted`, where it gives this point."""
    return np.where(target.is_sd, point / 2, 1.0)


def _usual_rounds(guide: kernel.Guide) -> int:
    """With few subjects the posterior is far from normal, and moves are cheap."""
    few = np.clip((12 / len(guide.slope)) ** 2, 1, 4)
    return int(np.clip(len(guide.centre), 6, 20) * few)


def _correlation_time(points: Floats) -> float:
    """The longest in (chain, draw, value), were each value autoregressive."""
    jumps = np.square(np.diff(points, axis=1)).mean(axis=(0, 1))
    variances = points.var(axis=(0, 1))
    return float(np.max(4 * variances / (jumps + 1e-6 * variances + 1e-300) - 1))


def _rooted(target: kernel.Target, free: Floats) -> Floats:
    """Free values in the coordinates of a `kernel.Guide`."""
    return np.exp(free / 2, where=target.is_sd > 0, out=free.copy())


def _unrooted(target: kernel.Target, point: Floats) -> Floats:
    free, is_sd = point.copy(), target.is_sd > 0
    free[is_sd] = 2 * np.log(point[is_sd])
    return free


def make_target(structure: Structure, priors: Priors) -> kernel.Target:
    laws = np.array([kernel_law(law) for law in priors.laws])
    transforms = [list(TRANSFORMS).index(name) for name in priors.transforms]
    n, is_sd = len(structure.owner), np.zeros(len(laws), np.int64)
    is_sd[n - len(structure.family.errors) : n + len(structure.distinct)] = 1
    return kernel.Target(
        structure.likelihood,
        structure.subjects,
        structure.covariates.by_subject,
        structure.owner,
        np.array(structure.blocks, np.int64),
        priors.arguments,
        np.column_stack([transforms, laws[:, 0]]).astype(np.int64),
        np.hstack([laws[:, 1:], [priors.bounds(j) for j in range(len(laws))]]),
        is_sd,
        structure.sd_of,
        len(structure.family.errors),
    )


def _guide(stand_ins: StandIns, centre: Floats, covariance: Floats) -> kernel.Guide:
    parts = (*astuple(stand_ins), centre, np.linalg.cholesky(covariance))
    return kernel.Guide(*(np.array(part, order="C") for part in parts))


def starting_point(
    structure: Structure, priors: Priors, local: Local, reach: Floats
) -> tuple[Floats, Floats]:
    """Free values near the maximum, but off any boundary, and a first guess of their covariance."""
    population, n = local.population, len(structure.owner)
    widths = np.append(reach, np.ones(len(local.information) - n))
    covariance = invert(local.information)
    if covariance is None:
        # The likelihood may have run off to infinity, where the prior has no mass.
        limits = structure.start - 5 * reach, structure.start + 5 * reach
        free = to_free(
            structure, Population(np.clip(population.coefficients, *limits), population.root)
        )
        return priors.inside(free), np.diag(widths / 20) ** 2
    errors = np.sqrt(np.diag(covariance)[root_diagonal(structure)])
    root = population.root.copy()
    np.fill_diagonal(root, np.diag(root) * np.maximum(1, errors / 2))
    lifts = np.log(np.maximum(1, np.diag(covariance)[:n])) / 2 * vanishing_errors(structure, local)
    coefficients = population.coefficients + lifts
    free, small = to_free(structure, Population(coefficients, root)), 1e-6
    changes = root_change(structure, population.root, small * np.eye(len(free) - n))
    jacobian = np.eye(len(free))
    for row, change in zip(jacobian[n:], changes, strict=True):
        row[:] = (to_free(structure, Population(coefficients, root + change)) - free) / small
    covariance = jacobian.T @ covariance @ jacobian
    shrink = np.minimum(1, widths / np.sqrt(np.diag(covariance)))
    covariance *= np.outer(shrink, shrink)
    return priors.inside(free), covariance + 1e-3 * np.diag(np.diag(covariance))


def first_guide(
    structure: Structure, priors: Priors, local: Local, reach: Floats, rng: np.random.Generator
) -> kernel.Guide:
    """Proposals from the likelihood near its maximum."""
    centre, covariance = starting_point(structure, priors, local, reach)
    population, nodes = from_free(structure, centre), Points.draw(structure, NODES, rng)
    stand_ins = explore(structure, population, local.stand_ins, nodes).stand_ins
    target = make_target(structure, priors)
    middle = _rooted(target, centre)
    slopes = _slopes(target, middle)
    return _guide(stand_ins, middle, covariance * np.outer(slopes, slopes))


def adapt(
    structure: Structure,
    chains: Sequence[Chain],
    free: Floats,
    nodes: Points | None,
    lengthen: bool,
) -> None:
    """Learn from a window of free values, as (chain, draw, value). `nodes` refit the proposals."""
    target, old, (_, length, n_free) = chains[0].target, chains[0].guide, free.shape
    points = _rooted(target, free[:, length // 4 :])
    if points.shape[1] < 5:
        return
    if lengthen:
        correlation_time = _correlation_time(points)
        for chain in chains:
            chain.lengthen(correlation_time)
    if nodes is None:
        return
    pooled = points.reshape(-1, n_free)
    centre, weight = pooled.mean(axis=0), 2 * n_free / (len(pooled) + 2 * n_free)
    covariance = (1 - weight) * np.cov(pooled.T) + weight * old.spread @ old.spread.T
    population = from_free(structure, _unrooted(target, centre))
    local = explore(structure, population, StandIns(*old[:3]), nodes)
    guide = _guide(local.stand_ins, centre, covariance)
    for chain in chains:
        chain.follow(guide)
