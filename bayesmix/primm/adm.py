"""The units' rates, by the adjusted density method."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmix.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


@dataclass(frozen=True, eq=False)
class UnitNormals:
    """For each unit, the joint normal of its log expected rate, eta, and its tau."""

    eta: Floats
    tau: Floats
    eta_variance: Floats
    tau_variance: Floats
    covariance: Floats


def rate_moments(
    counts: Floats, exposure: Floats, normals: UnitNormals, shifted: bool
) -> tuple[Floats, Floats, Floats, np.ndarray]:
    """Each rate's mean, variance and shrinkage, and where the beta approximation fails."""
    v, s, observed = normals.eta_variance, normals.covariance, counts / exposure
    eta = normals.eta + (v / 2 if shifted else 0.0)
    omega, logit = normals.tau_variance + v - 2 * s, normals.tau - eta - np.log(exposure)
    tilt = (s - v) / omega
    a1, a2 = (1 + np.exp(logit)) / omega, (1 + np.exp(-logit)) / omega
    # The means of B and B^2, under the beta law tilted by mu^k.
    first = [(a1 + k * tilt) / (a1 + a2) for k in range(3)]
    second = [p * (a1 + k * tilt + 1) / (a1 + a2 + 1) for k, p in enumerate(first)]

    def moments() -> tuple[Floats, Floats]:
        m1, m2 = np.exp(eta + v / 2), np.exp(2 * eta + 2 * v)
        within = observed * (1 - 2 * first[0] + second[0]) + m1 * (first[1] - second[1])
        squares = m2 * second[2] - 2 * observed * m1 * second[1] + observed**2 * second[0]
        pull = m1 * first[1] - observed * first[0]
        return observed + pull, within / exposure + squares - pull**2

    failed = (2 * tilt <= -a1) | (2 * tilt >= a2) | (moments()[1] <= 0)
    for k in range(3):
        # Tilting by mu^k only shifts the normal law of logit B, so quadrature is exact.
        centre = (logit + k * (s - v))[failed, None]
        values = special.expit(centre + np.sqrt(omega[failed, None]) * _NODES)
        first[k][failed], second[k][failed] = (np.average(values**n, 1, _WEIGHTS) for n in (1, 2))
    return *moments(), first[0], failed
