"""Every difference between PyMC 5 and PyMC 6."""

from typing import Any

import numpy as np
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator


def as_datatree(result: Any) -> xr.DataTree:
    """What PyMC or nutpie sampled, as a `DataTree`. PyMC 5 gives an `InferenceData`."""
    if isinstance(result, xr.DataTree):
        return result
    tree = xr.DataTree.from_dict({group: result[group] for group in result.groups()})
    tree.attrs.update(result.attrs)
    return tree


class ChainStep(BlockedStep):  # type: ignore[misc]
    """A PyMC step that is told, through `start_chain`, when a new chain begins."""

    rng: np.random.Generator

    def start_chain(self) -> None:
        """Forget the previous chain. `self.rng` is already the new chain's generator."""

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 calls this before each chain."""
        self.rng = get_random_generator(rng, copy=False)
        self.start_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6 calls this before each chain."""
        self.set_rng(rng)
