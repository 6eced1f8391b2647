"""The colour sampler and its PyMC model, against the model's equations on six patients."""

import itertools
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix.coxpotts import summaries

DATA = pd.DataFrame(
    {
        "entry": [0, 0, 0.5, 0, 2.2, 0],
        "time": [0.4, 1.1, 2.5, 3.0, 6.0, 9.0],
        "status": [1, 1, 0, 1, 1, 0],
        "x": [-1.2, -0.7, 0.1, -0.3, 0.9, 1.4],
        "w": [0.3, -0.8, 1.0, 0.2, -0.1, 0.9],
    }
)
CUT, TEMPERATURE = 2.0, 0.7
# Level, its step, log shape, its step, coefficient. Narrow enough for importance sampling.
SCALE, FUSED = np.array([0.7, 0.5, 0.3, 0.5, 0.6 * DATA.x.std(ddof=0)]), np.array([1, 3])
PRIORS = {"level": "Normal(0, 0.7)", "shape": "Normal(0, 0.3)", "beta": "Normal(0, 0.6)"}
TAUS = {"tau[level]": 1.2, "tau[step]": 0.3, "tau[shape]": 0.2, "tau[beta]": 0.5}
TAU_SCALE, BLOCK = np.array(list(TAUS.values())), [0, 1, 2, 1, 3]
STATES = np.array(list(itertools.product(range(2), repeat=6)))
PAIRS = np.triu_indices(6, 1)
KEPT = ["cluster", "tau", "theta"]
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


@cache
def build(densities, colours=2):
    model = bmx.CoxPotts(
        "Surv(entry, time, status) ~ x",
        DATA,
        intervals=[CUT],
        graph=["x", "w"],
        colours=colours,
        temperature=TEMPERATURE,
        neighbours=2,
        bandwidth=1.0,
        metric={},
        densities=densities,
        priors=PRIORS | {key: f"HalfNormal({scale})" for key, scale in TAUS.items()},
    )
    # Six values are too few to be taken for continuous.
    model._study.space.continuous[:] = True
    return model


def row_log_likelihood(theta):
    """From parameters (..., 5) to (..., row), with time in units of its mean."""
    entry, time, cut = (np.asarray(t) / DATA.time.mean() for t in (DATA.entry, DATA.time, CUT))
    status, theta = DATA.status.to_numpy(), np.moveaxis(theta, -1, 0)[..., None]
    risk = status.sum() / (time - entry).sum() * np.exp(theta[4] * stats.zscore(DATA.x.to_numpy()))
    rates, shapes = np.exp(theta[:2].cumsum(axis=0)), np.exp(theta[2:4].cumsum(axis=0))

    def cumulative(t):
        late = np.maximum(t, cut) ** shapes[1] - cut ** shapes[1]
        return rates[0] * np.minimum(t, cut) ** shapes[0] + rates[1] * late

    rate, shape = np.where(time <= cut, *rates), np.where(time <= cut, *shapes)
    log_hazard = np.log(risk * rate * shape) + (shape - 1) * np.log(time)
    return status * log_hazard - risk * (cumulative(time) - cumulative(entry))


def covariate_density(labels, prior):
    """By the chain rule: a Pólya urn for each label, and Student's t for each point."""
    total, points = 0.0, prior.points.T
    for i, point in enumerate(points):
        seen = points[:i][labels[:i] == labels[i]]
        weight, degrees = prior.prior_rows + len(seen), prior.degrees + len(seen) - 1
        mean = seen.sum(axis=0) / weight
        scatter = prior.scale * np.eye(2) + seen.T @ seen - weight * np.outer(mean, mean)
        total += np.log(prior.concentration + len(seen))
        total += stats.multivariate_t.logpdf(
            point, mean, scatter * (1 + 1 / weight) / degrees, degrees
        )
    return total


@cache
def label_prior(densities):
    engine = build(densities)._engine
    weights = engine.target.study.neighbourhood(engine.settings).weights.toarray()[PAIRS]
    total = -(STATES[:, PAIRS[0]] != STATES[:, PAIRS[1]]).astype(float) @ weights / TEMPERATURE
    if densities:
        total += [covariate_density(state, engine.target.problem.densities) for state in STATES]
    return total


@cache
def expectations(densities):
    """Batches of importance estimates: which pairs agree, each tau, the first row's parameters."""
    rng, batches, size = np.random.default_rng(0), [], 10_000
    for _ in range(30):
        centre = rng.normal(0, SCALE, (size, 5))
        centre[:, FUSED] = rng.laplace(0, SCALE[FUSED], (size, 2))
        tau = np.abs(rng.normal(0, TAU_SCALE, (size, 4)))
        theta = centre + tau[:, BLOCK] * rng.normal(size=(2, size, 5))
        with np.errstate(all="ignore"):
            rows = np.fmax(row_log_likelihood(theta), -1e4)
        weight = np.exp(rows[0] @ (1 - STATES.T) + rows[1] @ STATES.T + label_prior(densities))
        own = sum(weight[:, STATES[:, 0] == c].sum(axis=1) @ theta[c] for c in range(2))
        together = weight.sum(axis=0) @ (STATES[:, PAIRS[0]] == STATES[:, PAIRS[1]])
        batches.append([*together, *weight.sum(axis=1) @ tau, *own, weight.sum()])
    sums, mass = np.array(batches)[:, :-1], np.array(batches)[:, -1:]
    mean = sums.sum(axis=0) / mass.sum()
    return mean, stats.sem(sums - mean * mass) / mass.mean()


