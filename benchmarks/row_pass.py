"""Nanoseconds a row in the sampler's inner pass, beside NumPy's vectorised `exp`."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bayesmix as bmx
from bayesmix.arrays import Floats
from bayesmix.engine.chain import Chain
from bayesmix.engine.scattering import scatter
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.kernels.compiling import entry
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.rows import BLOCK, Moving, RowData, StandIn, row_remainder
from bayesmix.mixed.compiled import Compiled
from benchmarks.processes import ROOT, write_results
from benchmarks.tables import markdown_table, number

ROWS = 40 * BLOCK
CASES = [
    ("bernoulli", "logit"),
    ("bernoulli", "probit"),
    ("poisson", "log"),
    ("negative_binomial", "log"),
    ("cumulative", "logit"),
    ("cumulative", "probit"),
]


@entry
def _likelihood(rows: RowData, predictor: Floats, shared: Floats, score: Floats) -> None:
    for i in range(0, ROWS, BLOCK):
        block = BLOCK, predictor[i:], rows.response[0][i:], ROWS, shared, score
        call_function(rows.likelihood, block)


@entry
def _whole(rows: RowData, stand_in: StandIn, unknowns: Floats, moving: Moving) -> None:
    every, gradient = np.array([[0], [ROWS]]), np.zeros_like(unknowns)
    row_remainder(rows, moving, stand_in, every, unknowns, gradient, np.empty((2, BLOCK)))


def _nanoseconds(work: Callable[[], object]) -> float:
    work()
    return float(np.median(timeit.repeat(work, number=20, repeat=25))) / 20 / ROWS * 1e9


def measure(family: str, link: str) -> dict[str, float]:
    """On synthetic rows, with an intercept, a slope and one group term."""
    rng = np.random.default_rng(1)
    y = rng.integers(2 if family == "bernoulli" else 4, size=ROWS)
    data = pd.DataFrame({"y": y, "x": rng.normal(size=ROWS), "g": np.arange(ROWS) // 20})
    target = Target(Compiled(bmx.GLMM("y ~ x + (1 | g)", data, family, link)._parts).latent)
    start = laplace_approximation(target)
    scatter([chain := Chain(target, start.guides, rng)], start)
    (part,), out = chain.parts, np.empty(ROWS)
    rows, unknowns, moving = part.block.problem.rows, chain.unknowns, part.frame.moving
    predictor = part.predictor()[0]
    return {
        "exp": _nanoseconds(partial(np.exp, predictor, out=out)),
        "likelihood": _nanoseconds(partial(_likelihood, rows, predictor, moving.shared, out)),
        "whole": _nanoseconds(partial(_whole, rows, part.guide.rows, unknowns, moving)),
    }


def main() -> None:
    results = {", ".join(case): measure(*case) for case in CASES}
    table = markdown_table(
        ["Family", "`exp`", "Likelihood and score", "Whole pass", "Whole pass over `exp`"],
        [
            [name, *map(number, found.values()), number(found["whole"] / found["exp"], "×")]
            for name, found in results.items()
        ],
    )
    folder = ROOT / "output" / "benchmarks"
    write_results(folder, "row_pass", results, table)
    print(table)


if __name__ == "__main__":
    main()
