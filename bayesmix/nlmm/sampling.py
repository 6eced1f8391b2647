"""Draws from a nonlinear mixed model's posterior, started from the SAEM estimate."""

import time
from dataclasses import astuple
from functools import partial

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.kernels.curves import posterior as kernel
from bayesmix.nlmm.integration import Points, StandIns
from bayesmix.nlmm.louis import Local, explore
from bayesmix.nlmm.newton import invert, root_change, root_diagonal, vanishing_errors
from bayesmix.nlmm.parameters import TRANSFORMS
from bayesmix.nlmm.priors import Priors, from_free, to_free
from bayesmix.nlmm.structure import CENTRED, Population, Structure
from bayesmix.steps.continuing import draw_on, pack, unpack
from bayesmix.steps.options import SamplingOptions
from bayesmix.steps.prior_table import kernel_law
from bayesmix.steps.sampled import Sampled, named_statistics
from bayesmix.steps.threads import Runner, running

_WARM_UP = 300
_MOST_LENGTHENING = 8
# Kept draws for each effective one. Warm-up is too short to see the rarer slow spells.
_CORRELATION_TIME = 2.5
_WINDOWS = (0.1, 0.15, 0.25, 0.35, 0.15)
_STATISTICS = ("acceptance_rate", "variance_acceptance_rate")


class _Chain:
    """A `steps.continuing.Resumable`."""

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
        self.guide, self.position = guide, np.linalg.solve(guide.spread, point - guide.centre)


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


def _target(structure: Structure, priors: Priors) -> kernel.Target:
    laws = np.array([kernel_law(law) for law in priors.laws])
    transforms = [list(TRANSFORMS).index(name) for name in priors.transforms]
    n, is_sd = len(structure.owner), np.zeros(len(laws), np.int64)
    is_sd[n - len(structure.family.errors) : n + structure.n_varying] = 1
    return kernel.Target(
        structure.density.value,
        structure.subjects,
        structure.covariates.by_subject,
        structure.owner,
        np.array(structure.blocks, np.int64),
        priors.arguments,
        np.column_stack([transforms, laws[:, 0]]).astype(np.int64),
        np.hstack([laws[:, 1:], [priors.bounds(j) for j in range(len(laws))]]),
        is_sd,
    )


def _guide(stand_ins: StandIns, centre: Floats, covariance: Floats) -> kernel.Guide:
    parts = (*astuple(stand_ins), centre, np.linalg.cholesky(covariance))
    return kernel.Guide(*(np.array(part, order="C") for part in parts))


