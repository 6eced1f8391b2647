"""Where chains begin: far apart, so that a second mode shows as a disagreement between them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from bayesmix.arrays import Floats
from bayesmix.engine.chain import Chain
from bayesmix.engine.part import Part
from bayesmix.engine.start import Start
from bayesmix.kernels.moves import WALK_SIZE, Schedule
from bayesmix.kernels.priors import STUDENT

_WIDER = 2.5
_PARAMETER_REACH = 3.0
_WALKS, _JUMPS, _SHORT_WALK = 40, 3, 0.3
# A mode this far below the highest, in log density, holds too little to matter.
_NEGLIGIBLE = 20.0
_DISTINCT = 3.0


def scatter(chains: Sequence[Chain], start: Start) -> None:
    """Chains 0 and 1 go opposite ways from the centre; 2 and 3 do too, but less far."""
    target, directions = chains[0].target, np.empty(0)
    one_mode = target.model.likelihood.concave and STUDENT not in target.priors.kind
    for number, chain in enumerate(chains):
        directions = -directions if number % 2 else chain.rng.standard_normal(len(chain.common))
        chain.t[:], chain.unknowns[:] = 0.0, start.unknowns
        if one_mode or not _find_other_mode(chain, directions, number % 4 == 2):
            for part in chain.parts:
                _spread(chain, part, np.sign(directions) if number < 2 else np.tanh(directions))
        chain.parts[-1].enter()


def _spread(chain: Chain, part: Part, directions: Floats) -> None:
    """Widen the approximation, and give the parameters at least the reach of a factor of twenty."""
    k, (own, first, _, last) = len(chain.t), part.span
    centre = np.concatenate([chain.t, np.zeros(part.block.n_unknowns)])
    step = np.concatenate([np.zeros(k), chain.rng.standard_normal(part.block.n_unknowns)])
    step[len(step) - part.block.n_coefficients :] *= _WIDER
    at_centre = part.place(centre, stale=True)
    for _ in range(20):
        # A density far below a normal's own marks the wall of an exponential.
        if part.place(centre + step) > at_centre - step @ step - len(step) - 10:
            break
        step *= 0.7
    reach = np.maximum(_PARAMETER_REACH / part.guide.margins[1, own], 2 * _WIDER)
    away = reach * directions[first:last]
    for _ in range(40):
        step[first:last] = np.linalg.solve(part.guide.mixing[own, first:last], away)
        if math.isfinite(part.place(centre + step)):
            break
        away *= 0.5
    # The parameters walk to the nearest mode before z adapts to them, or jump home if none holds.
    usual, part.work.sizes[WALK_SIZE] = part.work.sizes[WALK_SIZE], _SHORT_WALK
    for jumps, walks in ((0, _WALKS), (_JUMPS, 0)) if last > first else ():
        part.sweep(Schedule(jumps, float(walks), 0.0, False, first, last, last), chain.rng)
    part.work.sizes[WALK_SIZE] = usual


def _climb(chain: Chain) -> None:
    """Move the unknowns to the mode that lies uphill."""
    k = len(chain.t)

    def descent(z: Floats, part: Part) -> tuple[float, Floats]:
        value = -part.place(np.concatenate([chain.t, z]))
        slope = z - part.point.gradient
        return (value, slope) if math.isfinite(value + slope.sum()) else (1e100, z)

    for part in chain.parts:
        part.enter()
        options: Any = {"gtol": 0.05, "ftol": 0.0, "maxfun": 60}
        z = part.point.position[k:].copy()
        found = optimize.minimize(descent, z, (part,), "L-BFGS-B", jac=True, options=options)
        descent(found.x, part)


def _find_other_mode(chain: Chain, directions: Floats, from_prior: bool) -> bool:
    """Climb from far coefficients. Stay there if that finds a second mode that matters."""
    target, last, k = chain.target, chain.parts[-1], len(chain.t)
    _climb(chain)
    height, mode, home = last.enter(), last.point.position.copy(), chain.unknowns.copy()
    effects, coefficients = np.split(chain.unknowns, [target.n_effects])
    way, owners = directions[k + target.n_effects :], last.block.problem.rows.fixed_predictor
    effects += directions[k : k + target.n_effects] * (effects.std() if len(effects) else 0.0)
    coefficients += 1.5 * target.reach[owners, 0] * way / (np.linalg.norm(way) or 1.0)
    if from_prior and STUDENT in target.priors.kind:
        coefficients[:] = np.linalg.lstsq(target.priors.stand_in, target.prior_tilt)[0]
    _climb(chain)
    other, found = last.enter(), chain.unknowns.copy()
    distance = np.linalg.norm(last.point.position - mode)
    distinct = other > height - _NEGLIGIBLE and distance > _DISTINCT
    chain.unknowns[:] = found if distinct else home
    return bool(distinct)
