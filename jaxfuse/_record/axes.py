"""The ways in which the entries of a pandas index stand for the times of a record."""

# pandas ships no types, and those that pyright infers for an index and its entries are wrong.
# pyright: reportArgumentType=false, reportAttributeAccessIssue=false, reportCallIssue=false

import dataclasses
import datetime

import numpy as np
import pandas as pd

from jaxfuse._base import checks, containers
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice
from jaxfuse._record.units import NANOSECONDS

# The resolutions that pandas keeps dates in, in nanoseconds, from the coarsest.
_TICKS = {unit: float(NANOSECONDS[unit]) for unit in ("s", "ms", "us", "ns")}
_ROUNDING = 7e-16  # The relative error of a time after the three roundings of its way here.


@storable
@dataclasses.dataclass(frozen=True)
class Numbers:
    """A numeric index, whose entries are `origin + step * time`."""

    origin: float = 0
    step: float = 1

    def to_times(self, name: str, entries: object) -> HostOrDevice:
        return (checks.numbers(name, entries) - self.origin) / self.step

    def to_index(self, times: np.ndarray) -> pd.Index:
        return pd.Index(self.origin + self.step * times.astype(np.result_type(times, np.int64)))


@storable
@dataclasses.dataclass(frozen=True)
class Elapsed:
    """Dates or durations, counted from `origin` in units of so many nanoseconds."""

    origin: pd.Timestamp | pd.Timedelta
    unit: float

    def to_times(self, name: str, entries: object) -> np.ndarray:
        entries, origin = parse_like(self.origin, name, entries), self.origin
        try:
            return nanoseconds(entries - origin) / self.unit
        except (OverflowError, ValueError):  # pandas holds only 292 years of nanoseconds.
            return nanoseconds(entries.as_unit("us") - origin.as_unit("us")) / self.unit

    def to_index(self, times: np.ndarray) -> pd.Index:
        span = times.astype(np.float64) * self.unit
        # Digits below this grain come from the rounding of float64, so they are dropped. The
        # result has the origin's resolution, or the first finer one that holds what is left.
        grain = 10 ** np.ceil(np.log10(max(1, _ROUNDING * np.abs(span).max(initial=0))))
        origin = self.origin
        if origin.unit == "ns" and np.abs(span).max(initial=0) >= 2.0**63:
            origin = origin.as_unit("us")
        grains, finest = np.round(span / grain), _TICKS[origin.unit]
        for unit, tick in _TICKS.items():
            if tick <= finest and not (grains % max(1, tick / grain)).any():
                ticks = (grains / max(1, tick / grain)).astype(np.int64) * int(max(1, grain / tick))
                return origin + pd.TimedeltaIndex(ticks.astype(f"m8[{unit}]"))
        raise ValueError("times has NaN, which stands for no date.")


@storable
@dataclasses.dataclass(frozen=True)
class Calendar:
    """One row for each date of a frequency, such as months or business days, by the local clock.

    Where the clocks go forward over a row's time, it stands at the first time after the change.
    Where they go back, it stands at the earlier of the two.
    """

    origin: pd.Timestamp
    freq: pd.offsets.BaseOffset
    local_origin: pd.Timestamp | None = None  # Differs from origin if its clock time was skipped.

    def to_times(self, name: str, entries: object) -> np.ndarray:
        rows = self.rows_of(parse_like(self.origin, name, entries))
        checks.refuse(name, rows < 0, f"is not one of the dates {self.freq} from {self.origin}.")
        return rows

    def rows_of(self, dates: pd.Index) -> np.ndarray:
        """The row of each date, or -1. A row on a skipped time may also be given an hour later."""
        local = dates.tz_localize(None)
        grid = self._local_dates(end=max(local.max(), self.origin.tz_localize(None)))
        rows = grid.get_indexer(local)
        for shift in ("shift_forward", pd.Timedelta(1, "h")):
            if self.origin.tz is not None and (rows < 0).any():
                zoned = self._zoned(grid, shift)
                rows = np.where(rows < 0, zoned.get_indexer(dates) if zoned.is_unique else -1, rows)
        return rows

    def to_index(self, times: np.ndarray) -> pd.Index:
        rows = times.astype(np.int64)
        local = self._local_dates(periods=int(rows.max(initial=0)) + 1)[rows]
        return local if self.origin.tz is None else self._zoned(local, "shift_forward")

    def _local_dates(self, end: pd.Timestamp | None = None, periods: int | None = None) -> pd.Index:
        first = self.origin.tz_localize(None) if self.local_origin is None else self.local_origin
        return pd.date_range(first, end, periods, self.freq, unit=self.origin.unit)

    def _zoned(self, local: pd.Index, shift: str | pd.Timedelta) -> pd.Index:
        earlier = np.ones(len(local), bool)
        return local.tz_localize(self.origin.tz, ambiguous=earlier, nonexistent=shift)


