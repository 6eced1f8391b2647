"""Every difference between PyMC 5 and PyMC 6."""

from collections.abc import Mapping
from typing import Any

import arviz as az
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


def for_arviz(groups: Mapping[str, xr.Dataset], attrs: Mapping[Any, Any]) -> Any:
    """What the installed ArviZ takes: an `InferenceData` before version 1, or a `DataTree`."""
    if az.__version__.startswith("0."):
        result = az.InferenceData(attrs=dict(attrs))
        result.add_groups(groups)
        return result
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})


class _Guarded(list[Any]):
    def __iadd__(self, others: Any) -> Any:  # type: ignore[misc]
        return [*self, *others]


def guard_observed(model: Any) -> None:
    """PyMC 5's posterior predictive adds the response to this list again, which breaks `logp`."""
    model.observed_RVs = _Guarded(model.observed_RVs)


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
