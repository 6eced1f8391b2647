"""The Gibbs move of one row among bond components, and the same rule for new rows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.coxpotts.kernels.bond_laplace import Component, gather, log_data
from bayesmix.coxpotts.kernels.bond_prior import FusedPrior, draw_prior
from bayesmix.coxpotts.kernels.hazards import Bounds
from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.potts import Graph, draw_colour, exponentiate, find_root
from bayesmix.kernels.vectors import Floats, Positions, set_scaled


class Bonds(NamedTuple):
    """A partition and its parameters. Between moves a component is named by its first row."""

    bonded: NDArray[np.bool_]
    """For each edge of the graph, in both directions."""
    labels: Positions
    theta: Floats
    """Two slots for each row; the second half serves rows that leave on their own."""
    following: Bounds
    """The next row of the same component, or -1."""


class Search(NamedTuple):
    """Scratch space, one element a row. `group` is -1 between searches."""

    group: Bounds
    queue: Bounds
    waiting: Bounds
    parent: Positions
    pull: Floats
    weights: Floats


@inner
def _pieces_without(graph: Graph, bonded: NDArray[np.bool_], row: int, search: Search) -> int:
    """0 if the row is alone, 1 if its component holds together without it, and else more.

    Searches spread from all its partners at once, until they meet or one runs out.
    """
    group, queue, waiting, parent = search.group, search.queue, search.waiting, search.parent
    pieces = 0
    for edge in range(graph.start[row], graph.start[row + 1]):
        if bonded[edge]:
            queue[pieces], waiting[pieces], parent[pieces] = graph.neighbour[edge], 1, pieces
            group[graph.neighbour[edge]] = pieces
            pieces += 1
    done, seen = 0, pieces
    while pieces > 1:
        here = queue[done]
        own = find_root(parent, group[here])
        for edge in range(graph.start[here], graph.start[here + 1]):
            other = np.int64(graph.neighbour[edge])
            if not bonded[edge] or other == row:
                continue
            if group[other] < 0:
                group[other], queue[seen] = own, other
                waiting[own] += 1
                seen += 1
            met = find_root(parent, group[other])
            if met != own:
                parent[met] = own
                waiting[own] += waiting[met]
                pieces -= 1
        waiting[own] -= 1
        done += 1
        if waiting[own] == 0:
            break
    for i in range(seen):
        group[queue[i]] = -1
    return pieces


@inner
def _reachable(graph: Graph, labels: np.ndarray, row: int, found: Bounds, pull: Floats) -> int:
    """List the components of a row's neighbours, with its total coupling to each."""
    count = 0
    for edge in range(graph.start[row], graph.start[row + 1]):
        label, at = np.int64(labels[graph.neighbour[edge]]), 0
        while at < count and found[at] != label:
            at += 1
        if at == count:
            found[at], pull[at] = label, 0.0
            count += 1
        pull[at] += graph.coupling[edge]
    return count


@inner
def _log_odds_of_bond(pull: float) -> float:
    return pull + math.log(-math.expm1(-pull))


@inner
def move_rows(
    graph: Graph,
    mirror: Bounds,
    colours: int,
    prior: FusedPrior,
    part: Component,
    state: Bonds,
    search: Search,
    rng: np.random.Generator,
) -> bool:
    """Redraw the bonds of each row that holds no component together. Say if any row moved.

    This is Gibbs sampling among the states in which the row bonds to at most one component
    of the rest. To stand alone it takes parameters from the prior (Neal, 2000, algorithm 8).
    Afterwards the components must be named again.
    """
    labels, found, weights = state.labels, search.queue, search.weights
    moved = False
    for row in range(len(labels)):
        state.following[row] = -1
        pieces = _pieces_without(graph, state.bonded, row, search)
        if pieces > 1:
            continue
        count = _reachable(graph, labels, row, found, search.pull)
        found[count] = len(labels) + row if pieces else np.int64(labels[row])
        if pieces:
            draw_prior(prior, state.theta[found[count]], rng)
        gather(part, row, state.following, True)
        for c in range(count + 1):
            odds = _log_odds_of_bond(search.pull[c]) if c < count else math.log(colours)
            weights[c] = odds + log_data(part, state.theta[found[c]])
        chosen = draw_colour(weights[: count + 1], rng)
        moved |= found[chosen] != labels[row]
        labels[row] = found[chosen]
        # Given at least one bond, the first lies at a truncated exponential along the couplings.
        gap = math.inf
        if chosen < count:
            gap = -math.log1p(rng.random() * math.expm1(-search.pull[chosen]))
        for edge in range(graph.start[row], graph.start[row + 1]):
            bond = False
            if labels[graph.neighbour[edge]] == labels[row]:
                if gap < 0:
                    bond = rng.random() < graph.bond_chance[edge]
                else:
                    gap -= graph.coupling[edge]
                    bond = gap < 0
            state.bonded[edge] = state.bonded[mirror[edge]] = bond
    return moved


@entry
def joining_chances(links: Graph, labels: np.ndarray, chances: Floats, clusters: Bounds) -> int:
    """Fill the start of (draw, row, component), given that each row bonds to just one.

    Return the most components that a row can reach.
    """
    most = 1
    for draw in range(len(labels)):
        for row in range(chances.shape[1]):
            weights = chances[draw][row]
            count = _reachable(links, labels[draw], row, clusters[draw][row], weights)
            for c in range(count):
                weights[c] = _log_odds_of_bond(weights[c])
            set_scaled(weights[:count], 1 / exponentiate(weights[:count]), weights)
            most = max(most, count)
    return most
