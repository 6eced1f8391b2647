"""`LaplaceProposal` in hand-written models, against posteriors known in closed form."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from arviz_stats.base import array_stats
from pymc.step_methods.compound import Competence
from scipy import integrate, stats

import bayesmix as bmx
from bayesmix.compat import as_datatree
from bayesmix.running.sampled import STATISTICS
from bayesmix.steps import general
from bayesmix.steps.conditional import ConditionalDensity
from bayesmix.steps.protocol import Structure

# For tests of everything but the draws, where compiling would be most of the work.
UNCOMPILED = {"mode": "FAST_COMPILE"}


def sample(model, step, **options):
    settings = {"draws": 1500, "tune": 200, "chains": 2, "cores": 1, "random_seed": 1} | options
    with model:
        result = pm.sample(
            step=step, progressbar=False, compute_convergence_checks=False, **settings
        )
    return as_datatree(result)


def assert_mean(draws, expected):
    draws = np.asarray(draws, dtype=float)
    assert array_stats.ess(draws, method="mean") > 100
    assert abs(draws.mean() - expected) < 4 * array_stats.mcse(draws, method="mean")


def assert_distribution(draws, distribution):
    for probability in (0.1, 0.5, 0.9):
        assert_mean(draws < distribution.ppf(probability), probability)


@pytest.fixture(scope="module")
def conjugate():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 1.5, 1)
        pm.Poisson("count", rate, observed=[0, 1])
        share = pm.Beta("share", 1, 1)
        pm.Binomial("successes", 6, share, observed=1)
        pm.Dirichlet("weights", np.array([2.0, 3.0, 4.0]))
        pm.StudentT("heavy", nu=4, mu=5, sigma=2, initval=-20)
        return model, bmx.LaplaceProposal()


def test_constrained_and_non_concave_targets_match_closed_forms(conjugate):
    fit = sample(*conjugate, draws=3000)
    posterior = fit["posterior"]
    assert_distribution(posterior["rate"], stats.gamma(2.5, scale=1 / 3))
    assert_distribution(posterior["share"], stats.beta(2, 6))
    assert_distribution(posterior["weights"][..., 0], stats.beta(2, 7))
    assert_distribution(posterior["heavy"], stats.t(4, 5, 2))
    assert set(STATISTICS) <= set(fit["sample_stats"].data_vars)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_a_seed_gives_the_same_distinct_chains_in_any_process(conjugate, context):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    serial = sample(*conjugate, draws=30, tune=30)["posterior"]["rate"].values
    workers = sample(*conjugate, draws=30, tune=30, cores=2, mp_ctx=context)
    np.testing.assert_allclose(workers["posterior"]["rate"].values, serial)
    assert not np.allclose(serial[0], serial[1])
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def run(step, point, iterations):
    for _ in range(iterations):
        point, _ = step.step(point)
    return point


def test_sampling_state_resumes_a_chain_in_a_copy(conjugate):
    model, step = conjugate
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    step.set_rng(np.random.default_rng(2))
    point = run(step, model.initial_point(), 15)
    copy.sampling_state = step.sampling_state
    np.testing.assert_equal(run(copy, point, 15), run(step, point, 15))


@pytest.mark.parametrize(("tune", "expected"), [(5, 1), (20, 0)])
def test_after_tuning_nothing_adapts_and_no_search_repeats(conjugate, monkeypatch, tune, expected):
    model, step = conjugate
    step.set_rng(np.random.default_rng(3))
    point = run(step, model.initial_point(), tune)
    step.stop_tuning()
    searches, approximate = [], general.approximate
    monkeypatch.setattr(general, "approximate", lambda *a: searches.append(a) or approximate(*a))
    state = step.transition_state
    run(step, point, 50)
    assert len(searches) == expected
    np.testing.assert_equal(step.transition_state, state)


def test_group_effects_beside_nuts_match_quadrature():
    observed = np.array([-3.1, -1.2, 0.3, 0.9, 2.4, 4.0, -2.2, 1.7])
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 2)
        effects = pm.Normal("effects", 0, sd, shape=8)
        pm.Normal("y", effects, 1, observed=observed)
        step = bmx.LaplaceProposal([effects])
    fit = sample(model, step)
    posterior = fit["posterior"]
    # One rate for each step method. The effects are Gaussian given the SD, so never rejected.
    acceptance = fit["sample_stats"]["acceptance_rate"].values
    np.testing.assert_allclose(acceptance[..., 0], 1)
    assert acceptance[..., 1].mean() < 0.99

    def expectation(function):
        def weight(sd):
            return stats.norm.pdf(observed, 0, np.hypot(sd, 1)).prod() * stats.norm.pdf(sd, 0, 2)

        grid = np.linspace(0, 15, 1501)
        weights = np.array([weight(sd) for sd in grid])
        return integrate.trapezoid(weights * function(grid)) / integrate.trapezoid(weights)

    def shrinkage(sd):
        return sd**2 / (1 + sd**2)

    assert_mean(posterior["sd"], expectation(lambda sd: sd))
    assert_mean(posterior["effects"][..., 5], expectation(lambda sd: 4 * shrinkage(sd)))
    second_moment = expectation(lambda sd: shrinkage(sd) + (4 * shrinkage(sd)) ** 2)
    assert_mean(posterior["effects"][..., 5] ** 2, second_moment)


def test_a_start_far_from_a_narrow_posterior_is_left_in_tuning():
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1)
        pm.Poisson("count", rate, observed=1_000_000)
        step = bmx.LaplaceProposal(compile_kwargs=UNCOMPILED)
    step.set_rng(np.random.default_rng(4))
    point = run(step, model.initial_point(), 5)
    assert abs(np.exp(point["rate_log__"]) - 500_000) < 5 * 500


@pytest.mark.parametrize(("tune", "start"), [(0, 2.95), (40, 2.0)])
def test_each_chain_stays_in_the_mode_of_its_initial_values(tune, start):
    with pm.Model() as model:
        root = pm.Normal("root", 1, 5)
        pm.Normal("square", root**2, 0.1, observed=9.0)
        step = bmx.LaplaceProposal(compile_kwargs=UNCOMPILED)
    starts = [{"root": -start}, {"root": start}]
    draws = sample(model, step, draws=40, tune=tune, initvals=starts)["posterior"]["root"].values
    # The modes are at -3 and 3, with an SD of 0.1 / 6.
    np.testing.assert_allclose(np.median(draws, axis=1), [-3, 3], atol=0.1 / 6)


def test_curvature_is_found_where_pytensor_has_no_second_derivative():
    with pm.Model() as model:
        shape = pm.Flat("shape", initval=2.0)
        pm.Potential("censored", pm.math.log(pt.gammaincc(shape, 3.0)))
    density = ConditionalDensity(model, model.value_vars, UNCOMPILED)
    below, at, above = stats.gamma.logsf(3.0, [1.99, 2.0, 2.01])
    expected = (below - 2 * at + above) / 0.01**2
    assert density.hessian(np.array([2.0]), ()).item() == pytest.approx(expected, rel=1e-3)


def test_a_failed_mode_search_is_reported():
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        pm.Normal("effects", 0, sd, shape=4)
        step = bmx.LaplaceProposal(rng=5, compile_kwargs=UNCOMPILED)
    step.stop_tuning()
    with pytest.warns(bmx.BayesmixWarning, match="found no mode"):
        point = run(step, model.initial_point(), 3)
    assert np.isfinite(point["effects"]).all()


def test_discrete_observed_and_huge_variables_are_refused():
    with pm.Model():
        label = pm.Bernoulli("label", 0.5)
        huge = pm.Normal("huge", shape=5001)
        y = pm.Normal("y", label, observed=1.0)
        with pytest.raises(bmx.InputError, match="discrete variables: label"):
            bmx.LaplaceProposal()
        with pytest.raises(bmx.InputError, match="free variables"):
            bmx.LaplaceProposal([y])
        with pytest.raises(bmx.InputError, match="at most 5,000"):
            bmx.LaplaceProposal([huge])
    assert bmx.LaplaceProposal.competence(huge, True) == Competence.INCOMPATIBLE


def test_structure_is_used_only_for_the_whole_model_as_built():
    compiled = object()
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        model.bayesmix_structure = Structure(frozenset("ab"), lambda: compiled)
        pm.Deterministic("total", a + b)
        assert bmx.LaplaceProposal().transition is compiled
        assert bmx.LaplaceProposal(None).transition is compiled
        assert bmx.LaplaceProposal([b, a]).transition is compiled
        assert bmx.LaplaceProposal([a], compile_kwargs=UNCOMPILED).transition is not compiled
        pm.Potential("penalty", -(a**2))
        with pytest.warns(bmx.BayesmixWarning, match=r"\(penalty\).*general route"):
            assert bmx.LaplaceProposal(compile_kwargs=UNCOMPILED).transition is not compiled
