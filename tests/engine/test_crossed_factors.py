"""Crossed factors move in turn, many parameters glide, and the posterior stays exact."""

import pickle

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special

import bayesmix as bmx
from bayesmix.engine import sampling
from bayesmix.engine.splitting import split_terms
from bayesmix.kernels.moves import GLIDE_SIZE, Schedule
from bayesmix.mixed.compiled import Compiled
from benchmarks.hard_models import CROSSED, HARD, crossed, maximal
from tests.agreement import assert_same_posterior, draws_by_label

must_converge = pytest.mark.filterwarnings("error::bayesmix.ConvergenceWarning")
SLOPES = "y ~ a + (a + b | subject) + (a | item)"


def block_sizes(model):
    return [
        sum(t.n_levels * t.size for t in own) for own in split_terms(Compiled(model._parts).latent)
    ]


def in_turn(monkeypatch):
    monkeypatch.setattr(sampling, "split_terms", lambda model: [[term] for term in model.terms])
    monkeypatch.setattr(sampling, "_better_target", lambda chain: None)


def test_the_blocks_follow_the_design():
    assert block_sizes(bmx.GLMM(HARD["ab-gaussian"].formula, maximal(False))) == [128, 224]
    assert block_sizes(bmx.GLMM("y ~ (1 | subject) + (1 | item)", maximal(True), "bernoulli")) == [
        88
    ]
    wide = crossed(100_000, False).assign(shop=lambda d: d.item // 10)
    assert block_sizes(bmx.GLMM(CROSSED + " + (1 | shop)", wide)) == [550, 2000]


@must_converge
@pytest.mark.parametrize("prior", ["Normal(0, 2)", "TruncatedNormal(0, 2, upper=0.1)"])
def test_crossed_intercepts_match_quadrature(monkeypatch, prior):
    in_turn(monkeypatch)
    rng = np.random.default_rng(3)
    g, h, x = rng.integers(7, size=50), rng.integers(5, size=50), rng.normal(size=50)
    y = 0.2 * x + rng.normal(size=7)[g] + rng.normal(0, 0.6, 5)[h] + rng.normal(size=50)
    priors = {"Intercept": "Normal(0, 2)", "x": prior, "sd": "HalfNormal(1)"}
    data = pd.DataFrame({"y": y, "x": x, "g": g, "h": h})
    fit = bmx.GLMM("y ~ x + (1 | g) + (1 | h)", data, priors=priors, sigma=1.0).fit(4000, seed=1)

    sds, slopes = (np.arange(50) + 0.5) * 0.09, 0.1 + (np.arange(-120, 120) + 0.5) / 100
    slopes = slopes[slopes < 0.1] if "upper" in prior else slopes
    first, second = np.meshgrid(sds, sds, indexing="ij")
    covariance = 4 + np.eye(50) + np.multiply.outer(first**2, g == g[:, None])
    covariance += np.multiply.outer(second**2, h == h[:, None])
    residuals = y[:, None] - x[:, None] * slopes
    squares = (residuals * np.linalg.solve(covariance, residuals)).sum(axis=-2) + slopes**2 / 4
    mass = special.softmax(
        -(squares + (np.linalg.slogdet(covariance)[1] + first**2 + second**2)[..., None]) / 2
    )
    exact = {"sd(Intercept|g)": first[..., None], "sd(Intercept|h)": second[..., None], "x": slopes}
    draws = draws_by_label(fit.model, fit.posterior)
    for label, values in exact.items():
        mean = (mass * values).sum()
        sd = np.sqrt((mass * (values - mean) ** 2).sum())
        assert abs(draws[label].mean() - mean) < 4 * array_stats.mcse(draws[label], method="mean")
        assert abs(draws[label].std() - sd) < 4 * array_stats.mcse(draws[label], method="sd")


def small_model(family, formula=SLOPES):
    data = maximal(False, 14, 13)
    responses = {"bernoulli": data.y > 0, "cumulative": np.digitize(data.y, [-1, 0, 1])}
    counts = np.exp(data.y).round()
    y = counts if family == "negative_binomial" else responses.get(family, data.y)
    return bmx.GLMM(formula, data.assign(y=y), family)


@must_converge
@pytest.mark.parametrize(
    ("family", "formula"),
    [
        *((name, SLOPES) for name in ("gaussian", "bernoulli", "cumulative", "negative_binomial")),
        ("gaussian", "y ~ a + (1 | subject); sigma ~ (1 | item)"),
    ],
)
def test_factors_in_turn_agree_with_plain_joint_moves(monkeypatch, family, formula):
    model = small_model(family, formula)
    in_turn(monkeypatch)
    ours = model.fit(seed=1)
    monkeypatch.setattr(sampling, "split_terms", lambda model: [model.terms])
    monkeypatch.setattr("bayesmix.engine.target.LEAST_GLIDING", 99)
    plain = model.fit(seed=2)
    assert_same_posterior(*(draws_by_label(model, fit.posterior) for fit in (ours, plain)))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_factors_in_turn_agree_with_nuts(monkeypatch, family):
    model = small_model(family)
    in_turn(monkeypatch)
    fits = model.fit(5000, seed=1), model.fit(5000, seed=1, sampler="nuts")
    assert_same_posterior(*(draws_by_label(model, fit.posterior) for fit in fits))


@pytest.mark.parametrize("formula", [SLOPES, "y ~ a * b + (a * b | subject)"])
def test_the_gradient_of_the_parameters_is_that_of_the_density(formula):
    part = small_model("gaussian", formula).pymc.bayesmix_structure.transition()._chain.parts[-1]
    rng, (_, _, first, last) = np.random.default_rng(1), part.span
    part.guide.margins[2] = 0.3 * part.guide.margins[1]
    part.place(rng.normal(size=len(part.point.position)), stale=True)
    part.sweep(Schedule(0, 0.0, 0.0, False, first, first, last), rng)
    end, found = part.work.new.position.copy(), part.work.slopes.gradient[first:last]

    def density(position):
        part.place(position)
        return part.frame.log_density[0]

    steps = 1e-4 * np.eye(len(end))[first:last]
    assert len(steps) >= 6
    np.testing.assert_allclose(
        found, [(density(end + h) - density(end - h)) / 2e-4 for h in steps], atol=1e-3
    )


@must_converge
def test_a_sparse_design_returns_to_joint_moves():
    """Each rater overlaps only with the next, so that factors in turn would crawl."""
    rng = np.random.default_rng(1)
    item = np.repeat(np.arange(300), 8)
    rater = item + np.arange(len(item)) % 2
    y = rng.normal(size=300)[item] + rng.normal(size=301)[rater] + rng.normal(0, 0.2, len(item))
    model = bmx.GLMM(
        "y ~ (1 | item) + (1 | rater)", pd.DataFrame({"y": y, "item": item, "rater": rater})
    )
    assert len(block_sizes(model)) == 2
    fit = model.fit(seed=1)
    assert not fit.notes
    assert fit.summary()["ess_bulk"].min() > 1500
    np.testing.assert_allclose(
        fit.extend(3).posterior["sd"], model.fit(1003, seed=1).posterior["sd"], 1e-6
    )


@pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
def test_factors_in_turn_are_fixed_by_the_seed_and_go_on(tmp_path):
    model = bmx.GLMM(HARD["ab-gaussian"].formula, maximal(True, 14, 13), "bernoulli")
    assert len(block_sizes(model)) == 2
    short = bmx.load(model.fit(20, 30, seed=1, cores=1).save(tmp_path / "fit.nc"))
    whole = model.fit(30, 30, seed=1, cores=2)
    np.testing.assert_allclose(short.extend(10).posterior["sd"], whole.posterior["sd"], 1e-5)


def test_a_pymc_step_takes_factors_in_turn_and_survives_pickling():
    model = bmx.GLMM(HARD["ab-gaussian"].formula, maximal(False, 14, 13))
    transition, point = model.pymc.bayesmix_structure.transition(), model.pymc.initial_point()
    rng = np.random.default_rng(1)
    for _ in range(45):
        point, _ = transition.step(point, True, rng)
    copy = pickle.loads(pickle.dumps(transition))
    ours, theirs = (x.step(point, False, np.random.default_rng(2))[0] for x in (transition, copy))
    assert len(transition._chain.parts) == 2
    for name, value in ours.items():
        np.testing.assert_allclose(theirs[name], value, atol=1e-5)


@must_converge
def test_a_rough_stand_in_does_not_shrink_the_steps_of_a_glide(monkeypatch):
    """With few binary rows, it rejects paths of any step, and 64 steps would be no better."""
    data, rng = maximal(True, 14, 13), np.random.default_rng(0)
    slopes = np.column_stack([np.ones(len(data)), data.a, data.b])
    effects = rng.normal(0, 1.5, (2, 14, 3))
    predictor = (slopes * (effects[0, data.subject] + effects[1, data.item])).sum(axis=1)
    data["y"] = rng.binomial(1, special.expit(predictor))
    chains, draw = [], sampling._draw
    monkeypatch.setattr(sampling, "_draw", lambda *given: chains.extend(given[1]) or draw(*given))
    model = bmx.GLMM("y ~ a + (a + b | subject) + (a + b | item)", data, "bernoulli")
    model.fit(seed=1, progress=False)
    assert min(part.work.sizes[GLIDE_SIZE] for chain in chains for part in chain.parts) > 0.15
