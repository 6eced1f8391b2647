"""A map that is cut into patches has the posterior of the whole map."""

import numpy as np
import pytest

import bayesmix as bmx
from bayesmix.engine import patches, sampling
from bayesmix.engine.chain import Chain
from bayesmix.engine.start import laplace_approximation
from bayesmix.engine.target import Target
from bayesmix.mixed.compiled import Compiled
from tests.agreement import assert_same_posterior, draws_by_label


def mapped(term, family="poisson", expected=8.0):
    """Synthetic counts on a grid of eight by eight, two areas apart from it, and an island."""
    rng, grid = np.random.default_rng(0), np.arange(64).reshape(8, 8)
    sides = (grid[:-1], grid[1:]), (grid[:, :-1], grid[:, 1:])
    pairs = [pair for a, b in sides for pair in zip(a.ravel(), b.ravel(), strict=True)]
    area, x = np.arange(67), rng.normal(size=67)
    y = rng.poisson(expected * np.exp(0.2 * x + 0.6 * np.sin(area % 8 / 2 + area // 8 / 3)))
    data, maps = {"y": y, "x": x, "area": area}, {"area": [*pairs, (64, 65), (66, None)]}
    return bmx.GLMM(f"y ~ x + {term}(area)", data, family, neighbours=maps)


@pytest.fixture
def small_patches(monkeypatch):
    monkeypatch.setattr(patches, "_LARGEST_WHOLE", 20)
    monkeypatch.setattr(patches, "_LARGEST_PATCH", 20)


def test_patches_are_small_and_few_links_cross_them(small_patches):
    (block,) = Target(Compiled(mapped("icar")._parts).latent, cut=True).blocks
    assert sorted(np.unique(block.patch, return_counts=True)[1]) == [3, 16, 16, 16, 16]
    # Of 112 links, two straight cuts cross 16, and two diagonal ones 28.
    assert 16 <= len(block.problem.seams.source) <= 32


@pytest.mark.parametrize(("term", "family"), [("bym2", "poisson"), ("icar", "gaussian")])
def test_the_density_of_the_effects_is_the_whole_maps(small_patches, term, family):
    latent, changes = Compiled(mapped(term, family)._parts).latent, []
    held = latent.terms[0].precision.constraints.toarray()
    effects = np.random.default_rng(1).normal(0, 0.3, (2, held.shape[1]))
    effects -= effects @ held.T @ held
    for cut in (False, True):
        target = Target(latent, cut=cut)
        assert target.in_patches == cut
        chain = Chain(target, laplace_approximation(target).guides, np.random.default_rng(0))
        states = [target.unknowns(own, [2, 0.1]) for own in effects]
        changes.append(np.diff([chain.set_state(np.full(2, -0.5), own) for own in states]))
    assert changes[1] == pytest.approx(changes[0], rel=1e-9)


def test_the_posterior_is_the_whole_maps(small_patches, monkeypatch):
    model = mapped("bym2")
    monkeypatch.setattr(sampling, "_whole_map", lambda chain: None)
    cut = model.fit(2000, seed=1)
    monkeypatch.setattr(patches, "_LARGEST_WHOLE", 100)
    whole = model.fit(2000, seed=1)
    assert not cut.posterior.equals(whole.posterior)
    assert_same_posterior(*(draws_by_label(model, fit.posterior) for fit in (cut, whole)))


def test_patches_that_mix_slowly_give_way_to_the_whole_map(small_patches, monkeypatch):
    model = mapped("icar", expected=0.2)
    monkeypatch.setattr(patches, "_LARGEST_PATCH", 2)
    given_up = model.fit(seed=1)
    monkeypatch.setattr(patches, "_LARGEST_WHOLE", 100)
    assert given_up.posterior.equals(model.fit(seed=1).posterior)
