"""The bond model against enumeration and quadrature, written out from its equations."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import integrate, sparse, special, stats
from scipy.sparse.csgraph import connected_components

from bayesmix import CoxPotts
from bayesmix.coxpotts.bonds.chain import BondChain, make_problem
from bayesmix.coxpotts.bonds.priors import BondPriors, fused_constant

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.errors.BayesmixWarning")

TINY = pd.DataFrame(
    {
        "x": [-1.0, -0.6, 0.1, 0.5, 1.3],
        "entry": [0.0, 0.0, 0.4, 0.0, 1.5],
        "time": [0.1, 0.3, 1.4, 2.5, 4.0],
        "status": [1, 1, 1, 0, 1],
    }
)
PSEUDO = {"pseudo_weight": 0.2, "pseudo_time": 0.7}


def fused_grid(n_intervals, power, rate, logs):
    """Points (point, interval) and prior masses. Two intervals are split along the kink."""
    step = logs[1] - logs[0]
    if n_intervals == 1:
        points, cell = np.exp(logs)[:, None], np.exp(logs) * step
    else:
        low, gap = (axis.ravel() for axis in np.meshgrid(np.exp(logs), np.exp(logs)))
        points = np.vstack([np.c_[low, low + gap], np.c_[low + gap, low]])
        cell = np.tile(low * gap * step**2, 2)
    bracket = rate + points[:, 0] + np.abs(np.diff(points)).sum(axis=1)
    constant = [1, 2 / 3][n_intervals - 1] * rate**power * special.poch(power, n_intervals)
    return points, cell * constant * bracket ** -(n_intervals + power)


def row_terms(data, cut, rate, shape, beta, pseudo_weight, pseudo_time):
    """Yield each row's log-likelihood with its pseudo-event, in standardised units."""
    unit = data.time.mean()
    crude = data.status.sum() / (data.time - data.entry).sum() * unit
    edges = [0, np.inf] if cut is None else [0, cut / unit, np.inf]
    x = (data.x - data.x.mean()) / data.x.std(ddof=0)

    def term(entry, time, event, risk):
        total = 0.0
        for j, (low, high) in enumerate(itertools.pairwise(edges)):
            level, power = risk * rate[..., j], shape[..., j]
            if max(low, entry) < min(high, time):
                total = total - level * (min(high, time) ** power - max(low, entry) ** power)
            if event and low < time <= high:
                total = total + np.log(level) + np.log(power) + (power - 1) * np.log(time)
        return total

    for row, value in zip(data.itertuples(), x, strict=True):
        risk = crude * np.exp(beta * value)
        own = term(row.entry / unit, row.time / unit, row.status, risk)
        yield own + pseudo_weight * term(0.0, pseudo_time / unit, 1, risk)


def tiny_case(name):
    """A model, and a grid's prior masses, row likelihoods and first log rates."""
    settings = {"partition": "bonds", "colours": 2, "neighbours": 2, "temperature": 0.4, **PSEUDO}
    if name == "exponential":
        model = CoxPotts("Surv(entry, time, status) ~ x", TINY, hazard=name, **settings)
        rate, mass = fused_grid(1, 2, 2, np.linspace(-12, 8, 120))
        beta, cut, shape = np.linspace(-3, 3, 61), None, np.ones(1)
        other = stats.norm.pdf(beta, scale=0.5) * 0.1
    else:
        model = CoxPotts("Surv(entry, time, status) ~ 1", TINY, [1.0], graph=["x"], **settings)
        rate, mass = fused_grid(2, 2, 2, np.linspace(-7, 4, 17))
        shape, other = fused_grid(2, 5, 5, np.linspace(-7, 3, 21))
        beta, cut = 0.0, 1.0
    terms = row_terms(TINY, cut, rate[:, None], shape, beta, **PSEUDO)
    return model, np.outer(mass, other), [np.exp(t) for t in terms], np.log(rate[:, :1])


def enumerate_partitions(model, evidence):
    """Sum the posterior over every set of bonds, by partition."""
    weights = sparse.triu(model._study.neighbourhood(model._engine.settings).weights).tocoo()
    chance, law = -np.expm1(-weights.data / model.settings["temperature"]), {}
    for bonds in itertools.product([False, True], repeat=len(chance)):
        on = np.array(bonds)
        graph = sparse.coo_array((chance[on], (weights.row[on], weights.col[on])), weights.shape)
        count, labels = connected_components(graph, directed=False)
        mass = model.settings["colours"] ** count * np.where(on, chance, 1 - chance).prod()
        law[tuple(labels)] = law.get(tuple(labels), 0.0) + mass
    for labels in law:
        law[labels] *= math.prod(evidence(np.equal(labels, c)) for c in set(labels))
    return {labels: mass / sum(law.values()) for labels, mass in law.items()}


