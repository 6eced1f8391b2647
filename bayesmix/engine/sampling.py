"""A whole run of the compiled sampler: warm-up shared between chains, then the draws."""

import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.engine import tuning
from bayesmix.engine.chain import Chain
from bayesmix.engine.latent import LatentModel
from bayesmix.engine.repeats import merge_repeats
from bayesmix.engine.scattering import scatter
from bayesmix.engine.splitting import split_terms
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.kernels.cycle import N_STATISTICS
from bayesmix.running.continuing import draw_on
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import STATISTICS, Sampled, UnsupportedError, named_statistics
from bayesmix.running.threads import Runner, running

_SINGLE_PRECISION_FROM = 50_000_000
_SLOW_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays of shape (chain, draw, ...), in the model's own coordinates."""

    statistics: Floats
    parameters: Floats
    coefficients: Floats
    effects: np.ndarray
    """Only at the draws whose effects are stored; single precision when very many."""


Labeller = Callable[[Draws, SamplingOptions], tuple[xr.Dataset, xr.Dataset | None]]
"""Gives `Sampled.posterior` and `Sampled.thinned`."""


def _window(runner: Runner, chains: Sequence[Chain], length: int, last: bool) -> None:
    pieces: list[list[Floats]] = [[] for _ in chains]

    def receive(number: int, _: int, draws: Floats) -> None:
        pieces[number].append(tuning.summarise(chains[number], draws))

    tuning.begin_window(chains)
    runner.run(chains, length, tuning.gain(length), receive)
    tuning.refit(chains, np.array([np.vstack(piece) for piece in pieces]), last)


def _draw(runner: Runner, chains: Sequence[Chain], options: SamplingOptions, large: bool) -> Draws:
    target = chains[0].target
    k, shape = target.n_parameters, (options.chains, options.draws)
    effect_shape = options.chains, len(options.stored), len(target.effect_position)
    result = Draws(
        statistics=np.empty((*shape, N_STATISTICS)),
        parameters=np.empty((*shape, k)),
        coefficients=np.empty((*shape, len(target.origin))),
        effects=np.empty(effect_shape, np.float32 if large else np.float64),
    )

    def keep(number: int, first: int, draws: Floats) -> None:
        here, unknowns = slice(first, first + len(draws)), draws[:, N_STATISTICS + 2 * k :]
        result.statistics[number, here] = draws[:, :N_STATISTICS]
        result.parameters[number, here] = draws[:, N_STATISTICS : N_STATISTICS + k]
        result.coefficients[number, here] = target.coefficients(unknowns[:, target.n_effects :])
        places, wanted = options.stored_among(first, len(draws))
        result.effects[number, places] = unknowns[wanted].take(target.effect_position, axis=1)

    runner.run(chains, options.draws, 0.0, keep)
    return result


def _warm_up(
    runner: Runner, target: Target, count: int, tune: int, rng: np.random.Generator
) -> list[Chain]:
    start = laplace_approximation(target)
    # From a copy, so that a second attempt is the same whether or not a first was made.
    chains = [Chain(target, start.guides, stream) for stream in deepcopy(rng).spawn(count)]
    scatter(chains, start)
    for chain in chains:
        tuning.begin(chain)
    lengths = tuning.window_lengths(tune, target)
    for done, length in enumerate(lengths, 1):
        _window(runner, chains, length, done == len(lengths))
        if whole := _whole_map(chains[0]):
            runner.skip(-sum(lengths[:done]))
            return _warm_up(runner, whole, count, tune, rng)
    for length in tuning.further_windows(chains, max(lengths, default=0)):
        runner.skip(-length)
        _window(runner, chains, length, True)
    return chains


def _whole_map(chain: Chain) -> Target | None:
    """Patches mix slowly where the data say so little that areas lean on distant ones."""
    target = chain.target
    if not target.in_patches or chain.sweeps == 1:
        return None
    try:
        whole = Target(target.model, [block.terms for block in target.blocks])
    except UnsupportedError:
        return None
    # Patches also take about half as many steps again.
    return whole if whole.sweep_cost < 1.5 * chain.sweeps * target.sweep_cost else None


def _first_target(model: LatentModel, earlier: Sampled | None) -> Target:
    """Chains that moved all their effects at once go on doing so."""
    size = len(model.start) + sum(x.shape[1] for x in model.fixed)
    size += sum(term.n_levels * term.size for term in model.terms)
    joint = earlier and earlier.state and earlier.state.sizes.get("entry") == size + 1
    return Target(model, () if joint else split_terms(model), cut=True)


def _better_target(chain: Chain) -> Target | None:
    """Factors in turn mix slowly where the design is sparse, and there a joint factor is cheap."""
    if len(chain.parts) == 1 or chain.sweeps < _SLOW_SWEEPS:
        return None
    try:
        joint = Target(chain.target.model)
    except UnsupportedError:
        return None
    return joint if joint.sweep_cost < chain.sweeps * chain.target.sweep_cost else None


def sample_latent(
    model: LatentModel, options: SamplingOptions, rng: np.random.Generator, label: Labeller
) -> Sampled:
    """Warm the chains up together, freeze the tuning, and draw from the exact posterior."""
    began = time.perf_counter()
    tune = tuning.default_warm_up(options.chains) if options.tune is None else options.tune
    with running(options, tune) as runner:
        # Here, since BLAS's own threads, once woken, would spin beside the chains.
        target = _first_target(merge_repeats(model), options.earlier)
        large = options.chains * len(options.stored) * target.n_effects >= _SINGLE_PRECISION_FROM
        chains = _warm_up(runner, target, options.chains, tune, rng)
        if joint := _better_target(chains[0]):
            runner.skip(-tune)
            chains = _warm_up(runner, joint, options.chains, tune, rng)

        def stretch(part: SamplingOptions) -> Sampled:
            draws = _draw(runner, chains, part, large)
            statistics = named_statistics(STATISTICS, draws.statistics)
            return Sampled(*label(draws, part), statistics, "laplace", tune)

        return draw_on(runner, chains, options, stretch, began)
