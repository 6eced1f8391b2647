"""The `LaplaceProposal` step method for PyMC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from bayesmix.compat import ChainStep
from bayesmix.errors import InputError, warn
from bayesmix.running.sampled import STATISTICS, UnsupportedError
from bayesmix.steps.conditional import ConditionalDensity
from bayesmix.steps.general import GeneralTransition, ManyModes
from bayesmix.steps.protocol import Point, Structure, Transition

# PyMC renames NUTS's statistics to ours when it builds the result, overwriting one with the
# other. Handed over under NUTS's names, and as floats like its own, both are kept.
_PYMC_NAMES = {"acceptance_rate": "mean_tree_accept", "n_steps": "tree_size"}


@dataclass(kw_only=True)
class LaplaceProposalState(StepMethodState):  # type: ignore[misc]
    tune: bool
    transition_state: dict[str, Any]


class LaplaceProposal(ChainStep):
    """Exact MCMC with proposals shaped by a Gaussian approximation.

    On all the variables of a model built by bayesmix, it runs that model's compiled kernel.
    Anywhere else it moves its variables around their conditional mode. PyMC never assigns
    it unasked.

    Parameters
    ----------
    vars : sequence of variables, optional
        Free variables, moved together; all of them by default. Only a compiled kernel can
        move discrete ones.
    model : pymc.Model, optional
        The model on the context stack by default.
    rng : int or numpy.random.Generator, optional
        For calling `step` by hand. `pm.sample` gives each chain a generator of its own.
    compile_kwargs : mapping, optional
        Passed to PyTensor, where the compiled kernel is not used.
    blocked : bool
        False makes one step for each variable, as with PyMC's own step methods.
    """

    name = "laplace_proposal"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        _PYMC_NAMES.get(name, name): (np.float64, []) for name in STATISTICS
    }
    _state_class = LaplaceProposalState

    def __init__(
        self,
        vars: Sequence[Any] | None = None,  # noqa: A002 (PyMC's name for it)
        *,
        model: pm.Model | None = None,
        rng: int | np.random.Generator | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        # A nested model sees only its own part of the density.
        root = pm.modelcontext(model).root
        self.vars = _free_values(root, root.value_vars if vars is None else vars)
        self.rng = get_random_generator(rng)
        self.tune = True
        self.transition = _choose_transition(root, self.vars, compile_kwargs or {})

    def __new__(cls, vars: Sequence[Any] | None = None, **options: Any) -> Any:  # noqa: A002
        # PyMC's constructor takes an explicit None for a variable.
        return super().__new__(cls, *(() if vars is None else (vars,)), **options)

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        point, statistics = self.transition.step(point, self.tune, self.rng)
        return point, [{_PYMC_NAMES.get(name, name): value for name, value in statistics.items()}]

    def start_chain(self) -> None:
        self.tune = True
        self.transition.reset()

    @property
    def transition_state(self) -> dict[str, Any]:
        """The transition's share of `sampling_state`."""
        return self.transition.get_state()

    @transition_state.setter
    def transition_state(self, state: dict[str, Any]) -> None:
        self.transition.set_state(state)


def _free_values(model: pm.Model, variables: Any) -> list[Any]:
    try:
        return list(dict.fromkeys(get_value_vars_from_user_vars(variables, model)))
    except ValueError as error:
        raise InputError(f"LaplaceProposal moves the model's free variables. {error}") from error


def _require_continuous(values: list[Any]) -> None:
    discrete = [value.name for value in values if np.dtype(value.dtype).kind != "f"]
    if discrete:
        raise InputError(
            f"LaplaceProposal cannot move discrete variables: {', '.join(discrete)}. Name the "
            "continuous ones, as in LaplaceProposal([beta]), and PyMC will assign the rest."
        )


def _choose_transition(
    model: pm.Model, block: list[Any], compile_kwargs: Mapping[str, Any]
) -> Transition:
    structure: Structure | None = getattr(model, "bayesmix_structure", None)
    if structure is not None:
        present = {variable.name for variable in (*model.basic_RVs, *model.potentials)}
        if present != structure.variables:
            _require_continuous(block)
            changed = ", ".join(sorted(present ^ structure.variables))
            warn(
                f"The model has changed since bayesmix built it ({changed}), so LaplaceProposal "
                "uses its slower general route. That works best on coefficients and group "
                "effects, with the other variables left to NUTS."
            )
        elif set(block) == set(model.value_vars):
            try:
                return structure.transition()
            except UnsupportedError as reason:
                warn(
                    f"The compiled kernel cannot take this model, because {reason}. "
                    "LaplaceProposal uses its slower general route."
                )
    _require_continuous(block)
    pilot = structure.transition() if isinstance(structure, ManyModes) else None
    return GeneralTransition(ConditionalDensity(model, block, compile_kwargs), pilot)
