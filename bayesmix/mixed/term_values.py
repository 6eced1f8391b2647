"""What single terms add to a predictor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import Rows
from bayesmix.data.formula.syntax import source
from bayesmix.data.table.frames import listing, select_columns
from bayesmix.errors import InputError
from bayesmix.mixed.structure import Parts
from bayesmix.priors.stated import squeezed
from bayesmix.terms.base import Term
from bayesmix.terms.monotonic import Monotonic
from bayesmix.terms.written import Written

Values = Callable[[Integers], Floats]
"""From positions among some rows to (draws, rows)."""


def _plain(text: str) -> str:
    return squeezed(text).replace("'", '"').removeprefix("(1|").replace("))", ")")


def _named(parts: Parts, name: object) -> list[Written]:
    """The full name comes first, then the name without options, then without the parameter."""

    def short(piece: Written) -> str:
        return source(replace(piece.arguments.call, keywords=()))

    spellings: list[Callable[[Written], str]] = [
        lambda piece: piece.name,
        lambda piece: piece.setting.label(short(piece)),
        lambda piece: source(piece.arguments.call),
        short,
    ]
    for spell in spellings:
        found = [piece for piece in parts.written if _plain(spell(piece)) == _plain(str(name))]
        if found:
            break
    if len({piece.name for piece in found}) != 1:
        names = list(dict.fromkeys(piece.name for piece in found or parts.written))
        raise InputError(
            f"{name!r} names {'several terms' if found else 'no term'} of this model. "
            + (f"Choose from {listing(names)}." if names else "It has none such as s(x).")
        )
    if found[0] is parts.residuals:
        raise InputError(f"{found[0].name} is the model's residual. See residuals() and predict().")
    return found


def summed(
    pieces: Sequence[Written], draws: xr.Dataset, new: Any, index: pd.Index, entropy: int
) -> Values:
    rows, each = Rows(index, np.empty((len(index), 0)), np.zeros(len(index)), ()), list[Values]()
    for number, piece in enumerate(pieces):
        if isinstance(piece, Monotonic):
            effects, codes = piece.in_draws(draws), piece.encode(new)
            each.append(lambda at, effects=effects, codes=codes: effects[:, codes[at]])  # type: ignore[misc]
        elif isinstance(piece, Term):
            own = piece.contribution(draws, piece.encode(new, rows), [entropy, number])
            own.require_stored()
            each.append(own.value)
    return lambda at: np.asarray(sum(values(at) for values in each))


def term_values(
    parts: Parts, draws: xr.Dataset, name: object, new: Any, rng: np.random.Generator
) -> tuple[pd.Index, Values]:
    index = parts.design.rows.index if new is None else select_columns(new, []).index
    return index, summed(_named(parts, name), draws, new, index, int(rng.integers(2**63)))
