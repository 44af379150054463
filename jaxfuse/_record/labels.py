"""The index and the column names that travel from a pandas table to the results.

This module loads pandas, so the rest of the package imports it only where it is used.
"""

# pandas ships no types, and those that pyright infers for an index and its entries are wrong.
# pyright: reportArgumentType=false

import contextlib
import dataclasses
from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxfuse._base.errors import reworded
from jaxfuse._base.faults import is_traced
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice
from jaxfuse._record import axes, units
from jaxfuse._record.index import DatedIndex, check_order, readings_of, unclear_times
from jaxfuse._record.outline import Outline
from jaxfuse._record.panel import PanelKeys
from jaxfuse._record.spacing import is_by_the_clock, row_axis

Requested = TypeVar("Requested")

_OFF_A_ROW = 1e-6  # A time this close to a row number is that row, but for rounding.


@storable
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """A static field of records and results, so `jit` hashes and compares it."""

    index: pd.Index  # As the user gave it. For a panel, only its level of times.
    columns: tuple[Hashable, ...]
    axis: axes.Axis | None  # None where the index only names the rows.
    times: np.ndarray  # One for each entry of the index.
    discrete: bool
    floating: bool  # Whether the times count from this record's own first date.
    panel: PanelKeys | None = None
    inputs: tuple[Hashable, ...] | None = None  # Their names, if all have one.

    def __hash__(self) -> int:
        return hash((len(self.index), self.columns, self.discrete))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Labels)
            and self._settings() == other._settings()
            and self.index.identical(other.index)
            and (other.panel is None if self.panel is None else self.panel.same_as(other.panel))
        )

    def __repr__(self) -> str:
        return f"Labels({self.index[0]} to {self.index[-1]}, columns={list(self.columns)})"

    def _settings(self) -> tuple[object, ...]:
        names = repr((self.columns, self.inputs))
        return names, self.index.dtype, self.axis, self.discrete, self.floating

    def outline(self) -> Outline:
        """What the next piece of a stream, or another record of a batch, must agree with."""
        axis = self.axis.dates if isinstance(self.axis, axes.Periods) else self.axis
        columns = tuple(map(str, self.columns))
        if not self.discrete and isinstance(axis, axes.Elapsed):
            return Outline(columns, axis.unit, _in_seconds(axis.origin))
        index = self.index if axis is None else readings_of(self.index)[0]
        if not isinstance(index, DatedIndex):
            return Outline(columns)
        first, last, due = index[0], index[-1], None
        if index.freq is not None and not isinstance(index, pd.PeriodIndex):
            if isinstance(index, pd.TimedeltaIndex) or is_by_the_clock(index.freq):
                due = _in_seconds(last + index.freq)
            elif isinstance(axis, axes.Elapsed):
                due = _in_seconds(axis.to_index(np.array([len(index)]))[0])
            else:  # Adding a day would add 24 hours in pandas 2, even where the clocks change.
                due = _in_seconds(axes.Calendar(last, index.freq).to_index(np.ones(1))[0])
        return Outline(columns, None, None, _in_seconds(first), _in_seconds(last), due)

    def to_times(self, at: Requested) -> Requested | HostOrDevice:
        """The `at` argument as times. With an index of dates, numbers are times already."""
        if self.axis is None or (not isinstance(self.axis, axes.Numbers) and _are_numbers(at)):
            return at
        times = self.axis.to_times("at", at)
        if not self.discrete or is_traced(times):
            return times
        return np.where(np.abs(times - np.round(times)) < _OFF_A_ROW, np.round(times), times)

    def are_own(self, times: np.ndarray) -> bool:
        """Whether these are the times of the record's own rows."""
        return np.array_equal(times, self.times.astype(times.dtype))

    def to_index(self, times: np.ndarray) -> pd.Index:
        """The entries that stand for these times."""
        if self.are_own(times):
            return self.index.copy()
        if self.axis is not None:
            return self.axis.to_index(times).rename(self.index.name)
        return self.index[times] if (times < len(self.index)).all() else pd.Index(times)

    def positions(self, times: np.ndarray) -> np.ndarray | pd.Index:
        """Where these times go on the x axis of a figure: dates if the index has them."""
        axis = self.axis.dates if isinstance(self.axis, axes.Periods) else self.axis
        if axis is None or isinstance(axis.origin, pd.Timedelta):
            return times
        return axis.to_index(times)


