"""Priors written as text."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bayesmix.errors import InputError
from bayesmix.priors.laws import Prior, parse_prior

MEANS = {
    "Normal(2, 3)": 2,
    "StudentT(5, 2, 3)": 2,
    "Laplace(2, 3)": 2,
    "Logistic(2, 3)": 2,
    "HalfNormal(3)": 3 * math.sqrt(2 / math.pi),
    "HalfStudentT(4, 3)": 3,
    "Exponential(4)": 1 / 4,
    "Gamma(2, 4)": 2 / 4,
    "InverseGamma(6, 2)": 2 / 5,
    "LogNormal(1, 0.5)": math.exp(1.125),
    "Weibull(2, 3)": 3 * math.gamma(1.5),
    "Beta(2, 6)": 1 / 4,
    "Uniform(2, 5)": 3.5,
    "TruncatedNormal(1, 2, 1, inf)": 1 + 2 * math.sqrt(2 / math.pi),
}


@pytest.mark.parametrize(
    ("text", "name", "arguments"),
    [
        (" Normal(sigma=2, mu=-1) ", "Normal", (-1, 2)),
        ("Normal", "Normal", (0, 1)),
        ("StudentT(3, sigma=1e1)", "StudentT", (3, 0, 10)),
        ("Exponential(1/4)", "Exponential", (0.25,)),
        ("TruncatedNormal(upper=+2)", "TruncatedNormal", (0, 1, -math.inf, 2)),
        ("LKJ(2)", "LKJ", (2,)),
    ],
)
def test_arguments_by_position_name_and_default(text, name, arguments):
    assert parse_prior(text, "x") == Prior(name, arguments)


@pytest.mark.parametrize("text", MEANS)
def test_draws_follow_pymcs_argument_order(text):
    draws = parse_prior(text, "x").draw(20_000, np.random.default_rng(1))
    assert abs(draws.mean() - MEANS[text]) < 4 * stats.sem(draws)


@pytest.mark.parametrize("text", [*MEANS, "Normal(100000000.5, 0.1)", "Uniform(1234567, 1234568)"])
def test_a_prior_prints_as_written(text):
    assert str(parse_prior(text, "x")) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("half_normal(1)", "Did you mean HalfNormal"),
        ("Normal(0, 0)", "positive sigma"),
        ("Normal(0, 1/0)", "finite number for sigma"),
        ("Normal(True, 1)", "finite number for mu"),
        ("Normal(abs(1), 1)", "finite number for mu"),
        ("Gamma(2)", "finite number for beta"),
        ("Normal(0, 1, 2)", "does not match"),
        ("Normal(0, mu=1)", "does not match"),
        ("Normal(0, tau=1)", "does not match"),
        ("Uniform(2, 2)", "lower below upper"),
        ("Normal(0, 1", "must be text"),
        (None, "must be text"),
    ],
)
def test_bad_text_names_the_parameter_and_the_fault(text, message):
    with pytest.raises(InputError, match=f"prior for dose.*{message}"):
        parse_prior(text, "dose")


@pytest.mark.parametrize(
    ("text", "cut"),
    [
        ("Normal(0, 2)", "HalfNormal(2)"),
        ("StudentT(3, 0, 2)", "HalfStudentT(3, 2)"),
        ("Cauchy(0, 2)", "HalfCauchy(2)"),
        ("Normal(1, 2)", "TruncatedNormal(1, 2, 0, inf)"),
        ("Flat", "HalfFlat()"),
        ("Gamma(2, 1)", "Gamma(2, 1)"),
    ],
)
def test_a_prior_on_a_scale_is_cut_at_zero(text, cut):
    assert str(parse_prior(text, "sd").positive("sd")) == cut


NAMES = st.sampled_from([text.partition("(")[0] for text in MEANS])
ARGUMENTS = st.one_of(
    st.floats().map(repr),
    st.integers().map(str),
    st.sampled_from(["mu=1", "sigma=2", "*a", "**b", "1/0", "-inf", "1j", "'1'", "9" * 150]),
)
CALLS = st.builds("{}({})".format, NAMES, st.lists(ARGUMENTS, max_size=4).map(", ".join))


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.text() | CALLS)
def test_any_text_gives_a_prior_or_an_input_error(text):
    try:
        prior = parse_prior(text, "x")
    except InputError:
        return
    assert not np.isnan(prior.arguments).any()
    assert prior.support[0] < prior.support[1]