def _starting_point(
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


def _warm_up(
    structure: Structure, runner: Runner, chains: list[_Chain], tune: int, rng: np.random.Generator
) -> None:
    """After each window, refit the proposals and the moves per draw to the draws of all chains."""
    target, n_free = chains[0].target, len(chains[0].position)
    nodes = Points.draw(structure, 32, rng)
    lengths = np.diff(np.rint(np.cumsum([0, *_WINDOWS]) * tune)).astype(int).tolist()
    for number, length in enumerate(lengths, 1):
        free = np.empty((len(chains), length, n_free))

        def keep(chain: int, first: int, draws: Floats, free: Floats = free) -> None:
            free[chain, first : first + len(draws)] = draws[:, 2 : 2 + n_free]

        runner.run(chains, length, 0.6 if number < len(lengths) else 0.2, keep)
        points = _rooted(target, free[:, length // 4 :])
        pooled, old = points.reshape(-1, n_free), chains[0].guide
        if points.shape[1] < 5:
            continue
        if number > 2:
            correlation_time = _correlation_time(points)
            for chain in chains:
                chain.lengthen(correlation_time)
        if number == len(lengths):
            continue
        centre, weight = pooled.mean(axis=0), 2 * n_free / (len(pooled) + 2 * n_free)
        covariance = (1 - weight) * np.cov(pooled.T) + weight * old.spread @ old.spread.T
        population = from_free(structure, _unrooted(target, centre))
        local = explore(structure, population, StandIns(*old[:3]), nodes)
        guide = _guide(local.stand_ins, centre, covariance)
        for chain in chains:
            chain.follow(guide)


def sample_compiled(
    structure: Structure,
    priors: Priors,
    local: Local,
    reach: Floats,
    options: SamplingOptions,
    rng: np.random.Generator,
) -> Sampled:
    """Warm the chains up together, freeze the proposals, and draw from the exact posterior."""
    began, tune = time.perf_counter(), _WARM_UP if options.tune is None else options.tune
    centre, covariance = _starting_point(structure, priors, local, reach)
    stand_ins = explore(
        structure, from_free(structure, centre), local.stand_ins, Points.draw(structure, 32, rng)
    ).stand_ins
    target = _target(structure, priors)
    middle = _rooted(target, centre)
    slopes = np.where(target.is_sd, middle / 2, 1.0)
    guide = _guide(stand_ins, middle, covariance * np.outer(slopes, slopes))
    chains = [_Chain(target, guide, stream) for stream in rng.spawn(options.chains)]
    for chain in chains:
        scattered = priors.inside(centre + guide.spread @ rng.standard_normal(len(centre)) / slopes)
        chain.position = np.linalg.solve(guide.spread, _rooted(target, scattered) - middle)
    with running(options, tune) as runner:
        _warm_up(structure, runner, chains, tune, rng)
        stretch = partial(_draw, structure, runner, chains, tune)
        return draw_on(runner, chains, options, stretch, began)


def _draw(
    structure: Structure, runner: Runner, chains: list[_Chain], tune: int, options: SamplingOptions
) -> Sampled:
    stored, shape = np.array(options.stored), chains[0].residuals.shape
    leading = np.empty((options.chains, options.draws, 2 + len(chains[0].position)))
    effects = np.empty((options.chains, len(stored), *shape))

    def keep(chain: int, first: int, draws: Floats) -> None:
        leading[chain, first : first + len(draws)] = draws[:, : leading.shape[2]]
        places, wanted = options.stored_among(first, len(draws))
        effects[chain, places] = draws[wanted, leading.shape[2] :].reshape(-1, *shape)

    runner.run(chains, options.draws, 0.0, keep)
    if not np.isfinite(leading).all():
        raise InputError("The posterior is not finite near the estimate. Check the priors.")
    free, thinned = leading[..., 2:], None
    whole = options.store_effects and options.thin_effects == 1
    posterior = structure.dataset(from_free(structure, free), effects if whole else None)
    if options.store_effects and not whole:
        population = from_free(structure, free[:, stored])
        thinned = structure.dataset(population, effects).assign_coords(draw=stored)
    return Sampled(posterior, thinned, named_statistics(_STATISTICS, leading), "laplace", tune)


def sample_with_nuts(
    structure: Structure,
    priors: Priors,
    local: Local,
    reach: Floats,
    options: SamplingOptions,
    rng: np.random.Generator,
) -> Sampled:
    """Run nutpie on a fresh PyMC model, which no user has changed."""
    from bayesmix.nlmm.pymc_model import build_pymc_model, pymc_point
    from bayesmix.steps.nuts import sample_model

    free = _starting_point(structure, priors, local, reach)[0]
    population = from_free(structure, free)
    standard = local.stand_ins.conditional(
        structure.means(population.coefficients), population.root
    )[0]
    model, start = build_pymc_model(structure, priors), pymc_point(priors, free, standard)
    return sample_model(
        model, options, rng, [*structure.parameters, CENTRED], [structure.term.variable], start
    )


def sample_prior(
    structure: Structure, priors: Priors, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    """Independent draws of every parameter and effect, as one chain."""
    population = from_free(structure, priors.draw(draws, rng)[None])
    noise = rng.standard_normal(
        (1, draws, len(structure.covariates.by_subject), structure.n_varying)
    )
    return structure.dataset(population, noise @ population.root.swapaxes(-1, -2))
