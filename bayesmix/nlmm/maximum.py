"""Maximum likelihood: SAEM from several starts, and then Newton steps."""

import math
import threading
from concurrent.futures import CancelledError, Executor, wait
from dataclasses import dataclass, replace

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.nlmm.integration import Mapper, Points, integrate, total_with_error
from bayesmix.nlmm.louis import Local, explore
from bayesmix.nlmm.newton import Climb, climb, invert, vanishing
from bayesmix.nlmm.saem import Run, Schedule, coefficient_reach, run_saem
from bayesmix.nlmm.structure import Population, Structure
from bayesmix.running.options import usable_cores
from bayesmix.running.progress import progress_bar
from bayesmix.running.threads import thread_pool

LEAST_EFFECTIVE_DRAWS = 40
_SCOUT = (60, 15)
_SCOUT_SUBJECTS = 24
_ROUGH_POINTS = 32
_MOST_STEPS = 30
# A maximum that is this much higher overrules the starting values.
DECISIVE = 6.0
# A maximum this many times further from the starting values is not the one that was meant.
_FURTHER = 2.0
_OTHER_START = (
    "The starting values led to a poorer or degenerate maximum, so this result comes from "
    "another start. Check that it is plausible."
)
_SEVERAL = (
    "The likelihood has another maximum that fits about as well or better, and this result "
    "describes only one. `estimate().maxima` lists them."
)


@dataclass(frozen=True, eq=False)
class Maximum:
    run: Run
    top: Climb
    others: list[Local]
    cautions: list[str]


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
    gap, information = one.local.population.coefficients - other.coefficients, one.local.information
    if (covariance := invert(information)) is None:
        # The curvature of an SD near zero may be noise.
        covariance = invert(information[: len(gap), : len(gap)])
    if covariance is None or not one.converged:
        return True
    return bool((gap**2 > 16 * np.diag(covariance)[: len(gap)]).any())


def _thrift(structure: Structure) -> int:
    """Divides the number of points. A system's are dear, and few fill two dimensions well."""
    return 2 if structure.system is not None and structure.n_varying <= 2 else 1


def _run_all(
    structure: Structure,
    units: Floats,
    schedule: Schedule,
    rng: np.random.Generator,
    pool: Executor,
) -> list[Run]:
    """The full run from the user's start, and then short ones from scattered starts."""
    starts = [structure.start, *_other_starts(structure, units, schedule.starts - 1, rng)]
    chains = math.ceil(_SCOUT_SUBJECTS / len(structure.covariates.by_subject))
    scouting = replace(schedule, explore=_SCOUT[0], smooth=_SCOUT[1], chains=chains)
    schedules, done, stop = [schedule, *[scouting] * (len(starts) - 1)], [0], threading.Event()

    def advance(count: int) -> None:
        if stop.is_set():
            raise CancelledError
        done.append(count)

    # Differentiate before the threads start, and so only once.
    _ = structure.likelihood, structure.fixed_derivatives
    futures = [
        pool.submit(run_saem, structure, units, *own, advance)
        for own in zip(starts, schedules, rng.spawn(len(starts)), strict=True)
    ]
    # Meanwhile, prepare what the Newton steps will need.
    _ = structure.derivatives
    total = sum(each.explore + each.smooth for each in schedules)
    try:
        with progress_bar("SAEM", total, schedule.progress) as show:
            while wait(futures, 0.1).not_done:
                show(sum(done))
            show(total)
    finally:
        stop.set()
    return [future.result() for future in futures]


def maximise(
    structure: Structure,
    units: Floats,
    schedule: Schedule,
    rng: np.random.Generator,
    precise: bool = True,
) -> Maximum:
    """Without `precise`, the information and log-likelihood come from few draws."""
    reach = coefficient_reach(structure, units)
    with thread_pool(schedule.cores or usable_cores()) as pool:
        runs = _run_all(structure, units, schedule, rng, pool)
        count = _ROUGH_POINTS // (_thrift(structure) if precise else 1)
        rough = Points.draw(structure, count, rng, pool.map)
        found = _compare(structure, runs, reach, rough, precise)
        if not precise:
            return found
        return replace(found, top=_finish(structure, found.top, reach, rng, pool.map))


def _compare(
    structure: Structure, runs: list[Run], reach: Floats, rough: Points, precise: bool
) -> Maximum:
    """Keep the maximum that the first run leads to, unless another is far better."""
    run, *scouts = runs

    def climb_from(own: Run) -> Climb:
        local = explore(structure, own.last, own.stand_ins, rough)
        leave_last = precise and own is run
        return climb(structure, local, rough, reach, _MOST_STEPS, True, leave_last)

    found = [(run, climb_from(run))]
    for scout in scouts:
        if not all(_apart(top, scout.last) for _, top in found):
            continue
        density = structure.likelihood
        heights = integrate(
            structure,
            scout.last,
            scout.stand_ins,
            rough,
            density,
            lambda block: block.log_likelihoods,
        )
        height = total_with_error(np.vstack(heights))[0]
        # A short run stops well below its own maximum.
        if height > found[0][1].local.log_likelihood - 25 - 0.2 * len(rough.shifts):
            rival = climb_from(scout)
            if all(_apart(top, rival.local.population) for _, top in found):
                found.append((scout, rival))
    if len(found) > 1 and found[0][1].ahead:
        # It may be listed among the other maxima, where nothing would take its last step.
        found[0] = run, climb(structure, found[0][1].local, rough, reach, _MOST_STEPS, True)
    first = found[0][1].local.population
    chosen, top = found.pop(_choose(structure, [top for _, top in found], reach))
    others = [other.local for _, other in found if other.converged]
    cautions = [_OTHER_START] if chosen is not run and _apart(top, first) else []
    gains = [
        other.log_likelihood - top.local.log_likelihood
        for other in others
        if not vanishing(structure, other).any()
    ]
    if max(gains, default=-math.inf) > -2:
        cautions.append(_SEVERAL)
    return Maximum(chosen, top, others, cautions)


def _choose(structure: Structure, tops: list[Climb], reach: Floats) -> int:
    """Of the maxima that the data do not rule out, the first that is near the start and regular.

    A curve often has twins, such as absorption and elimination exchanged, between which the
    likelihood hardly chooses. The user's start says which one is meant.
    """
    heights = np.array([top.local.log_likelihood for top in tops])
    margins = [DECISIVE + 3 * top.local.error if top.converged else 0.0 for top in tops]
    allowed = np.flatnonzero(heights + margins >= heights.max()).tolist() or [0]
    gaps = np.array([top.local.population.coefficients - structure.start for top in tops])
    distances = np.linalg.norm(gaps / reach, axis=1)

    def faults(j: int) -> tuple[bool, ...]:
        remote = distances[j] > _FURTHER * distances[0]
        return not tops[j].converged, remote, bool(vanishing(structure, tops[j].local).any())

    return int(min(allowed, key=faults))


def _finish(
    structure: Structure, top: Climb, reach: Floats, rng: np.random.Generator, mapper: Mapper
) -> Climb:
    """Climb again with many more draws, and more still if some subject has few effective ones."""
    cheap = len(structure.covariates.by_subject) <= 500 and structure.system is None
    for per_batch in (512, 2048) if cheap else (128 // _thrift(structure), 512):
        points, local = Points.draw(structure, per_batch, rng, mapper), top.local
        local = explore(structure, top.ahead or local.population, local.stand_ins, points)
        further = climb(structure, local, points, reach, 12)
        top = replace(further, path=[*top.path, *further.path])
        if top.local.effective_draws.min() >= LEAST_EFFECTIVE_DRAWS or not top.converged:
            break
    return top
