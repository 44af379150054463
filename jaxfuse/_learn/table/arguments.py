"""The types of the filler's arguments, and the checks of those that need no table."""

import datetime
import math
import sys
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from jaxfuse._base.types import Kind

Outliers: TypeAlias = Literal["flag", "drop"]
ColumnKinds: TypeAlias = Kind | Sequence[Kind] | Mapping[Hashable, Kind] | Mapping[str, Kind]
TimeLength: TypeAlias = str | float | datetime.timedelta | np.timedelta64
BoundPair: TypeAlias = tuple[float | None, float | None] | Literal["auto", False] | None
Bounds: TypeAlias = BoundPair | Mapping[Hashable, BoundPair] | Mapping[str, BoundPair]
Limits: TypeAlias = Mapping[Hashable, tuple[float, float]]  # Those that are set or lifted.


def limits_of(bounds: object, names: Sequence[Hashable]) -> Limits:
    given = bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)
    limits = {}
    for name, pair in given.items():
        if name not in names:
            raise ValueError(f"bounds: there is no column {name!r}. Choose from {list(names)}.")
        if isinstance(pair, str) and pair == "auto":
            continue
        pair = (None, None) if pair is None or pair is False else pair
        two = list(pair) if isinstance(pair, tuple | list) else []
        if len(two) == 2 and all(isinstance(end, Real | None) for end in two):
            ends = zip(two, (-math.inf, math.inf), strict=True)
            low, high = (lifted if end is None else float(end) for end, lifted in ends)
            if low < high:
                limits[name] = low, high
                continue
        raise ValueError(
            f"the bounds of {name!r} must be a pair (low, high) with low under high, None for no "
            f"bounds, or 'auto', but are {pair!r}."
        )
    return limits


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a probability such as 0.95, but is {level!r}.")


def shows_progress(progress: bool | None) -> bool:
    return bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
