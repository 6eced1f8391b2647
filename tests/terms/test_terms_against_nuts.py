"""Each term beside NUTS on a model that is written here from its definition, in dense matrices."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import interpolate, linalg

from tests.agreement import assert_same_posterior, draws_by_label
from tests.densities import assert_kernel_density_is_pymc
from tests.terms.tables import AREAS, PAIRS, VISITS, model, table

ROWS = table()
PRIORS = {"Intercept": "Normal(0, 3)", "beta": "Normal(0, 1)", "sd": "Gamma(4, 8)"}
pytestmark = pytest.mark.filterwarnings("ignore:The basis of", "ignore:.*is a latent process")


class Peer:
    """Parameters go by our labels, which are no names for PyMC."""

    def __init__(self, width):
        self.labels, self.width, self._count = {}, width, 0

    def add(self, label, law, *arguments, **options):
        self._count += 1
        if label:
            self.labels[label] = f"v{self._count}"
        return law(f"v{self._count}", *arguments, **options)

    def sd(self, term, suffix=""):
        return self.add(f"sd({term}){suffix}", pm.Gamma, 4, 8)

    def normal(self, *shape):
        return self.add(None, pm.Normal, shape=shape)

    def with_covariance(self, covariance):
        values, axes = np.linalg.eigh(covariance)
        kept = values > 1e-9 * values.max()
        return (axes[:, kept] * np.sqrt(values[kept])) @ self.normal(int(kept.sum()))


def cubic(knots):
    """Natural splines through unit values at the knots, and the integrals of their bends."""
    splines = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    fine = np.linspace(knots[0], knots[-1], 20_001)
    return splines, splines(fine, 2).T @ splines(fine, 2)


def spread_grid(knots):
    return np.r_[knots, np.linspace(knots[0], knots[-1], 4 * len(knots) + 1)]


def smooth(peer, name, x, suffix=""):
    knots = np.unique(x)
    splines, penalty = cubic(knots)
    line = np.column_stack([x**0, x])
    curved = splines(x) - line @ np.linalg.lstsq(line, splines(x))[0]
    covariance = curved @ np.linalg.pinv(penalty, 1e-9) @ curved.T
    slope = peer.width * peer.normal() * (x - x.mean()) / spread_grid(knots).std()
    return slope + peer.sd(name, suffix) * peer.with_covariance(
        covariance / np.diag(covariance).mean()
    )


def tensor(peer, name, columns):
    values, penalties = [], []
    for column in columns:
        x = ROWS[column].to_numpy()
        (splines, penalty), grid = cubic(np.unique(x)), spread_grid(np.unique(x))
        sizes, axes = linalg.eigh(penalty, splines(grid).T @ splines(grid) / len(grid))
        values.append(
            np.column_stack([x**0, (x - grid.mean()) / grid.std(), splines(x) @ axes[:, 2:]])
        )
        penalties.append(
            np.r_[0, 0, sizes[2:] * np.sum(1 / sizes[2:])] / peer.sd(name, f"[{column}]") ** 2
        )
    products = np.einsum("ri,rj->rij", *values).reshape(len(ROWS), -1)[:, 1:]
    lines = np.outer([1, 1, 0, 0], [1, 1, 0, 0]) / peer.width**2
    precision = (penalties[0][:, None] + penalties[1] + lines).ravel()[1:]
    return (products - products.mean(axis=0)) @ (peer.normal(15) / pt.sqrt(precision))


def scaled(structure):
    covariance = np.linalg.pinv(structure, 1e-10)
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def on_the_map(peer):
    links = np.zeros((12, 12))
    for a, b in PAIRS[:-1]:
        links[AREAS.index(a), AREAS.index(b)] = links[AREAS.index(b), AREAS.index(a)] = 1
    structure = np.diag(links.sum(axis=1)) - links
    return peer.with_covariance(
        linalg.block_diag(scaled(structure[:9, :9]), scaled(structure[9:11, 9:11]), 1)
    )


LAGS, AREA = np.abs(VISITS[:, None] - VISITS), ROWS.area.map(AREAS.index).to_numpy()


def counts_in_series(peer):
    rho = peer.add("rho(ar(visit, g))", pm.Uniform, -1, 1)
    series = (
        peer.sd("ar(visit, g)") * (peer.normal(16, 10) @ pt.linalg.cholesky(rho**LAGS).T).ravel()
    )
    steps = peer.add(None, pm.Dirichlet, np.ones(3))
    sums = [peer.add(f"share(mo(dose))[{j}]", pm.Deterministic, steps[:j].sum()) for j in (1, 2)]
    dose = 3 * peer.add("mo(dose)", pm.Normal, 0, 1) * pt.stack([0, *sums, 1])[ROWS.dose.to_numpy()]
    members = peer.sd("Intercept|mm(first, second, weights=cbind(share, v ** 2))") * peer.normal(9)
    weight = (ROWS.share / (ROWS.share + ROWS.v**2)).to_numpy()
    both = (
        weight * members[ROWS["first"].to_numpy()] + (1 - weight) * members[ROWS.second.to_numpy()]
    )
    return series + dose + both + smooth(peer, "s(x, k=8)", ROWS.x.to_numpy())


def counts_on_a_map(peer):
    share = peer.add("share(bym2(area))", pm.Beta, 1, 1)
    areas = pt.sqrt(share) * on_the_map(peer) + pt.sqrt(1 - share) * peer.normal(12)
    points, codes = np.unique(ROWS.x, return_inverse=True)
    distance = (
        np.sqrt(3) * np.abs(points[:, None] - points) / peer.add("range(gp(x))", pm.Gamma, 6, 20)
    )
    process = pt.linalg.cholesky(
        (1 + distance) * pt.exp(-distance) + 1e-6 * np.eye(8)
    ) @ peer.normal(8)
    bends, times = np.diff(np.eye(14), 2, axis=0), ROWS.visit.to_numpy()
    walk = peer.sd("rw(visit, order=2)") * peer.with_covariance(scaled(bends.T @ bends))[times]
    walk += peer.width * peer.normal() * (times - times.mean()) / times.std()
    return peer.sd("bym2(area)") * areas[AREA] + peer.sd("gp(x)") * process[codes] + walk


def counts_by_level(peer):
    times, name = np.unique(ROWS.u), "s(x, k=8, by=f, bs='cr')"
    reach = peer.add("range(ou(u, f))", pm.Gamma, 6, 3)
    root, arm = (
        pt.linalg.cholesky(pt.exp(-np.abs(times[:, None] - times) / reach)),
        (ROWS.f == "q").to_numpy(int),
    )
    series = peer.sd("ou(u, f)") * (peer.normal(2, 4) @ root.T)[arm, np.searchsorted(times, ROWS.u)]
    curves = [smooth(peer, name, ROWS.x.to_numpy(), f"[{level}]") for level in "pq"]
    steps = np.diff(np.eye(10), axis=0) / np.sqrt(np.diff(VISITS))[:, None]
    walk = peer.sd("rw(visit)") * pt.tile(peer.with_covariance(scaled(steps.T @ steps)), 16)
    areas = peer.sd("icar(area)") * on_the_map(peer)[AREA]
    return series + pt.where(arm, curves[1], curves[0]) + walk + areas


def measured(peer):
    return tensor(peer, "te(u, v, k=4)", "uv")


CASES = {
    "count ~ w + ar(visit, g) + mo(dose) + s(x, k=8)"
    " + (1 | mm(first, second, weights=cbind(share, v^2)))": (counts_in_series, {}),
    "count ~ w + bym2(area) + gp(x) + rw(visit, order=2)": (
        counts_on_a_map,
        {"range": "Gamma(6, 20)"},
    ),
    'count ~ w + ou(u, f) + s(x, k=8, by=f, bs="cr") + rw(visit) + icar(area)': (
        counts_by_level,
        {"range": "Gamma(6, 3)"},
    ),
    "y ~ w + te(u, v, k=4) + ar(visit, g)": (measured, {"sigma": "HalfNormal(2)"}),
    "y ~ w + ou(visit, g); sigma ~ w": (
        lambda peer: 0,
        {"range": "Gamma(6, 3)", "sigma:Intercept": "Normal(0, 1)", "sigma:w": "Normal(0, 1)"},
    ),
}


def observe(peer, formula, eta):
    if formula.startswith("count"):
        return pm.Poisson("count", pt.exp(eta), observed=ROWS["count"])
    if "ar(" in formula:
        correlation = peer.add("rho(ar(visit, g))", pm.Uniform, -1, 1) ** LAGS
        sd = peer.add("sigma", pm.HalfNormal, 2) * np.ones(len(ROWS))
    else:
        correlation = pt.exp(-LAGS / peer.add("range(ou(visit, g))", pm.Gamma, 6, 3))
        level, slope = (peer.add(f"sigma:{name}", pm.Normal) for name in ("Intercept", "w"))
        sd = pt.exp(level + slope * ROWS.w.to_numpy())
    errors = ((ROWS.y.to_numpy() - eta) / sd).reshape((16, 10))
    density = pm.logp(pm.MvNormal.dist(np.zeros(10), correlation), errors).sum()
    return pm.Potential("y", density - pt.log(sd).sum())


@pytest.mark.filterwarnings("ignore:The curves of")
@pytest.mark.parametrize("formula", CASES)
def test_the_posterior_is_that_of_nuts_on_a_model_written_apart(formula):
    terms, priors = CASES[formula]
    ours = model(formula, priors=PRIORS | priors)
    fit = ours.fit(4000, seed=1, sampler="laplace", progress=False)
    peer = Peer(2.5 * (1 if formula.startswith("count") else ROWS.y.std()))
    with pm.Model() as built:
        eta = peer.add("Intercept", pm.Normal, 0, 3) + peer.add("w", pm.Normal) * ROWS.w.to_numpy()
        eta += terms(peer)
        for row in (3, 77, 141):
            peer.add(f"row {row}", pm.Deterministic, eta[row])
        observe(peer, formula, eta)
    compiled = nutpie.compile_pymc_model(built)
    theirs = nutpie.sample(
        compiled, chains=2, draws=1000, seed=1, target_accept=0.9, progress_bar=False
    )
    predictive = ours.predictive(fit.posterior, None, "include", np.random.default_rng(0))
    rows = {f"row {i}": predictive.predictor(np.array([i])).reshape(4, -1) for i in (3, 77, 141)}
    assert not fit.diagnostics.problems()
    assert_same_posterior(
        draws_by_label(ours, fit.posterior) | rows,
        {label: theirs["posterior"][name].values for label, name in peer.labels.items()},
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ s(x, k=5, by=f) + te(u, v, k=3) + mo(dose) + (1 | mm(first, second))", {}),
        ("count ~ gp(x) + gp(u, v, k=10) + ar(visit, g) + s(f, w, bs='re')", {}),
        ("count ~ bym2(area) + rw(visit, order=2) + ou(u)", {}),
        (
            "y ~ icar(area) + rw(x) + s(w, k=4, bs='ps') + ar(visit, g) + (1 | g)",
            {"weights": "share"},
        ),
        ("y ~ w + ou(when, g)", {"sigma": 0.7}),
        ("y ~ w + ar(visit, g)", {"priors": {"w": "HalfNormal(1)"}}),
        ("y ~ mo(dose) + ou(when, g); sigma ~ s(x, k=4, bs='cc') + mo(dose)", {}),
        ("exp(y) ~ w + ar(visit, g)", {"link": "log", "sigma": "~ s(x, k=4)"}),
    ],
)
def test_the_kernel_has_the_density_of_the_pymc_model(formula, options):
    assert_kernel_density_is_pymc(model(formula, table(3), **options).pymc)
