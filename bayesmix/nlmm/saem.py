"""Maximum likelihood: SAEM from several starts, and then Newton steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.kernels.curves import saem as kernel
from bayesmix.nlmm.integration import Points, StandIns, total_with_error, weighted_draws
from bayesmix.nlmm.louis import Local, explore
from bayesmix.nlmm.newton import Climb, climb, invert, vanishing
from bayesmix.nlmm.structure import Population, Structure
from bayesmix.progress import progress_bar

LEAST_EFFECTIVE_DRAWS = 40
_WARM_UP = 5
_COOLING = 0.97
_SCOUT = (60, 15)
_ROUGH_POINTS = 32
_MOST_STEPS = 30
_ROWS_A_CALL = 500_000
# A maximum that is this much higher overrules the starting values.
_DECISIVE = 6.0
_OTHER_START = (
    "The starting values led to a poorer or degenerate maximum, so this result comes from "
    "another start. Check that it is plausible."
)
_SEVERAL = (
    "The likelihood has another maximum that fits about as well or better, and this result "
    "describes only one. `estimate().maxima` lists them."
)


@dataclass(frozen=True)
class Schedule:
    """The arguments of `NLMM.estimate`."""

    explore: int = 300
    smooth: int = 100
    chains: int | None = None
    starts: int = 5
    progress: bool = True


@dataclass(frozen=True, eq=False)
class Run:
    """One run of SAEM."""

    trace: Population
    """After each iteration."""
    stand_ins: StandIns

    @property
    def last(self) -> Population:
        return Population(self.trace.coefficients[-1], self.trace.root[-1])


@dataclass(frozen=True, eq=False)
class Maximum:
    run: Run
    top: Climb
    others: list[Local]
    cautions: list[str]


def coefficient_reach(structure: Structure, units: Floats) -> Floats:
    """A large change in each coefficient."""
    spread = np.sqrt(np.square(structure.covariates.by_subject).mean(axis=0))
    return np.asarray(units[structure.owner] / spread)


def run_saem(
    structure: Structure,
    units: Floats,
    start: Floats,
    schedule: Schedule,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Run:
    """The first half of the exploration anneals."""
    d, design = structure.n_varying, structure.covariates.by_subject
    n_parameters, n_coefficients = len(structure.names), len(start)
    blocks = np.array([*structure.blocks, *range(d, n_parameters)], np.int64)
    reach = coefficient_reach(structure, units)
    problem = kernel.Problem(
        structure.density.value, structure.derivatives, structure.subjects, design,
        structure.owner, reach, blocks, d,
    )  # fmt: skip
    least = 1 if structure.family.kind == "continuous" else 2
    chains = schedule.chains or max(least, math.ceil(50 / len(design)))
    coefficients = start.copy()
    values = np.repeat(structure.means(start)[..., None], chains, axis=2)
    gains = np.append(np.ones(schedule.explore), 1 / np.arange(1, schedule.smooth + 1))
    annealed = max(schedule.explore // 2, 1)
    gains[: min(_WARM_UP, annealed)] = 0.0
    covariance = np.diag(units[: n_parameters - len(structure.family.errors)] ** 2)
    scales, traces = np.tile(np.sqrt(np.diag(covariance)) / 2, (len(covariance), 1)), []
    batch = max(1, _ROWS_A_CALL // (len(structure.codes) * chains))
    # A short run cools as far as one of the default length.
    cooling = _COOLING ** max(1.0, 150 / annealed)
    for own_gains, rate in ((gains[:annealed], cooling), (gains[annealed:], 0.0)):
        n = len(covariance) if rate else d
        moments = np.zeros((len(design), n)), np.zeros((len(design), n, n))
        covariance, scales = covariance[:n, :n].copy(), scales[:n, :n].copy()
        state = kernel.State(coefficients, covariance, values, *moments, scales)
        for first in range(0, len(own_gains), batch):
            some = own_gains[first : first + batch]
            traces.append(kernel.iterate(problem, state, some, rate, 1e-3 ** (1 / annealed), rng))
            advance(len(some))
    trace = np.vstack(traces)
    roots = np.linalg.cholesky(trace[:, n_coefficients:].reshape(-1, d, d))
    means, inverse = structure.means(coefficients), np.linalg.inv(roots[-1])
    first_moment, lower = moments
    scatter = (
        lower + np.tril(lower, -1).swapaxes(1, 2) - first_moment[..., None] * first_moment[:, None]
    )
    scatter = inverse @ scatter @ inverse.T
    # A chain that hardly moved understates its subject's spread.
    scatter += 0.01 * np.median(np.einsum("ijj->ij", scatter), axis=0) * np.eye(d)
    mean, cross = (
        (first_moment - means[:, :d]) @ inverse.T,
        np.zeros((len(design), d, n_parameters - d)),
    )
    stand_ins = StandIns.matching(means, roots[-1], mean, scatter, cross)
    return Run(Population(trace[:, :n_coefficients], roots), stand_ins)


def _other_starts(
    structure: Structure, units: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """In opposite pairs, with each parameter about three times larger or smaller."""
    signs = rng.choice([-1.0, 1.0], (-(-count // 2), len(units)))
    signs[:, len(units) - len(structure.family.errors) :] = 0.0
    shifts = np.stack([signs, -signs], axis=1).reshape(-1, len(units))[:count] * units * 1.1
    return np.asarray(
        structure.start + shifts[:, structure.owner] * structure.covariates.is_intercept
    )


def _apart(one: Climb, other: Population) -> bool:
    """Whether some coefficient is over four standard errors from the top of a climb."""
    if (covariance := invert(one.local.information)) is None or not one.converged:
        return True
    gap = one.local.population.coefficients - other.coefficients
    return bool((gap**2 > 16 * np.diag(covariance)[: len(gap)]).any())


def maximise(
    structure: Structure,
    units: Floats,
    schedule: Schedule,
    rng: np.random.Generator,
    precise: bool = True,
) -> Maximum:
    """Keep the maximum that the user's start leads to, unless another start finds a far better one."""
    reach, done = coefficient_reach(structure, units), 0
    scouting = replace(schedule, explore=_SCOUT[0], smooth=_SCOUT[1])
    total = schedule.explore + schedule.smooth + (schedule.starts - 1) * sum(_SCOUT)
    with progress_bar("SAEM", total, schedule.progress) as show:

        def advance(count: int) -> None:
            nonlocal done
            show(done := done + count)

        run = run_saem(structure, units, structure.start, schedule, rng, advance)
        starts = _other_starts(structure, units, schedule.starts - 1, rng)
        scouts = [run_saem(structure, units, start, scouting, rng, advance) for start in starts]
    rough = Points.draw(structure, _ROUGH_POINTS, rng)

    def climb_from(own: Run) -> Climb:
        local = explore(structure, own.last, own.stand_ins, rough)
        return climb(structure, local, rough, reach, _MOST_STEPS)

    found = [(run, climb_from(run))]
    for scout in scouts:
        if not all(_apart(top, scout.last) for _, top in found):
            continue
        density = structure.density.value
        draws = weighted_draws(structure, scout.last, scout.stand_ins, rough, density)
        height = total_with_error(np.vstack([block.log_likelihoods for block in draws]))[0]
        # A short run stops well below its own maximum.
        if height > found[0][1].local.log_likelihood - 25 - 0.2 * len(rough.shifts):
            rival = climb_from(scout)
            if all(_apart(top, rival.local.population) for _, top in found):
                found.append((scout, rival))
    chosen, top = found.pop(_choose(structure, [top for _, top in found]))
    others = [other.local for _, other in found if other.converged]
    cautions = [_OTHER_START] if chosen is not run else []
    gains = [
        other.log_likelihood - top.local.log_likelihood
        for other in others
        if not vanishing(structure, other).any()
    ]
    if max(gains, default=-math.inf) > -2:
        cautions.append(_SEVERAL)
    return Maximum(
        chosen, _finish(structure, top, reach, rng) if precise else top, others, cautions
    )


