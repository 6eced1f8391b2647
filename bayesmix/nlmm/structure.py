"""A nonlinear mixed model as arrays and programs."""

import itertools
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupTerm
from bayesmix.data.design.building import Design
from bayesmix.nlmm.covariates import Covariates
from bayesmix.nlmm.curves import TO_NATURAL, Tensor
from bayesmix.nlmm.dynamics.compiling import make_equations
from bayesmix.nlmm.dynamics.events import renumbered
from bayesmix.nlmm.dynamics.solving import Sums, solve_rows
from bayesmix.nlmm.dynamics.system import System
from bayesmix.nlmm.expression import Expression
from bayesmix.nlmm.family import WHICH, Family
from bayesmix.nlmm.kernels import interpreter
from bayesmix.nlmm.kernels.course import Events
from bayesmix.nlmm.kernels.equations import Equations
from bayesmix.nlmm.kernels.interpreter import Program, Subjects
from bayesmix.nlmm.occasions import Occasions
from bayesmix.nlmm.parameters import TRANSFORMS, Parameter
from bayesmix.nlmm.programs import RowFunction
from bayesmix.priors.blocks import DIMENSIONS
from bayesmix.terms.levels import Levels


@dataclass(frozen=True, eq=False)
class Population:
    """The population's parameters. Leading axes, such as draws, are allowed."""

    coefficients: Floats
    """On the transformed scales, with intercepts at the covariates' means."""
    root: Floats
    """The Cholesky factor of the subjects' covariance."""

    @property
    def sd(self) -> Floats:
        return np.asarray(np.linalg.norm(self.root, axis=-1))

    @property
    def correlation(self) -> Floats:
        unit = self.root / self.sd[..., None]
        return np.asarray(unit @ unit.swapaxes(-1, -2))


