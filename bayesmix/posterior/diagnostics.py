"""Whether the draws can be trusted: ArviZ's diagnostics, put into words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmix.arrays import Floats

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
EFFECT_R_HAT_LIMIT = 1.05
EFFECT_ESS_LIMIT = 100
_LEAST_DRAWS = 4
_NAMED = 3


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Convergence measures of the summary's parameters. NaN where one cannot be computed."""

    labels: Sequence[str]
    ess_bulk: Floats
    ess_tail: Floats
    r_hat: Floats
    frozen: Sequence[str]
    """Parameters whose draws are all equal, or not all finite."""
    chains: int
    draws: int
    divergences: int
    effects: "Diagnostics | None" = None
    """Of the group effects that look worst, if any looks doubtful."""

    def shortfall(self) -> float:
        """About how many times longer the chains must be. At most 1 if they have converged."""
        if not self.problems() or self.frozen or self.draws < _LEAST_DRAWS:
            return 1.0
        # R-hat's limit takes about this many effective draws to meet in every parameter.
        return max(2.0, 3 * ESS_LIMIT / np.nanmin(np.fmin(self.ess_bulk, self.ess_tail)))

    def problems(self) -> list[str]:
        """State each reason to doubt the draws, with its remedy."""
        if self.draws < _LEAST_DRAWS:
            return [
                (
                    f"With {self.draws} draws a chain, convergence cannot be checked. "
                    "Fit again with draws=1000."
                )
            ]
        found = []
        if self.frozen:
            found.append(
                f"The draws of {_some(self.frozen)} never move or are not finite, so the "
                "sampler has failed. Check the priors and the data, or try another sampler."
            )
        if disagreeing := self._worst(-self.r_hat, self.r_hat >= R_HAT_LIMIT):
            found.append(
                f"The chains disagree about {_some(disagreeing)}: R-hat reaches "
                f"{np.nanmax(self.r_hat):.3f} and should be below {R_HAT_LIMIT}. Fit again with "
                "more draws and a longer warm-up (draws=, tune=). If that does not help, "
                "simplify the model or state firmer priors."
            )
        ess = np.fmin(self.ess_bulk, self.ess_tail)
        if imprecise := self._worst(ess, ess < ESS_LIMIT):
            least = np.nanmin(ess)
            enough = 1000 * int(np.ceil(1.5 * self.draws * ESS_LIMIT / least / 1000))
            found.append(
                f"There are too few effective draws of {_some(imprecise)}: ESS is as low as "
                f"{int(least)} and should be at least {ESS_LIMIT}, so means and intervals are "
                f"imprecise. Fit again with more draws, such as draws={enough}."
            )
        if self.effects and (unsettled := self.effects._unsettled()):
            found.append(
                f"The group effects {_some(unsettled)} have not converged: R-hat reaches "
                f"{np.fmax.reduce(self.effects.r_hat):.3f}, and ESS is as low as "
                f"{np.fmin.reduce(self.effects.ess_bulk):.0f}. Predictions for those groups are "
                "unreliable. Fit again with more draws, and look for outliers in those groups."
            )
        if self.divergences:
            found.append(
                f"{self.divergences:,} of {self.chains * self.draws:,} transitions diverged, so "
                "part of the posterior may have been missed. Try a longer warm-up (tune=), "
                "firmer priors on the group SDs, or a simpler model."
            )
        return found

    def _unsettled(self) -> list[str]:
        """Effects are many, and some would miss the usual limits by chance."""
        count = self.chains * self.draws
        failing = self.r_hat >= max(EFFECT_R_HAT_LIMIT, 1 + 40 / count)
        failing |= self.ess_bulk < min(EFFECT_ESS_LIMIT, count / 20)
        return [*self.frozen, *self._worst(self.ess_bulk, failing)]

    def _worst(self, badness: Floats, failing: np.typing.NDArray[np.bool_]) -> list[str]:
        return [self.labels[i] for i in np.argsort(badness) if failing[i]]


def diagnose(labels: Sequence[str], values: Floats, divergences: int) -> Diagnostics:
    """Compute rank-normalised R-hat and bulk and tail ESS of (parameter, chain, draw)."""
    from arviz_stats.base import array_stats

    _, chains, draws = values.shape
    ess_bulk, ess_tail, r_hat = np.full((3, len(labels)), np.nan)
    # ArviZ gives a constant the full ESS, which would pass a stuck sampler as perfect.
    moving = np.isfinite(values).all(axis=(1, 2)) & (values != values[:, :1, :1]).any(axis=(1, 2))
    if draws >= _LEAST_DRAWS and moving.any():
        usable = values[moving]
        with np.errstate(divide="ignore", invalid="ignore"):
            # As ArviZ's "bulk" and "rank" methods, which would each rank the draws again.
            halves = np.concatenate([usable[..., : draws // 2], usable[..., -(draws // 2) :]], 1)
            scores = _normal_scores(halves)
            ess_bulk[moving] = array_stats.ess(scores, method="identity")
            ess_tail[moving] = array_stats.ess(usable, method="tail", prob=(0.05, 0.95))
            if chains > 1:
                folded = _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
                both = array_stats.rhat(np.array([scores, folded]), method="identity")
                r_hat[moving] = np.fmax(*both)
    frozen = [label for label, moves in zip(labels, moving, strict=True) if not moves]
    return Diagnostics(labels, ess_bulk, ess_tail, r_hat, frozen, chains, draws, divergences)


def _normal_scores(values: Floats) -> Floats:
    """Replace each parameter's draws by the normal quantiles of their ranks. Ties share one."""
    flat = values.reshape(len(values), -1)
    count, scores = flat.shape[1], np.empty(flat.shape)
    by_half_rank = special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    for own, row in zip(scores, flat, strict=True):
        _, which, ties = np.unique(row, return_inverse=True, return_counts=True)
        own[:] = by_half_rank[2 * np.cumsum(ties) - ties - 1][which]
    return scores.reshape(values.shape)


def _some(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - _NAMED} more" if len(labels) > _NAMED else ""
    return ", ".join(labels[:_NAMED]) + more
