"""Single labels as JSON values that keep their type, so that 7, 7.0 and "7" stay distinct."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

_Conversion = Callable[[Any], Any]


def encode_label(value: Any) -> Any:
    """Write text, integers, booleans and None as themselves, and the rest as [tag, value]."""
    if value is None or type(value) in (str, int, bool):
        return value
    for tag, (kind, encode, _) in _TAGGED.items():
        if isinstance(value, kind):
            return [tag, encode(value)]
    raise TypeError(f"values of type {type(value).__name__} cannot be stored")


def decode_label(stored: Any) -> Any:
    if not isinstance(stored, list):
        return stored
    tag, value = stored
    return _TAGGED[tag][2](value)


def _encode_moment(value: dt.datetime) -> list[str | None]:
    moment = pd.Timestamp(value)
    return [moment.isoformat(), moment.unit, getattr(moment.tzinfo, "key", None)]


def _decode_moment(stored: list[Any]) -> pd.Timestamp:
    text, unit, zone = stored
    moment: pd.Timestamp = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zone) if zone else moment


def _encode_numpy(value: np.generic) -> list[Any]:
    plain = value.astype(np.int64) if value.dtype.kind in "mM" else value
    return [value.dtype.str, encode_label(plain.item())]


# Subclasses come before their parents: a NumPy float is a float, and a datetime is a date.
_TAGGED: dict[str, tuple[type, _Conversion, _Conversion]] = {
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "numpy": (np.generic, _encode_numpy, lambda v: np.array(decode_label(v[1])).astype(v[0])[()]),
    "float": (float, repr, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "tuple": (tuple, lambda v: list(map(encode_label, v)), lambda v: tuple(map(decode_label, v))),
    "timestamp": (pd.Timestamp, _encode_moment, _decode_moment),
    "datetime": (dt.datetime, _encode_moment, lambda v: _decode_moment(v).to_pydatetime()),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (
        pd.Timedelta,
        lambda v: encode_label(v.to_timedelta64()),
        lambda v: pd.Timedelta(decode_label(v)),
    ),
    "timedelta": (
        dt.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        lambda v: dt.timedelta(*v),
    ),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    ),
    "interval": (
        pd.Interval,
        lambda v: [encode_label(v.left), encode_label(v.right), v.closed],
        lambda v: pd.Interval(decode_label(v[0]), decode_label(v[1]), v[2]),
    ),
}
