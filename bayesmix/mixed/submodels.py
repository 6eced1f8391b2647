"""Log-linear models of an SD or a dispersion, which then differs between rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.design import Design
from bayesmix.data.terms import GroupTerm


@dataclass(frozen=True, eq=False)
class Submodel:
    """A factor exp((w - centre)' gamma + effect of the stratum) on a base value.

    The design has an intercept, for which the base value stands, and at most one group
    term, an intercept by stratum.
    """

    target: str
    """The family's parameter, or the grouping factor whose SDs are scaled."""
    of_groups: bool
    design: Design

    @property
    def title(self) -> str:
        return f"scale({self.target})" if self.of_groups else self.target

    @property
    def labels(self) -> list[str]:
        return [f"{self.title}:{label}" for label in self.design.fixed_labels[1:]]

    @property
    def strata(self) -> GroupTerm | None:
        """The levels that are pooled, with the one effect named after what it scales."""
        if not self.design.groups:
            return None
        term = self.design.groups[0]
        return GroupTerm(term.group, term.levels, term.level_labels, (self.title,), False)

    @cached_property
    def centre(self) -> Floats:
        return np.asarray(self.design.rows.fixed[:, 1:].mean(axis=0))

    @property
    def columns(self) -> Floats:
        """The centred covariates of the fitted rows."""
        return self.design.rows.fixed[:, 1:] - self.centre
