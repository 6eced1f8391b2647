"""Statements about parameters, such as "a - b > 0", judged by the posterior's draws."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.formula.expressions import Evaluator, check_functions
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError
from bayesmix.posterior.draws import INTERVAL_COLUMNS, summarise

_RELATION = re.compile(r"(<=?|>=?|==?)")


def _evaluate(text: str, draws: pd.DataFrame, labels: Sequence[str], whole: str) -> Floats:
    try:
        node = parse(f"~ I({text})")[1]
        check_functions([node])
    except InputError:
        raise InputError(
            f"{whole!r} is not a comparison of sums, products or functions of the parameters, "
            f"which are {listing(labels, 20)}."
        ) from None
    for name in set(column_names(node)) - {*draws.columns, "pi"}:
        hint = suggestion(name, labels) or f" The parameters are {listing(labels, 20)}."
        raise InputError(f"In {whole!r}, {name!r} is not a parameter.{hint}")
    evaluator = Evaluator(draws, {}, fitting=True)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(np.asarray(evaluator.value(node), float), len(draws))
    if not np.isfinite(values).all():
        raise InputError(f"{whole!r} has no finite value in some draws.")
    return values


def hypothesis_table(
    statements: object, labels: Sequence[str], values: Floats, prob: float
) -> pd.DataFrame:
    """`values` is (label, draw)."""
    texts = [statements] if isinstance(statements, str) else statements
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(x, str) for x in texts)):
        raise InputError('A hypothesis is text such as "a - b > 0", or a list of such texts.')
    # Labels hold brackets and operators, so each is first put under a plain name.
    plain = {label: f"parameter_{j}_" for j, label in enumerate(labels)}
    longest = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    pattern = re.compile(rf"`({longest})`|(?<![\w.])({longest})(?![\w.])")
    draws, rows = pd.DataFrame(values.T, columns=list(plain.values())), []
    for text in texts:
        parts = _RELATION.split(pattern.sub(lambda found: plain[found[1] or found[2]], text))
        if len(parts) != 3:
            raise InputError(f'{text!r} needs one of <, > and =, as in "a - b > 0".')
        gap = np.subtract(*(_evaluate(side, draws, labels, text) for side in parts[::2]))
        chance = {">": np.mean(gap > 0), "<": np.mean(gap < 0)}.get(parts[1][0], np.nan)
        odds = np.inf if chance == 1 else chance / (1 - chance)
        rows.append([*summarise(gap[:, None], prob)[0], chance, odds])
    table = pd.DataFrame(
        rows, pd.Index(texts, name="hypothesis"), [*INTERVAL_COLUMNS, "probability", "odds"]
    )
    table.attrs["prob"] = prob
    return table
