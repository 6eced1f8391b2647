"""The `Potts` distribution for PyMC."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pymc.step_methods import STEP_METHODS
from pytensor.graph.basic import Variable
from scipy import sparse

from bayesmix.arguments import positive_number, require_count
from bayesmix.errors import InputError
from bayesmix.steps.potts_variable import PottsVariable
from bayesmix.steps.swendsen_wang import SwendsenWang

# `pm.sample` chooses among these for the variables that were given no step.
STEP_METHODS.append(SwendsenWang)


class Potts(Discrete):  # type: ignore[misc]
    """Labels on the sites of a weighted graph, where neighbours tend to agree.

    The log density is `-sum_{i<j} graph[i, j] (label_i != label_j) / temperature`, less a
    constant that is not computed. The parameters must therefore be fixed numbers, and the
    density cannot be used for marginal likelihoods. Prior draws are approximate: each ends
    a run of 500 Swendsen-Wang sweeps.

    Parameters
    ----------
    graph : SciPy sparse matrix or array of shape (n_sites, n_sites)
        Symmetric weights, none negative. The diagonal has no effect.
    colours : int
        Labels run from 0 to `colours - 1`.
    temperature : float
        The lower it is, the more neighbours agree.
    """

    rv_op = PottsVariable()

    @classmethod
    def dist(cls, graph: Any, colours: int, temperature: float = 1.0, **options: Any) -> Any:
        for name, value in {"graph": graph, "colours": colours, "temperature": temperature}.items():
            if isinstance(value, Variable):
                raise InputError(
                    f"The {name} of Potts must be fixed, not a PyMC variable: the normalising "
                    "constant depends on it and is unknown, so its posterior would be wrong. "
                    "Fit several values and compare their predictions."
                )
        require_count("colours", colours, 1)
        couplings = _checked_weights(graph) / positive_number("temperature", temperature)
        if not np.isfinite(couplings.data).all():
            raise InputError(
                f"The weights overflow when divided by a temperature of {temperature}."
            )
        parameters = [
            np.diff(couplings.indptr).astype(np.int64),
            couplings.indices.astype(np.int64),
            couplings.data,
            np.int64(colours),
        ]
        labels = super().dist([pt.constant(value) for value in parameters], **options)
        n_sites, shape = couplings.shape[0], options.get("shape")
        length = shape[-1] if isinstance(shape, tuple | list) and shape else shape
        if labels.ndim != 1 or (isinstance(length, int | np.integer) and length != n_sites):
            raise InputError(
                f"Potts has one label for each of the graph's {n_sites:,} sites. Leave out its "
                "shape, and make a separate variable for each further set of labels."
            )
        return labels

    def support_point(rv: Any, *_: Any) -> Any:  # noqa: N805 (PyMC calls it as a function)
        return pt.zeros_like(rv)

    def logp(value: Any, degree: Any, neighbour: Any, coupling: Any, colours: Any) -> Any:  # noqa: N805
        site = np.repeat(np.arange(degree.data.size), degree.data)
        # Each edge is stored from both ends.
        energy = 0.5 * (pt.neq(value[..., site], value[..., neighbour]) * coupling).sum(axis=-1)
        return pt.switch(((value >= 0) & (value < colours)).all(axis=-1), -energy, -np.inf)


def _checked_weights(graph: Any) -> sparse.csr_array:
    try:
        matrix: Any = graph if sparse.issparse(graph) else np.asarray(graph, float)
        weights = sparse.csr_array(matrix)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"graph must be a matrix of fixed weights, not this {type(graph).__name__}."
        ) from error
    if weights.ndim != 2 or not 0 < weights.shape[0] == weights.shape[1]:
        raise InputError(f"graph must be square, with a row for each site, not {weights.shape}.")
    entries = weights.astype(float).tocoo()
    if (bad := ~(np.isfinite(entries.data) & (entries.data >= 0))).any():
        k = bad.argmax()
        raise InputError(
            f"Weights must be finite and not negative, but graph[{entries.row[k]}, "
            f"{entries.col[k]}] is {entries.data[k]:g}."
        )
    weights = entries.tocsr()
    uneven = (abs(weights - weights.T) > 1e-9 * (weights + weights.T)).nonzero()
    if len(uneven[0]):
        i, j = uneven[0][0], uneven[1][0]
        raise InputError(
            f"graph must be symmetric, but graph[{i}, {j}] is {weights[i, j]:g} and "
            f"graph[{j}, {i}] is {weights[j, i]:g}. Try graph.maximum(graph.T)."
        )
    upper = sparse.triu(weights, 1)
    return sparse.csr_array(upper + upper.T)
