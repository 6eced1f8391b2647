"""The table of a model's parameters, which the samplers, the summary and saved files all read.

Priors are on *free* values, which are independent and which the samplers move. Users read
*reported* values: a correlation, say, for a free partial correlation. Both come in blocks of
equal length. An array of values has the block along its last axis, and may be a PyTensor tensor.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.priors.laws import Prior
from bayesmix.priors.stated import Stated

DIMENSIONS = {"beta": "coefficient", "threshold": "boundary", "sd": "sd_label", "cor": "cor_label"}
Library = Any
"""NumPy or `pytensor.tensor`. What is written for both serves our sampler and PyMC alike."""


@dataclass(frozen=True, eq=False)
class Block:
    """Some neighbouring parameters. Blocks of one `variable` are stored end to end."""

    variable: str
    labels: Sequence[str]
    priors: Sequence[Prior] = ()
    start: Sequence[float] = ()
    """Rough free values. Coefficients need none."""
    classes: Sequence[str] = ()
    """Keys under which a user can state a prior for all the labels."""
    scalar: bool = False
    transformed: str = ""
    """If the free values are not the reported ones, the suffix of their name in PyMC."""
    ordered: bool = False
    shown: Sequence[str] = ()
    """The priors in words, if their own text will not do."""
    unit: float = 1.0
    """The size of a large change, for a parameter that has no bounds and is no coefficient."""

    def with_stated(self, stated: Stated) -> "Block":
        pairs = zip(self.labels, self.priors, strict=True)
        found = [_within(stated.find(x, *self.classes) or prior, prior, x) for x, prior in pairs]
        return replace(self, priors=found)


def _within(prior: Prior, default: Prior, label: str) -> Prior:
    """A parameter's range is that of its default prior."""
    lower, upper = default.support
    prior = prior.positive(label) if lower == 0 else prior
    if prior.support[0] < lower or prior.support[1] > upper:
        raise InputError(f"{label} lies between {lower:g} and {upper:g}, but {prior} does not.")
    return prior


class Component:
    """A part of a model that has parameters. Methods take and give one array for each block."""

    cautions: Sequence[str] = ()

    def __init__(self, *blocks: Block) -> None:
        self.blocks: Sequence[Block] = blocks

    def choose_priors(self, stated: Stated) -> None:
        self.blocks = [block.with_stated(stated) for block in self.blocks]

    def report(self, library: Library, free: Sequence[Any]) -> Sequence[Any]:
        return free

    def unreport(self, reported: Sequence[Floats]) -> Sequence[Floats]:
        return reported

    def draw(self, count: int, rng: np.random.Generator) -> list[Floats]:
        """Free values from the prior."""
        drawn = [
            np.array([p.draw(count, rng) for p in b.priors]).reshape(-1, count).T
            for b in self.blocks
        ]
        return [np.sort(x) if b.ordered else x for b, x in zip(self.blocks, drawn, strict=True)]

    def log_prior(self, free: Sequence[Floats]) -> Floats | float:
        """On the scales on which the priors are stated, up to a constant."""
        pairs = zip(self.blocks, free, strict=True)
        return sum(p.log_density(x[..., j]) for b, x in pairs for j, p in enumerate(b.priors))

    def kernel_priors(self, block: Block) -> Sequence[Prior]:
        """What the compiled sampler takes for a block's priors."""
        return block.priors

    def add_potentials(self, free: Sequence[Any]) -> None:
        """Add to the PyMC model in context any part of the prior that the blocks lack."""


Values = Mapping[Block, Any]


def own_values(component: Component, values: Values) -> list[Any]:
    return [values[block] for block in component.blocks]


class Table:
    """Every block of a model. The variables named in `first` lead the summary."""

    def __init__(self, components: Iterable[Component], first: Sequence[str]) -> None:
        self.components = list(components)
        self.blocks = [block for component in self.components for block in component.blocks]
        names = dict.fromkeys([*DIMENSIONS, *first, *(block.variable for block in self.blocks)])
        found = {x: [b for b in self.blocks if b.variable == x and b.labels] for x in names}
        self.variables = {name: blocks for name, blocks in found.items() if blocks}
        self.labels = {x: [y for b in own for y in b.labels] for x, own in self.variables.items()}

    def dims(self, variable: str) -> tuple[str, ...]:
        if self.variables[variable][0].scalar:
            return ()
        if variable.endswith("_beta"):
            return (f"{variable.removesuffix('_beta')}_coefficient",)
        return (DIMENSIONS.get(variable, f"{variable}_label"),)

    def coords(self) -> dict[str, list[str]]:
        return {dim: labels for name, labels in self.labels.items() for dim in self.dims(name)}

    def priors(self, variable: str) -> list[Prior]:
        return [prior for block in self.variables.get(variable, ()) for prior in block.priors]

    def describe(self) -> dict[str, str]:
        """From label to prior. Ordered values share theirs."""
        return {
            block.variable if block.ordered else label: str(prior)
            for blocks in self.variables.values()
            for block in blocks
            for label, prior in zip(block.labels, block.shown or block.priors, strict=True)
        }

    def free_name(self, variable: str) -> str:
        suffix = max(block.transformed for block in self.variables[variable])
        return f"{variable}_{suffix}" if suffix else variable

    def pieces(self, variable: str) -> dict[str, list[int]]:
        """A variable's random variables in PyMC, one for each law, and their positions in it."""
        positions: dict[str, list[int]] = {}
        for position, prior in enumerate(self.priors(variable)):
            # PyMC picks a variable's transform from which of its bounds are given.
            ends = [x for x in ("lower", "upper") if np.isfinite(prior.keywords.get(x, np.inf))]
            law = "_".join([prior.name, *ends * (prior.name == "TruncatedNormal")])
            positions.setdefault(law, []).append(position)
        name, several = self.free_name(variable), len(positions) > 1
        return {f"{name}_{law}" if several else name: at for law, at in positions.items()}

    def join(self, library: Library, values: Values) -> dict[str, Any]:
        """From blocks to variables."""
        return {
            name: library.concatenate([values[block] for block in blocks], axis=-1)
            for name, blocks in self.variables.items()
        }

    def split(self, variables: Mapping[str, Any], empty: Any) -> dict[Block, Any]:
        """Undo `join`. A block without labels gets `empty`."""
        values = dict.fromkeys(self.blocks, empty)
        for name, blocks in self.variables.items():
            done = 0
            for block in blocks:
                values[block] = variables[name][..., done : (done := done + len(block.labels))]
        return values

    def report(self, library: Library, free: Values) -> dict[str, Any]:
        """From free values by block to reported variables."""
        found = [x for c in self.components for x in c.report(library, own_values(c, free))]
        return self.join(library, dict(zip(self.blocks, found, strict=True)))

    def unreport(self, draws: xr.Dataset) -> dict[Block, Floats]:
        """From a fit's draws to free values by block."""
        shape = draws.sizes["chain"], draws.sizes["draw"]
        variables = {name: draws[name].values.reshape(*shape, -1) for name in self.variables}
        reported = self.split(variables, np.empty((*shape, 0)))
        found = [x for c in self.components for x in c.unreport(own_values(c, reported))]
        return dict(zip(self.blocks, found, strict=True))