@dataclass(frozen=True, eq=False)
class Structure:
    """The residual SDs count as parameters: log-transformed, and the same for every subject."""

    design: Design
    expression: Expression
    inputs: Floats
    """The expression's, as (input, row)."""
    family: Family
    declared: Mapping[str, Parameter]
    """In the user's order, and then the family's."""
    covariates: Covariates
    subject_blocks: Sequence[int]
    """For the parameters that vary between subjects: alike where they are correlated."""
    occasions: Occasions | None = None
    """With these, each row's slot is the last of the inputs."""
    system: System | None = None
    events: Events | None = None
    units: Floats | None = None
    """A large change in each parameter, by which the derivatives of a system are taken."""

    @cached_property
    def occasional(self) -> dict[str, tuple[str, int]]:
        """From each effect of an occasion to its parameter and its slot."""
        return self.occasions.effects if self.occasions else {}

    @cached_property
    def names(self) -> list[str]:
        """In the kernels' order: the parameters that vary, the occasions' effects, the rest."""
        names = sorted(self.declared, key=lambda name: not self.declared[name].varies)
        return [*names[: self.n_between], *self.occasional, *names[self.n_between :]]

    @cached_property
    def bases(self) -> Integers:
        """For each of `names`, the position of the declared parameter that it belongs to."""
        names = self.names
        return np.array([names.index(self.occasional.get(name, (name,))[0]) for name in names])

    @property
    def n_between(self) -> int:
        return len(self.subject_blocks)

    @property
    def n_varying(self) -> int:
        return self.n_between + len(self.occasional)

    @cached_property
    def blocks(self) -> list[int]:
        return [*self.subject_blocks, *range(self.n_between, self.n_varying)]

    @cached_property
    def sd_of(self) -> interpreter.Indices:
        """For each of a subject's effects, the number of its SD."""
        starts = [self.occasional.get(name, ("", 0))[1] == 0 for name in self.names]
        return np.cumsum(starts[: self.n_varying], dtype=np.int64) - 1

    @cached_property
    def distinct(self) -> Integers:
        """For each SD, the first effect that has it."""
        return np.unique(self.sd_of, return_index=True)[1]

    @property
    def codes(self) -> Integers:
        return self.design.rows.groups[0].codes

    @cached_property
    def owner(self) -> interpreter.Indices:
        """Each coefficient's parameter."""
        return np.array([self.names.index(name) for name in self.covariates.parameter], np.int64)

    @cached_property
    def membership(self) -> Floats:
        """As (coefficient, parameter): 1 for the owner."""
        return np.eye(len(self.names))[self.owner]

    @cached_property
    def transforms(self) -> list[str]:
        """The scale of each coefficient. Slopes are reported as they are."""
        pairs = zip(self.covariates.parameter, self.covariates.is_intercept, strict=True)
        return [self.declared[name].transform if first else "identity" for name, first in pairs]

    @cached_property
    def start(self) -> Floats:
        starts = np.array([self.declared[name].start for name in self.covariates.parameter])
        return self._each(np.where(self.covariates.is_intercept, starts, 0.0), "forward")

    def with_same_graphs(self, **changes: Any) -> "Structure":
        """With other starts or units. No graph depends on those, so none is built again."""
        other = replace(self, **changes)
        vars(other).update(
            {x: vars(self)[x] for x in ("curve", "density", "equations") if x in vars(self)}
        )
        return other

    def started_at(self, coefficients: Floats) -> "Structure":
        """The same model with another `start`."""
        other = copy(self)
        vars(other)["start"] = coefficients
        return other

    @cached_property
    def entries(self) -> tuple[Integers, Integers]:
        """The rows and columns of the free entries in the covariance's lower triangle."""
        same = np.equal.outer(self.blocks, self.blocks)
        columns, rows = np.nonzero(np.triu(same))
        return rows, columns

    @cached_property
    def ties(self) -> Floats:
        """As (entry, coordinate): 1 where the entry follows it. Occasions share one."""
        n_own = len(self.entries[0]) - len(self.occasional)
        shared = self.sd_of[self.n_between :] + n_own - self.n_between
        follows = np.append(np.arange(n_own), shared)
        return np.eye(follows[-1] + 1)[follows]

    @property
    def n_entries(self) -> int:
        """The number of the covariance's free values."""
        return int(self.ties.shape[1])

    @cached_property
    def pairs(self) -> tuple[Integers, Integers]:
        """The entries below the diagonal, in the order of the correlations' labels."""
        rows, columns = self.entries
        return rows[rows > columns], columns[rows > columns]

    @cached_property
    def term(self) -> Levels:
        group, varying = self.design.groups[0], tuple(self.names[: self.n_varying])
        term = GroupTerm(group.group, group.levels, group.level_labels, varying, True)
        return Levels(term, "subject")

    @cached_property
    def parameters(self) -> dict[str, list[str]]:
        """From each variable of the posterior to the labels of its elements."""
        rows, columns = self.pairs
        every = dict(zip(self.term.pairs, self.term.correlations, strict=True))
        sds = self.term.sds[: self.n_between]
        if occasions := self.occasions:
            sds += [f"sd({x}|{self.term.group}:{occasions.column})" for x in occasions.parameters]
        labels = {
            "beta": self.covariates.labels[: len(self.owner) - len(self.family.errors)],
            "sd": sds,
            "cor": [every[pair] for pair in zip(columns.tolist(), rows.tolist(), strict=True)],
            **{name: [name] for name in self.family.errors},
        }
        return {variable: names for variable, names in labels.items() if names}

    @property
    def labels(self) -> list[str]:
        return list(itertools.chain(*self.parameters.values()))

    def coords(self) -> dict[str, list[str]]:
        coords = {DIMENSIONS[v]: names for v, names in self.parameters.items() if v in DIMENSIONS}
        levels, terms = self.term.dims
        return coords | {
            levels: list(self.term.level_labels),
            terms: list(self.term.terms),
        }

    def means(self, coefficients: Floats, design: Floats | None = None) -> Floats:
        """The expected parameters, as (..., subject or row, parameter)."""
        design = self.covariates.by_subject if design is None else design
        return np.asarray(design @ (coefficients[..., None] * self.membership))

    def in_label_order(self, coefficients: Floats, sd: Floats, cor: Floats) -> Floats:
        """Join values along their last axis, with the residual SDs last. `sd` is by effect."""
        n_beta, sd = len(self.parameters["beta"]), sd[..., self.distinct]
        return np.concatenate([coefficients[..., :n_beta], sd, cor, coefficients[..., n_beta:]], -1)

    def reported(self, population: Population) -> Floats:
        """The values that the labels name."""
        natural = self._each(population.coefficients @ self.covariates.uncentring.T, "inverse")
        return self.in_label_order(
            natural, population.sd, population.correlation[(..., *self.pairs)]
        )

    def dataset(self, population: Population, effects: Floats | None = None) -> xr.Dataset:
        """Draws, as (chain, draw, ...), under the names of a fit's posterior."""
        values, variables = self.reported(population), {}
        for name, labels in self.parameters.items():
            part, values = np.split(values, [len(labels)], axis=-1)
            dims = [DIMENSIONS[name]] if name in DIMENSIONS else []
            variables[name] = (("chain", "draw", *dims), part if dims else part[..., 0])
        # Kept as well: at covariates of zero, an intercept can round to 0 or 1.
        variables[CENTRED] = (("chain", "draw", "centred"), population.coefficients)
        if effects is not None:
            variables[self.term.variable] = (("chain", "draw", *self.term.dims), effects)
        used = {dim for dims, _ in variables.values() for dim in dims}
        return xr.Dataset(variables, {dim: at for dim, at in self.coords().items() if dim in used})

    def population(self, draws: xr.Dataset) -> Population:
        """Undo `dataset`, with the chains end to end."""
        sd = draws["sd"].to_numpy().reshape(-1, len(self.distinct))[:, self.sd_of]
        correlation = np.tile(np.eye(self.n_varying), (len(sd), 1, 1))
        if "cor" in draws:
            # Shrunk a little, so that a correlation that has rounded to 1 still has a factor.
            correlation[(..., *self.pairs)] = draws["cor"].to_numpy().reshape(len(sd), -1) * (
                1 - 1e-12
            )
        root = sd[..., None] * np.linalg.cholesky(correlation)
        return Population(draws[CENTRED].to_numpy().reshape(len(sd), -1), root)

    def _each(self, coefficients: Floats, direction: str) -> Floats:
        maps = [getattr(TRANSFORMS[name], direction) for name in self.transforms]
        with np.errstate(over="ignore"):
            return np.stack([each(coefficients[..., k]) for k, each in enumerate(maps)], axis=-1)

    def natural(
        self, values: Sequence[Any], slots: Any = None, *, symbolic: bool = False
    ) -> dict[str, Any]:
        """Name each parameter's values, and put them on its natural scale.

        With the rows' `slots`, each has the effect of its occasion.
        """
        maps = TO_NATURAL if symbolic else {name: t.inverse for name, t in TRANSFORMS.items()}
        own = dict(zip(self.names, values, strict=True))
        for effect, (name, slot) in self.occasional.items():
            value = own.pop(effect)
            if slots is not None:
                own[name] = own[name] + value * (pt.eq(slots, slot) if symbolic else slots == slot)
        return {name: maps[self.declared[name].transform](value) for name, value in own.items()}

    def named(
        self, values: Sequence[Any], inputs: Any, *, symbolic: bool = False
    ) -> dict[str, Any]:
        """What a family reads in some rows, beside the curve."""
        own = self.natural(values, inputs[-1] if self.occasions else None, symbolic=symbolic)
        return own | ({WHICH: inputs[self.expression.which]} if self.expression.responses else {})

    def graph(self, own: Mapping[str, Tensor], inputs: Sequence[Tensor]) -> Tensor:
        """The curve."""
        known = {name: own[name] for name in own if name not in self.family.errors}
        return self.expression.graph(known, inputs[: len(self.expression.inputs)])

    def row_function(self, of: Any, n_data: int = 0) -> RowFunction:
        """`of` takes the curve, the natural parameters and the first `n_data` of the family's."""
        counts = len(self.names), len(self.inputs), n_data
        values, inputs, data = ([pt.dvector() for _ in range(count)] for count in counts)
        states = {name: pt.dvector() for name in (self.system.observed if self.system else ())}
        own = self.named(values, inputs, symbolic=True)
        output = of(self.graph(own | states, inputs), own, data)
        return RowFunction(output, [*values, *inputs, *data, *states.values()], len(values))

    @cached_property
    def curve(self) -> RowFunction:
        return self.row_function(lambda curve, *_: curve)

    @cached_property
    def density(self) -> RowFunction:
        return self.row_function(self.family.log_density, len(self.family.columns))

    @cached_property
    def equations(self) -> Equations:
        assert self.system is not None
        counts = len(self.names), len(self.system.expression.inputs) + bool(self.occasions)
        values, inputs = ([pt.dvector() for _ in range(count)] for count in counts)
        own = self.natural(values, inputs[-1] if self.occasions else None, symbolic=True)
        known = {name: own[name] for name in own if name not in self.family.errors}
        return make_equations(self.system, values, inputs, known)

    @cached_property
    def sums(self) -> Sums | None:
        """What solves the system inside the samplers, if there is one."""
        if self.system is None or self.events is None or self.units is None:
            return None
        events = renumbered(self.events, np.argsort(np.argsort(self.codes, kind="stable")))
        read = [j for j, base in enumerate(self.bases) if self.names[base] in self.system.names]
        sums = Sums(self.equations, events, self.density.value, self.subjects, self.units, read)
        # If two threads come here at once, both must get the one that is kept alive.
        return cast(Sums, vars(self).setdefault("sums", sums))

    @cached_property
    def likelihood(self) -> Program:
        """The density, for `sum_by_subject`."""
        return self.sums.program(None) if self.sums else self.density.value

    def differentiated(self, hessian_rows: Sequence[int]) -> Program:
        """The same, followed by its gradient and these rows of its Hessian."""
        return (self.sums.program if self.sums else self.density.derivatives)(hessian_rows)

    @cached_property
    def derivatives(self) -> Program:
        """With the Hessian's rows for the parameters that do not vary."""
        return self.differentiated(range(self.n_varying, len(self.names)))

    @cached_property
    def fixed_derivatives(self) -> Program:
        """The same outputs, of which only those in the parameters that do not vary are valid."""
        rows = range(self.n_varying, len(self.names))
        return self.sums.program(rows, self.n_varying) if self.sums else self.derivatives

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """From (subject, parameter) to (compartment, row), with the failures of `solve_rows`."""
        if self.events is None:
            return np.empty((0, len(self.codes))), np.zeros((len(values), 2))
        states, failures = solve_rows(
            self.equations, self.events, values[..., None], len(self.codes)
        )
        return states[:, 0], failures

    def in_rows(self, program: Program, values: Floats, columns: Floats) -> Floats:
        """From (subject, parameter) to (output, fitted row)."""
        return run_on_rows(program, values[self.codes].T, [*columns, *self.solve(values)[0]])

    def slopes(self, function: RowFunction, values: Floats) -> Floats:
        """A function of the curve, and then its gradient, as (1 + parameter, fitted row)."""
        if self.system is None:
            return self.in_rows(function.derivatives(), values, self.inputs)
        units = np.abs(values).mean(axis=0) if self.units is None else self.units
        steps = 1e-5 * np.where(units > 1e-8, units, 1.0)
        moves = np.vstack([0 * steps, np.diag(steps)])
        results = np.vstack([self.in_rows(function.value, values + x, self.inputs) for x in moves])
        return np.vstack([results[0], (results[1:] - results[0]) / steps[:, None]])

    @cached_property
    def columns(self) -> Floats:
        """What the density reads, as (column, row)."""
        return np.vstack([self.inputs, *self.family.columns])

    @cached_property
    def subjects(self) -> Subjects:
        order = np.argsort(self.codes, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(self.codes))).astype(np.int64)
        return Subjects(np.ascontiguousarray(self.columns[:, order]), starts)

    def sum_by_subject(self, program: Program, values: Floats, first: int = 0) -> Floats:
        """From (subject, parameter, copy) to (subject, output, copy), from subject `first` on."""
        columns, starts = self.subjects
        sums = np.empty((len(values), len(program.outputs), values.shape[2]))
        subjects = Subjects(columns, starts[first : first + len(values) + 1])
        registers = interpreter.new_registers(program)
        interpreter.sum_by_subject(program, registers, subjects, np.ascontiguousarray(values), sums)
        return sums

    def __getstate__(self) -> dict[str, Any]:
        """Without graphs, or addresses in this process."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(value, RowFunction | Sums)
            and not (isinstance(value, Program) and value.solver)
        }


CENTRED = "beta_centred"


def run_on_rows(program: Program, values: Floats, columns: Sequence[Floats] | Floats) -> Floats:
    """From (parameter, ..., row) and (column, ..., row) to (output, ..., row)."""
    shape = values.shape[1:]
    inputs = np.empty((len(values) + len(columns), *shape))
    inputs[: len(values)] = values
    for target, column in zip(inputs[len(values) :], columns, strict=True):
        target[...] = column
    results = interpreter.evaluate(program, inputs.reshape(len(inputs), -1))
    return results.reshape(len(results), *shape)
