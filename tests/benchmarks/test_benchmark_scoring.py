import numpy as np

from benchmarks.reference_models import REFERENCE
from benchmarks.scoring import exact_mismatches, rough_mismatches
from benchmarks.tables import Result, Run, comparison_tables


def test_shifted_narrow_and_absent_parameters_are_caught():
    rng = np.random.default_rng(1)
    labels = ["right", "shifted", "narrow", "sd(absent|g)"]
    reference = {label: {"mean": 0, "sd": 1, "ess": 10_000} for label in labels}
    shapes = {"right": (0, 1), "shifted": (0.2, 1), "narrow": (0, 0.8)}
    draws = {label: rng.normal(*shape, size=(4, 1000)) for label, shape in shapes.items()}
    assert exact_mismatches(draws, reference) == labels[1:]
    assert rough_mismatches(draws, reference) == []
    assert rough_mismatches(draws | {"right": draws["right"] + 1}, reference) == ["right"]


def results(wrong_model=None):
    for model in REFERENCE:
        wrong = ["Intercept"] if model == wrong_model else []
        yield Result("bayesmix", model, [Run(1, "", s, wrong, 0.05, 2000) for s in (0.05, 0.1, 9)])
        yield Result("bambi", model, [Run(1, "", 2.0, [], 0.25, 1000)])
        yield Result("lme4", model, [Run(1, "", 0.05, [])])
        yield Result("rstanarm", model, problem="missing")


def test_ratios_are_those_worked_by_hand():
    tables = comparison_tables(list(results()))
    assert "| Whole call against Bambi, geometric mean | 40× | 30× | 100× | met |" in tables
    assert "| Sampling alone against Bambi, geometric mean | 10× | 15× | 50× | MISSED |" in tables
    assert "| no slower on 6, half on 6 |" in tables
    assert "| rstanarm | missing |" in tables


def test_a_wrong_answer_meets_no_target():
    tables = comparison_tables(list(results(wrong_model="cbpp")))
    assert tables.count("incomplete: 5 of 6 models") == 4
    assert "DIFFERS in Intercept" in tables
