"""Draws from a nonlinear mixed model's posterior, started from the SAEM estimate."""

import time
from functools import partial

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.nlmm.chain import (
    NODES,
    STATISTICS,
    Chain,
    adapt,
    first_guide,
    make_target,
    starting_point,
)
from bayesmix.nlmm.free_variables import STANDARD, FreeVariables
from bayesmix.nlmm.integration import Points
from bayesmix.nlmm.louis import Local
from bayesmix.nlmm.priors import Priors, from_free
from bayesmix.nlmm.structure import CENTRED, Structure
from bayesmix.running.continuing import draw_on
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled, named_statistics
from bayesmix.running.threads import Runner, running

_WARM_UP = 300
_WINDOWS = (0.1, 0.15, 0.25, 0.35, 0.15)


def _warm_up(
    structure: Structure, runner: Runner, chains: list[Chain], tune: int, rng: np.random.Generator
) -> None:
    """After each window, refit the proposals and the moves per draw to the draws of all chains."""
    n_free, nodes = len(chains[0].position), Points.draw(structure, NODES, rng)
    lengths = np.diff(np.rint(np.cumsum([0, *_WINDOWS]) * tune)).astype(int).tolist()
    for number, length in enumerate(lengths, 1):
        free = np.empty((len(chains), length, n_free))

        def keep(chain: int, first: int, draws: Floats, free: Floats = free) -> None:
            free[chain, first : first + len(draws)] = draws[:, 2 : 2 + n_free]

        runner.run(chains, length, 0.6 if number < len(lengths) else 0.2, keep)
        adapt(structure, chains, free, nodes if number < len(lengths) else None, number > 2)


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
    target, guide = (
        make_target(structure, priors),
        first_guide(structure, priors, local, reach, rng),
    )
    chains = [Chain(target, guide, stream) for stream in rng.spawn(options.chains)]
    for chain in chains:
        chain.move_to(chain.scattered(priors, rng))
    with running(options, tune) as runner:
        _warm_up(structure, runner, chains, tune, rng)
        stretch = partial(_draw, structure, runner, chains, tune)
        return draw_on(runner, chains, options, stretch, began)


def _draw(
    structure: Structure, runner: Runner, chains: list[Chain], tune: int, options: SamplingOptions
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
    return Sampled(posterior, thinned, named_statistics(STATISTICS, leading), "laplace", tune)


def sample_with_nuts(
    structure: Structure,
    priors: Priors,
    local: Local,
    reach: Floats,
    options: SamplingOptions,
    rng: np.random.Generator,
) -> Sampled:
    """Run nutpie on a fresh PyMC model, which no user has changed."""
    from bayesmix.nlmm.pymc_model import build_pymc_model
    from bayesmix.running.nuts import sample_model

    free = starting_point(structure, priors, local, reach)[0]
    population = from_free(structure, free)
    standard = local.stand_ins.conditional(
        structure.means(population.coefficients), population.root
    )[0]
    model = build_pymc_model(structure, priors)
    start = FreeVariables(structure, priors).values(free) | {STANDARD: standard}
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
