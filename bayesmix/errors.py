"""The errors and warnings that users meet."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)
Collected = list[tuple[str, type[Warning]]]
_collected: ContextVar[Collected | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """Data, a formula, a prior, an option or a file that cannot be used as given."""


class BayesmixWarning(UserWarning):
    """Something about the data, the model or the sampler that deserves a look."""


class ConvergenceWarning(BayesmixWarning):
    """The draws may not represent the posterior."""


@contextmanager
def collecting_warnings() -> Iterator[Collected]:
    """Hold back this thread's warnings. Unlike `catch_warnings`, it leaves other threads alone."""
    collected: Collected = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = BayesmixWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if (collected := _collected.get()) is not None:
        collected.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
