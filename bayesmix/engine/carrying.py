"""How z should follow a jump of t, where the stand-in alone leaves the two dependent.

With few binary rows to a group, say, a larger SD moves the effects to where their likelihood is
flatter, and so widens each z. Those small errors add up over the groups, and jumps then fail.
"""

from collections.abc import Sequence

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.chain import Chain
from bayesmix.engine.part import Part

_POINTS = 24
_NUDGE = 0.5
_MOST_STRETCH = 0.3
# Skewed effects follow t less than normal ones would.
_SHARE = 0.75


def _probe(part: Part, nudge: float) -> tuple[Floats, Floats]:
    """The current z, and how its gradient changes with each element of t that jumps."""
    part.enter()
    home, gradient, changes = part.point.position.copy(), part.point.gradient.copy(), []
    for j in range(part.span.first, part.span.first_gliding):
        moved = home.copy()
        moved[j] += nudge
        found = np.isfinite(part.place(moved))
        changes.append((part.point.gradient - gradient) / nudge if found else 0 * gradient)
    part.place(home)
    return home[len(home) - len(gradient) :], np.array(changes)


def _beyond_noise(estimate: Floats, variance: Floats) -> Floats:
    return estimate * np.maximum(1 - variance / (estimate**2 + 1e-300), 0.0)


def learn_carrying(chains: Sequence[Chain], number: int) -> Floats:
    """`Approximation.carrying` for one block, from some further draws of the chains.

    If z is normal given t, its gradient changes with t by the slope of its mean, plus z times
    twice the slope of its log SD. Unlike the draws' own moments, that has almost no noise.
    """
    probes = []
    for visit in range(_POINTS):
        chain = chains[visit % len(chains)]
        chain.advance(1)
        probes.append(_probe(chain.parts[number], _NUDGE if visit % 2 else -_NUDGE))
        chain.parts[-1].enter()
    z, changes = (np.array(each) for each in zip(*probes, strict=True))
    centre, mean = z.mean(axis=0), changes.mean(axis=0)
    deviation = (z - centre)[:, None]
    # A chain that has not moved says nothing about a slope.
    squares = np.square(deviation).sum(axis=0) + 1.0
    slope = (deviation * changes).sum(axis=0) / squares
    noise = np.square(changes - mean - slope * deviation).mean(axis=0)
    stretch = np.clip(_beyond_noise(slope, noise / squares) / 2, -_MOST_STRETCH, _MOST_STRETCH)
    shift = _beyond_noise(mean - 2 * stretch * centre, noise / _POINTS)
    return np.asarray(_SHARE * np.nan_to_num([np.clip(shift, -1.0, 1.0), stretch]))
