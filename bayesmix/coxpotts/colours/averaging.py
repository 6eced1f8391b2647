"""A chain that averages over several settings, by taking each draw from one of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.coxpotts.colours.chain import ColourChain, ColourDraws
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.kernels.colours import N_STATISTICS
from bayesmix.coxpotts.settings import Settings

MEMBER = "member"
"""In the draws: the number of the settings under which each was made."""


def covering(members: Sequence[Settings]) -> Settings:
    """Settings whose parameters include every member's, with the graph of the heaviest."""
    graph = next((member for member in members if member.colours != 1), members[0])
    return replace(
        graph,
        colours=max(member.colours or 1 for member in members),
        smooth=[label for member in members for label in member.smooth or ()],
        flexible=any(member.flexible for member in members),
    )


class AveragedChain:
    """Each member has a chain of its own. Their draws are laid out as those of `whole`."""

    def __init__(
        self,
        whole: ColourTarget,
        members: Sequence[tuple[ColourTarget, ColourChain]],
        weights: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        self._whole, self.rng = whole, rng
        self.chains = [chain for _, chain in members]
        self._places = [[whole.keys.index(key) for key in target.keys] for target, _ in members]
        self._ends = np.cumsum(weights)[:-1] / np.sum(weights)
        self.width = max(chain.width for chain in self.chains)

    def state(self) -> Floats:
        return np.concatenate([chain.state() for chain in self.chains])

    def restore(self, state: Floats) -> bool:
        parts = np.split(state, np.cumsum([len(chain.state()) for chain in self.chains])[:-1])
        return all(chain.restore(own) for chain, own in zip(self.chains, parts, strict=True))

    def advance(self, n_draws: int, gain: float = 0.0) -> ColourDraws:
        """In warm-up every member moves, and no draws are given."""
        if len(self.chains) == 1:
            return self.chains[0].advance(n_draws, gain)
        whole, count, size = self._whole, n_draws * (gain == 0), len(self._whole.keys)
        draws = ColourDraws(
            np.empty((count, N_STATISTICS)),
            np.zeros((count, len(whole.taus))),
            np.zeros((count, size)),
            np.zeros((count, whole.q, size)),
            np.empty((count, len(whole.study.order)), np.int8),
            np.empty(count, int),
        )
        for _ in range(n_draws - count):
            for chain in self.chains:
                chain.advance(1, gain)
        for row in range(count):
            draws.member[row] = member = int(np.searchsorted(self._ends, self.rng.random()))
            own, places = self.chains[member].advance(1), self._places[member]
            draws.statistics[row], draws.labels[row] = own.statistics[0], own.labels[0]
            theta = own.theta[0]
            # A single regression is the case of no spread between colours.
            draws.centre[row, places] = own.centre[0] if len(theta) > 1 else theta[0]
            draws.tau[row] = own.tau[0] if len(theta) > 1 else 0.0
            draws.theta[row] = draws.centre[row]
            draws.theta[row, : len(theta)][:, places] = theta
        return draws