def make_labels(
    index: pd.Index,
    columns: tuple[Hashable, ...],
    kinds: tuple[str, ...] | None,
    unit: object,
    origin: object,
    panel: PanelKeys | None = None,
) -> Labels:
    """Check the index. Without `kinds`, the record is discrete and its times are row numbers."""
    readings = readings_of(index)
    if kinds is not None and not readings:
        raise ValueError(
            f"data has an index of {index.inferred_type} entries. Index it by dates, durations, "
            "periods or numbers, for example with data.set_index(pd.to_datetime(...))."
        )
    dated = any(isinstance(reading, DatedIndex) for reading in readings)
    for name, given in (("time_unit", unit), ("origin", origin)):
        if given is not None and kinds is None:
            raise ValueError(f"{name} is for a continuous record. Give its kind too, or drop it.")
        if given is not None and not dated:
            raise ValueError(f"{name} would be ignored: the index already holds numbers. Drop it.")
    if len(readings) > 1 and (kinds is not None or not _agree_on_the_rows(readings)):
        raise unclear_times(index, "they can be read in more than one way")
    if isinstance(index, pd.IntervalIndex):
        check_order(index.left)
    if len(readings) != 1:
        return Labels(index.copy(), columns, None, np.arange(len(index)), True, False, panel)
    entries = readings[0]
    if panel is None or panel.lengths is None:
        parse = "" if entries.dtype == index.dtype else "Parse the index, as with pd.to_datetime. "
        check_order(entries, f"{parse}Use data.sort_index().")
    if kinds is None:
        rows = np.arange(len(index))
        return Labels(index.copy(), columns, row_axis(entries), rows, True, False, panel)
    axis = _time_axis(entries, unit, origin, "increment" in kinds) if dated else axes.Numbers()
    floating = origin is None and isinstance(entries, pd.DatetimeIndex | pd.PeriodIndex)
    times = np.asarray(axis.to_times("index", entries))
    return Labels(index.copy(), columns, axis, times, False, floating, panel)


def _agree_on_the_rows(readings: list[pd.Index]) -> bool:
    """Whether the rows are in order however they are read, and evenly spaced in some reading."""
    if all(reading.is_monotonic_increasing for reading in readings):
        for reading in readings:
            with contextlib.suppress(ValueError):
                row_axis(reading)
                return True
    return False


def _in_seconds(entry: pd.Timestamp | pd.Timedelta | pd.Period) -> float:
    entry = entry.to_timestamp() if isinstance(entry, pd.Period) else entry
    return entry.total_seconds() if isinstance(entry, pd.Timedelta) else entry.timestamp()


def _are_numbers(at: object) -> bool:
    return is_traced(at) or np.asarray(at).dtype.kind in "biuf"


def _time_axis(index: pd.Index, unit: object, origin: object, at_end: bool) -> axes.Axis:
    """The axis of a continuous record. With `at_end`, a period stands at its end."""
    if not isinstance(index, pd.PeriodIndex):
        return _elapsed_axis(index, unit, origin)
    if isinstance(origin, pd.Period):
        origin = axes.period_edges(pd.PeriodIndex([origin]), at_end)
    dates = _elapsed_axis(axes.period_edges(index, at_end), unit, origin)
    return axes.Periods(dates, index.freq, at_end)


def _elapsed_axis(index: pd.Index, unit: object, origin: object) -> axes.Elapsed:
    start = index.min() if isinstance(index, pd.DatetimeIndex) else index[0] * 0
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
    with reworded(after=" For one step a row, leave kind and time_unit out."):
        return axes.Elapsed(start, units.in_nanoseconds("time_unit", unit))
