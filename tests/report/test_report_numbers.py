"""The numbers on the page, and the limits at which it doubts a fit."""

import re

import numpy as np
import pytest
from scipy import special, stats

from bayesmix.checks import discrepancies
from bayesmix.checks.replicates import Replicates
from bayesmix.posterior.diagnostics import Diagnostics
from bayesmix.report.page import render_report
from tests.results.conjugate_models import simulate


@pytest.fixture(scope="module")
def fit():
    return simulate("gaussian", np.random.default_rng(1)).fit()


@pytest.fixture(scope="module")
def page(fit):
    return render_report(fit, 1)


def section(page, name):
    return page.split(f'<section id="{name}">')[1].split("</section>")[0]


def numbers(html):
    return [float(x) for x in re.findall(r"-?\d+\.?\d*", re.sub(r"<[^>]*>|,", "", html))]


def table_rows(html):
    found = re.findall(r'<th scope="row">(.*?)</th>(.*?)</tr>', html, re.DOTALL)
    return {label: numbers(cells.replace("</td>", " ")) for label, cells in found}


def test_estimates_are_those_of_the_draws(fit, page):
    draws, shown = fit.posterior["sigma"].values, table_rows(section(page, "estimates"))["sigma"]
    expected = [draws.mean(), *np.quantile(draws, [0.025, 0.975]), draws.std()]
    np.testing.assert_allclose(shown[:4], expected, atol=0.001)
    np.testing.assert_allclose(shown[4:], fit.summary().loc["sigma"].iloc[4:], rtol=0.01)


def test_leave_one_out_is_that_of_plain_importance_sampling(fit, page):
    log_likelihood = fit.log_likelihood().values.reshape(1000, -1)
    left_out = np.log(1000) - special.logsumexp(-log_likelihood, axis=0)
    within = special.logsumexp(log_likelihood, axis=0) - np.log(1000)
    expected = [left_out.sum(), np.sqrt(96) * left_out.std(), (within - left_out).sum()]
    # The page rounds to 0.1, and smooths the weights, which moves such tame ones about as much.
    np.testing.assert_allclose(numbers(section(page, "loo"))[1:4], expected, atol=0.2)

    pareto_k = np.asarray(fit.loo()["pareto_k"])
    shown = table_rows(section(page, "loo"))
    assert list(map(int, shown)) == list(np.argsort(-pareto_k)[:5])
    for label, (response, k, _, elpd) in shown.items():
        row = int(label)
        assert response == pytest.approx(fit.model.y[row], rel=1e-5)
        assert [k, elpd] == pytest.approx([pareto_k[row], left_out[row]], abs=0.05)


def test_each_check_measures_what_it_names():
    rng = np.random.default_rng(1)
    observed, mean = rng.poisson(2, 50) * 1.0, rng.uniform(1, 3, (400, 50))
    simulated, (scores, reference) = rng.poisson(mean) * 1.0, rng.normal(size=(2, 400, 50))
    given = Replicates(observed, np.ones(50), mean, 1.5 * mean, simulated, scores, reference)
    statistics = {
        "Spread of residuals": lambda _, z: np.linalg.norm(z, axis=1) / np.sqrt(50),
        "Skewness": lambda _, z: stats.skew(z, axis=1),
        "Tail weight (kurtosis)": lambda _, z: stats.kurtosis(z, axis=1, fisher=False),
        "Dispersion": lambda y, _: np.mean((y - mean) ** 2 / (1.5 * mean), axis=1),
        "Share of zeros": lambda y, _: 1 - np.count_nonzero(y, axis=1) / 50,
    }
    kinds = ("continuous", "count")
    checks = {c.name: c for kind in kinds for c in discrepancies.run_checks(kind, given)}
    for name, statistic in statistics.items():
        actual = statistic(np.tile(observed, (400, 1)), scores)
        replicated, check = statistic(simulated, reference), checks[name]
        assert check.observed == pytest.approx(np.median(actual))
        limits = np.sort(replicated)[[10, -11]]
        assert [check.lower, check.upper] == pytest.approx(limits)
        if name == "Skewness":
            rarer = min(np.mean(replicated > actual), np.mean(replicated < actual))
            assert check.tail_probability == pytest.approx(rarer, abs=1 / 400)


@pytest.mark.parametrize(
    ("bulk", "tail", "r_hat", "doubt"),
    [
        (400, 400, 1.009, None),
        (399, 4000, 1.0, "too few effective draws"),
        (4000, 399, 1.0, "too few effective draws"),
        (4000, 4000, 1.01, "chains disagree"),
    ],
)
def test_the_limits_of_convergence_are_the_manuals(bulk, tail, r_hat, doubt):
    measures = np.array([[bulk], [tail], [r_hat]])
    problems = Diagnostics(["x"], *measures, [], 4, 1000, 0).problems()
    assert [doubt in problem for problem in problems] == [True] * bool(doubt)
