"""Split a cluster where its event rate changes, or merge two (after Jain and Neal, 2004).

Two rows, the anchor and the rival, name the move. The rows of two colours are put in a *launch*
state, which does not depend on which of the two each has. A Gibbs scan from there gives the
proposal, so that a new border is as ragged as a real one, and a real one can be removed.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.coxpotts.kernels.regions import agreement
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.potts import Graph, signed
from bayesmix.kernels.vectors import Floats, Positions

N_BINS = 34
_AXES_TRIED = 3


class Cut(NamedTuple):
    """Scratch space for the search of a border."""

    along: Floats
    """Each row's place in the direction that is tried: 0 at the anchor and 1 at the rival."""
    beyond: Floats
    """For the best border so far, how far each row lies on the rival's side."""
    bins: Floats
    rates: Floats
    """The event rates on the two sides of that border."""
    launch: Positions


@inner
def _project(points: Floats, anchor: int, rival: int, axis: int, along: Floats) -> bool:
    """Along an axis, or if that is negative, along the line between the two rows."""
    first, last = (0, points.shape[1]) if axis < 0 else (axis, axis + 1)
    for i in range(len(along)):
        total = 0.0
        for a in range(first, last):
            total += (points[i, a] - points[anchor, a]) * (points[rival, a] - points[anchor, a])
        along[i] = total
    length = along[rival]
    if not length > 0:
        return False
    for i in range(len(along)):
        along[i] /= length
    return True


@inner
def _improve(tallies: Floats, members: Positions, cut: Cut, best: float) -> float:
    """Take the border at which two Poisson rates fit best, if they beat `best`."""
    bins, events, exposure, chosen = cut.bins, 1.0, 1.0, -1
    for k in range(N_BINS):
        bins[0, k] = bins[1, k] = 0.0
    for i in members:
        k = int(min(max(cut.along[i] * (N_BINS - 2) + 1, 0.0), N_BINS - 1))
        bins[0, k] += tallies[0, i]
        bins[1, k] += tallies[1, i]
        events, exposure = events + tallies[0, i], exposure + tallies[1, i]
    near = spent = 0.5
    for k in range(N_BINS - 2):
        near, spent = near + bins[0, k], spent + bins[1, k]
        own, other = near / spent, (events - near) / max(exposure - spent, 0.5)
        fit = near * math.log(own) + (events - near) * math.log(other)
        if k > 0 and fit > best:
            best, chosen, cut.rates[0], cut.rates[1] = fit, k, own, other
    for i in members[: len(members) * (chosen > 0)]:
        cut.beyond[i] = cut.along[i] - chosen / (N_BINS - 2)
    return best


@inner
def _scan(
    graph: Graph,
    tallies: Floats,
    labels: Positions,
    members: Positions,
    cut: Cut,
    named: tuple[int, int, int, int],
    split: bool,
    draw: bool,
    rng: np.random.Generator,
) -> float:
    """The log chance of the labels under a scan from one launch state. `draw` first makes them."""
    anchor, rival, own, other = named
    launch, total = cut.launch, 0.0
    log_ratio, excess = math.log(cut.rates[1] / cut.rates[0]), cut.rates[1] - cut.rates[0]
    for i in range(len(labels)):
        launch[i] = labels[i]
    for i in members:
        launch[i] = other if split and cut.beyond[i] >= 0 else own
    for i in members:
        if i != anchor and i != rival:
            odds = tallies[0, i] * log_ratio - tallies[1, i] * excess if split else 0.0
            for edge in range(graph.start[i], graph.start[i + 1]):
                colour = launch[graph.neighbour[edge]]
                odds += graph.coupling[edge] * (int(colour == other) - int(colour == own))
            odds = min(max(odds, -30.0), 30.0)
            chance = 1 / (1 + math.exp(-odds))
            moves = rng.random() < chance if draw else labels[i] == other
            launch[i] = other if moves else own
            total += math.log(chance) - (0.0 if moves else odds)
        if draw:
            labels[i] = launch[i]
    return total


@inner
def split_or_merge(
    graph: Graph,
    points: Floats,
    tallies: Floats,
    labels: Positions,
    named: tuple[int, int, int, int],
    n_colours: int,
    members: Positions,
    cut: Cut,
    rng: np.random.Generator,
) -> float:
    """Return the change in the log prior, plus the log ratio of the two proposals.

    `named` is the anchor, the rival, the anchor's colour and another. That is the rival's if
    they differ, and else one at random. `tallies` has each row's events and exposure.
    """
    anchor, rival, own, other = named
    split, count, best = signed(labels[rival]) == own, 0, -math.inf
    for i in range(len(labels)):
        members[count] = i
        count += labels[i] == own or labels[i] == other
    n_axes, first = points.shape[1], int(rng.random() * points.shape[1])
    for k in range(-1, min(n_axes, _AXES_TRIED)):
        if _project(points, anchor, rival, -1 if k < 0 else (first + k) % n_axes, cut.along):
            best = _improve(tallies, members[:count], cut, best)
    if best == -math.inf:
        return -math.inf
    change = math.log(n_colours - 1) * (1.0 if split else -1.0) - agreement(graph, labels)
    for draw in (False, True):
        chance = _scan(
            graph, tallies, labels, members[:count], cut, named, draw == split, draw, rng
        )
        change += -chance if draw else chance
    return change + agreement(graph, labels)
