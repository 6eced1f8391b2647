"""Curves against matrix exponentials, derivatives against differences, densities against SciPy."""

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayesmix as bmx
from bayesmix import Parameter
from bayesmix.nlmm.curves import FUNCTIONS
from bayesmix.nlmm.programs import RowFunction
from bayesmix.nlmm.structure import run_on_rows

TIMES = np.array([-1.0, 0.0, 0.01, 0.5, 2.0, 30.0])


def run(function, values, times=TIMES):
    """Value, gradient and Hessian of function(t, *values) at each time."""
    t, symbols = pt.dvector(), [pt.dvector() for _ in values]
    row = RowFunction(function(t, *symbols), [*symbols, t], len(values))

    def at(point):
        tiled = np.repeat(np.array(point, float)[:, None], len(times), axis=1)
        return run_on_rows(row.derivatives(range(len(values))), tiled, times[None])

    found, n = at(values), len(values)
    for j, step in enumerate(1e-5 * np.eye(n)):
        slopes = (at(values + step) - at(values - step))[: 1 + n] / 2e-5
        exact = found[[1 + j, *range(1 + n + j * n, 1 + 2 * n + j * n)]]
        np.testing.assert_allclose(exact, slopes, rtol=1e-5, atol=1e-7, equal_nan=False)
    return found[0]


def compartments(ka, v1, cl, v2, q, route):
    """The central concentration after a unit dose. The states are gut, blood, tissue, pump."""
    rates = np.zeros((4, 4))
    rates[:3, :3] = [[-ka, 0, 0], [ka, -(cl + q) / v1, q / v2], [0, q / v1, -q / v2]]
    pumping = rates.copy()
    pumping[1, 3] = 1.0

    def exponential(matrix):
        # SciPy's own loses digits where two rates nearly coincide.
        with mpmath.workdps(30):
            return np.array(mpmath.expm(mpmath.matrix(matrix.tolist())).tolist(), float)

    def amount(t):
        if route == "infusion":
            return (exponential(rates * max(t - 1, 0)) @ exponential(pumping * min(t, 1)))[1, 3]
        return exponential(rates * t)[1, int(route == "iv")]

    return [amount(t) / v1 if t >= 0 else 0.0 for t in TIMES]


@pytest.mark.parametrize("ka", [1.3, 0.25, 0.25 + 1e-9, 0.2501, 0.05])
def test_one_compartment_is_stable_where_the_rates_coincide(ka):
    found = run(lambda t, *p: FUNCTIONS["one_compartment_oral"](t, 1.0, *p), [ka, 2.0, 0.5])
    np.testing.assert_allclose(found, compartments(ka, 2, 0.5, 1, 0, "oral"), rtol=1e-9)


@pytest.mark.parametrize("ka", [1.3, 0.5 + 0.125**0.5, 0.5 - 0.125**0.5])
def test_two_compartments_are_stable_where_absorption_meets_either_phase(ka):
    values = [ka, 2.0, 0.5, 1.0, 0.5]
    found = run(lambda t, *p: FUNCTIONS["two_compartment_oral"](t, 1.0, *p), values)
    np.testing.assert_allclose(found, compartments(*values, "oral"), rtol=1e-9)


@pytest.mark.parametrize("route", ["iv", "infusion"])
def test_intravenous_curves(route):
    duration = pt.constant(1.0) if route == "infusion" else None
    one = run(lambda t, *p: FUNCTIONS["one_compartment_iv"](t, 1.0, *p, duration), [2.0, 0.5])
    np.testing.assert_allclose(one, compartments(1, 2, 0.5, 1, 0, route), rtol=1e-9)
    values = [2.0, 0.5, 3.0, 0.7]
    two = run(lambda t, *p: FUNCTIONS["two_compartment_iv"](t, 1.0, *p, duration), values)
    np.testing.assert_allclose(two, compartments(1, *values, route), rtol=1e-9)


