"""Run chains of the compiled sampler side by side, in threads."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from bayesmix.arrays import Floats
from bayesmix.progress import progress_bar
from bayesmix.steps import tuning
from bayesmix.steps.chain import N_STATISTICS, Chain
from bayesmix.steps.laplace import laplace_approximation
from bayesmix.steps.options import SamplingOptions
from bayesmix.steps.target import Target

# The kernel returns this often, so that progress shows and Ctrl-C is obeyed.
_BATCH_SECONDS = 0.1
_BATCH_VALUES = 250_000
_SINGLE_PRECISION_FROM = 50_000_000

Receiver = Callable[[int, int, Floats], None]
"""Takes a chain's number, the number of its first new draw, and the new draws."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays of shape (chain, draw, ...), in the model's own coordinates."""

    statistics: Floats
    parameters: Floats
    coefficients: Floats
    effects: np.ndarray
    """Only at the draws whose effects are stored; single precision when very many."""
    tune: int


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _Runner:
    """Advances chains in batches. Batch sizes follow the clock, but never alter a draw."""

    def __init__(self, pool: ThreadPoolExecutor, show: Callable[[int], None], chains: int) -> None:
        self._pool, self._show = pool, show
        self._completed = [0] * chains
        self._batch = [1] * chains
        self.stop = threading.Event()

    def run(self, chains: Sequence[Chain], length: int, gain: float, receive: Receiver) -> None:
        pending = {
            self._pool.submit(self._run_one, number, chain, length, gain, receive)
            for number, chain in enumerate(chains)
        }
        while pending:
            done, pending = wait(pending, _BATCH_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            self._show(sum(self._completed))

    def _run_one(
        self, number: int, chain: Chain, length: int, gain: float, receive: Receiver
    ) -> None:
        done = 0
        while done < length and not self.stop.is_set():
            size = min(self._batch[number], length - done)
            began = time.perf_counter()
            receive(number, done, chain.advance(size, gain))
            affordable = size * _BATCH_SECONDS / (time.perf_counter() - began + 1e-9)
            self._batch[number] = max(1, int(min(affordable, _BATCH_VALUES / chain.width)))
            done += size
            self._completed[number] += size


@contextmanager
def _running(options: SamplingOptions, tune: int) -> Iterator[_Runner]:
    total = options.chains * (tune + options.draws)
    pool = ThreadPoolExecutor(options.workers)
    # The chains already fill the cores, and a fixed count keeps rounding repeatable.
    with _blas().limit(limits=1), progress_bar("Sampling", total, options.progress) as show:
        runner = _Runner(pool, show, options.chains)
        try:
            yield runner
        finally:
            runner.stop.set()
            pool.shutdown(wait=False, cancel_futures=True)


def _warm_up(runner: _Runner, chains: Sequence[Chain], length: int) -> None:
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
        begin, end = np.searchsorted(stored, [here.start, here.stop])
        wanted = unknowns[stored[begin:end] - first]
        result.effects[number, begin:end] = wanted.take(target.effect_position, axis=1)

    with _running(options, tune) as runner:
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
