"""Variation between a subject's occasions, such as visits or dosing periods.

A parameter's deviation on a subject's k-th occasion is one more effect of that subject: it has a
mean of zero, and shares its SD with the other occasions. So every sampler handles it as it is.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmix.arrays import Integers
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import describe_rows, suggestion
from bayesmix.errors import InputError
from bayesmix.nlmm.dynamics.system import Table

MOST_EFFECTS = 24


@dataclass(frozen=True, eq=False)
class Occasions:
    column: str
    parameters: Sequence[str]
    slots: Mapping[tuple[int, str], int]
    """From a subject's code and an occasion's label to its number within that subject."""
    count: int
    """The most that any subject has."""

    @property
    def effects(self) -> dict[str, tuple[str, int]]:
        """From each effect's name to its parameter and its slot."""
        return {
            f"{name}[occasion {slot + 1}]": (name, slot)
            for name in self.parameters
            for slot in range(self.count)
        }

    def of_records(
        self, frame: pd.DataFrame, table: Table | None, codes: Integers
    ) -> tuple["Occasions", Integers]:
        """Each record's slot. An occasion that is new to its subject takes the next free one.

        `codes` are the subjects of the rows of results, which without a `table` are all the rows.
        """
        if table is None:
            return self._with_rows(frame[self.column], codes)
        subjects, slots = table.subjects(codes), np.zeros(len(frame), np.intp)
        used = np.flatnonzero(subjects >= 0)
        cells = table.filled([self.column], used)[self.column]
        wider, slots[used] = self._with_rows(cells, subjects[used])
        return wider, slots

    def _with_rows(self, cells: pd.Series, subjects: Integers) -> tuple["Occasions", Integers]:
        codes, levels = pd.factorize(cells)
        if (codes < 0).any():
            rows = describe_rows(cells.index, codes < 0)
            raise InputError(f"The occasion {self.column!r} is missing in {rows}.")
        pair, pairs = pd.factorize(subjects * len(levels) + codes)
        slots, used, labels = dict(self.slots), dict[int, int](), list(map(level_label, levels))
        for (subject, _), slot in slots.items():
            used[subject] = slot + 1
        keys = [(int(each) // len(levels), labels[int(each) % len(levels)]) for each in pairs]
        for key in keys:
            if key not in slots:
                slots[key] = used.get(key[0], 0)
                used[key[0]] = slots[key] + 1
        wider = replace(self, slots=slots, count=max(used.values()))
        return wider, np.array([slots[key] for key in keys])[pair]

    def check(self) -> None:
        if self.count < 2:
            raise InputError(
                f"No subject has more than one {self.column}, so occasions cannot be told from "
                "subjects. Remove occasions=."
            )
        if len(self.effects) > MOST_EFFECTS:
            raise InputError(
                f"A subject has {self.count} levels of {self.column}, which makes "
                f"{len(self.effects)} effects; the limit is {MOST_EFFECTS}. Merge some occasions."
            )


def read_occasions(given: object, parameters: Collection[str]) -> Occasions | None:
    """The argument `occasions`, before any row is read."""
    if given is None:
        return None
    if isinstance(given, Mapping) and len(given) == 1:
        ((column, names),) = given.items()
        names = [names] if isinstance(names, str) else names
        if isinstance(column, str) and isinstance(names, list | tuple) and names:
            for name in names:
                if not isinstance(name, str) or name not in parameters:
                    hint = suggestion(str(name), parameters)
                    raise InputError(f"occasions names {name!r}, which is no parameter.{hint}")
            return Occasions(column, [*dict.fromkeys(names)], {}, 0)
    raise InputError(
        "occasions must map one column to the parameters that vary between its levels, as in "
        f'{{"visit": ["CL"]}}, and not be {given!r}.'
    )