def _choose(structure: Structure, tops: list[Climb]) -> int:
    """Of the maxima that the data do not rule out, the first that is regular.

    A curve often has twins, such as absorption and elimination exchanged, between which the
    likelihood hardly chooses. The user's start says which one is meant.
    """
    heights = np.array([top.local.log_likelihood for top in tops])
    margins = [_DECISIVE + 3 * top.local.error if top.converged else 0.0 for top in tops]
    allowed = np.flatnonzero(heights + margins >= heights.max()).tolist() or [0]
    return int(
        min(
            allowed,
            key=lambda j: (not tops[j].converged, vanishing(structure, tops[j].local).any()),
        )
    )


def _finish(structure: Structure, top: Climb, reach: Floats, rng: np.random.Generator) -> Climb:
    """Climb again with many more draws, and more still if some subject has few effective ones."""
    per_batch = 512 if len(structure.covariates.by_subject) <= 500 else 128
    for factor in (1, 4):
        points, local = Points.draw(structure, per_batch * factor, rng), top.local
        local = explore(structure, local.population, local.stand_ins, points)
        further = climb(structure, local, points, reach, 12)
        top = replace(further, path=[*top.path, *further.path])
        if top.local.effective_draws.min() >= LEAST_EFFECTIVE_DRAWS or not top.converged:
            break
    return top
