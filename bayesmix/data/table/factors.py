"""Categories: their order, their labels, and matching new rows to them by label."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Integers
from bayesmix.data.table.columns import factorize
from bayesmix.data.table.frames import plain_text
from bayesmix.data.table.storage_types import plain_column
from bayesmix.errors import InputError, warn

_STRAIGHT = str.maketrans("‘’“”–—", "''\"\"--")
# Between digits a space separates: "1 12" is not "11 2".
_SPACE_BESIDE_A_LETTER = re.compile(r"(?<!\d) | (?!\d)")


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical variable with no unused level. The first level is the reference."""

    codes: Integers
    levels: Sequence[Any]
    labels: Sequence[str]

    def reordered(self, order: Sequence[int]) -> "Factor":
        """The same rows, with the levels in this order."""
        return Factor(
            np.argsort(np.asarray(order, dtype=np.intp))[self.codes],
            [self.levels[i] for i in order],
            [self.labels[i] for i in order],
        )


def combinations(factors: Sequence[Factor]) -> tuple[Integers, list[Integers]]:
    """Each row's combination of levels, and for each factor its level in every combination."""
    codes = factors[0].codes
    members: list[Integers] = [np.arange(len(factors[0].labels))]
    for factor in factors[1:]:
        size = len(factor.labels)
        # Renumbering at every step keeps the joint code below rows squared.
        codes, joint = pd.factorize(codes.astype(np.int64) * size + factor.codes, sort=True)
        members = [*(member[joint // size] for member in members), joint % size]
    return codes, members


def level_label(value: Any) -> str:
    """The text by which a level is shown and matched: 1, 1.0 and "1" are all "1"."""
    if isinstance(value, str | int):
        return str(value)
    if isinstance(value, float | np.floating | Decimal):
        number = float(value)
        return str(int(value)) if number.is_integer() and abs(number) < 1e19 else str(number)
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def plain_value(value: Any) -> Any:
    """A NumPy scalar as Python's own, which JSON can hold."""
    if isinstance(value, np.float16 | np.float32):
        return float(str(value))
    return value.item() if isinstance(value, np.generic) else value


def as_factor(column: pd.Series) -> Factor:
    """Levels in their declared order if there is one, otherwise sorted."""
    column = plain_column(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, used = pd.factorize(column.cat.codes.to_numpy(), sort=True)
        levels = column.cat.categories[used].tolist()
        factor = Factor(codes, levels, [level_label(level) for level in levels])
    else:
        codes, uniques = factorize(column)
        levels = uniques.tolist()
        factor = Factor(codes, levels, [level_label(level) for level in levels])
        factor = factor.reordered(_sorted_order(factor))
    if len(set(factor.labels)) < len(factor.labels):
        first, second = _first_pair(factor.labels)
        raise InputError(
            f"Column {column.name!r} holds both {factor.levels[first]!r} and "
            f"{factor.levels[second]!r}. Convert it to one type, for example with astype(str)."
        )
    return factor


def warn_of_similar_levels(name: str, factor: Factor) -> None:
    """Point out levels that are probably one level typed in two ways."""
    texts = [level for level in factor.levels if isinstance(level, str)]
    plain = [_as_typed(text) for text in texts]
    if len(set(plain)) < len(plain):
        first, second = _first_pair(plain)
        warn(
            f"{name} has levels {texts[first]!r} and {texts[second]!r}, which differ only in case "
            "or spaces, or in the form of a mark. They are kept apart; spell them alike if they "
            "are one level."
        )


def warn_of_similar_labels(what: str, labels: Sequence[str]) -> None:
    """In a pedigree or on a map, a label typed in two ways silently cuts a link."""
    plain = [str(resemblance_key(_as_typed(label))) for label in labels]
    if len(set(plain)) < len(plain):
        first, second = _first_pair(plain)
        warn(
            f"{what} has both {labels[first]!r} and {labels[second]!r}. They are kept apart; "
            "spell them alike if they are the same."
        )


def _as_typed(text: str) -> str:
    """Without what keyboards and word processors vary: width, curly marks, a closing full stop."""
    plain = plain_text(unicodedata.normalize("NFKC", text)).translate(_STRAIGHT).rstrip(".")
    return _SPACE_BESIDE_A_LETTER.sub("", plain)


def resemblance_key(label: str) -> str | float:
    """Equal for labels that may mean the same: "A" and "a ", or "007" and "7"."""
    plain = plain_text(label)
    try:
        number = float(plain)
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(plain, plain)
    return number if abs(number) < 2**53 else plain


def _sorted_order(factor: Factor) -> list[int]:
    positions = range(len(factor.levels))
    try:
        return sorted(positions, key=factor.levels.__getitem__)
    except TypeError:
        keys = [
            (0, float(level), "") if isinstance(level, Real) else (1, 0.0, label)
            for level, label in zip(factor.levels, factor.labels, strict=True)
        ]
        return sorted(positions, key=keys.__getitem__)


def _first_pair(items: Sequence[str]) -> tuple[int, int]:
    """Positions of the first item that repeats."""
    second = int(pd.Index(items).duplicated().argmax())
    return items.index(items[second]), second
