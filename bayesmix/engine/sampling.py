"""A whole run of the compiled sampler: warm-up shared between chains, then the draws."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.engine import tuning
from bayesmix.engine.chain import N_STATISTICS, Chain
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.running.continuing import draw_on
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import STATISTICS, Sampled, named_statistics
from bayesmix.running.threads import Runner, running

_SINGLE_PRECISION_FROM = 50_000_000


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


def _warm_up(runner: Runner, chains: Sequence[Chain], length: int) -> None:
    pieces: list[list[Floats]] = [[] for _ in chains]

    def receive(number: int, _: int, draws: Floats) -> None:
        pieces[number].append(tuning.summarise(chains[number], draws))

    tuning.begin_window(chains)
    runner.run(chains, length, tuning.gain(length), receive)
    tuning.refit(chains, np.array([np.vstack(piece) for piece in pieces]))


def _draw(runner: Runner, chains: Sequence[Chain], options: SamplingOptions, large: bool) -> Draws:
    target = chains[0].target
    k, shape = target.n_parameters, (options.chains, options.draws)
    effect_shape = options.chains, len(options.stored), target.n_effects
    result = Draws(
        statistics=np.empty((*shape, N_STATISTICS)),
        parameters=np.empty((*shape, k)),
        coefficients=np.empty((*shape, target.n_coefficients)),
        effects=np.empty(effect_shape, np.float32 if large else np.float64),
    )

    def keep(number: int, first: int, draws: Floats) -> None:
        here, unknowns = slice(first, first + len(draws)), draws[:, N_STATISTICS + 2 * k :]
        result.statistics[number, here] = draws[:, :N_STATISTICS]
        result.parameters[number, here] = draws[:, N_STATISTICS + k : N_STATISTICS + 2 * k]
        result.coefficients[number, here] = unknowns[:, target.n_effects :]
        places, wanted = options.stored_among(first, len(draws))
        result.effects[number, places] = unknowns[wanted].take(target.effect_position, axis=1)

    runner.run(chains, options.draws, 0.0, keep)
    result.coefficients[:] = target.coefficients(result.coefficients)
    return result


def sample_latent(
    target: Target, options: SamplingOptions, rng: np.random.Generator, label: Labeller
) -> Sampled:
    """Warm the chains up together, freeze the tuning, and draw from the exact posterior."""
    began = time.perf_counter()
    tune = tuning.default_warm_up(options.chains) if options.tune is None else options.tune
    large = options.chains * len(options.stored) * target.n_effects >= _SINGLE_PRECISION_FROM
    with running(options, tune) as runner:
        guide = laplace_approximation(target)
        chains = [Chain(target, guide, stream) for stream in rng.spawn(options.chains)]
        for chain in chains:
            chain.schedule = tuning.first_schedule(target)
            chain.scatter()
        for length in tuning.window_lengths(tune):
            _warm_up(runner, chains, length)

        def stretch(part: SamplingOptions) -> Sampled:
            draws = _draw(runner, chains, part, large)
            statistics = named_statistics(STATISTICS, draws.statistics)
            return Sampled(*label(draws, part), statistics, "laplace", tune)

        return draw_on(runner, chains, options, stretch, began)
