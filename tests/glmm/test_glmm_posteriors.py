import _thread
import signal
import threading

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import bayesmix as bmx
from bayesmix.compat import as_datatree
from bayesmix.engine import sampling as running
from bayesmix.engine import tuning
from bayesmix.kernels.rows import StandIn
from benchmarks.reference_models import REFERENCE, load_data
from benchmarks.scoring import exact_mismatches
from tests.agreement import assert_same_posterior, draws_by_label
from tests.glmm.family_cases import CASES, model_for

must_converge = pytest.mark.filterwarnings("error::bayesmix.ConvergenceWarning")


def draws_of(fit):
    return draws_by_label(fit.model, fit.posterior)


def reference_model(name):
    try:
        data = load_data(name)
    except LookupError as reason:
        pytest.skip(str(reason))
    case = REFERENCE[name]
    return bmx.GLMM(case["formula"], data, case["family"], priors=case["priors"])


@pytest.mark.parametrize("name", REFERENCE)
def test_default_fit_matches_the_reference_posterior(name):
    fit = reference_model(name).fit(seed=1)
    summary = fit.summary()
    assert fit.sampler == "laplace"
    assert exact_mismatches(draws_of(fit), REFERENCE[name]["posterior"]) == []
    assert summary["r_hat"].max() < 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) > 400


@pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
@pytest.mark.slow
@pytest.mark.parametrize(("family", "link"), CASES)
def test_posterior_agrees_with_nuts(family, link):
    model = model_for(family, link, priors={"sd": "HalfNormal(0.7)"})
    nuts = model.fit(draws=2000, seed=1, sampler="nuts", progress=False)
    assert nuts.sampler == "nuts"
    assert_same_posterior(draws_of(model.fit(draws=4000, seed=1)), draws_of(nuts))


@pytest.mark.parametrize(("family", "cores"), [("gaussian", 1), ("cumulative", 2)])
def test_pm_sample_gives_the_same_posterior_as_fit(family, cores):
    model = model_for(family)
    with model.pymc:
        step = bmx.LaplaceProposal()
        result = pm.sample(
            1500, tune=500, step=step, chains=2, cores=cores, random_seed=1, progressbar=False
        )
    assert type(step.transition).__name__ == "CompiledTransition"
    theirs = draws_by_label(model, as_datatree(result)["posterior"].to_dataset())
    assert_same_posterior(draws_of(model.fit(seed=1)), theirs)


@must_converge
def test_a_poor_approximation_changes_the_speed_alone(monkeypatch):
    approximate = running.laplace_approximation

    def spoilt(target):
        start = approximate(target)
        (guide,), (block,) = start.guides, target.blocks
        weight, aim = map(block.in_data_order, guide.rows)
        margins = guide.margins * [[0.5], [1.5], [1]]
        return start._replace(
            guides=target.approximate(StandIn(0.4 * weight, aim + 0.3), guide.mixing, margins)
        )

    monkeypatch.setattr(running, "laplace_approximation", spoilt)
    monkeypatch.setattr(tuning, "refit", lambda chains, window, last: None)
    fit = reference_model("cbpp").fit(draws=8000, seed=1)
    assert exact_mismatches(draws_of(fit), REFERENCE["cbpp"]["posterior"]) == []


@must_converge
def test_a_large_sd_over_pairs_of_binary_rows_mixes_and_matches_quadrature():
    rng = np.random.default_rng(5)
    group = np.repeat(np.arange(400), 2)
    y = rng.binomial(1, special.expit(rng.normal(-0.5, 3, 400)[group]))
    priors = {"Intercept": "Normal(0, 3)", "sd": "HalfNormal(3)"}
    data = pd.DataFrame({"y": y, "g": group})
    fit = bmx.GLMM("y ~ (1 | g)", data, "bernoulli", priors=priors).fit(seed=1)

    mean, sd = np.meshgrid(np.linspace(-2.5, 1.5, 90), np.linspace(1, 7, 120))
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    chance = special.expit(mean[..., None] + sd[..., None] * nodes)
    log_density = -(mean**2 + sd**2) / 18
    for events, count in enumerate(np.bincount(np.bincount(group, y).astype(int))):
        log_density += count * np.log((chance**events * (1 - chance) ** (2 - events)) @ weights)
    mass, exact = special.softmax(log_density), {}
    for label, values in (("Intercept", mean), ("sd(Intercept|g)", sd)):
        centre = np.sum(mass * values)
        spread = np.sqrt(np.sum(mass * (values - centre) ** 2))
        exact[label] = {"mean": centre, "sd": spread, "ess": np.inf}
    assert exact_mismatches(draws_of(fit), exact) == []


@pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
def test_a_fall_back_to_nuts_is_announced():
    model = model_for("gaussian", n_rows=140, n_groups=70, options={"scale": {"g": "~ (1 | g)"}})
    with pytest.raises(bmx.InputError, match="models of group SDs"):
        model.fit(sampler="laplace")
    with pytest.warns(bmx.BayesmixWarning, match="Falling back to NUTS"):
        fit = model.fit(draws=100, tune=100, chains=1, seed=1, progress=False)
    assert fit.sampler == "nuts"
    assert "Falling back" in fit.notes[0]
    assert fit.posterior["sd"].min() > 0


def test_ctrl_c_stops_every_chain(monkeypatch, request):
    # A job started in the background inherits an ignored Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    advance, calls = running.Chain.advance, []

    def counted(chain, n_draws, gain=0.0):
        if threading.current_thread() is not threading.main_thread():
            calls.append((threading.current_thread(), n_draws))
            if len(calls) == 3:
                _thread.interrupt_main()
        return advance(chain, n_draws, gain)

    monkeypatch.setattr(running.Chain, "advance", counted)
    with pytest.raises(KeyboardInterrupt):
        model_for("poisson").fit(draws=2_000_000, tune=0, seed=1, store_effects=False)
    for thread, _ in calls.copy():
        thread.join()
    assert sum(n_draws for _, n_draws in calls) < 1_000_000


@pytest.mark.parametrize(
    ("family", "terms"), [("cumulative", "x + (x | g)"), ("poisson", "x + (1 | g/h)")]
)
def test_moving_groups_in_chunks_gives_the_same_posterior(family, terms, monkeypatch):
    model = model_for(family, terms=terms, n_rows=1100, n_groups=100)
    draws = []
    for by_chunk in (True, False):

        def fixed(chains, *_, by_chunk=by_chunk):
            (part,) = chains[0].parts
            assert len(part.block.chunks) == 3
            return [part.schedule._replace(by_chunk=by_chunk, walks=1.5)], 1

        monkeypatch.setattr(tuning, "_reschedule", fixed)
        fit = model.fit(draws=2000, seed=1, progress=False)
        effects = fit.posterior["effects_g"].values
        some = {f"level {level}": effects[:, :, level, -1] for level in (0, 50, 99)}
        draws.append(draws_of(fit) | some)
    assert_same_posterior(*draws)
