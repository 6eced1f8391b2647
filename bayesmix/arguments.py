"""Checks of the numbers and seeds that users pass."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayesmix.arrays import Seed
from bayesmix.errors import InputError


def require_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def recorded_seed(seed: Seed) -> int:
    """The integer that repeats a run: the one given, or a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    require_count("seed", seed, 0)
    return int(seed)


def generator(seed: Seed) -> np.random.Generator:
    """Turn a user's seed into a generator."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0, a NumPy Generator or None, not {seed!r}."
        ) from None


def check_probability(prob: float, name: str = "prob") -> None:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise InputError(f"{name} must lie between 0 and 1, not {prob!r}.")
