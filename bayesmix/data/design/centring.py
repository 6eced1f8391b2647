"""A design's columns as they would be if every covariate were measured from its mean."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.blas import one_blas_thread
from bayesmix.data.design.building import Design
from bayesmix.data.design.matrices import Layout
from bayesmix.data.design.variables import Numeric
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.syntax import Binary, Call, Constant, Name, Node, Sum, Unary, label, walk

_FAR = 6.0
"""Zero is far from a column whose mean is more SDs away than this."""
_HIGHEST_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Centring:
    """A change of coefficients after which none of them depends on a covariate's origin."""

    basis: Floats
    """It maps the coefficients to the centred ones. Its diagonal holds ones."""
    far: Sequence[str]
    """The covariates that lie far from zero."""
    tied: Sequence[str]
    """Those of them whose origin matters to the model, because a lower term is absent."""


@dataclass(frozen=True, eq=False)
class _Covariate:
    centred: Floats
    degrees: Sequence[int]
    """Of each column, as a polynomial."""
    far: Sequence[str]


def centre_columns(design: Design, columns: Floats, bar: int | None = None) -> Centring:
    """Centre the design's fixed `columns`, or those of the group term with this number."""
    coding, (n_rows, size) = design._coding, columns.shape
    layout = coding.fixed if bar is None else coding.bars[bar][0]
    evaluator = Evaluator(design.kept, coding.memory, fitting=False)
    encoded: dict[Node, np.ndarray] = {}
    covariates = {}
    for node in {node for block in (*layout.blocks, (layout.only or ())[:1]) for node in block}:
        encoded[node] = layout.variables[node].encode(evaluator.scope(node), evaluator.value(node))
        if isinstance(layout.variables[node], Numeric):
            covariates[node] = _centre(node, encoded[node], evaluator)
            encoded[node] = covariates[node].centred
    degrees, far = _describe_columns(layout, covariates)
    basis, intercept = np.eye(size), bool(layout.blocks) and not layout.blocks[0]
    products = any(len(block) > 1 and covariates.keys() & block for block in layout.blocks)
    simple = intercept and not products and degrees.max() <= 1
    centred = columns if simple else layout.matrix(encoded, n_rows)
    tied: list[str] = []
    for degree in () if simple else np.unique(degrees[degrees > 0]):
        own, lower = np.flatnonzero(degrees == degree), np.flatnonzero(degrees < degree)
        with one_blas_thread(columns.size):
            weights, spanned = _regress(columns[:, own] - centred[:, own], centred[:, lower])
        basis[np.ix_(lower, own[spanned])] = weights[:, spanned]
        centred[:, own[~spanned]] = columns[:, own[~spanned]]
        tied += [name for j in own[~spanned] for name in far[j]]
    if intercept:
        basis[0] = columns.mean(axis=0) / columns[:, 0].mean()
    return Centring(basis, [*dict.fromkeys(itertools.chain(*far))], [*dict.fromkeys(tied)])


def moves(basis: Floats) -> bool:
    return not np.array_equal(basis, np.eye(len(basis)))


def invert(basis: Floats) -> Floats:
    """By the finite series of a triangular matrix in any order, so that zeros stay zeros."""
    inverse = power = np.eye(len(basis))
    while (power := power @ (np.eye(len(basis)) - basis)).any():
        inverse = inverse + power
    return inverse


def origin_caution(names: Sequence[str], what: str) -> list[str]:
    if not names:
        return []
    caution = (
        f"Zero lies far from the values of {', '.join(names)}, and {what} changes with that "
        f"origin. Unless zero has a meaning, measure from within the data: center({names[0]})."
    )
    return [caution]


