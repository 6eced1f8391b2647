"""Run chains side by side, in threads, with a progress bar and a prompt Ctrl-C."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from bayesmix.blas import one_blas_thread
from bayesmix.running.options import SamplingOptions
from bayesmix.running.progress import progress_bar

# A kernel returns this often, so that progress shows and Ctrl-C is obeyed.
_BATCH_SECONDS = 0.1
_BATCH_VALUES = 250_000
_FEW_CORES = 4

Receiver = Callable[[int, int, Any], None]
"""Takes a chain's number, the number of its first new draw, and what `advance` returned."""


class Advancing(Protocol):
    """A chain whose kernel releases the GIL."""

    width: int
    """Numbers in one draw."""

    def advance(self, n_draws: int, gain: float) -> Any:
        """The draws, in a form that can be sliced."""


class Runner:
    """Advances chains in batches. Batch sizes follow the clock, but never alter a draw."""

    def __init__(self, pool: ThreadPoolExecutor, show: Callable[[int], None], chains: int) -> None:
        self._pool, self._show = pool, show
        self._completed = [0] * chains
        self._batch = [1] * chains
        self.stop = threading.Event()
        self.spacing = 1
        """One draw in this many is passed on."""

    def skip(self, draws: int) -> None:
        """Count draws that an earlier run made."""
        self._completed = [count + draws for count in self._completed]

    def respace(self, spacing: int) -> None:
        self.spacing, self._batch = spacing, [1] * len(self._batch)

    def run(self, chains: Sequence[Advancing], length: int, gain: float, receive: Receiver) -> None:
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
        self, number: int, chain: Advancing, length: int, gain: float, receive: Receiver
    ) -> None:
        done, room = 0, _BATCH_VALUES / (chain.width * self.spacing)
        while done < length and not self.stop.is_set():
            size = min(self._batch[number], length - done)
            began = time.perf_counter()
            draws = chain.advance(size * self.spacing, gain)
            receive(number, done, draws[self.spacing - 1 :: self.spacing])
            affordable = size * _BATCH_SECONDS / (time.perf_counter() - began + 1e-9)
            self._batch[number] = max(1, int(min(affordable, room)))
            done += size
            self._completed[number] += size


def _core_keeper(workers: int) -> Callable[[], None] | None:
    """Where a few threads fill all the cores, something that gives each a core of its own.

    Linux may leave two on one core for many milliseconds, which is long for a small model.
    """
    cores = list(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if not 1 < len(cores) == workers <= _FEW_CORES:
        return None

    def keep() -> None:
        with suppress(OSError):
            os.sched_setaffinity(0, {cores.pop()})

    return keep


@contextmanager
def thread_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """On leaving, work that has not begun is dropped."""
    pool = ThreadPoolExecutor(workers, initializer=_core_keeper(workers))
    # The threads already fill the cores, and a fixed count keeps rounding repeatable.
    with one_blas_thread():
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def running(options: SamplingOptions, tune: int, description: str = "Sampling") -> Iterator[Runner]:
    total = options.chains * (tune + options.draws)
    with (
        thread_pool(options.workers) as pool,
        progress_bar(description, total, options.progress) as show,
    ):
        runner = Runner(pool, show, options.chains)
        try:
            yield runner
        finally:
            runner.stop.set()
