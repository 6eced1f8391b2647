"""`Potts` and `SwendsenWang`, against enumeration and Onsager's solution."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import bayesmix as bmx
from bayesmix.kernels.potts import make_graph
from bayesmix.kernels.sweeps import sweep

# A triangle with a tail, and a site on its own.
WEIGHTS = np.zeros((5, 5))
WEIGHTS[[0, 0, 1, 2], [1, 2, 2, 3]] = 1.0, 0.4, 0.7, 1.3
GRAPH, TEMPERATURE = sparse.csr_array(WEIGHTS + WEIGHTS.T), 0.8
STATES = np.array(list(itertools.product(range(3), repeat=5)))
LOG_PRIOR = -((STATES[:, :, None] != STATES[:, None]) * WEIGHTS).sum(axis=(1, 2)) / TEMPERATURE
MEANS = np.array([-1.0, 0.0, 1.5])
SITE, Y = np.array([4, 0, 0, 2, 1, 4]), np.array([0.3, -1.0, 0.1, 1.4, 0.6, -0.5])
# These models are tiny, so interpreting them is quicker than compiling them.
INTERPRETED = {"mode": "FAST_COMPILE"}


def potts(name="labels"):
    return bmx.Potts(name, graph=GRAPH, colours=3, temperature=TEMPERATURE)


def features(labels):
    """Each site's colour, and which pairs agree."""
    first, second = np.triu_indices(5, 1)
    colours = (labels[:, :, None] == np.arange(3)).reshape(len(labels), -1)
    return np.hstack([colours, labels[:, first] == labels[:, second]]).astype(float)


def assert_distributed(draws, log_density):
    batches = features(draws).reshape(40, -1, 25).mean(axis=1)
    error = batches.mean(axis=0) - special.softmax(log_density) @ features(STATES)
    # 25 comparisons on 39 degrees of freedom: a false alarm has a chance of 0.002.
    assert (np.abs(error) <= 4.5 * batches.std(axis=0, ddof=1) / np.sqrt(40) + 1e-12).all()


def run(step, n_draws):
    point, draws, acceptance = {"labels": np.zeros(5, int)}, [], []
    for _ in range(n_draws):
        point, [statistics] = step.step(point)
        draws.append(point["labels"])
        acceptance.append(statistics["sweep_acceptance_rate"])
    return np.array(draws), np.array(acceptance)


def test_log_density_and_support():
    labels = bmx.Potts.dist(GRAPH + sparse.eye_array(5), 3, TEMPERATURE)
    value = pt.lvector()
    density = pm.compile([value], pm.logp(labels, value), **INTERPRETED)
    np.testing.assert_allclose([density(state) for state in STATES], LOG_PRIOR)
    assert density([0, 0, 0, 0, 3]) == density([-1, 0, 0, 0, 0]) == -np.inf


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_prior_draws():
    draws = pm.draw(bmx.Potts.dist(GRAPH, 3, TEMPERATURE), 800, random_seed=1)
    assert_distributed(draws, LOG_PRIOR)


def test_without_a_field():
    with pm.Model():
        potts()
        assert_distributed(run(bmx.SwendsenWang(rng=1), 4000)[0], LOG_PRIOR)


@pytest.mark.filterwarnings("error::bayesmix.BayesmixWarning")
def test_field_from_indexed_observations_and_a_summed_potential():
    bonus = np.linspace(-1, 1, 15).reshape(5, 3) ** 2
    bonus[3, 1] = -np.inf
    with pm.Model():
        labels = potts()
        pm.Normal("y", pt.constant(MEANS)[labels[SITE]], 1, observed=Y)
        pm.Potential("bonus", pt.constant(bonus)[np.arange(5), labels].sum())
        draws, acceptance = run(bmx.SwendsenWang([labels], rng=2), 4000)
    likelihood = stats.norm.logpdf(Y, MEANS[STATES[:, SITE]]).sum(axis=1)
    assert_distributed(draws, LOG_PRIOR + likelihood + bonus[np.arange(5), STATES].sum(axis=1))
    np.testing.assert_allclose(acceptance, 1)


def test_likelihood_that_does_not_split():
    with pm.Model():
        labels = potts()
        pm.Potential("own", 0.5 * labels * np.array([1, -1, 0, 1, -1]))
        pm.Potential("total", -((labels.sum() - 6.0) ** 2))
        with pytest.warns(bmx.BayesmixWarning, match="does not split"):
            step = bmx.SwendsenWang(rng=3)
    draws, acceptance = run(step, 3000)
    likelihood = 0.5 * STATES @ [1, -1, 0, 1, -1] - (STATES.sum(axis=1) - 6) ** 2
    assert_distributed(draws, LOG_PRIOR + likelihood)
    assert acceptance.mean() < 0.9


