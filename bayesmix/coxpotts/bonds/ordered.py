"""A temperature and bandwidth at which the published sampler can move."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Study
from bayesmix.kernels.potts import make_graph
from bayesmix.kernels.sweeps import sweep

_BANDWIDTHS = 1.0, 2.0
_COOLING, _MOST_STEPS, _SWEEPS = 0.85, 40, 40
_MOST_FRAGMENTS = 2.0


def ordered_settings(study: Study, usual: Settings, bandwidth: float | None) -> Settings:
    """Cool the prior until a sweep breaks at most two fragments off the graph, on average.

    That lies on the ordered side of the peak in its susceptibility (Blatt, Wiseman and Domany,
    1996). The bandwidth that gets there at the higher temperature wins. No outcome is used.
    """
    found = []
    for width in [bandwidth] if bandwidth else _BANDWIDTHS:
        settings, rng = replace(usual, bandwidth=width), np.random.default_rng(0)
        weights = study.neighbourhood(settings).weights[study.order][:, study.order]
        pieces, field = (
            connected_components(weights)[0],
            np.zeros((len(study.order), usual.colours or 2)),
        )
        for step in range(_MOST_STEPS):
            temperature = float(f"{(usual.temperature or 1.0) * _COOLING**step:.3g}")
            graph, labels = make_graph(weights / temperature), np.zeros(len(field), np.uint32)
            counts = [sweep(graph, labels, field, 1, rng) for _ in range(_SWEEPS)]
            if np.mean(counts) <= pieces + _MOST_FRAGMENTS:
                break
        found.append(replace(settings, temperature=temperature))
    return max(found, key=lambda settings: settings.temperature or 0.0)
