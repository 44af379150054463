"""The index and the column names that travel from a pandas table to the results.

This module loads pandas, so the rest of the package imports it only where it is used.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
from jaxfuse._base.pickles import storable
from jaxfuse._record import axes, units
from jaxfuse._record.outline import Outline


@storable
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """A static field of records and results, so `jit` hashes and compares it."""

    index: pd.Index
    columns: tuple[Any, ...]
    axis: axes.Axis | None  # None where the index only names the rows.
    times: np.ndarray
    discrete: bool
    floating: bool  # Whether the times count from this record's own first date.

    def __hash__(self) -> int:
        return hash((len(self.index), self.columns, self.discrete))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Labels)
            and self._settings() == other._settings()
            and self.index.identical(other.index)
        )

    def __repr__(self) -> str:
        return f"Labels({self.index[0]} to {self.index[-1]}, columns={list(self.columns)})"

    def _settings(self) -> tuple[Any, ...]:
        return repr(self.columns), self.index.dtype, self.axis, self.discrete, self.floating

    def outline(self) -> Outline:
        axis = self.axis.dates if isinstance(self.axis, axes.Periods) else self.axis
        columns, index = tuple(map(str, self.columns)), self.index
        if not self.discrete and isinstance(axis, axes.Elapsed):
            return Outline(columns, axis.unit, _seconds(axis.origin))
        if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
            return Outline(columns)
        regular = index.freq is not None and not isinstance(index, pd.PeriodIndex)
        due = _seconds(index[-1] + index.freq) if regular else None
        return Outline(columns, None, None, _seconds(index[0]), _seconds(index[-1]), due)

    def to_times(self, at: Any) -> Any:
        """The `at` argument as times. With an index of dates, numbers are times already."""
        if self.axis is None or (not isinstance(self.axis, axes.Numbers) and _are_numbers(at)):
            return at
        times = self.axis.to_times("at", at)
        if not self.discrete or is_traced(times):
            return times
        return np.where(np.abs(times - np.round(times)) < 1e-6, np.round(times), times)

    def to_index(self, times: np.ndarray) -> pd.Index:
        """The entries that stand for these times."""
        if np.array_equal(times, self.times.astype(times.dtype)):
            return self.index.copy()
        if self.axis is not None:
            return self.axis.to_index(times).rename(self.index.name)
        return self.index[times] if (times < len(self.index)).all() else pd.Index(times)

    def positions(self, times: np.ndarray) -> Any:
        """Where these times go on the x axis of a figure: dates if the index has them."""
        axis = self.axis.dates if isinstance(self.axis, axes.Periods) else self.axis
        if axis is None or isinstance(axis.origin, pd.Timedelta):
            return times
        return axis.to_index(times)


def make_labels(
    index: Any, columns: tuple[Any, ...], kinds: tuple[str, ...] | None, unit: Any, origin: Any
) -> Labels:
    """Without `kinds`, the record is discrete and its times are row numbers."""
    if index.dtype.kind in "Mm" and not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = pd.Index(index.to_list(), name=index.name)  # Backed by Arrow.
    dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    if dated or index.dtype.kind in "iuf":
        _check_order(index)
    elif kinds is not None or index.inferred_type in ("date", "datetime"):
        raise ValueError(
            f"data has an index of {index.inferred_type} entries. Index it by dates, durations, "
            "periods or numbers, for example with data.set_index(pd.to_datetime(...))."
        )
    for name, given in (("time_unit", unit), ("origin", origin)):
        if given is not None and kinds is None:
            raise ValueError(f"{name} is for a continuous record. Give its kind too, or drop it.")
        if given is not None and not dated:
            raise ValueError(f"{name} would be ignored: the index already holds numbers. Drop it.")
    if kinds is None:
        return Labels(index.copy(), columns, _row_axis(index), np.arange(len(index)), True, False)
    axis = _time_axis(index, unit, origin, "increment" in kinds) if dated else axes.Numbers()
    floating = origin is None and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    return Labels(index.copy(), columns, axis, axis.to_times("index", index), False, floating)


def _seconds(entry: Any) -> float:
    entry = entry.to_timestamp() if isinstance(entry, pd.Period) else entry
    return entry.total_seconds() if isinstance(entry, pd.Timedelta) else entry.timestamp()


def _are_numbers(at: Any) -> bool:
    return is_traced(at) or np.asarray(at).dtype.kind in "biuf"


def _check_order(index: Any) -> None:
    checks.refuse("index", np.asarray(index.isna()), "is missing. Drop the rows that have no time.")
    if index.dtype.kind == "f":
        checks.require_finite("index", index.to_numpy(float))
    falls = np.append(False, np.asarray(index[1:] < index[:-1], bool))
    problem = f"({index[falls.argmax()]}) is before the row above it. Use data.sort_index()."
    checks.refuse("index", falls, problem)


def _time_axis(index: Any, unit: Any, origin: Any, at_end: bool) -> Any:
    if isinstance(index, pd.PeriodIndex):
        if isinstance(origin, pd.Period):
            origin = axes.period_edges(pd.PeriodIndex([origin]), at_end)
        dates = _time_axis(axes.period_edges(index, at_end), unit, origin, at_end)
        return axes.Periods(dates, index.freq, at_end)
    start = index[0] if isinstance(index, pd.DatetimeIndex) else index[0] * 0
    if origin is not None:
        given = axes.parse_like(start, "origin", origin)
        if len(given) != 1:
            raise ValueError(f"origin has {len(given)} entries. Give one.")
        start = start + (given[0] - start)  # At the finer of the two resolutions.
    if unit is None:
        raise ValueError(
            "time_unit must say how long one unit of the model's time is, such as 's', 'min', 'h', "
            "'D' or '365.25D'. For a DiscreteModel, leave it and kind out."
        )
    return axes.Elapsed(start, units.in_nanoseconds("time_unit", unit))


def _row_axis(index: Any) -> Any:
    """The axis of a discrete record, on which a row that was left out would go unnoticed."""
    if isinstance(index, pd.PeriodIndex):
        return axes.Periods(_calendar(index), index.freq, False)
    if isinstance(index, pd.DatetimeIndex):
        freq = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        by_the_clock = isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day)
        if freq is not None and not by_the_clock:
            return axes.Calendar(index[0], freq)
    if index.dtype.kind not in "iufMm" or len(index) == 1:
        return None
    if index.dtype.kind in "Mm":
        return axes.Elapsed(index[0], float(_even_step(axes.nanoseconds(index[1:] - index[:-1]))))
    entries = np.array(index.to_list())
    step = _even_step(np.diff(entries))
    exact = step if entries.dtype.kind != "f" else np.ptp(entries) / (len(entries) - 1)
    return axes.Numbers(entries[0].item(), exact.item())


def _calendar(periods: Any) -> Any:
    _even_step(np.diff(periods.astype(np.int64).to_numpy()))
    stride = (periods[1] - periods[0]).n if len(periods) > 1 else periods.freq.n
    first = pd.PeriodIndex([periods[0] + k * stride * periods.freq.base for k in range(12)])
    return _row_axis(first.to_timestamp())


def _even_step(steps: np.ndarray) -> Any:
    step = steps.min() if len(steps) else 1
    checks.refuse(
        "index",
        np.append(False, (steps == 0) if step == 0 else (steps > step * (1 + 1e-6))),
        "breaks the even spacing that a discrete record needs. Put in the missing rows with "
        "data.asfreq(...), give kind for a continuous record, or use data.reset_index(drop=True).",
    )
    return step