def test_interaction_that_probing_misses():
    with pm.Model():
        labels = potts()
        pm.Potential("rare", 3.0 * pt.eq(labels, 2).all())
        step = bmx.SwendsenWang(rng=4, compile_kwargs=INTERPRETED)
    assert step.splits
    with pytest.warns(bmx.BayesmixWarning, match="does not split"):
        draws = run(step, 2000)[0]
    assert_distributed(draws, LOG_PRIOR + 3 * (STATES == 2).all(axis=1))


@pytest.mark.parametrize("coupling", [0.3, 0.55])
def test_energy_on_a_square_lattice_is_onsagers(coupling):
    """The Ising model orders at a coupling of 0.4407. Its bonds weigh twice that in Potts form."""
    ring = sparse.csr_array(np.roll(np.eye(32), 1, axis=1))
    forward = sparse.csr_array(sparse.kronsum(ring, ring))
    graph = make_graph(sparse.csr_array(2 * coupling * (forward + forward.T)))
    labels, rng, agreement = np.zeros(1024, np.uint32), np.random.default_rng(5), []
    for n_sweeps in [100] + [1] * 4000:
        sweep(graph, labels, np.zeros((1024, 2)), n_sweeps, rng)
        spins = 2.0 * labels - 1
        agreement.append(spins @ (forward @ spins) / 1024)
    modulus = 2 * np.sinh(2 * coupling) / np.cosh(2 * coupling) ** 2
    tangent = np.tanh(2 * coupling)
    exact = (1 + 2 / np.pi * (2 * tangent**2 - 1) * special.ellipk(modulus**2)) / tangent
    batches = np.reshape(agreement[1:], (40, -1)).mean(axis=1)
    assert abs(batches.mean() - exact) < 4 * stats.sem(batches) < 0.01


def test_pymc_assigns_the_step_and_seeds_repeat_in_workers():
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 6}
    with pm.Model():
        labels, shift = potts(), pm.Normal("shift")
        pm.Normal("y", shift + pt.constant(MEANS)[labels[SITE]], 1, observed=Y)
        step = bmx.LaplaceProposal([shift])
        serial, parallel = (
            pm.sample(1000, tune=100, chains=2, cores=cores, step=step, **options)
            for cores in (1, 2)
        )
    draws = serial.posterior["labels"].to_numpy()
    np.testing.assert_array_equal(draws, parallel.posterior["labels"])
    assert (draws[0] != draws[1]).any()
    assert serial.sample_stats["n_components"].min() >= 2
    marginal = stats.multivariate_normal(cov=np.eye(6) + 1).logpdf(Y - MEANS[STATES[:, SITE]])
    assert_distributed(draws.reshape(-1, 5), LOG_PRIOR + marginal)


def test_sampling_state_restores_the_chain():
    with pm.Model():
        potts()
        step = bmx.SwendsenWang(rng=7)
    state = step.sampling_state
    first = run(step, 20)[0]
    step.sampling_state = state
    np.testing.assert_array_equal(run(step, 20)[0], first)


def test_each_variable_gets_a_step():
    with pm.Model():
        potts("a"), potts("b")
        steps = bmx.SwendsenWang().methods
    assert [step.vars[0].name for step in steps] == ["a", "b"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"graph": WEIGHTS}, r"symmetric, but graph\[0, 1\] is 1"),
        ({"graph": -GRAPH}, r"graph\[0, 1\] is -1"),
        ({"graph": GRAPH * np.nan}, "finite"),
        ({"graph": GRAPH[:3]}, "square"),
        ({"graph": "ring"}, "matrix"),
        ({"graph": pm.HalfNormal.dist(shape=(5, 5))}, "normalising"),
        ({"temperature": pm.HalfNormal.dist()}, "normalising"),
        ({"temperature": 0}, "temperature"),
        ({"colours": 2.5}, "colours"),
        ({"shape": (2, 5)}, "one label for each"),
        ({"shape": 4}, "one label for each"),
    ],
)
def test_bad_distribution(change, message):
    with pm.Model(), pytest.raises(bmx.InputError, match=message):
        bmx.Potts("labels", **{"graph": GRAPH, "colours": 3} | change)


def test_bad_step():
    with pm.Model():
        other = pm.Bernoulli("other", 0.5)
        with pytest.raises(bmx.InputError, match="given none"):
            bmx.SwendsenWang()
        with pytest.raises(bmx.InputError, match="not other"):
            bmx.SwendsenWang([other])
        with pytest.raises(bmx.InputError, match="from 0 to 2"):
            bmx.SwendsenWang([potts()]).step({"labels": np.arange(5)})
