"""The errors and warnings that users meet."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Data, a formula, a prior, an option or a file that cannot be used as given."""


class BayesmixWarning(UserWarning):
    """Something about the data, the model or the sampler that deserves a look."""


class ConvergenceWarning(BayesmixWarning):
    """The draws may not represent the posterior."""


def warn(message: str, category: type[Warning] = BayesmixWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
