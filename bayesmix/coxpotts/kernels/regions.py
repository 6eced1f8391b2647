"""Proposals that exchange two colours within a region, and so split, merge or move clusters.

Each undoes itself, and is as likely from either side, so only the prior enters its ratio.
"""

import math

import numpy as np

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.potts import Graph, draw_components, signed
from bayesmix.kernels.vectors import Floats, Positions


@inner
def recolour_component(
    graph: Graph,
    labels: Positions,
    anchor: int,
    other: int,
    parent: Positions,
    rng: np.random.Generator,
) -> float:
    """Give the anchor's bond component another colour. Given the bonds, the prior is the same."""
    draw_components(graph, labels, parent, rng)
    for i in range(len(labels)):
        if parent[i] == parent[anchor]:
            labels[i] = other
    return 0.0


@inner
def agreement(graph: Graph, labels: Positions) -> float:
    """The log Potts prior, up to a constant."""
    total = 0.0
    for i in range(len(labels)):
        for edge in range(graph.start[i], graph.start[i + 1]):
            total += graph.coupling[edge] * (labels[graph.neighbour[edge]] == labels[i])
    return total / 2


@inner
def exchange_half(
    graph: Graph,
    points: Floats,
    labels: Positions,
    anchor: int,
    other: int,
    members: Positions,
    rng: np.random.Generator,
) -> float:
    """Exchange two colours among the rows nearer to the anchor than to another row of either.

    Return the change in the log prior, or minus infinity if the anchor stands alone.
    """
    own, count, before = signed(labels[anchor]), 0, agreement(graph, labels)
    for i in range(len(labels)):
        members[count] = i
        count += labels[i] == own or labels[i] == other
    rival = signed(members[int(rng.random() * count)])
    if rival == anchor:
        return -math.inf
    for i in members[:count]:
        lead = 0.0
        for a in range(points.shape[1]):
            middle = (points[anchor, a] + points[rival, a]) / 2
            lead += (points[i, a] - middle) * (points[anchor, a] - points[rival, a])
        if lead >= 0:
            labels[i] = own + other - signed(labels[i])
    return agreement(graph, labels) - before
