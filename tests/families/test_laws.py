"""Each family and wrapper is written for the kernel, PyMC and NumPy. They must agree."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayesmix.glmm.classical.rows import Rows
from bayesmix.posterior.prediction import fitted_rows
from tests.agreement import assert_same_posterior, draws_by_label
from tests.densities import assert_kernel_density_is_pymc
from tests.families.cases import CASES, NAMES, TRUE, fit_of, log_density, model_of

pytestmark = pytest.mark.filterwarnings("ignore:The data say little")


def one_draw(name, copies=1):
    return fit_of(name).posterior.isel(chain=[0], draw=[0] * copies)


@pytest.mark.parametrize("name", NAMES)
def test_the_default_fit_converges(name):
    fit = fit_of(name)
    assert fit.sampler == "laplace"
    assert not fit.diagnostics.problems()


@pytest.mark.parametrize("name", NAMES)
def test_the_kernel_has_numpys_density_and_its_slopes(name):
    rows, rng = Rows(model_of(name)._parts), np.random.default_rng(0)
    gaps = []
    for _ in range(2):
        own = rows.start + 0.05 * rng.normal(size=len(rows.start))
        predictors = rows.fixed_parts(0.5 * (rows.guess + rows.guess.mean()), own)
        total, scores = rows.score(predictors, own)

        def by_row(at, own=own):
            return rows.pointwise(at[:1], own, at[1:])[0]

        gaps.append(total - by_row(predictors).sum())
        for k, step in enumerate(1e-6 * np.eye(len(predictors))[..., None]):
            slopes = (by_row(predictors + step) - by_row(predictors - step)) / 2e-6
            np.testing.assert_allclose(scores[k], slopes, rtol=1e-5, atol=1e-6)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_the_kernel_has_pymcs_density(name):
    assert_kernel_density_is_pymc(model_of(name, 60, 3).pymc)


@pytest.mark.parametrize("name", CASES)
def test_numpy_has_scipys_density_and_distribution(name):
    case, model, rows = CASES[name], fit_of(name).model, np.arange(12)
    ours, data = fitted_rows(model, one_draw(name)), case.data(240, 8)
    given, (_, up_to) = ours.given(rows), ours.cdf(rows)
    for i, row in data.iloc[rows].iterrows():
        own = {key: np.broadcast_to(given[key], (1, 12))[0, i] for key in TRUE if key in given.own}
        law = case.law(given.predictor[0, i], own)
        expected = (
            np.log(law.cdf(row.high) - law.cdf(row.low)) if row.code else log_density(law, row.y)
        )
        expected *= row.w if "weights" in case.left else 1
        assert ours.log_likelihood(rows)[0, i] == pytest.approx(expected, abs=1e-8)
        assert up_to[0, i] == pytest.approx(law.cdf(row.high), abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_simulation_follows_the_distribution_and_the_mean(name):
    model, rng, count = fit_of(name).model, np.random.default_rng(3), 6000
    family, rows = model._parts.family, np.array([0, 4])
    ours, one = (fitted_rows(model, one_draw(name, copies)) for copies in (count, 1))
    for row, values in zip(rows, ours.simulate(rows, rng).T, strict=True):
        given = one.given(np.full(count, row))
        below, up_to = (x[0] for x in family.cdf_bounds(given, values))
        assert stats.kstest(below + rng.random(count) * (up_to - below), "uniform").pvalue > 1e-5
        if family.kind == "survival":
            free = family.base.simulate(given, rng)[0]
            values = np.minimum(free, family.values.max())
        elif name == "loglogistic censored":
            continue  # Its variance is infinite.
        elif name == "student censored":
            # With so heavy a tail, a mean of squares has no standard error.
            nu, sigma = (np.ravel(given[key])[0] for key in ("nu", "sigma"))
            assert one.variance(row[None])[0, 0] == pytest.approx(stats.t.var(nu, scale=sigma))
        else:
            squares = (values - one.mean(row[None])[0, 0]) ** 2
            assert abs(squares.mean() - one.variance(row[None])[0, 0]) < 4.5 * stats.sem(squares)
        assert abs(values.mean() - one.mean(row[None])[0, 0]) < 4.5 * stats.sem(values)


@pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning", "ignore:Numba will use")
@pytest.mark.parametrize("name", ["poisson inflated", "ordinal by threshold", "cox", "categorical"])
def test_pymc_scores_and_simulates_our_draws(name):
    fit = fit_of(name)
    few = fit.model.from_draws(fit.to_arviz().isel(draw=slice(100)))
    theirs = pm.compute_log_likelihood(few.to_arviz(), model=fit.model.pymc, progressbar=False)
    np.testing.assert_allclose(
        theirs["log_likelihood"]["response"], few.log_likelihood(), atol=1e-5
    )
    drawn = pm.sample_posterior_predictive(
        few.to_arviz(), fit.model.pymc, random_seed=1, progressbar=False
    )
    pair = drawn["posterior_predictive"]["response"], few.posterior_predictive(seed=1)
    assert stats.ttest_ind(*(np.log1p(x.values).mean(axis=-1).ravel() for x in pair)).pvalue > 1e-5


QUICK = {"poisson inflated", "weibull delayed", "joint effects"}


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in NAMES]
)
@pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
def test_the_posterior_is_that_of_nuts(name):
    fit = fit_of(name)
    theirs = fit.model.fit(1000, sampler="nuts", seed=2, progress=False)
    assert_same_posterior(*(draws_by_label(fit.model, x.posterior) for x in (fit, theirs)))
