"""The arguments of `fit`, checked once for every model."""

import os
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmix.arguments import positive_number, require_count
from bayesmix.arrays import Integers
from bayesmix.errors import InputError
from bayesmix.running.sampled import Sampled

DRAWS = 1000
MOST_STORED_VALUES = 4_000_000_000


CORE_LIMIT: ContextVar[int | None] = ContextVar("core_limit", default=None)
"""Set within each of many fits that run side by side."""


def usable_cores() -> int:
    if limit := CORE_LIMIT.get():
        return limit
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return usable or os.cpu_count() or 1


@dataclass(frozen=True)
class SamplingOptions:
    """How many draws to make, how, and which to keep."""

    draws: int = DRAWS
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    sampler: str = "auto"
    progress: bool = True
    store_effects: bool = True
    thin_effects: int = 1
    checkpoint_every: float = 60.0
    checkpoint: Callable[[Sampled], None] | None = None
    """Takes the run so far, about every `checkpoint_every` seconds."""
    earlier: Sampled | None = None
    """A run to go on from. `draws` counts its draws too."""
    first: int = 0
    """In one stretch of a run, how many draws came before."""
    shortfall: Callable[[Sampled], float] | None = None
    """If the draws may be spaced further apart: by what factor a run lacks what it needs."""

    def __post_init__(self) -> None:
        for name in ("draws", "chains", "thin_effects"):
            require_count(name, getattr(self, name), 1)
        if self.tune is not None:
            require_count("tune", self.tune, 0)
        if self.cores is not None:
            require_count("cores", self.cores, 1)
        positive_number("checkpoint_every", self.checkpoint_every)

    def require_sampler(self, choices: Sequence[str]) -> None:
        if self.sampler not in choices:
            names = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
            raise InputError(f"sampler must be {names}, not {self.sampler!r}.")

    def recorded(self) -> dict[str, Any]:
        """The options that a continued run must share with the earlier one."""
        return {
            "tune": None if self.tune is None else int(self.tune),
            "chains": int(self.chains),
            "sampler": self.sampler,
            "store_effects": bool(self.store_effects),
            "thin_effects": int(self.thin_effects),
        }

    @property
    def workers(self) -> int:
        """Chains to run at once."""
        return min(self.chains, self.cores or usable_cores())

    @property
    def effect_draws(self) -> slice:
        """The draws at which group effects are stored."""
        step = self.thin_effects
        return slice(-self.first % step, None, step) if self.store_effects else slice(0)

    @property
    def stored(self) -> range:
        """Their numbers."""
        return range(self.draws)[self.effect_draws]

    def stored_among(self, first: int, count: int) -> tuple[slice, Integers]:
        """For a batch of draws: where its stored ones go, and their positions in the batch."""
        stored = self.stored
        places = slice(bisect_left(stored, first), bisect_left(stored, first + count))
        return places, np.array(stored[places], np.int64) - first

    def check_size(self, n_parameters: int, n_effects: int) -> None:
        """Refuse a fit that could not be held, before allocating it."""
        with_effects = len(self.stored)
        size = int(self.chains) * (int(self.draws) * n_parameters + with_effects * n_effects)
        if size > MOST_STORED_VALUES:
            raise InputError(
                f"This fit would store {size:,} numbers, and the limit is {MOST_STORED_VALUES:,}. "
                "Take fewer draws, or pass thin_effects=10 or store_effects=False."
            )
