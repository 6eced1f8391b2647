"""A cohort together with the covariates of its graph."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.cohort import Cohort, Reading, read_cohort
from bayesmix.coxpotts.neighbours import Neighbourhood, content_order
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.space import Space
from bayesmix.data.design.building import build_design
from bayesmix.data.formula.reading import read_formula
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError

DEFAULT_NEIGHBOURS = 10


class Study:
    """The checked data of a model."""

    def __init__(self, cohort: Cohort, space: Space, conventions: int) -> None:
        self.cohort, self.space, self.conventions = cohort, space, conventions
        rows = cohort.design.rows
        own = (rows.fixed, rows.offset) if conventions == 1 else cohort.standardise(rows)
        self.order = content_order(*own, space.points, cohort.entry, cohort.time, cohort.event)
        self._graphs: dict[tuple[Any, ...], Neighbourhood] = {}

    def with_cohort(self, cohort: Cohort) -> "Study":
        """Other outcomes on the same graph, whose ties the outcomes would otherwise break."""
        other = copy(self)
        other.cohort = cohort
        return other

    def stretch(self, metric: Mapping[str, float] | None) -> Floats:
        """The weight of each coordinate."""
        terms = self.space.terms
        for term in set(metric or {}) - set(terms):
            hint = suggestion(term, terms) or f" Its terms are {listing(terms)}."
            raise InputError(f"metric names {term!r}, which is not in the graph.{hint}")
        return np.array([(metric or {}).get(terms[term], 1.0) for term in self.space.term_of])

    def neighbourhood(self, settings: Settings) -> Neighbourhood:
        stretch = self.stretch(settings.metric)
        shape = settings.neighbours or DEFAULT_NEIGHBOURS, settings.bandwidth or 1.0
        if (key := (*shape, *stretch)) not in self._graphs:
            self._graphs[key] = Neighbourhood(self.space.points * stretch, self.order, *shape)
        return self._graphs[key]

    def forget_graphs(self) -> None:
        """Drop those of learnt metrics, which no later fold will share."""
        self._graphs = {key: x for key, x in self._graphs.items() if set(key[2:]) <= {1.0}}

    def links(self, settings: Settings, points: Floats) -> sparse.csr_array:
        """The weights from rows at these points to the fitted rows."""
        return self.neighbourhood(settings).links(points * self.stretch(settings.metric))


@dataclass(frozen=True, eq=False)
class Timed:
    """Effects that change with time: in piece j, column k of a row counts `profiles[j, k]` times.

    Their coefficients come last among the parameters, and are the same in every cluster.
    """

    columns: Floats
    profiles: Floats
    pieces: Floats


@dataclass(frozen=True, eq=False)
class Patients:
    """Rows to predict."""

    index: Any
    covariates: Floats
    offset: Floats
    points: Floats
    stratum: Integers
    timed: Timed | None = None


def patients(study: Study, new: Any) -> Patients:
    """Code new rows, or the fitted ones."""
    design, space = study.cohort.design, study.space
    rows, points, strata = design.rows, space.points, study.cohort.strata
    if new is not None:
        rows = design.encode(new)
        points = space.locate(rows if space.design is design else space.design.encode(new))
    stratum = strata.codes(new) if strata else np.zeros(len(points), np.int64)
    return Patients(rows.index, *study.cohort.standardise(rows), points, stratum)


def read_study(
    formula: str,
    data: Any,
    reading: Reading,
    graph: str | Sequence[str] | None,
    missing: str,
) -> Study:
    text = None if graph is None else _graph_formula(graph)
    needed = [] if text is None else list(column_names(*read_formula(text).predictors()))
    design = build_design(formula, data, missing=missing, extra_columns=needed, terms=["strata"])
    cohort = read_cohort(design, reading)
    if len(cohort.time) < 3:
        raise InputError(f"CoxPotts needs at least 3 rows, and the data have {len(cohort.time)}.")
    space = Space(design if text is None else build_design(text, design.kept), reading.conventions)
    if text is not None and (space.design.groups or space.design.response is not None):
        raise InputError(f'graph takes covariates alone, as in "~ age + size", not {graph!r}.')
    outcome = set(column_names(*read_formula(formula).response_parts)) & set(needed)
    if outcome:
        raise InputError(f"The graph cannot use {outcome.pop()!r}, which is part of the response.")
    return Study(cohort, space, reading.conventions)


def _graph_formula(graph: Any) -> str:
    if isinstance(graph, str):
        return graph if "~" in graph else f"~ {graph}"
    if not (np.iterable(graph) and list(graph) and all(isinstance(name, str) for name in graph)):
        raise InputError('graph must list columns, or be a formula such as "~ age + log(size)".')
    return "~ " + " + ".join(f"`{name}`" for name in graph)
