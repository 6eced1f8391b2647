"""Terms to the columns of a design matrix, with no redundant column."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.design.variables import Categorical, Variable
from bayesmix.data.formula.limits import MAX_CELLS
from bayesmix.data.formula.reading import INTERCEPT, Term, term_label
from bayesmix.data.formula.syntax import Node
from bayesmix.errors import InputError

Block = dict[Node, bool]
"""Variables multiplied together; True for a factor that leaves out its reference level."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of one design matrix."""

    variables: Mapping[Node, Variable]
    blocks: tuple[Block, ...]
    labels: tuple[str, ...]
    term_columns: Mapping[str, Sequence[int]]
    only: tuple[Node, int] | None = None
    """A factor and one of its levels. The columns are zero in every other level."""

    def matrix(self, encoded: Mapping[Node, np.ndarray], n_rows: int) -> Floats:
        """Fill the columns from each variable's numbers or level codes."""
        matrix = np.empty((n_rows, len(self.labels)))
        start = 0
        for block in self.blocks:
            product = np.ones((n_rows, 1))
            for node, contrasts in block.items():
                variable, columns = self.variables[node], encoded[node]
                if isinstance(variable, Categorical):
                    columns = variable.columns(columns, contrasts=contrasts)
                width = product.shape[1] * columns.shape[1]
                with np.errstate(over="ignore", invalid="ignore"):
                    product = (columns[:, :, None] * product[:, None, :]).reshape(n_rows, width)
            if len(block) > 1 and not np.isfinite(product).all():
                raise InputError(f"{term_label(tuple(block))} overflows. Rescale its columns.")
            matrix[:, start : start + product.shape[1]] = product
            start += product.shape[1]
        return matrix * (encoded[self.only[0]] == self.only[1])[:, None] if self.only else matrix


def lay_out(terms: Sequence[Term], variables: Mapping[Node, Variable], max_columns: int) -> Layout:
    """Choose and name the columns of these terms."""
    covered: set[frozenset[Node]] = set()
    blocks: list[Block] = []
    labels: list[str] = []
    term_columns: dict[str, Sequence[int]] = {}
    for term in terms:
        start = len(labels)
        for block in _new_blocks(term, variables, covered):
            names = [_labels(variables[node], contrasts) for node, contrasts in block.items()]
            if (width := len(labels) + math.prod(map(len, names))) > max_columns:
                raise InputError(
                    f"{term_label(term)} brings the design to {width:,} columns; the limit is "
                    f"{max_columns:,}. A factor with many levels belongs after a bar: (1 | group)."
                )
            # The first variable's levels change fastest, as in R.
            combinations = itertools.product(*reversed(names))
            labels += [":".join(reversed(parts)) or INTERCEPT for parts in combinations]
            blocks.append(block)
        term_columns[term_label(term)] = tuple(range(start, len(labels)))
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"Two coefficients would be called {repeated[0]!r}. Rename a column.")
    return Layout(variables, tuple(blocks), tuple(labels), term_columns)


def check_size(n_rows: int, n_columns: int) -> None:
    """Refuse matrices that would not fit in memory."""
    if n_rows * n_columns > MAX_CELLS:
        raise InputError(
            f"The design would have {n_rows:,} rows by {n_columns:,} columns; the limit is "
            f"{MAX_CELLS:,} cells. A factor with many levels belongs after a bar: (1 | group)."
        )


def _labels(variable: Variable, contrasts: bool) -> Sequence[str]:
    if isinstance(variable, Categorical):
        return variable.labels(contrasts=contrasts)
    return variable.labels


def _new_blocks(
    term: Term, variables: Mapping[Node, Variable], covered: set[frozenset[Node]]
) -> list[Block]:
    """The part of a term's span that earlier terms leave uncovered; marks it as covered.

    With all its levels, a factor spans the constant and its contrasts. So a term spans one
    block of contrasts for each subset of its factors.
    """
    factors = [node for node in term if isinstance(variables[node], Categorical)]
    blocks: list[Block] = []
    for size in range(len(factors) + 1):
        for subset in itertools.combinations(factors, size):
            block = {node: node in subset for node in term if node in subset or node not in factors}
            if frozenset(block) not in covered:
                covered.add(frozenset(block))
                _merge_into(blocks, block)
    return blocks


def _merge_into(blocks: list[Block], block: Block) -> None:
    """Add a block. One that is another times a factor's contrasts joins it, with all levels."""
    for position, other in enumerate(blocks):
        if len(block) == len(other) + 1 and other.items() <= block.items():
            (extra,) = block.keys() - other.keys()
            if block[extra]:
                del blocks[position]
                _merge_into(blocks, block | {extra: False})
                return
    blocks.append(block)
