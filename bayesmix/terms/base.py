"""What a term of a linear predictor provides. One subclass holds everything about one term."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, GroupTerm, Rows
from bayesmix.data.design.building import Design
from bayesmix.data.design.neighbours import Neighbours
from bayesmix.data.formula.syntax import Call
from bayesmix.engine.latent import Precision
from bayesmix.posterior.draws import labelled_draws
from bayesmix.priors.blocks import Block, Component, Library
from bayesmix.priors.defaults import Defaults
from bayesmix.terms.levels import Contribution, Levels, Stems

Maker = Callable[[Call, "Setting"], Component | Sequence[Component]]
SomeMaker = TypeVar("SomeMaker", bound=Maker)
TERMS: dict[str, Maker] = {}
"""By the function that stands for them in a formula."""


def term_for(*calls: str) -> Callable[[SomeMaker], SomeMaker]:
    """Declare what these functions stand for, where that is not simply one subclass of `Term`."""

    def declare(maker: SomeMaker) -> SomeMaker:
        TERMS.update(dict.fromkeys(calls, maker))
        return maker

    return declare


@dataclass(frozen=True, eq=False)
class Setting:
    """The predictor that a term joins."""

    design: Design
    defaults: Defaults
    stems: Stems
    parameter: str = ""
    """The family's parameter that is modelled, unless it is the mean."""
    stem: str = ""
    """That of a model given by `sigma=` or `scale=`, whose draws have names of their own."""
    variable: str = ""
    """Where the draws hold its coefficients, if that is with those of other predictors."""
    maps: Mapping[str, Neighbours] = field(default_factory=dict)
    residuals: bool | None = None
    """For a normal response's mean, whether its residuals can be correlated."""
    lines: list[Floats] = field(default_factory=list)
    """The unpenalised columns of the terms made so far."""

    def label(self, name: str) -> str:
        return f"{self.parameter}:{name}" if self.parameter else name


class Term(Levels, Component, ABC):
    """Normal effects, shaped (level, term), and the rows on which they load.

    A subclass sets `blocks`, its parameters, and `fitted`. Methods take the blocks' free values,
    which like the effects may have leading axes for the draws.
    """

    calls: ClassVar[tuple[str, ...]] = ()
    """The functions that stand for it in a formula. It is then made as `cls(call, setting)`."""
    independent = False
    """Whether the levels are independent given the parameters, so that one can be left out."""
    dense = False
    """Whether every row loads on every level, as in a basis."""
    unpenalised: Integers = np.empty(0, np.int64)
    """The levels that a classical estimate takes as coefficients."""
    fitted: GroupRows

    def __init_subclass__(cls) -> None:
        TERMS.update(dict.fromkeys(vars(cls).get("calls", ()), cast(Any, cls)))

    def __init__(self, term: GroupTerm, setting: Setting) -> None:
        own = [setting.parameter if x == "Intercept" else setting.label(x) for x in term.terms]
        term = replace(term, terms=tuple(own)) if setting.parameter else term
        stem = setting.stems(f"{setting.stem or setting.parameter} {term.group}")
        Levels.__init__(self, term, stem)
        self.setting = setting

    @property
    def standard_name(self) -> str:
        return f"standard_{self.stem}"

    def sd_block(self, labels: Sequence[str], units: Sequence[float], together: int = 1) -> Block:
        """SDs with their default priors. Effects of the given sizes move the predictor by 1."""
        defaults, stem = self.setting.defaults, self.setting.stem
        priors = [defaults.sd(unit, together) for unit in units]
        start = [defaults.sd_start * unit for unit in units]
        variable = f"{stem}_sd" if stem else "sd"
        return Block(variable, labels, priors, start, defaults.classes[1:], scalar=bool(stem))

    @abstractmethod
    def precision(self) -> Precision:
        """The prior of the effects, for the compiled sampler."""

    @abstractmethod
    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        """The effects that have this prior, as a linear function of standard normal ones."""

    @abstractmethod
    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        """Undo `effects`."""

    @abstractmethod
    def encode(self, new: Any, rows: Rows) -> GroupRows:
        """Code new rows, given their table and what the predictor's design made of it."""

    def encode_in(self, predictor: str, new: Any, rows: Rows) -> GroupRows:
        """The same for the predictor of this title, where a term loads on several."""
        return self.encode(new, rows)

    def encode_unknown(self, predictor: str, new: Any, rows: Rows) -> GroupRows:
        """The same for an average over its effects, which needs no levels."""
        return self.encode_in(predictor, new, rows)

    def owners(self, predictor: str) -> list[str]:
        """The title of the predictor on which each column loads, given one of them."""
        return [predictor] * self.fitted.values.shape[1]

    @abstractmethod
    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        """The term in these rows. `stream` seeds what is drawn for new levels."""

    def reported_values(self, draws: xr.Dataset) -> list[Floats]:
        """Each block in a fit's draws, with the chains end to end."""
        return [labelled_draws(draws, block.variable, block.labels) for block in self.blocks]

    def report_effects(self, effects: Any) -> Any:
        """From the effects that load on `fitted` to those that users read."""
        return effects

    def unreport_effects(self, effects: Floats) -> Floats:
        return effects

    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, len(self.levels), len(self.terms)))

    def standard_variable(self) -> Any:
        """Add the standard effects to the PyMC model in context."""
        import pymc as pm

        return pm.Normal(self.standard_name, dims=self.dims)