def test_emax_and_growth():
    dose = TIMES[1:]
    written = run(lambda d, a, b, c, h: a + b * d**h / (c**h + d**h), [1.0, 5.0, 2.0, 0.6], dose)
    np.testing.assert_allclose(run(FUNCTIONS["emax"], [1.0, 5.0, 2.0, 0.6], dose), written)
    np.testing.assert_allclose(written, 1 + 5 * dose**0.6 / (2**0.6 + dose**0.6))
    growth = run(FUNCTIONS["logistic_growth"], [9.0, 1.0, 2.0])
    np.testing.assert_allclose(growth, 9 / (1 + np.exp((1 - TIMES) / 2)))


@pytest.mark.parametrize(
    "name",
    ["abs", "arctan", "cos", "cosh", "erf", "erfc", "erfcx", "exp2", "expm1", "gamma", "gammaln",
     "log10", "log1p", "log2", "reciprocal", "sigmoid", "sin", "sinh", "softplus", "sqr", "sqrt",
     "tan", "tanh", "floor", "ceil", "sign"],
)  # fmt: skip
def test_each_operation_matches_pytensor(name):
    times, function = np.array([0.13, 0.9, 3.3]), getattr(pt, name)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        expected = function(pt.constant(times * 0.7)).eval()
    np.testing.assert_allclose(
        run(lambda t, a: function(a * t), [0.7], times), expected, rtol=1e-11
    )


