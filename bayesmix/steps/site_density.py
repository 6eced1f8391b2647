"""What a PyMC model says about a Potts variable beyond its prior, site by site."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add
from pytensor.tensor.math import Sum

from bayesmix.arrays import Floats, Integers
from bayesmix.steps.protocol import Point

_PROBES = 3
_FORBIDDEN = 1000.0


def _summands(term: Any) -> Iterator[Any]:
    """Undo the sums that a term ends with. The pieces' elements add up to the same total."""
    operation = term.owner.op if term.owner else None
    adds = term.ndim == 0 and isinstance(getattr(operation, "scalar_op", None), Add)
    if adds or isinstance(operation, Sum):
        for part in term.owner.inputs:
            yield from _summands(part)
    else:
        yield term


class SiteDensity:
    """The terms of the log density that involve the labels, other than their own prior.

    `total` is exact. `field` rests on probing which site each term depends on, and so is
    fit only for proposals.
    """

    def __init__(
        self, model: pm.Model, labels: Any, colours: int, compile_kwargs: Mapping[str, Any]
    ) -> None:
        prior = model.values_to_rvs[labels]
        factors = [rv for rv in (*model.basic_RVs, *model.potentials) if rv is not prior]
        terms = [
            piece.ravel().astype("float64")
            for term in (model.logp(factors, sum=False) if factors else [])
            for piece in _summands(term)
            if labels in ancestors([piece])
        ]
        needed = set(ancestors(terms))
        others = [var for var in model.value_vars if var in needed and var is not labels]
        self._others = {var.name: var.dtype for var in others}
        self._function = None
        if terms:
            self._function = compile_function(
                [labels, *others], pt.concatenate(terms), on_unused_input="ignore", **compile_kwargs
            )
            self._function.trust_input = True
        initial = model.initial_point(random_seed=0)
        self._shape = len(initial[labels.name]), colours
        site, shared = self._probe(initial)
        self._owned = np.flatnonzero((site >= 0) & ~shared)
        self._site = site[self._owned]
        self.splits = not shared.any()
        """Whether no term was seen to depend on several sites."""

    def _terms(self, labels: Integers, point: Point) -> Floats:
        if self._function is None:
            return np.empty(0)
        given = (np.asarray(point[name], dtype) for name, dtype in self._others.items())
        return np.array(self._function(labels.astype(np.int64), *given))

    def total(self, labels: Integers, point: Point) -> float:
        """Their sum, with the other variables as in `point`. Minus infinity if undefined."""
        try:
            total = float(self._terms(labels, point).sum())
        except np.linalg.LinAlgError:
            return -np.inf
        return -np.inf if np.isnan(total) else total

    def field(self, point: Point) -> Floats:
        """Each site's terms under each colour. Finite, and blind to the current labels."""
        n_sites, colours = self._shape
        field = np.zeros(self._shape)
        for colour in range(colours if len(self._owned) else 0):
            try:
                terms = self._terms(np.full(n_sites, colour), point)
            except np.linalg.LinAlgError:
                continue
            field[:, colour] = np.bincount(self._site, terms[self._owned], n_sites)
        finite = np.isfinite(field)
        lowest = np.min(field, axis=1, keepdims=True, where=finite, initial=0.0)
        return np.where(finite, field, lowest - _FORBIDDEN)

    def _probe(self, initial: Point) -> tuple[Integers, np.ndarray]:
        """For each term, a site that it depends on (or -1), and whether there are others.

        For each binary digit, the sites whose number has it are recoloured, and then the
        rest. A term of one site reacts to just one of the two, and so spells out its number.
        """
        (n_sites, colours), rng = self._shape, np.random.default_rng(0)
        digits = np.arange(max((n_sites - 1).bit_length(), 1))
        has_digit = (np.arange(n_sites) >> digits[:, None]) & 1
        n_terms = len(self._terms(np.arange(n_sites) % colours, initial))
        reacts = np.zeros((len(digits), 2, n_terms), bool)
        for _ in range(_PROBES):
            # Colours often start with equal parameters, which would hide every dependence.
            point = {
                name: value + rng.uniform(-0.3, 0.3, value.shape) * (value.dtype.kind == "f")
                for name, value in initial.items()
            }
            labels = rng.integers(colours, size=n_sites)
            other = (labels + rng.integers(1, max(colours, 2), size=n_sites)) % colours
            try:
                before = self._terms(labels, point)
                for digit, side in np.ndindex(len(digits), 2):
                    after = self._terms(np.where(has_digit[digit] == side, other, labels), point)
                    same = np.isclose(after, before, rtol=1e-12, atol=0, equal_nan=True)
                    reacts[digit, side] |= ~same
            except np.linalg.LinAlgError:
                reacts[:] = True
        site, seen = (1 << digits) @ reacts[:, 1], reacts.any(axis=(0, 1))
        single = (reacts.sum(axis=1) == 1).all(axis=0) & (site < n_sites)
        return np.where(seen, site, -1), seen & ~single
