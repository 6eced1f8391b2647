"""Choosing a logistic mixed model, after Meguellati (2014): screen, select, test and compare."""

from bayesmix.workflow.boundary import factor_tests, variance_tests
from bayesmix.workflow.screening import screen
from bayesmix.workflow.selector import Selector
from bayesmix.workflow.subsets import compare_random
from bayesmix.workflow.wald import select_terms

__all__ = [
    "Selector",
    "compare_random",
    "factor_tests",
    "screen",
    "select_terms",
    "variance_tests",
]