def _regress(targets: Floats, columns: Floats) -> tuple[Floats, np.ndarray]:
    """The weights of the columns, and for each target whether they reproduce it."""
    size = np.linalg.norm(columns, axis=0)
    size[size == 0] = 1.0
    weights = np.linalg.lstsq(columns / size, targets, rcond=1e-10)[0]
    total = np.linalg.norm(targets, axis=0)
    weights[np.abs(weights) < 1e-13 * total] = 0.0
    weights /= size[:, None]
    return weights, np.linalg.norm(targets - columns @ weights, axis=0) <= 1e-10 * total


def _describe_columns(
    layout: Layout, covariates: Mapping[Node, _Covariate]
) -> tuple[np.ndarray, list[list[str]]]:
    """Each column's degree in the covariates, and which of its covariates lie far from zero."""
    degrees: list[int] = []
    far: list[list[str]] = []
    for block in layout.blocks:
        factors = [
            [0] * len(variable.labels(contrasts=contrasts))
            if not isinstance(variable := layout.variables[node], Numeric)
            else covariates[node].degrees
            for node, contrasts in block.items()
        ]
        own = [sum(each) for each in itertools.product(*reversed(factors))]
        degrees += own
        far += [[x for node in block if node in covariates for x in covariates[node].far]] * len(
            own
        )
    return np.array(degrees, int), far


def _centre(node: Node, values: Floats, evaluator: Evaluator) -> _Covariate:
    """A power or product loses all of its lower powers; anything else loses its mean."""
    degrees = _degrees(node, values.shape[1])
    if degrees is None or not 1 < max(degrees) <= _HIGHEST_DEGREE:
        far = [label(node)] * (values.shape[1] == 1 and _is_far(values))
        return _Covariate(values - values.mean(axis=0), [1] * values.shape[1], far)
    names = dict.fromkeys(part for part, _ in walk(node) if isinstance(part, Name))
    raw = {name: evaluator.scope(name).finite_column(evaluator.value(name)) for name in names}
    centred, deviations = values.copy(), [column - column.mean() for column in raw.values()]
    for j, degree in enumerate(degrees):
        lower = np.column_stack(
            [
                np.prod([np.ones(len(values)), *factors], axis=0)
                for power in range(degree)
                for factors in itertools.combinations_with_replacement(deviations, power)
            ]
        )
        centred[:, [j]] -= lower @ _regress(values[:, [j]], lower)[0]
    shifted = any(isinstance(part, Sum) for part, _ in walk(node))
    far = [label(name) for name, column in raw.items() if _is_far(column) and not shifted]
    return _Covariate(centred, degrees, far)


def _is_far(values: Floats) -> bool:
    return bool(abs(values.mean()) > _FAR * values.std() > 1e-12 * abs(values.mean()))


def _degrees(node: Node, n_columns: int) -> list[int] | None:
    if isinstance(node, Call) and node.bare_function == "poly":
        raw = [value for key, value in node.keywords if key == "raw"] or node.arguments[2:3]
        asked = any(isinstance(value, Constant) and value.value for value in raw)
        inner = _degree(node.arguments[0]) if asked and node.arguments else None
        return None if inner is None else [inner * (j + 1) for j in range(n_columns)]
    return None if (degree := _degree(node)) is None else [degree]


def _degree(node: Node) -> int | None:
    """As a polynomial in the data's columns, or None if it is not one."""
    match node:
        case Name():
            return 1
        case Constant(float()):
            return 0
        case Unary("-" | "+", inner) | Call("I", (inner,)) | Binary("/", inner, Constant()):
            return _degree(inner)
        case Binary("**", base, Constant(float(power))) if power.is_integer() and power >= 0:
            parts = [base] * int(min(power, _HIGHEST_DEGREE + 1))
        case Call(_, (base,)) if node.bare_function == "square":
            parts = [base, base]
        case Binary("*", left, right):
            parts = [left, right]
        case Sum(signed):
            parts = [part for _, part in signed]
        case _:
            return None
    known = [degree for part in parts if (degree := _degree(part)) is not None]
    if len(known) < len(parts):
        return None
    return max(known) if isinstance(node, Sum) else sum(known)
