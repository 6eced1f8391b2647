"""Grouping factors: integer codes for the levels that occur, never indicator matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmix.arrays import Integers
from bayesmix.data.formula.categories import FACTOR_FUNCTIONS
from bayesmix.data.formula.reading import Term
from bayesmix.data.formula.syntax import Call, Node, label
from bayesmix.data.table.factors import Factor, combinations, resemblance_key
from bayesmix.errors import InputError, warn

Key = tuple[str, ...]
"""A level's label in each of the grouping columns. Joined text could confuse two levels."""


@dataclass(frozen=True, eq=False)
class Grouping:
    """The levels of one grouping factor in the fitted rows."""

    name: str
    variables: Term
    keys: Sequence[Key]
    levels: Sequence[Any]
    level_labels: Sequence[str]

    def encode(self, factors: Sequence[Factor]) -> tuple[Integers, int]:
        """Each row's level, and how many levels are new. Those follow the known ones."""
        codes, members = combinations(factors)
        keys = _pick([factor.labels for factor in factors], members)
        # Sorted, so that the numbering does not depend on the order of the rows.
        unseen = sorted(key for key in keys if key not in self._codes)
        self._warn_of_near_misses(unseen)
        numbering = self._codes | {key: code for code, key in enumerate(unseen, len(self.keys))}
        return np.array([numbering[key] for key in keys], dtype=np.intp)[codes], len(unseen)

    @cached_property
    def _codes(self) -> dict[Key, int]:
        return {key: code for code, key in enumerate(self.keys)}

    @cached_property
    def _by_resemblance(self) -> dict[tuple[str | float, ...], Key]:
        return {tuple(map(resemblance_key, key)): key for key in self.keys}

    def _warn_of_near_misses(self, unseen: Sequence[Key]) -> None:
        for key in unseen:
            if known := self._by_resemblance.get(tuple(map(resemblance_key, key))):
                warn(
                    f"{self.name} {':'.join(key)!r} is taken as a new group, although the fit "
                    f"has {':'.join(known)!r}. Spell it that way if it is the same group."
                )
                return


def learn_grouping(
    variables: Term, factors: Sequence[Factor], least: int = 2
) -> tuple[Grouping, Integers]:
    """The combinations of these factors that occur, and each row's."""
    name = ":".join(map(label, variables))
    codes, members = combinations(factors)
    keys = _pick([factor.labels for factor in factors], members)
    if len(keys) < least:
        raise InputError(
            f"The grouping factor {name} has only one level, {':'.join(keys[0])!r}, in the rows "
            "used, so variation between groups cannot be estimated. Remove that group term."
        )
    if len(factors) == 1:
        levels, labels = factors[0].levels, factors[0].labels
    else:
        levels = _pick([factor.levels for factor in factors], members)
        labels = [":".join(key) for key in keys]
        if len(set(labels)) < len(labels):
            labels = [":".join(map(repr, key)) for key in keys]
    return Grouping(name, variables, keys, tuple(levels), tuple(labels)), codes


def grouping_identity(variables: Term) -> frozenset[Node]:
    """Equal for spellings of the same groups: g and factor(g), or a:b and b:a."""
    return frozenset(
        node.arguments[0]
        if isinstance(node, Call)
        and node.bare_function in FACTOR_FUNCTIONS
        and 0 < len(node.arguments) < 3
        and "labels" not in dict(node.keywords)
        else node
        for node in variables
    )


def _pick(values: Sequence[Sequence[Any]], members: Sequence[Integers]) -> list[tuple[Any, ...]]:
    columns = (
        [column[i] for i in member.tolist()] for column, member in zip(values, members, strict=True)
    )
    return list(zip(*columns, strict=True))