def assert_posterior(densities, labels, tau, theta):
    own = theta[np.arange(len(labels)), labels[:, 0]]
    values = np.hstack([labels[:, PAIRS[0]] == labels[:, PAIRS[1]], tau, own])
    batches = values.reshape(40, -1, values.shape[1]).mean(axis=1)
    exact, error = expectations(densities)
    error = np.hypot(error, stats.sem(batches))
    # 24 comparisons on about 39 degrees of freedom: a false alarm has a chance of 0.002.
    assert np.abs((batches.mean(axis=0) - exact) / error).max() < 4.5
    return error


def assert_sampled(densities, idata):
    assert_posterior(densities, *(np.concatenate(idata.posterior[n].to_numpy()) for n in KEPT))


@pytest.mark.parametrize("densities", [False, True])
def test_compiled_sampler_is_exact(densities):
    chain = build(densities)._engine.target.chain(np.arange(6) % 2, np.random.default_rng(1))
    chain.advance(300, 0.1)
    draws = chain.advance(60_000)
    assert assert_posterior(densities, draws.labels, draws.tau, draws.theta).max() < 0.015


@pytest.mark.parametrize("densities", [False, True])
@pytest.mark.parametrize("chances", np.eye(4)[1:], ids=["component", "half", "split"])
def test_each_move_of_a_region_is_exact_alone(densities, chances):
    chain = build(densities)._engine.target.chain(np.arange(6) % 2, np.random.default_rng(1))
    chain.work.chances[:] = chances
    chain.advance(300, 0.1)
    draws = chain.advance(100_000)
    assert assert_posterior(densities, draws.labels, draws.tau, draws.theta).max() < 0.025


def test_splits_among_more_than_two_colours_keep_the_prior():
    target = build(False, 4)._engine.target
    chain = target.chain(np.arange(6) % 2, np.random.default_rng(1), np.zeros(6, bool))
    chain.work.chances[:] = np.eye(4)[3]
    chain.advance(100, 0.1)
    labels = chain.advance(60_000).labels
    batches = (labels[:, PAIRS[0]] == labels[:, PAIRS[1]]).reshape(40, -1, 15).mean(axis=1)
    states = np.array(list(itertools.product(range(4), repeat=6)))
    together = states[:, PAIRS[0]] == states[:, PAIRS[1]]
    weights = np.exp(together @ target.couplings.toarray()[PAIRS])
    errors = batches.mean(axis=0) - weights @ together / weights.sum()
    assert np.abs(errors / stats.sem(batches)).max() < 4.5
    assert stats.sem(batches).max() < 0.015


@pytest.mark.parametrize(("densities", "colours"), [(False, 2), (True, 2), (False, 1)])
def test_pymc_density_and_summaries(densities, colours):
    model, rng = build(densities, colours), np.random.default_rng(2)
    names = ["theta", "intercept", "shape", "beta", "deviance"]
    outputs = model.pymc.replace_rvs_by_values([model.pymc[name] for name in names])
    evaluate = model.pymc.compile_fn(
        [model.pymc.logp(jacobian=False), *outputs],
        inputs=model.pymc.value_vars,
        mode="FAST_COMPILE",
    )
    gaps = []
    for number in rng.integers(64, size=12) * (colours - 1):
        centre, deviation = rng.normal(0, 0.4, 5), rng.normal(size=(2, 5))
        tau, labels = rng.uniform(0.1, 0.5, 4), STATES[number]
        point = {"centre": np.delete(centre, FUSED), "centre_steps": centre[FUSED]}
        exact = stats.norm.logpdf(point["centre"], 0, np.delete(SCALE, FUSED)).sum()
        exact += stats.laplace.logpdf(centre[FUSED], 0, SCALE[FUSED]).sum()
        theta = centre[None]
        if colours > 1:
            point |= {"tau_log__": np.log(tau), "deviation": deviation, "cluster": labels}
            theta = centre + tau[BLOCK] * deviation
            exact += stats.halfnorm.logpdf(tau, 0, TAU_SCALE).sum()
            exact += stats.norm.logpdf(deviation).sum() + label_prior(densities)[number]
        likelihood = row_log_likelihood(theta)[labels, np.arange(6)].sum()
        density, *values = evaluate(point)
        gaps.append(density - exact - likelihood)
        cohort, shares = model._study.cohort, np.bincount(labels, minlength=colours) / 6
        expected = summaries.averaged(cohort, theta, shares)
        expected |= {"theta": theta, "deviance": summaries.deviance(cohort, likelihood)}
        for name, value in zip(names, values, strict=True):
            np.testing.assert_allclose(value, expected[name])
    assert np.ptp(gaps) < 1e-6


def test_laplace_proposal_runs_the_compiled_chain():
    with build(False).pymc:
        step = bmx.LaplaceProposal()
        idata = pm.sample(2000, tune=200, chains=2, cores=2, step=step, var_names=KEPT, **QUIET)
    assert idata.posterior["cluster"].dims == ("chain", "draw", "patient")
    assert_sampled(False, idata)


def test_compiled_transition_survives_pickling():
    model = build(False).pymc
    first, point = model.bayesmix_structure.transition(), model.initial_point()
    for seed in range(5):
        point, _ = first.step(point, True, np.random.default_rng(seed))
    moved = [
        transition.step(point, False, np.random.default_rng(5))[0]
        for transition in (pickle.loads(pickle.dumps(first)), first)
    ]
    np.testing.assert_equal(*moved)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
@pytest.mark.parametrize("densities", [False, True])
def test_general_steps_sample_the_same_posterior(densities):
    with build(densities).pymc as model:
        block = [model[name] for name in ("centre", "centre_steps", "deviation")]
        steps = [
            bmx.SwendsenWang([model["cluster"]]),
            bmx.LaplaceProposal(block),
            pm.Slice([model["tau"]]),
        ]
        assert_sampled(densities, pm.sample(2000, tune=200, chains=1, step=steps, **QUIET))
