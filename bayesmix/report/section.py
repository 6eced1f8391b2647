"""What a section of the report provides, and what all the sections of one report share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from markupsafe import Markup

from bayesmix.arguments import generator
from bayesmix.arrays import Integers, Seed
from bayesmix.checks.directed.trials import Search
from bayesmix.checks.discrepancies import LEAST_DRAWS
from bayesmix.checks.replicates import MOST_ROWS, choose
from bayesmix.errors import InputError
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.posterior import Posterior
from bayesmix.posterior.prediction import fitted_rows
from bayesmix.posterior.protocol import Description, Panel
from bayesmix.report.elements import tag

SECTIONS: list[type["Section"]] = []
"""Defining a subclass of `Section` adds one."""
Part = tuple[str, str, Markup]
"""An anchor, a title for the menu, and the HTML."""


@dataclass(frozen=True)
class Answer:
    """One of the plain answers of the verdict."""

    status: Literal["good", "bad", "unknown"]
    headline: str
    reasons: Sequence[str]


class Heading:
    """What any page starts with."""

    def __init__(self, description: Description, notes: Sequence[str] = ()) -> None:
        self.description, self.notes = description, [*description.cautions, *notes]
        self.answers: dict[str, tuple[str, Answer]] = {}
        """From an anchor to a question and its answer."""


class Report(Heading):
    """The posterior, the generator, and what sections have to say at the top of the page."""

    def __init__(self, fit: Posterior, seed: Seed, progress: bool) -> None:
        self.fit, self.seed, self.progress = fit, seed, progress
        self.model, self.draws, self.rng = fit.model, fit.prediction_draws, generator(seed)
        super().__init__(fit.model.describe(), fit.notes)
        self.observed = fit.model.observed()
        self.tested: list[Panel] = []
        """The model's own panels that test it."""
        self.search: Search | None = None
        """The directed checks, once they have run."""

    @cached_property
    def obstacle(self) -> str | None:
        """Why the model cannot be checked against its data, if it cannot."""
        if (count := count_draws(self.draws)) < LEAST_DRAWS:
            return (
                f"Predictive checks and leave-one-out need {LEAST_DRAWS} stored draws, "
                f"and this fit has {count}. Fit again with more draws, or less thinning."
            )
        try:
            fitted_rows(self.model, self.draws).mean(np.arange(1))
        except InputError as error:
            return f"Predictive checks and leave-one-out are left out. {error}"
        return None

    @cached_property
    def rows(self) -> Integers:
        """The positions of the rows that are checked."""
        return choose(len(self.observed.values), MOST_ROWS, self.rng)

    @property
    def scope(self) -> str:
        """Those rows, in words."""
        some, total = len(self.rows), len(self.observed.values)
        return f"a random {some:,} of the {total:,} rows" if some < total else f"all {total:,} rows"


class Section:
    """One part of the page. A subclass sets these attributes, and writes `content`."""

    anchor: ClassVar[str]
    title: ClassVar[str]
    position: ClassVar[float]
    """Sections are computed and shown in this order."""
    place: ClassVar[Literal["first", "shown", "folded"]] = "shown"
    """Before the verdict, after it, or folded away at the end."""

    def __init_subclass__(cls) -> None:
        SECTIONS.append(cls)

    def applies(self, report: Report) -> bool:
        return True

    def content(self, report: Report) -> Iterable[Markup]:
        """Pieces made by `elements`. It may also add to the report's notes and answers."""
        raise NotImplementedError

    def parts(self, report: Report) -> Iterator[Part]:
        """Overridden by a section that has several headings."""
        if self.applies(report):
            yield part(self.anchor, self.title, self.content(report))


def part(anchor: str, title: str, content: Iterable[Markup]) -> Part:
    return anchor, title, tag("h2", title) + Markup().join(content)
