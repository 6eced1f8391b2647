"""Names for the array types used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Seed = int | np.random.Generator | None


def carve(*sizes: int) -> list[Floats]:
    """One array, then consecutive views of it."""
    storage = np.zeros(sum(sizes))
    ends = np.cumsum(sizes).tolist()
    return [storage, *(storage[end - size : end] for size, end in zip(sizes, ends, strict=True))]
