"""The log density of some variables of a PyMC model, given the rest, and its derivatives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.steps.hessian import HessianPlan
from bayesmix.steps.protocol import Point

MAX_BLOCK_SIZE = 5000
"""The Hessian is stored dense: 200 MB at this size."""

_NO_DERIVATIVE = (MethodNotDefined, NotImplementedError, NullTypeGradError)

Given = tuple[np.ndarray, ...]


class ConditionalDensity:
    """A block of continuous variables as one unconstrained vector, Jacobians included."""

    def __init__(
        self, model: pm.Model, block: Sequence[Any], compile_kwargs: Mapping[str, Any]
    ) -> None:
        # Seeded, as initial values may be prior draws; any fixed start is as good as another.
        initial = model.initial_point(random_seed=0)
        self._layout = {var.name: (initial[var.name].shape, var.dtype) for var in block}
        self.start = self.position(initial)
        if self.start.size > MAX_BLOCK_SIZE:
            raise InputError(
                f"LaplaceProposal was given {self.start.size:,} values, but takes at most "
                f"{MAX_BLOCK_SIZE:,} in a hand-written model. Split the block, or use NUTS."
            )

        position = pt.dvector("position")
        pieces = self._split(position)
        terms = [
            term.sum()
            for term in model.logp(jacobian=True, sum=False)
            if not set(block).isdisjoint(ancestors([term]))
        ]
        log_density = graph_replace(
            rewrite_pregrad(pt.sum(terms)),
            {var: var.type.filter_variable(pieces[var.name]) for var in block},
            strict=False,
        )
        needed = set(ancestors([log_density]))
        others = [var for var in model.value_vars if var in needed]
        self._others = {var.name: var.dtype for var in others}

        def build(inputs: list[Any], outputs: Any) -> Any:
            function = compile_function(
                [*inputs, *others], outputs, on_unused_input="ignore", **compile_kwargs
            )
            function.trust_input = True
            return function

        try:
            gradient = grad(log_density, position, disconnected_inputs="ignore")
        except _NO_DERIVATIVE as error:
            raise InputError(
                f"LaplaceProposal needs the gradient with respect to {', '.join(self._layout)}, "
                "which PyTensor cannot take in this model. Use pm.Slice or pm.Metropolis."
            ) from error
        self._value_and_gradient = build([position], [log_density, gradient])

        direction = pt.dvector("direction")
        try:
            product = grad((gradient * direction).sum(), position, disconnected_inputs="ignore")
        except _NO_DERIVATIVE:
            self._hessian_product = None
        else:
            self._hessian_product = build([position, direction], product)
        self._plan = self._plan_hessian(self.given(initial))

    def position(self, point: Point) -> Floats:
        """The block's values, end to end."""
        return np.concatenate([np.ravel(point[name]) for name in self._layout], dtype=np.float64)

    def given(self, point: Point) -> Given:
        """Copies of the other values on which the block's distribution depends."""
        return tuple(np.array(point[name], dtype=dtype) for name, dtype in self._others.items())

    def moved(self, point: Point, position: Floats) -> Point:
        return point | self._split(position)

    def value_and_gradient(self, position: Floats, given: Given) -> tuple[float, Floats]:
        try:
            value, gradient = self._value_and_gradient(position, *given)
        except np.linalg.LinAlgError:
            return np.nan, np.full_like(position, np.nan)
        return float(value), np.array(gradient, dtype=np.float64)

    def hessian(self, position: Floats, given: Given) -> Floats:
        return self._plan.evaluate(lambda direction: self._product(position, direction, given))

    def _product(self, position: Floats, direction: Floats, given: Given) -> Floats:
        if self._hessian_product is not None:
            try:
                return np.array(self._hessian_product(position, direction, *given))
            except np.linalg.LinAlgError:
                return np.full_like(position, np.nan)
        # Some special functions have no second derivative in PyTensor.
        step = 1e-5
        _, above = self.value_and_gradient(position + step * direction, given)
        _, below = self.value_and_gradient(position - step * direction, given)
        return (above - below) / (2 * step)

    def _plan_hessian(self, given: Given) -> HessianPlan:
        """Read the zeros off one Hessian. The plan notices any that do not last."""

        def nudge(values: np.ndarray) -> np.ndarray:
            # Initial values are often zero, which would hide products of variables.
            if values.dtype.kind != "f":
                return values
            offsets = 0.01 * np.cos(np.arange(values.size)).reshape(values.shape)
            return np.asarray(values + offsets, dtype=values.dtype)

        position, given = nudge(self.start), tuple(map(nudge, given))
        with np.errstate(all="ignore"):
            columns = [self._product(position, unit, given) != 0 for unit in np.eye(position.size)]
            if not np.isfinite(self.value_and_gradient(position, given)[0]):
                return HessianPlan(np.ones((position.size, position.size), dtype=bool))
        return HessianPlan(np.array(columns))

    def _split(self, vector: Any) -> dict[str, Any]:
        """Cut an array, or a symbolic vector, into the block's variables."""
        pieces, start = {}, 0
        for name, (shape, dtype) in self._layout.items():
            stop = start + int(np.prod(shape))
            pieces[name] = vector[start:stop].reshape(shape).astype(dtype)
            start = stop
        return pieces
