import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def table() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    n = 72
    return pd.DataFrame(
        {
            "y": rng.gamma(3, size=n),
            "x": rng.uniform(1, 9, n),
            "z": rng.normal(size=n),
            "n": rng.integers(5, 20, n),
            "a": np.tile(["lo", "mid", "hi"], n // 3),
            "b": np.tile(["u", "u", "u", "v", "v", "v"], n // 6),
            "period": rng.permutation(np.tile([1, 2, 10], n // 3)),
            "school": np.repeat(np.arange(6), n // 6),
            "class": np.tile(np.repeat([1, 2], 6), 6),
        }
    )