def assert_mean(values, expected):
    error = array_stats.mcse(values.astype(float), method="mean")
    assert abs(values.mean() - expected) < 4 * error


def assert_law(fit, law):
    labels = fit.idata["posterior"]["cluster"].to_numpy()
    for partition, chance in law.items():
        if chance > 0.005:
            assert_mean((labels == partition).all(axis=2), chance)


@pytest.mark.parametrize("name", ["exponential", "weibull"])
def test_local_sampler_matches_enumeration(name):
    model, mass, rows, log_rate = tiny_case(name)

    def joint(members):
        return math.prod(itertools.compress(rows, members), start=mass)

    law = enumerate_partitions(model, lambda members: joint(members).sum())
    fit = model.fit(8000, 50, chains=2, cores=1, seed=1, progress=False)
    assert_law(fit, law)
    expected = 0.0
    for labels, chance in law.items():
        own = joint(np.equal(labels, 0))
        expected += chance * (own * log_rate).sum() / own.sum()
    assert_mean(fit.idata["posterior"]["theta"].to_numpy()[:, :, 0, 0], expected)


def laplace_evidence(priors, members):
    """The sampler's evidence for one component, less the constant of its pseudo-events."""
    source, columns = priors.episodes()
    path = sparse.eye_array(members.sum(), k=1)
    problem = make_problem(sparse.csr_array(path + path.T), 2, priors.fused())
    episodes = source, np.ascontiguousarray(columns[:, members])
    chain = BondChain(problem, episodes, np.zeros(members.sum()), False, np.random.default_rng(0))
    return chain.first_evidence - members.sum() * special.xlogy(*[priors.pseudo_weight] * 2)


def test_published_sampler_targets_laplace_evidence():
    model = tiny_case("exponential")[0]
    priors = BondPriors(model._study.cohort, {}, **PSEUDO)
    law = enumerate_partitions(model, lambda rows: np.exp(laplace_evidence(priors, rows)))
    assert_law(model.fit(8000, 50, 2, 1, seed=2, sampler="published", progress=False), law)


@pytest.mark.parametrize(("hazard", "cut"), [("weibull", None), ("exponential", 1.0)])
def test_laplace_evidence_matches_quadrature(hazard, cut):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=120), "entry": rng.uniform(0, 0.1, 120)})
    time = data.entry + 1.5 * rng.weibull(2.0, 120) * np.exp(-0.2 * data.x)
    data = data.assign(time=time.clip(upper=2.5), status=(time < 2.5) * 1)
    model = CoxPotts("Surv(entry, time, status) ~ x", data, [cut] if cut else 1, hazard=hazard)
    logs, beta = np.linspace(-2.5, 2.5, 81), np.linspace(-0.6, 1.2, 31)[:, None, None]
    rate, mass = fused_grid(2 if cut else 1, 2, 2, logs)
    shape, other = (np.ones((1, 2)), np.ones(1)) if cut else fused_grid(1, 5, 5, logs)
    terms = sum(row_terms(data, cut, rate[:, None], shape, beta, 0.05, 0.7))
    weights = np.outer(mass, other) * stats.norm.pdf(beta, scale=0.5) * 0.06
    priors = BondPriors(model._study.cohort, {}, 0.05, 0.7)
    found = laplace_evidence(priors, np.ones(120, bool))
    # Laplace's error is of the order of one over the events, here about 40 in an interval.
    assert found == pytest.approx(special.logsumexp(terms, b=weights), abs=0.025)


def test_fused_constant():
    assert [fused_constant(j) for j in (1, 2, 3, 4)] == pytest.approx([1, 2 / 3, 2 / 5, 8 / 35])
    grid = np.linspace(0, 30, 1501)
    density, step = np.exp(-grid), np.exp(-np.abs(grid[:, None] - grid))
    for j in range(1, 7):
        assert integrate.trapezoid(density, grid) * fused_constant(j) == pytest.approx(1, abs=1e-3)
        density = integrate.trapezoid(step * density, grid)
