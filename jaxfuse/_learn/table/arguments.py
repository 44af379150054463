"""The types of the filler's arguments, and the checks of those that need no table."""

import datetime
import math
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from jaxfuse._base import checks
from jaxfuse._base.types import Kind

Outliers: TypeAlias = Literal["flag", "drop", "keep"]
ColumnKinds: TypeAlias = Kind | Sequence[Kind] | Mapping[Hashable, Kind] | Mapping[str, Kind]
TimeLength: TypeAlias = str | float | datetime.timedelta | np.timedelta64
BoundPair: TypeAlias = tuple[float | None, float | None] | Literal["auto", False] | None
Bounds: TypeAlias = BoundPair | Mapping[Hashable, BoundPair] | Mapping[str, BoundPair]
Names: TypeAlias = Hashable | Sequence[Hashable]
Angles: TypeAlias = Mapping[Hashable, float | None] | Mapping[str, float | None]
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


def names_in(argument: str, given: object, columns: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """The columns that an argument names: none, one, or a list of them."""
    if given is None:
        return ()
    one = isinstance(given, str) or not isinstance(given, Iterable)
    if (
        isinstance(given, Iterable)
        and not one
        and getattr(given, "ndim", 1) == 1
        and not hasattr(given, "iloc")
    ):
        names = [given] if isinstance(given, tuple) and given in columns else list(given)
    elif one:
        names = [given]
    else:
        raise ValueError(f"{argument} takes the names of columns. Join its values to the table.")
    for name in names:
        if name not in columns:
            raise ValueError(f"{argument}: there is no column {name!r}. Choose from {columns}.")
    return tuple(dict.fromkeys(names))


def turns_of(
    angles: object, names: Sequence[Hashable], kinds: Sequence[Kind]
) -> dict[Hashable, float]:
    """The full turn of each column that `angles` names, or zero if it is said to be no angle."""
    if not isinstance(angles, Mapping | None):
        raise ValueError(f"angles must be a dict such as {{'wind': 360}}, but is {angles!r}.")
    for name, turn in (angles or {}).items():
        if name not in names:
            raise ValueError(f"angles: there is no column {name!r}. Choose from {list(names)}.")
        if turn is not None and not (isinstance(turn, Real) and 0 < float(turn) < math.inf):
            raise ValueError(f"angles: {name!r} needs its full turn, such as 360, not {turn!r}.")
        if turn is not None and kinds[names.index(name)] != "sample":
            raise ValueError(f"angles: {name!r} is summed, and only a sample can be an angle.")
    return {name: float(turn or 0) for name, turn in (angles or {}).items()}


def check_choices(outliers: object, level: object = 0.95) -> None:
    checks.require_word("outliers", outliers, ("flag", "drop", "keep"))
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a probability such as 0.95, but is {level!r}.")


def shows_progress(progress: bool | None) -> bool:
    return bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
