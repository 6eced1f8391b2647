"""The PyTensor random variable behind `Potts`."""

from typing import Any

import numpy as np
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from bayesmix.kernels.potts import Graph, make_graph
from bayesmix.kernels.sweeps import sweep

PRIOR_SWEEPS = 500


def _graph(degree: np.ndarray, neighbour: np.ndarray, coupling: np.ndarray) -> Graph:
    start = np.concatenate([[0], np.cumsum(degree)])
    return make_graph(sparse.csr_array((coupling, neighbour, start), shape=(len(degree),) * 2))


class PottsVariable(RandomVariable):  # type: ignore[misc]
    """Takes each site's degree, all sites' neighbours and couplings, and the number of colours."""

    name = "potts"
    signature = "(n),(e),(e),()->(n)"
    dtype = "int64"
    _print_name = ("Potts", "\\operatorname{Potts}")

    def rng_fn(self, rng: np.random.Generator, *arguments: Any, **_: Any) -> np.ndarray:
        *edges, colours, size = arguments
        graph, colours = _graph(*(np.ravel(part) for part in edges)), int(np.ravel(colours)[0])
        field = np.zeros((len(graph.start) - 1, colours))
        shape = (*(() if size is None else size), len(field))
        # From one colour: a sweep melts order quickly, but is slow to create it.
        draws = np.zeros((int(np.prod(shape[:-1])), len(field)), np.uint32)
        for labels in draws:
            sweep(graph, labels, field, PRIOR_SWEEPS, rng)
        return draws.reshape(shape).astype(np.int64)


def is_potts(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, PottsVariable)


def graph_and_colours(variable: Any) -> tuple[Graph, int]:
    """Read back what a Potts variable was made from."""
    *edges, colours = (part.data for part in variable.owner.op.dist_params(variable.owner))
    return _graph(*edges), int(colours)