def table(response):
    return pd.DataFrame({"id": np.arange(12) // 3, "x": np.linspace(0.2, 1.3, 12), "y": response})


POSITIVE, COUNTS = np.linspace(0.3, 2.5, 12)[::-1], np.arange(12) % 4
EVENTS = np.arange(12) % 3 > 0


def ordinal(f, own):
    edges = special.expit(f[:, None] + np.cumsum([0, own["step[1]"], own["step[2]"]]))
    return np.diff(edges, prepend=0, append=1)[np.arange(12), COUNTS]


def censored(law):
    return np.where(POSITIVE < 1, law.cdf(1), law.pdf(POSITIVE))


def weibull(f, shape):
    law = stats.weibull_min(shape, scale=f)
    return np.where(EVENTS, law.pdf(POSITIVE), law.sf(POSITIVE)) / law.sf(POSITIVE / 2)


DENSITIES = {
    "constant": (POSITIVE, {}, lambda f, p: stats.norm.pdf(POSITIVE, f, p["sigma"])),
    "proportional": (
        POSITIVE,
        {"error": "proportional"},
        lambda f, p: stats.norm.pdf(POSITIVE, f, p["sigma"] * f),
    ),
    "combined": (
        POSITIVE,
        {"error": "combined", "limit": 1},
        lambda f, p: censored(stats.norm(f, np.hypot(p["sigma"], p["sigma_proportional"] * f))),
    ),
    "exponential": (
        POSITIVE,
        {"error": "exponential", "limit": 1},
        lambda f, p: censored(stats.lognorm(p["sigma"], scale=f)),
    ),
    "binary": (
        EVENTS,
        {"family": "binary"},
        lambda f, _: stats.bernoulli.pmf(EVENTS, special.expit(f)),
    ),
    "ordinal": (COUNTS, {"family": "ordinal"}, ordinal),
    "count": (COUNTS, {"family": "poisson"}, lambda f, _: stats.poisson.pmf(COUNTS, f)),
    "weibull": (POSITIVE, {}, lambda f, p: weibull(f, p["shape"])),
}


def family_model(name):
    response, options, _ = DENSITIES[name]
    left = "Surv(y / 2, y, event)" if name == "weibull" else "y"
    parameters = {
        "a": Parameter(1.0, "log"),
        "b": Parameter(0.5, "logit"),
        "c": Parameter(0.5, "probit", varies=False),
    }
    priors = dict.fromkeys(("a", "sd"), "Uniform(0.5, 1)")
    own = {"weibull": ["shape"], "ordinal": ["step[1]", "step[2]"]}.get(name, [])
    priors |= dict.fromkeys(own, "Uniform(0.7, 1.5)")
    data = table(response).assign(event=EVENTS)
    return bmx.NLMM(f"{left} ~ a + b * x^c", data, "id", parameters, priors=priors, **options)


@pytest.mark.parametrize("name", DENSITIES)
def test_densities_match_scipy_and_simulations_match_the_cdf(name):
    model, rng = family_model(name), np.random.default_rng(1)
    draw = model.sample_prior(1, rng)
    own = dict(zip(model.parameters["beta"], draw.beta.values.ravel(), strict=True))
    own |= {error: draw[error].item() for error in model.parameters if error.startswith("sigma")}
    effects = draw.effects_subject.values[0, 0][np.arange(12) // 3]
    b = special.expit(special.logit(own["b"]) + effects[:, 1])
    f = own["a"] * np.exp(effects[:, 0]) + b * np.linspace(0.2, 1.3, 12) ** own["c"]
    rows, many = np.arange(12), draw.isel(draw=np.zeros(20_000, int))
    predictive = model.predictive(many, None, "include", rng)
    np.testing.assert_allclose(
        predictive.log_likelihood(rows)[0], np.log(DENSITIES[name][2](f, own))
    )
    below, at_most = (bound[0] for bound in predictive.cdf(rows))
    simulated, observed = predictive.simulate(rows, rng), model.observed().values
    error = 4.5 * 0.5 / np.sqrt(20_000)
    np.testing.assert_allclose((simulated < observed).mean(axis=0), below, atol=error)
    if name != "weibull":
        np.testing.assert_allclose((simulated <= observed).mean(axis=0), at_most, atol=error)
    new = model.predictive(many, model.data, "include", rng)
    z = (new.simulate(rows, rng) - new.mean(rows)) / np.sqrt(new.variance(rows))
    assert abs(z.mean()) < 4.5 / np.sqrt(z.size)
    assert abs(np.mean(z**2) - 1) < 4.5 * np.std(z**2) / np.sqrt(z.size)


@pytest.mark.parametrize("name", DENSITIES)
def test_the_pymc_model_has_the_same_likelihood(name):
    model = family_model(name)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        prior = pm.sample_prior_predictive(1, model=model.pymc, random_seed=1)["prior"]
        prior = prior.to_dataset() if hasattr(prior, "children") else prior
        point = {rv.name: prior[rv.name].values[0, 0] for rv in model.pymc.free_RVs}
        response = model.pymc["response"]
        density = pm.logp(response, model.observed().values)
        theirs = density.eval(
            {model.pymc[k]: v for k, v in point.items()}, on_unused_input="ignore"
        )
    ours = model.predictive(prior, None, "include", np.random.default_rng(0))
    np.testing.assert_allclose(ours.log_likelihood(np.arange(12))[0], theirs, rtol=1e-8)


def test_a_users_log_likelihood_gives_the_ready_family_s_fit():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.arange(200) // 5, "x": rng.normal(size=200)})
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data.x + rng.normal(0, 0.5, 40)[data.id]))
    parameters = {"a": Parameter(0.5), "b": Parameter(0.0, varies=False)}
    functions = {"density": lambda y, rate: pm.logp(pm.Poisson.dist(rate), y)}
    exact = bmx.GLMM("y ~ x + (1 | id)", data, "poisson").estimate("agh")
    for right, family in (
        ("exp(a + b * x)", "poisson"),
        ("y * (a + b * x) - exp(a + b * x) - lgamma(y + 1)", "log_likelihood"),
        ("density(y, exp(a + b * x))", "log_likelihood"),
    ):
        model = bmx.NLMM(f"y ~ {right}", data, "id", parameters, family=family, functions=functions)
        estimate = model.estimate(seed=1, progress=False)
        assert estimate.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)
        np.testing.assert_allclose(estimate.summary().se, exact.summary().se, rtol=0.03)
    with pytest.raises(bmx.InputError, match="does not say how to predict"):
        estimate.predict()
