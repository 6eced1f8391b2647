"""A whole run of the compiled sampler: warm-up shared between chains, then the draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.steps import tuning
from bayesmix.steps.chain import N_STATISTICS, Chain
from bayesmix.steps.laplace import laplace_approximation
from bayesmix.steps.options import SamplingOptions
from bayesmix.steps.target import Target
from bayesmix.steps.threads import Runner, running

_SINGLE_PRECISION_FROM = 50_000_000


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays of shape (chain, draw, ...), in the model's own coordinates."""

    statistics: Floats
    parameters: Floats
    coefficients: Floats
    effects: np.ndarray
    """Only at the draws whose effects are stored; single precision when very many."""
    tune: int


def _warm_up(runner: Runner, chains: Sequence[Chain], length: int) -> None:
    pieces: list[list[Floats]] = [[] for _ in chains]

    def receive(number: int, _: int, draws: Floats) -> None:
        pieces[number].append(tuning.summarise(chains[number], draws))

    tuning.begin_window(chains)
    runner.run(chains, length, tuning.gain(length), receive)
    tuning.refit(chains, np.array([np.vstack(piece) for piece in pieces]))


def sample_latent(target: Target, options: SamplingOptions, rng: np.random.Generator) -> Draws:
    """Warm the chains up together, freeze the tuning, and draw from the exact posterior."""
    tune = tuning.default_warm_up(options.chains) if options.tune is None else options.tune
    k, shape = target.n_parameters, (options.chains, options.draws)
    stored = np.arange(options.draws)[options.effect_draws]
    effect_shape = (options.chains, len(stored), target.n_effects)
    large = np.prod(effect_shape) >= _SINGLE_PRECISION_FROM
    result = Draws(
        statistics=np.empty((*shape, N_STATISTICS)),
        parameters=np.empty((*shape, k)),
        coefficients=np.empty((*shape, target.n_coefficients)),
        effects=np.empty(effect_shape, np.float32 if large else np.float64),
        tune=tune,
    )

    def keep(number: int, first: int, draws: Floats) -> None:
        here, unknowns = slice(first, first + len(draws)), draws[:, N_STATISTICS + 2 * k :]
        result.statistics[number, here] = draws[:, :N_STATISTICS]
        result.parameters[number, here] = draws[:, N_STATISTICS + k : N_STATISTICS + 2 * k]
        result.coefficients[number, here] = unknowns[:, target.n_effects :]
        places, wanted = options.stored_among(first, len(draws))
        result.effects[number, places] = unknowns[wanted].take(target.effect_position, axis=1)

    with running(options, tune) as runner:
        guide = laplace_approximation(target)
        chains = [Chain(target, guide, stream) for stream in rng.spawn(options.chains)]
        for chain in chains:
            chain.schedule = tuning.first_schedule(target)
            chain.scatter()
        for length in tuning.window_lengths(tune):
            _warm_up(runner, chains, length)
        runner.run(chains, options.draws, 0.0, keep)
        result.coefficients[:] = target.coefficients(result.coefficients)
    return result
