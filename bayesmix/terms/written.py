"""What the terms that are written as functions have in common."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, GroupTerm
from bayesmix.data.formula.syntax import Node, source
from bayesmix.errors import InputError
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.blocks import Block, Component
from bayesmix.priors.defaults import WISHART, default_prior
from bayesmix.priors.laws import Prior
from bayesmix.priors.stated import Stated
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting, Term
from bayesmix.terms.levels import Contribution, Levels


class Scores(NamedTuple):
    """In some fitted rows, the log-likelihood's slope and curvature in the term's predictor."""

    rows: Integers
    score: Floats
    weight: Floats

    @property
    def residuals(self) -> Floats:
        """On the predictor's scale."""
        return self.score / self.weight


class Written(Component):
    """A term, a monotonic effect or correlated residuals."""

    def __init__(self, arguments: Arguments, setting: Setting) -> None:
        self.arguments, self.setting = arguments, setting
        self.name = setting.label(source(arguments.call))

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        """The expressions that predictions follow, and those that only choose a level."""
        return (), [self.arguments.call]

    def facts(self) -> Mapping[str, str]:
        return {}

    def doubts(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[str]:
        return ()

    def panels(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[Panel]:
        return ()

    def spread_block(self, suffixes: Sequence[str] = ("",), heavy: bool = False) -> Block:
        """SDs on the predictor's own scale. A curve may need one far above the response's."""
        defaults, labels = self.setting.defaults, [f"sd({self.name}){x}" for x in suffixes]
        prior = default_prior("HalfNormal", defaults.spread)
        prior = Prior("HalfStudentT", (3.0, *prior.arguments)) if heavy else prior
        count = len(labels)
        return Block("sd", labels, [prior] * count, [defaults.sd_start] * count, ["sd"])

    def own_block(self, variable: str, prior: Prior, start: float) -> Block:
        return Block(variable, [f"{variable}({self.name})"], [prior], [start], [variable])

    def choose_priors(self, stated: Stated) -> None:
        super().choose_priors(stated)
        for block in self.blocks:
            if any(prior.name == WISHART for prior in block.priors):
                raise InputError(
                    f"{block.labels[0]} takes no inverse Wishart prior. State another under "
                    "that label, such as HalfNormal(1)."
                )


class WrittenTerm(Term, Written):
    """Normal effects that a function in the formula stands for."""

    def __init__(self, arguments: Arguments, setting: Setting) -> None:
        Written.__init__(self, arguments, setting)

    def set_levels(
        self, levels: Sequence[Any], labels: Sequence[str] = (), terms: Sequence[str] = ("effect",)
    ) -> None:
        labels = labels or list(map(str, levels))
        stem = self.setting.stems(self.name)
        Levels.__init__(self, GroupTerm(self.name, levels, labels, tuple(terms), False), stem)

    def sd(self, draws: xr.Dataset) -> Floats:
        """The first SD, as (draws, 1)."""
        at = [block.variable for block in self.blocks].index("sd")
        return self.reported_values(draws)[at][:, :1]

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        return Contribution(self, draws, rows, lambda: self.sd(draws)[..., None], stream)


def one_level(codes: Integers) -> GroupRows:
    """Each row has the effect of one level."""
    return GroupRows(codes, np.ones((len(codes), 1)))


def every_level(values: Floats) -> GroupRows:
    """Each row has a loading on the effect of every level."""
    return GroupRows(np.broadcast_to(np.arange(values.shape[1]), values.shape), values)