@storable
@dataclasses.dataclass(frozen=True)
class Periods:
    """Periods, each of which stands at its start or its end on an axis of dates."""

    dates: Elapsed | Calendar
    freq: pd.offsets.BaseOffset
    at_end: bool

    def to_times(self, name: str, entries: object) -> np.ndarray:
        entries = as_index(entries)
        if isinstance(entries, pd.PeriodIndex):
            entries = period_edges(entries, self.at_end)
        return self.dates.to_times(name, entries)

    def to_index(self, times: np.ndarray) -> pd.Index:
        dates = self.dates.to_index(times)
        periods = dates.to_period(self.freq) - int(self.at_end)
        return periods if (period_edges(periods, self.at_end) == dates).all() else dates


Axis = Numbers | Elapsed | Calendar | Periods


def period_edges(periods: pd.PeriodIndex, at_end: bool) -> pd.DatetimeIndex:
    return (periods + int(at_end)).to_timestamp()


def nanoseconds(durations: pd.Index) -> np.ndarray:
    return durations.to_numpy().view(np.int64) * _TICKS[durations.unit]


def as_index(entries: object) -> pd.Index:
    if np.ndim(entries) > 1:
        raise ValueError(
            f"at has shape {np.shape(entries)}. Give one or more times in a 1-D array."
        )
    if (library := containers.library_of(entries)) in ("polars", "xarray"):
        entries = list(entries) if library == "polars" else np.asarray(entries)  # With any zone.
    if isinstance(entries, np.ndarray):
        return pd.Index(containers.native(np.atleast_1d(entries)))
    return pd.Index(entries if np.ndim(entries) else [entries])


def parse_like(origin: pd.Timestamp | pd.Timedelta, name: str, entries: object) -> pd.Index:
    """`entries` as dates in the zone of `origin`, or as durations if `origin` is one."""
    entries, dated = as_index(entries), isinstance(origin, pd.Timestamp)
    text = entries.inferred_type == "string"
    try:
        if pd.api.types.is_numeric_dtype(entries) or _some_are_numbers(entries):
            raise ValueError("it holds numbers")
        parsed = _dates_in(entries, origin.tz, text) if dated else pd.to_timedelta(entries)
    except Exception as error:  # pandas 2 lets the errors of pytz through, which share no base.
        wanted = "dates (as text, in ISO form)" if dated else "durations"
        reason = str(error).partition("\n")[0].removesuffix(" You might want to try:")
        raise ValueError(f"{name} must hold {wanted}, like the index: {reason}") from None
    checks.refuse(name, np.asarray(parsed.isna()), "is NaT. Drop it.")
    return parsed


def _some_are_numbers(entries: pd.Index) -> bool:
    """pandas would read them as nanoseconds."""
    return entries.dtype == object and any(map(pd.api.types.is_number, entries))


def _dates_in(entries: pd.Index, zone: datetime.tzinfo | None, text: bool) -> pd.Index:
    dates = pd.to_datetime(entries, format="ISO8601") if text else pd.DatetimeIndex(entries)
    if zone is None and dates.tz is not None:
        raise ValueError("it has a time zone and the index has none. Use tz_localize(None).")
    if zone is not None and dates.tz is None and not text:
        raise ValueError(f"it has no time zone and the index is in {zone}. Use tz_localize.")
    return dates.tz_localize(zone) if dates.tz is None else dates.tz_convert(zone)
