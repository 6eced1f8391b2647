"""A smooth, an AR(1) panel and a BYM2 map beside nutpie, and how their cost grows.

All data are synthetic. nutpie runs the same model, written by hand in PyMC in its usual
non-centred form. Times are medians over three seeds, with warm caches.
"""

import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import bayesmix as bmx
from bayesmix.posterior.draws import parameter_draws
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import CHAINS, CORES, ROOT
from benchmarks.scaling_cases import peak_bytes
from benchmarks.scoring import least_ess
from benchmarks.tables import number

_SEEDS = 1, 2, 3
_PRIORS = {"Intercept": "Normal(0, 5)", "beta": "Normal(0, 2.5)", "sd": "HalfNormal(2.5)"}
_VISITS = 20


def smooth(count: int) -> "bmx.GLMM":
    rng = np.random.default_rng(1)
    g, x = rng.permutation(count) % (count // 20), rng.random(count)
    y = rng.poisson(np.exp(1 + np.sin(6 * x) + rng.normal(0, 0.5, count // 20)[g]))
    return bmx.GLMM("y ~ s(x) + (1 | g)", {"y": y, "x": x, "g": g}, "poisson", priors=_PRIORS)


def panel(count: int, visits: int = _VISITS) -> "bmx.GLMM":
    rng, (g, t) = np.random.default_rng(1), np.divmod(np.arange(count), visits)
    x, noise = rng.normal(size=count), rng.normal(0, 0.8, (count // visits, 50 + visits))
    y = 0.5 * x + signal.lfilter([1], [1, -0.6], noise)[:, 50:].ravel() + rng.normal(size=count)[g]
    formula = "y ~ x + ar(t, g)" + " + (1 | g)" * (visits < count)
    priors = _PRIORS | {"sigma": "HalfNormal(2.5)"}
    return bmx.GLMM(formula, {"y": y, "x": x, "t": t, "g": g}, priors=priors)


def _lattice(count: int) -> np.ndarray:
    every = np.arange(count).reshape(round(count**0.5), -1)
    sides = (every[:-1], every[1:]), (every[:, :-1], every[:, 1:]), (every[:-1, :-1], every[1:, 1:])
    return np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in sides])


def areas(count: int) -> "bmx.GLMM":
    """Each area has six neighbours, and expects about ten events."""
    rng, side = np.random.default_rng(1), round(count**0.5)
    east, north = np.divmod(np.arange(count), side)
    x, expected = rng.normal(size=count), rng.gamma(4, 2.5, count)
    waves = rng.normal(size=(2, 40)) * np.geomspace(2 / side, 1, 40)
    field = np.cos(np.column_stack([east, north]) @ waves + rng.uniform(0, 7, 40)).sum(axis=1)
    effects = 0.4 * field / field.std() + rng.normal(0, 0.2, count)
    y = rng.poisson(expected * np.exp(0.2 * x + effects))
    data = pd.DataFrame({"y": y, "x": x, "expected": expected, "area": np.arange(count)})
    formula, maps = "y ~ x + offset(log(expected)) + bym2(area)", {"area": _lattice(count)}
    return bmx.GLMM(formula, data, "poisson", priors=_PRIORS, neighbours=maps)


def _smooth_by_hand(pm: Any, model: "bmx.GLMM") -> None:
    data, columns = model.data, model._parts.terms[-1].fitted.values
    curve = columns[:, 1:] @ (pm.HalfNormal("sd_curve", 2.5) * pm.Normal("z_curve", shape=8))
    curve += columns[:, 0] * pm.Normal("z_line", 0, 2.5)
    groups = pm.HalfNormal("sd", 2.5) * pm.Normal("z_groups", shape=data["g"].nunique())
    eta = pm.Normal("level", 0, 5) + curve + groups[data["g"].to_numpy()]
    pm.Poisson("y", pm.math.exp(eta), observed=data["y"])


def _panel_by_hand(pm: Any, model: "bmx.GLMM") -> None:
    x, y = (model.data[name].to_numpy().reshape(-1, _VISITS) for name in "xy")
    groups = pm.HalfNormal("sd", 2.5) * pm.Normal("z_groups", shape=(len(y), 1))
    errors = y - pm.Normal("level", 0, 5) - pm.Normal("slope", 0, 2.5) * x - groups
    rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 2.5)
    later = pm.Normal.dist(rho * errors[:, :-1], sigma * pm.math.sqrt(1 - rho**2))
    first = pm.logp(pm.Normal.dist(0, sigma), errors[:, 0]).sum()
    pm.Potential("y", first + pm.logp(later, errors[:, 1:]).sum())


def _areas_by_hand(pm: Any, model: "bmx.GLMM") -> None:
    """As in Morris and others (2019), with the sum to zero held exactly."""
    data, (a, b) = model.data, _lattice(len(model.data)).T
    structure = np.zeros((len(data),) * 2)
    structure[a, b] = structure[b, a] = -1
    structure -= np.diag(structure.sum(axis=1))
    scale = np.exp(np.log(np.diag(np.linalg.pinv(structure, hermitian=True))).mean())
    spatial, share = pm.ZeroSumNormal("z_spatial", 1e3, shape=len(data)), pm.Beta("share", 1, 1)
    pm.Potential("map", -0.5 * ((spatial[a] - spatial[b]) ** 2).sum())
    effects = pm.math.sqrt(share / scale) * spatial
    effects += pm.math.sqrt(1 - share) * pm.Normal("z_own", shape=len(data))
    eta = pm.Normal("level", 0, 5) + pm.Normal("slope", 0, 2.5) * data["x"].to_numpy()
    mean = data["expected"].to_numpy() * pm.math.exp(eta + pm.HalfNormal("sd", 2.5) * effects)
    pm.Poisson("y", mean, observed=data["y"])


Builder = Callable[[int], "bmx.GLMM"]
CASES: dict[str, tuple[Builder, int, Callable[[Any, "bmx.GLMM"], None]]] = {
    "smooth": (smooth, 2000, _smooth_by_hand),
    "panel": (panel, 2000, _panel_by_hand),
    "map": (areas, 400, _areas_by_hand),
}
GROWTH: dict[str, tuple[Builder, int, int]] = {
    "smooth": (smooth, 10_000, 100_000),
    "panel": (panel, 10_000, 100_000),
    "series": (lambda count: panel(count, count), 10_000, 100_000),
    "map": (areas, 1024, 10_000),
}


def _ours(build: Builder, count: int, seed: int) -> tuple[float, float, int]:
    started = perf_counter()
    fit = build(count).fit(chains=CHAINS, cores=CORES, seed=seed, progress=False)
    seconds, draws = perf_counter() - started, parameter_draws(fit.model, fit.posterior)
    return seconds, least_ess(dict(zip(*draws, strict=True))), len(fit.diagnostics.problems())


def _nutpie(name: str, seed: int) -> tuple[float, float, float]:
    """The whole call's seconds, those of sampling, and the least ESS."""
    import nutpie
    import pymc as pm

    build, count, by_hand = CASES[name]
    ours, started = build(count), perf_counter()
    with pm.Model() as model:
        by_hand(pm, ours)
    compiled, built = nutpie.compile_pymc_model(model), perf_counter()
    result = nutpie.sample(
        compiled, draws=1000, chains=CHAINS, cores=CORES, seed=seed, progress_bar=False
    )
    ended, names = (
        perf_counter(),
        [rv.name for rv in model.free_RVs if not rv.name.startswith("z_")],
    )
    return (
        ended - started,
        ended - built,
        least_ess({x: result["posterior"][x].values for x in names}),
    )


def speed(name: str) -> Rows:
    build, count, _ = CASES[name]
    # The first run of each fills the caches.
    ours = np.array([_ours(build, count, seed) for seed in (0, *_SEEDS)][1:])
    theirs = np.array([_nutpie(name, seed) for seed in (0, *_SEEDS)][1:])
    rate = np.median(ours[:, 1] / ours[:, 0])
    whole, sampling = (rate / np.median(theirs[:, 2] / theirs[:, j]) for j in (0, 1))
    text = (
        f"{number(np.median(ours[:, 0]))} s, {number(rate)} ESS a second: {number(whole, '×')} "
        f"nutpie's whole call and {number(sampling, '×')} its sampling; "
        f"{'NOT ' * bool(ours[:, 2].any())}converged"
    )
    return [[f"{name}, {count:,} rows", text]]


def _measure(name: str, count: int) -> list[float]:
    with warnings.catch_warnings(action="ignore"):
        GROWTH[name][0](400).fit(50, 50, seed=0, progress=False)
    seconds, _, problems = _ours(GROWTH[name][0], count, 1)
    return [seconds, peak_bytes(), problems]


def growth(name: str) -> Rows:
    def measure(count: int) -> Any:
        code = f"import benchmarks.terms as t; print(t._measure({name!r}, {count}))"
        return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))

    _, few, many = GROWTH[name]
    small, large = measure(few), measure(many)
    text = (
        f"{number(large[0] / small[0], '×')} the time ({number(large[0])} s), in "
        f"{number(large[1] / 1e9)} GB; {'NOT ' * bool(small[2] + large[2])}converged"
    )
    return [[f"{name}, {many:,} against {few:,} rows", text]]


# Growth comes first, because a child process inherits its parent's peak memory.
PARTS: dict[str, Callable[[], Rows]] = {f"growth-{x}": partial(growth, x) for x in GROWTH}
PARTS |= {name: partial(speed, name) for name in CASES}

if __name__ == "__main__":
    run_parts("terms", __doc__, PARTS)
