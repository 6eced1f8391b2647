from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats

from bayesmix.running import nuts

SETTINGS = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "var_names": ["rate"]}


def test_nuts_returns_the_named_variables_with_their_labels(capfd):
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        rate = pm.Gamma("rate", 2, 1, dims="site")
        pm.Normal("unwanted")
        pm.Poisson("count", rate, observed=[1, 8])
    rng = np.random.default_rng(1)
    posterior, statistics = nuts.sample_nuts(model, rng=rng, progress=True, **SETTINGS)

    assert list(posterior.data_vars) == ["rate"]
    assert dict(posterior.sizes) == {"chain": 2, "draw": 500, "site": 2}
    assert statistics["diverging"].shape == (2, 500)
    south = posterior["rate"].sel(site="south").values
    assert abs(south.mean() - 10 / 2) < 4 * array_stats.mcse(south, method="mean")
    assert capfd.readouterr().out == ""


def test_an_interrupt_stops_the_sampler_and_returns_nothing(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    cancelled = []
    sampler = SimpleNamespace(wait=interrupt, cancel=lambda: cancelled.append(True))
    monkeypatch.setattr(nuts.nutpie, "compile_pymc_model", lambda *_, **__: None)
    monkeypatch.setattr(nuts.nutpie, "sample", lambda *_, **__: sampler)
    with pytest.raises(KeyboardInterrupt):
        nuts.sample_nuts(pm.Model(), rng=np.random.default_rng(1), progress=False, **SETTINGS)
    assert cancelled
