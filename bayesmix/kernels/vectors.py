"""Loops over contiguous vectors. Each runs for the length of its first argument."""

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.compiling import inner

Floats = NDArray[np.float64]
# Unsigned, so that indexing needs no test for a negative position.
Positions = NDArray[np.uint32]
# Numba compiles a function again for each literal that it is passed, but not for NumPy's.
Flag = bool | np.bool_


@inner
def dot(left: Floats, right: Floats) -> float:
    """Inner product."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    """Add a multiple of `source` to `target`."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner
def set_scaled(target: Floats, factor: float, source: Floats) -> None:
    """Overwrite `target` with a multiple of `source`."""
    for i in range(len(target)):
        target[i] = factor * source[i]


@inner
def multiply(target: Floats, source: Floats) -> None:
    """Multiply `target` by `source`, element by element."""
    for i in range(len(target)):
        target[i] *= source[i]
