"""The `SwendsenWang` step method for PyMC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from bayesmix.arrays import Floats, Integers
from bayesmix.compat import ChainStep
from bayesmix.errors import InputError, warn
from bayesmix.kernels.sweeps import bond_components, redraw_sites, sweep
from bayesmix.steps.potts_variable import graph_and_colours, is_potts
from bayesmix.steps.protocol import Point
from bayesmix.steps.site_density import SiteDensity

_MOST_LOCAL_MOVES = 100


@dataclass(kw_only=True)
class SwendsenWangState(StepMethodState):  # type: ignore[misc]
    splits: bool


class _Walk:
    """Labels that change only through a Metropolis-Hastings test on the model's density."""

    def __init__(self, density: SiteDensity, point: Point, name: str, rng: np.random.Generator):
        self._density, self._point, self._rng = density, point, rng
        self.labels = np.array(point[name], np.uint32)
        self.height = density.total(self.labels, point)

    def offer(self, labels: Integers, correction: float) -> float:
        """Test a proposal. Return its log ratio: the change in likelihood, plus `correction`."""
        height = self._density.total(labels, self._point)
        log_ratio = height - self.height + correction if height > -np.inf else -np.inf
        if -self._rng.standard_exponential() < log_ratio:
            self.labels, self.height = labels.astype(np.uint32), height
        return log_ratio


class SwendsenWang(ChainStep):
    """Exact MCMC for `Potts` labels, which recolours whole groups of neighbours at once.

    The likelihood of each site guides the proposals, and each is tested against the model's
    full density. Where that does not split by site, slower moves are added, with a warning.
    PyMC assigns this step to Potts variables unasked.

    Parameters
    ----------
    vars : sequence of variables, optional
        Free Potts variables, all of them by default. Each gets a step of its own.
    model : pymc.Model, optional
        The model on the context stack by default.
    rng : int or numpy.random.Generator, optional
        For calling `step` by hand. `pm.sample` gives each chain a generator of its own.
    compile_kwargs : mapping, optional
        Passed to PyTensor.
    initial_point, blocked : optional
        Passed by PyMC, and without effect.
    """

    name = "swendsen_wang"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "n_components": (np.int64, []),
        "n_recoloured": (np.int64, []),
        "sweep_acceptance_rate": (np.float64, []),
    }
    _state_class = SwendsenWangState

    def __new__(cls, vars: Sequence[Any] | None = None, **options: Any) -> Any:  # noqa: A002
        values = _potts_values(pm.modelcontext(options.get("model")).root, vars)
        return super().__new__(cls, values, **options | {"blocked": False})

    def __init__(
        self,
        vars: Sequence[Any] | None = None,  # noqa: A002 (PyMC's name for it)
        *,
        model: pm.Model | None = None,
        rng: int | np.random.Generator | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        initial_point: Point | None = None,
        blocked: bool = False,
    ) -> None:
        root = pm.modelcontext(model).root
        [labels] = self.vars = _potts_values(root, vars)
        self.rng = get_random_generator(rng)
        self._name = labels.name
        self._graph, self._colours = graph_and_colours(root.values_to_rvs[labels])
        self._density = SiteDensity(root, labels, self._colours, compile_kwargs or {})
        self.splits = True
        if not self._density.splits:
            self._add_local_moves()

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_potts(var) else Competence.INCOMPATIBLE

    def start_chain(self) -> None:
        self.splits = self._density.splits

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        before, rng = np.asarray(point[self._name]), self.rng
        n_sites = len(self._graph.start) - 1
        # The kernels do not check their indices.
        if before.shape != (n_sites,) or before.min() < 0 or before.max() >= self._colours:
            raise InputError(
                f"{self._name} must hold {n_sites:,} labels from 0 to {self._colours - 1}."
            )
        walk, field = _Walk(self._density, point, self._name, rng), self._density.field(point)

        labels = walk.labels.copy()
        n_components = sweep(self._graph, labels, field, 1, rng)
        log_ratio = self._test(walk, labels, field)
        labels = walk.labels.copy()
        redraw_sites(self._graph, labels, field, rng.permutation(n_sites), rng)
        self._test(walk, labels, field)

        if self._colours > 1:
            if not self.splits:
                self._move_components(walk)
            # Even one move that ignores the field keeps a mistaken field from hiding a state.
            self._move_sites(walk, 1 if self.splits else min(n_sites, _MOST_LOCAL_MOVES))
        statistics = {
            "n_components": n_components,
            "n_recoloured": int((walk.labels != before).sum()),
            "sweep_acceptance_rate": float(np.exp(min(log_ratio, 0.0))),
        }
        return point | {self._name: walk.labels.astype(np.int64)}, [statistics]

    def _test(self, walk: _Walk, labels: Integers, field: Floats) -> float:
        """Test a move that is reversible for the prior times the field."""
        sites, scale = np.arange(len(labels)), 1 + abs(walk.height)
        log_ratio = walk.offer(
            labels, float((field[sites, walk.labels] - field[sites, labels]).sum())
        )
        if self.splits and abs(log_ratio) > 1e-6 * scale:
            self._add_local_moves()
        return log_ratio

    def _add_local_moves(self) -> None:
        self.splits = False
        warn(
            f"The density of the model does not split into one term for each site of "
            f"{self._name}. SwendsenWang stays exact, but adds slower moves of single sites and "
            "components, and may mix slowly. Check the effective sample size."
        )

    def _recoloured(self, labels: Integers, sites: Any) -> Integers:
        """Give some sites, which share a colour, any other with equal chances."""
        labels = labels.astype(np.int64)
        labels[sites] = (labels[sites] + self.rng.integers(1, self._colours)) % self._colours
        return labels

    def _move_components(self, walk: _Walk) -> None:
        """Given the bonds, the prior has no preference among the components' colours."""
        component = bond_components(self._graph, walk.labels, self.rng)
        for first in self.rng.permutation(np.unique(component))[:_MOST_LOCAL_MOVES]:
            # Skipping at random keeps two colours from flipping in lockstep.
            if self.rng.integers(self._colours):
                walk.offer(self._recoloured(walk.labels, component == first), 0.0)

    def _move_sites(self, walk: _Walk, count: int) -> None:
        start, neighbour, coupling, _ = self._graph
        for site in self.rng.integers(len(walk.labels), size=count):
            labels, edges = self._recoloured(walk.labels, site), slice(start[site], start[site + 1])
            pull = np.bincount(labels[neighbour[edges]], coupling[edges], self._colours)
            walk.offer(labels, float(pull[labels[site]] - pull[walk.labels[site]]))


def _potts_values(model: pm.Model, variables: Any) -> list[Any]:
    potts = [model.rvs_to_values[rv] for rv in model.free_RVs if is_potts(rv)]
    try:
        values = potts if variables is None else get_value_vars_from_user_vars(variables, model)
    except ValueError as error:
        raise InputError(f"SwendsenWang moves the model's free variables. {error}") from error
    if others := [value.name for value in values if value not in potts]:
        raise InputError(f"SwendsenWang moves only Potts variables, not {', '.join(others)}.")
    if not values:
        raise InputError("SwendsenWang needs a free Potts variable, and was given none.")
    return list(dict.fromkeys(values))
