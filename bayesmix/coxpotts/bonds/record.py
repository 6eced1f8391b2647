"""Collect draws whose number of clusters varies, and judge whether the chains moved."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayesmix.coxpotts import summaries
from bayesmix.coxpotts.bonds.chain import BondDraw
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.kernels import bond_sampler as kernel
from bayesmix.running.options import SamplingOptions

_LEAST_CHANGE = 0.02


class Record:
    """Keeps the summary of every draw, and the clusters of those that the options store."""

    def __init__(self, cohort: Cohort, options: SamplingOptions) -> None:
        self._cohort, self._options = cohort, options
        chains, draws = options.chains, options.draws
        self._figures = np.empty((chains, draws, kernel.N_STATISTICS))
        self._counts = np.empty((chains, draws))
        baseline = cohort.n_intervals
        sizes = {"intercept": baseline, "shape": baseline, "beta": len(cohort.labels)}
        self._averages = {name: np.empty((chains, draws, size)) for name, size in sizes.items()}
        self._stored: list[list[BondDraw]] = [[] for _ in range(chains)]

    def keep(self, chain: int, first: int, draws: Sequence[BondDraw]) -> None:
        for at, draw in enumerate(draws, first):
            shares = np.bincount(draw.labels) / len(draw.labels)
            for name, value in summaries.averaged(self._cohort, draw.theta, shares).items():
                self._averages[name][chain, at] = value
            self._figures[chain, at], self._counts[chain, at] = draw.statistics, len(shares)
            if at in self._options.stored:
                self._stored[chain].append(draw)

    def posterior(
        self, parameters: Mapping[str, Sequence[str]]
    ) -> tuple[xr.Dataset, xr.Dataset | None]:
        """`Sampled.posterior` and `Sampled.thinned`. Unused cluster slots hold zeros."""
        deviance = summaries.deviance(self._cohort, self._figures[..., kernel.LOG_LIKELIHOOD])
        values = self._averages | {"clusters": self._counts, "deviance": deviance}
        summary = summaries.summary_dataset(parameters, values)
        labels = np.array([[draw.labels for draw in chain] for chain in self._stored])
        slots = int(self._counts[:, self._options.effect_draws].max())
        theta = np.zeros((*labels.shape[:2], slots, self._cohort.n_parameters))
        for padded, chain in zip(theta, self._stored, strict=True):
            for slot, draw in zip(padded, chain, strict=True):
                slot[: len(draw.theta)] = draw.theta
        return summaries.with_clusters(summary, labels, theta, self._options)

    def statistics(self) -> xr.Dataset:
        columns = {
            "acceptance_rate": kernel.ACCEPTANCE,
            "parameter_acceptance_rate": kernel.PARAMETER_ACCEPTANCE,
            "partition_changed": kernel.CHANGED,
            "failed_searches": kernel.FAILED_SEARCHES,
        }
        values = {name: self._figures[..., column] for name, column in columns.items()}
        values["n_components"] = self._counts
        return xr.Dataset({name: (("chain", "draw"), value) for name, value in values.items()})


def problems(statistics: xr.Dataset, published: bool) -> list[str]:
    """Reasons to doubt the draws that R-hat need not show."""
    means, found = statistics.mean("draw"), []
    changed, accepted = means["partition_changed"].to_numpy(), means["acceptance_rate"].to_numpy()
    if (stuck := changed < _LEAST_CHANGE).any():
        remedy = 'Use sampler="local".' if published else "Try a higher temperature."
        found.append(
            f"The partition is stuck in {stuck.sum()} of {len(stuck)} chains: the worst "
            f"changed it in {changed.min():.1%} of draws, and accepted "
            f"{accepted[changed.argmin()]:.1%} of proposals. The results reflect where the "
            f"chains stopped, not the posterior over partitions. {remedy}"
        )
    # A poor mode only costs the exact sampler some acceptance.
    if published and (failed := float(statistics["failed_searches"].sum())):
        found.append(
            f"{failed:,.0f} searches for a cluster's mode did not converge, so its evidence "
            'was unreliable. Use sampler="local".'
        )
    return found
