"""One small model of each kind, on the same synthetic table."""

import numpy as np

import bayesmix as bmx
from tests.glmm.small_fits import synthetic

# Stating every setting spares the pilot runs.
POTTS = {"colours": 2, "temperature": 0.3, "neighbours": 8, "bandwidth": 1.0}
POTTS |= {"metric": {}, "densities": False}


def table(n_groups=12, size=10, seed=0):
    data, rng = synthetic(n_groups, size, seed), np.random.default_rng([seed, 1])
    death, lost = rng.exponential(np.exp(-0.6 * data.x)), rng.exponential(3, len(data))
    return data.assign(time=np.minimum(death, lost), status=(death < lost) * 1)


def glmm(data, x="x", g="g", **options):
    return bmx.GLMM(f"event ~ {x} + arm + (1 | {g})", data, "bernoulli", **options)


def primm(data, x="x", g="g", **options):
    return bmx.PRIMM(f"count ~ {x} + arm + (1 | {g})", data, "exposure", **options)


def coxpotts(data, x="x", g="g", **options):
    return bmx.CoxPotts(f"Surv(time, status) ~ {x} + arm", data, **POTTS | options)


def nlmm(data, x="x", g="g", **options):
    parameters = {"base": bmx.Parameter(0.5), "rate": bmx.Parameter(0.3, varies=False)}
    formula = f"y ~ base + exp(rate * {x}) + 0.5 * (arm == 'a')"
    return bmx.NLMM(formula, data, g.strip("`"), parameters, **options)


MODELS = {make.__name__: make for make in (glmm, primm, coxpotts, nlmm)}
