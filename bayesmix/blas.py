"""Keep BLAS to the calling thread.

Once woken, its own threads spin for a tenth of a second, and take the cores from a short fit.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, cast

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 10_000_000


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread(n_values: int = 0) -> AbstractContextManager[Any]:
    """Unless the work is on so many values that threads are worth waking."""
    if n_values >= _WORTH_THREADS:
        return nullcontext()
    return cast(AbstractContextManager[Any], _controller().limit(limits=1))
