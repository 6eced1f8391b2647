"""Directed checks from nothing but a response and its posterior predictive draws."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.checks.directed import dependence, means
from bayesmix.checks.directed.covariates import Covariate, Group
from bayesmix.checks.directed.repairs import Repairs
from bayesmix.checks.directed.scores import Pivots
from bayesmix.checks.directed.shapes import Shapes
from bayesmix.checks.directed.trials import Repair, Trial, log_either_tail, log_tail
from bayesmix.figures.misfits import Points, Sketch

_LEAST_GROUPS = 5
_RANDOMISATIONS = 20


def search_simulations(
    observed: Floats, simulated: Floats, covariates: Sequence[Covariate], rng: np.random.Generator
) -> list[Trial]:
    """`simulated` is (row, draw). Fitting draws the residuals in, so these tests are cautious."""
    values = np.column_stack([observed, simulated])
    centred = values - values.mean(axis=1, keepdims=True)
    sd = simulated.std(axis=1)
    errors = centred / np.maximum(sd, 0.1 * np.median(sd) + 1e-300)[:, None]
    # A heavy-tailed predictive would otherwise let a few simulations decide each test.
    errors = np.clip(errors, -8, 8)
    scores = Pivots.of(errors[:, :1], errors[:, 1:].var(axis=1), errors[:, 1:], "in SDs")
    labelled = [x for x in covariates if x.labels or not (x.values % 1).any()]
    groups = [
        Group(x.name, (x.node,), x.codes)
        for x in labelled
        if _LEAST_GROUPS <= x.n_distinct <= len(observed) / 3
    ]
    whole = replace(scores, null=_own_spread(scores))
    trials = [
        *means.omitted(whole, covariates, Repairs()),
        *means.curves(whole, covariates, Repairs()),
        *means.interactions(whole, covariates, Repairs()),
        *dependence.serial(
            scores, [x for x in covariates if x.named_like_time], groups, Repairs(), signed=False
        ),
    ]
    if len(np.unique(values[:, :20])) > 2:
        shapes = Shapes(_quantile_residuals(observed, simulated, rng), rng)
        trials += [*shapes.tails({"width": (Repair(), None)}), *_of_shape(errors)]
        trials += shapes.spread(covariates, lambda _: Repair()) if (observed % 1).any() else ()
        trials += _of_zeros(values)
    return [*trials, *_of_level(errors)]


def _own_spread(scores: Pivots) -> Floats:
    """Widened where the data are overdispersed, which would otherwise trip every check."""
    return scores.null * max(1.0, float(scores.observed.std() / (scores.null.std() or 1)))


def _quantile_residuals(observed: Floats, simulated: Floats, rng: np.random.Generator) -> Floats:
    below, tied = (
        (compare(simulated, observed[:, None])).sum(axis=1, keepdims=True)
        for compare in (np.less, np.equal)
    )
    shares = rng.uniform(0.01, 0.99, (len(observed), _RANDOMISATIONS))
    return np.asarray(special.ndtri((below + shares * (tied + 1)) / (simulated.shape[1] + 1)))


def _among(values: Floats, what: str) -> Sketch:
    points = Points.among(np.zeros(1), values[:1], values[None, 1:])
    caption = "The data's value, and its range in data sets that the model simulated."
    return Sketch("", what, [points], caption, ["All rows"], None)


def _of_level(errors: Floats) -> Iterator[Trial]:
    mean = errors.mean(axis=0)
    finding = f"The response is {'higher' if mean[0] > 0 else 'lower'} than the model predicts."
    sketch = partial(_among, mean, "Mean residual (in SDs)")
    yield Trial(
        "omitted", "intercept", log_either_tail(mean[0], mean[1:]), finding, Repair(), sketch
    )


def _of_shape(errors: Floats) -> Iterator[Trial]:
    own = errors / np.maximum(errors.std(axis=0), 1e-300)
    weight, skew = (np.abs(own) ** 3).mean(axis=0), (own**3).mean(axis=0)
    sketch = partial(
        dependence.ranked,
        own[:, 0],
        own[:, 1:],
        "Rows, in order (normal scale)",
        "Residual (in SDs)",
        "Ends that bend out of the blue range are tails that the model cannot produce.",
    )
    finding = "Extreme values are more common than the model allows."
    yield Trial("tails", "weight", log_tail(weight[0], weight[1:]), finding, Repair(), sketch)
    finding = "The response is skewed in a way that the model is not."
    yield Trial("tails", "skew", log_either_tail(skew[0], skew[1:]), finding, Repair(), sketch)


def _of_zeros(values: Floats) -> Iterator[Trial]:
    if (shares := (values == 0).mean(axis=0))[0] * len(values) > 2 or shares[1:].any():
        more = "more" if shares[0] > shares[1:].mean() else "fewer"
        log_p = log_either_tail(shares[0], shares[1:]) if shares[1:].std() else -np.log(len(shares))
        finding = f"There are {more} zeros than the model produces."
        yield Trial(
            "zeros", "response", log_p, finding, Repair(), partial(_among, shares, "Share of zeros")
        )
