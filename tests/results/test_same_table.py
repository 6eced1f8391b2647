"""A checkpoint's data are compared by value, whichever pandas read them."""

import numpy as np
import pandas as pd
import pytest

from bayesmix.results.table_codec import decode_table, encode_table, same_table


def table(seed, text=object, unit="ns"):
    """With `object` and "ns" as pandas 2 holds it, and otherwise as pandas 3 does."""
    rng = np.random.default_rng(seed)
    words = pd.Series([None, *rng.permutation([*"abcdefg"])], dtype=text)
    stay = pd.Series(pd.to_timedelta([None, *rng.permutation(7)], "h").as_unit(unit))
    day = (pd.Timestamp("2020-03-29") + stay).dt.as_unit(unit)
    columns = {"x": [np.nan, *rng.normal(size=7)], "n": rng.permutation(8), "text": words}
    columns |= {"stay": stay, "day": day, "zoned": day.dt.tz_localize("Asia/Tokyo")}
    columns |= {"level": words.astype("category"), "dated level": day.astype("category")}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("seed", range(5))
def test_only_a_changed_value_makes_another_table(seed):
    old, new = table(seed), table(seed, "string", "us").set_axis(range(8, 16))
    for saved, given in ((old, new), (new, old)):
        stored = decode_table(encode_table(saved))
        assert same_table(stored, given)
        for column in range(given.shape[1]):
            for row in (0, 2):  # A gap is filled, or a value is replaced.
                changed = given.copy()
                changed.iloc[row, column] = given.iloc[1, column]
                assert not same_table(stored, changed)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(n=d.n.astype(str)),
        lambda d: d.assign(level=d.level.cat.as_ordered()),
        lambda d: d.assign(level=d.level.cat.reorder_categories([*"gfedcba"])),
        lambda d: d.assign(level=d.level.cat.rename_categories(str.upper)),
        lambda d: d.assign(level=d.text),
        lambda d: d.assign(day=d.day + pd.Timedelta(1)),
        lambda d: d.assign(zoned=d.day.dt.tz_localize("UTC")),
        lambda d: d.assign(day=d.day.dt.tz_localize("UTC")),
        lambda d: d.rename(columns={"x": "y"}),
        lambda d: d.iloc[:-1],
    ],
)
def test_another_meaning_makes_another_table(change):
    assert not same_table(table(1), change(table(1)))
