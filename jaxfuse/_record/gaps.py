"""Find the stretches of a record that have no readings."""

import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfuse._base import checks, containers
from jaxfuse._base.types import Flags, Kinds, TimesOrDates
from jaxfuse._record.entries import check_kinds

# A step is a gap by its length alone when it is this many times the median step, so that a single
# skipped row of an even record counts,
_OVER_MEDIAN = 1.5
# and also this many interquartile ranges above the upper quartile, so that random times do not.
_OVER_QUARTILE = 5


class Positions(NamedTuple):
    """Places on an axis of time: floats, or `datetime64` that is in UTC if there is a `zone`."""

    values: np.ndarray
    zone: datetime.tzinfo | None


def find_gaps(
    x: TimesOrDates, observed: Flags, kind: Kinds = "sample"
) -> tuple[np.ndarray, np.ndarray]:
    """Find the stretches without readings, each from one reading to the next.

    A gap has a row that is not `observed`, or an unusually long step: over 1.5 times the median
    step, and over five interquartile ranges above the upper quartile.

    Args:
        x: `(N,)` numbers or dates, in any order.
        observed: `(N,)`, or `(N, m)` for the gaps that all channels share.
        kind: as for `Record`. An increment covers the step before its row.

    Returns:
        The starts and the ends of the gaps. Dates with a time zone come back in UTC.

    Examples:
        >>> import jaxfuse as jf
        >>> starts, ends = jf.plot.find_gaps([0, 1, 2, 3, 4, 9, 10], [True, False] + [True] * 5)
        >>> starts.tolist(), ends.tolist()
        ([0.0, 4.0], [2.0, 9.0])
    """
    times, seen = as_positions("x", x).values, np.asarray(checks.flags("observed", observed))
    if seen.shape[:1] != times.shape or seen.ndim > 2:
        raise ValueError(f"observed has shape {seen.shape}. Give one row for each x.")
    seen = seen[:, None] if seen.ndim == 1 else seen
    increments = np.array(check_kinds(kind, seen.shape[1])) == "increment"
    times, row = np.unique(times, return_inverse=True)
    at_point, over_step = (
        np.bincount(row, seen[:, channels].any(1), len(times)) > 0
        for channels in (~increments, increments)
    )
    known = (at_point[:-1] & at_point[1:]) | over_step[1:]
    unknown = ~known | _unusually_long(np.diff(times).astype(float))
    starts, ends = runs_of_steps(unknown, joined=~(at_point | over_step))
    return times[starts], times[ends]


def runs_of_steps(
    inside: Bool[np.ndarray, " steps"], joined: Bool[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " runs"], Int[np.ndarray, " runs"]]:
    """The first and last rows of each run of steps that are `inside`.

    A run goes on from one step to the next only where the row between them is `joined`.
    """
    padded = np.pad(inside, 1)
    before, after = padded[:-1], padded[1:]
    through = before & after & joined
    return np.flatnonzero(after & ~through), np.flatnonzero(before & ~through)


def as_positions(name: str, x: TimesOrDates) -> Positions:
    """Check the argument `name`, which holds numbers or dates. A period stands at its start."""
    import pandas as pd

    entries = x if isinstance(x, pd.Index | pd.Series | list) else containers.native(np.asarray(x))
    shape = np.shape(np.asarray(x, object) if isinstance(entries, list) else entries)
    if len(shape) != 1:
        raise ValueError(f"{name} has shape {shape}. Give a 1-D array of numbers or dates.")
    index = pd.Index(entries)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    index = pd.DatetimeIndex(index) if index.inferred_type == "date" else index
    checks.refuse(name, np.asarray(index.isna()), "is missing. Drop the points that have no time.")
    if not isinstance(index, pd.DatetimeIndex):
        return Positions(np.asarray(checks.numbers(name, index), float), None)
    return Positions(np.asarray(index if index.tz is None else index.tz_convert(None)), index.tz)


def _unusually_long(steps: Float[np.ndarray, " steps"]) -> Bool[np.ndarray, " steps"]:
    if not len(steps):
        return np.zeros(0, bool)
    low, median, high = np.quantile(steps, [0.25, 0.5, 0.75], method="lower")
    return steps > max(_OVER_MEDIAN * median, high + _OVER_QUARTILE * (high - low))
