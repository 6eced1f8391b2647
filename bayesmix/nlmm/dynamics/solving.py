"""Hand a system to the solver: for compartments by row, or for sums and their derivatives."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.kernels.compiling import address_for
from bayesmix.kernels.handles import Handle
from bayesmix.nlmm.kernels import course, solver
from bayesmix.nlmm.kernels import equations as at
from bayesmix.nlmm.kernels.addresses import SOLVER_ARGUMENTS
from bayesmix.nlmm.kernels.course import Events
from bayesmix.nlmm.kernels.equations import Equations
from bayesmix.nlmm.kernels.interpreter import Indices, Program, Subjects, solve_by_row
from bayesmix.nlmm.kernels.lanes import Boluses
from bayesmix.nlmm.kernels.solver import Stencil, Task
from bayesmix.nlmm.programs import split_program

REASONS = {
    at.NOT_FINITE: "a compartment or its slope is not finite",
    at.TOO_MANY_STEPS: "it needs too many steps, as when a slope jumps back and forth",
    at.BAD_DOSE: "a dose's f, alag, rate or dur is negative or not finite",
    at.NO_STEADY_STATE: "the doses reach no steady state, as when a compartment only fills",
}
# In units of a large change. Second differences take the longer step, since they would magnify
# the solver's error more; being central, they lose little by it.
_FORWARD, _CENTRAL = 2e-5, 1e-3

_NO_PROGRAM = Program(np.empty((0, 5), np.int64), np.empty(0), np.empty(0, np.int64))
_NO_SUBJECTS = Subjects(np.empty((0, 0)), np.empty(0, np.int64))
_NO_BOLUSES = Boluses(_NO_PROGRAM, _NO_PROGRAM, np.empty(0), np.empty(0), np.empty(0, np.uint64))


def _task(system: Equations, events: Events, n_parameters: int) -> Task:
    kinds = events.codes[:, course.KIND]
    most = int(np.diff(events.starts).max()) + course.MOST_OVERLAPS * (course.STEADY in kinds)
    return Task(
        *(system, events, int(most), np.zeros(2, np.int64), n_parameters, 0, np.empty((0, 2))),
        by_lane=_NO_PROGRAM,
        program=_NO_PROGRAM,
        constants=np.empty(0, np.int64),
        subjects=_NO_SUBJECTS,
        stencil=_stencil(np.ones(n_parameters), None, ()),
        boluses=_NO_BOLUSES,
    )


def _boluses(system: Equations, events: Events) -> Boluses:
    """For a nonlinear system or one linear compartment.

    The records may hold no infusion, steady state, reset or changing covariate.
    """
    (kinds, places, changed), numbers = events.codes.T, events.numbers
    first, doses = np.isin(np.arange(len(kinds)), events.starts), kinds == course.DOSE
    if (
        (system.linear and not len(system.floors) == len(system.observed) == 1)
        or system.timed
        or changed[~first].any()
        or course.STEADY in kinds
        or numbers[doses, course.SPEED].any()
    ):
        return _NO_BOLUSES
    fixed, moving = (
        _NO_PROGRAM._replace(instructions=code.astype(np.int64), initial=system.initial)
        for code in (system.fixed, system.moving)
    )
    gaps = np.where(first, 0.0, np.diff(numbers[:, course.WHEN], prepend=0.0))
    seen = np.flatnonzero(kinds == course.OBSERVE)
    by_row = seen[np.argsort(places[seen])].astype(np.uint64)
    return Boluses(fixed, moving, gaps, np.where(doses, numbers[:, course.AMOUNT], 0.0), by_row)


def _solver(handle: Handle) -> int:
    return address_for(solver.solve, handle._numba_type_, *SOLVER_ARGUMENTS)


def solve_rows(
    system: Equations, events: Events, values: Floats, n_rows: int
) -> tuple[Floats, Floats]:
    """From (subject, parameter, copy) to (compartment, copy, row), with NaN after a failure.

    Also gives each subject's reason for failing, or 0, and the time at which it did.
    """
    failures = np.zeros((len(values), 2))
    task = _task(system, events, values.shape[1])._replace(n_rows=n_rows, failures=failures)
    handle, states = Handle(task), np.full((values.shape[2], len(system.observed), n_rows), np.nan)
    solve_by_row(_solver(handle), handle.address, np.array(values, float, order="C"), states)
    return states.swapaxes(0, 1), failures


class Sums:
    """Makes programs that solve a system, and sum a density over each subject's rows.

    A program holds addresses, so it is good only for as long as this object lives.
    """

    def __init__(
        self,
        system: Equations,
        events: Events,
        density: Program,
        subjects: Subjects,
        units: Floats,
        solved_for: Collection[int],
    ) -> None:
        """`solved_for` holds the parameters that the system reads."""
        n_inputs = len(units) + len(subjects.columns) + len(system.observed)
        by_lane, by_row = split_program(density, len(units), n_inputs)
        code = np.vstack([by_lane.instructions, by_row.instructions])
        read = np.append(code[:, 2:], by_row.outputs)
        constants = np.setdiff1d(read[read >= n_inputs], code[:, 1])
        self._task = _task(system, events, len(units))._replace(
            by_lane=by_lane,
            program=by_row,
            constants=constants,
            subjects=subjects,
            boluses=_boluses(system, events),
        )
        self._units, self._solved_for = units, solved_for
        self._handles: list[Handle] = []

    @property
    def counts(self) -> Indices:
        """The solves tried so far, and those that failed."""
        return self._task.counts.copy()

    def program(self, hessian_rows: Sequence[int] | None, first: int = 0) -> Program:
        """With the outputs of `RowFunction.derivatives`; or, for None, the value alone.

        Derivatives in the parameters before `first` are left at zero, which saves solves.
        """
        stencil = _stencil(self._units, hessian_rows, self._solved_for, first)
        self._handles.append(handle := Handle(self._task._replace(stencil=stencil)))
        outputs = np.zeros(len(stencil.weights), np.int64)
        return _NO_PROGRAM._replace(outputs=outputs, solver=_solver(handle), task=handle.address)


def _stencil(
    units: Floats, rows: Sequence[int] | None, solved_for: Collection[int], first: int = 0
) -> Stencil:
    n, central = len(units), set(rows or ())
    steps = units * [_CENTRAL if j in central else _FORWARD for j in range(n)]
    outputs: list[dict[tuple[int, ...], float]] = [{(0,) * n: 1.0}]

    def add(divisor: float, *terms: tuple[float, dict[int, int]]) -> None:
        weights: dict[tuple[int, ...], float] = defaultdict(float)
        wanted = all(j >= first for _, moves in terms for j in moves)
        for weight, moves in terms if wanted else ():
            weights[tuple(moves.get(j, 0) for j in range(n))] += weight / divisor
        outputs.append(weights)

    for j in range(0 if rows is None else n):
        back = -1 if j in central else 0
        add((1 - back) * steps[j], (1, {j: 1}), (-1, {j: back}))
    for j, k in itertools.product(rows or (), range(n)):
        area = steps[j] * steps[k]
        if j == k:
            add(area, (1, {j: 1}), (1, {j: -1}), (-2, {}))
        elif k in central:
            alone = [(-1, {m: sign}) for m in (j, k) for sign in (1, -1)]
            add(2 * area, (1, {j: 1, k: 1}), (1, {j: -1, k: -1}), *alone, (2, {}))
        else:
            add(2 * area, (1, {j: 1, k: 1}), (-1, {j: -1, k: 1}), (-1, {j: 1}), (1, {j: -1}))

    def solved(point: tuple[int, ...]) -> list[int]:
        return [point[j] % 3 for j in solved_for]

    # Points that share a solve are neighbours, and the centre is first.
    points = sorted({x for each in outputs for x in each}, key=lambda x: (solved(x), any(x), x))
    is_new = [True, *(solved(a) != solved(b) for a, b in itertools.pairwise(points))]
    weights = np.array([[each.get(point, 0.0) for point in points] for each in outputs])
    return Stencil(np.array(points) * steps, np.array(is_new, np.int64), weights)
