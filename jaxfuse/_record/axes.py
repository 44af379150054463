"""The ways in which the entries of a pandas index stand for the times of a record."""

import dataclasses
import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxfuse._base import checks
from jaxfuse._base.pickles import storable

_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1.0}


@storable
@dataclasses.dataclass(frozen=True)
class Numbers:
    """A numeric index, whose entries are `origin + step * time`."""

    origin: Any = 0
    step: Any = 1

    def to_times(self, name: str, entries: Any) -> Any:
        return (checks.numbers(name, entries) - self.origin) / self.step

    def to_index(self, times: np.ndarray) -> pd.Index:
        return pd.Index(self.origin + self.step * times.astype(np.result_type(times, np.int64)))


@storable
@dataclasses.dataclass(frozen=True)
class Elapsed:
    """Dates or durations, counted from `origin` in units of so many nanoseconds."""

    origin: Any
    unit: float

    def to_times(self, name: str, entries: Any) -> np.ndarray:
        return nanoseconds(parse_like(self.origin, name, entries) - self.origin) / self.unit

    def to_index(self, times: np.ndarray) -> pd.Index:
        span = times.astype(np.float64) * self.unit
        # The digits below this grain are the rounding of float64, and no part of any stamp.
        grain = 10 ** np.ceil(np.log10(max(1, 7e-16 * np.abs(span).max(initial=0))))
        grains, finest = np.round(span / grain), _NANOSECONDS[self.origin.unit]
        for unit, tick in _NANOSECONDS.items():
            if tick <= finest and not (grains % max(1, tick / grain)).any():
                ticks = (grains / max(1, tick / grain)).astype(np.int64) * int(max(1, grain / tick))
                return self.origin + pd.TimedeltaIndex(ticks.astype(f"m8[{unit}]"))
        raise ValueError("times has NaN, which stands for no date.")


@storable
@dataclasses.dataclass(frozen=True)
class Calendar:
    """One row for each date of a frequency, such as months or business days."""

    origin: Any
    freq: Any

    def to_times(self, name: str, entries: Any) -> np.ndarray:
        dates = parse_like(self.origin, name, entries)
        rows = self._dates(end=max(dates.max(), self.origin)).get_indexer(dates)
        checks.refuse(name, rows < 0, f"is not one of the dates {self.freq} from {self.origin}.")
        return rows

    def to_index(self, times: np.ndarray) -> pd.Index:
        rows = times.astype(np.int64)
        return self._dates(periods=int(rows.max(initial=0)) + 1)[rows]

    def _dates(self, **extent: Any) -> Any:
        return pd.date_range(self.origin, freq=self.freq, unit=self.origin.unit, **extent)


@storable
@dataclasses.dataclass(frozen=True)
class Periods:
    """Periods, each of which stands at its start or its end on an axis of dates."""

    dates: Elapsed | Calendar
    freq: Any
    at_end: bool

    def to_times(self, name: str, entries: Any) -> np.ndarray:
        entries = as_index(entries)
        if isinstance(entries, pd.PeriodIndex):
            entries = period_edges(entries, self.at_end)
        return self.dates.to_times(name, entries)

    def to_index(self, times: np.ndarray) -> pd.Index:
        dates: Any = self.dates.to_index(times)
        periods = dates.to_period(self.freq) - int(self.at_end)
        return periods if (period_edges(periods, self.at_end) == dates).all() else dates


Axis = Numbers | Elapsed | Calendar | Periods


def period_edges(periods: Any, at_end: bool) -> pd.DatetimeIndex:
    return (periods + int(at_end)).to_timestamp()


def nanoseconds(durations: Any) -> np.ndarray:
    return durations.to_numpy().view(np.int64) * _NANOSECONDS[durations.unit]


def as_index(entries: Any) -> Any:
    if np.ndim(entries) > 1:
        raise ValueError(
            f"at has shape {np.shape(entries)}. Give one or more times in a 1-D array."
        )
    if isinstance(entries, np.ndarray):
        return pd.Index(np.atleast_1d(entries))
    return pd.Index(entries if np.ndim(entries) else [entries])


def parse_like(origin: Any, name: str, entries: Any) -> Any:
    """`entries` as dates in the zone of `origin`, or as durations if `origin` is one."""
    entries, dated = as_index(entries), isinstance(origin, pd.Timestamp)
    text = entries.inferred_type == "string"
    try:
        if pd.api.types.is_numeric_dtype(entries) or _some_are_numbers(entries):
            raise ValueError("it holds numbers")
        parsed = _dates(entries, origin.tz, text) if dated else pd.to_timedelta(entries)
    except Exception as error:  # pandas 2 lets the errors of pytz through, which share no base.
        wanted = "dates (as text, in ISO form)" if dated else "durations"
        reason = str(error).partition("\n")[0].removesuffix(" You might want to try:")
        raise ValueError(f"{name} must hold {wanted}, like the index: {reason}") from None
    checks.refuse(name, np.asarray(parsed.isna()), "is NaT. Drop it.")
    return parsed


def _some_are_numbers(entries: Any) -> bool:
    """pandas would read them as nanoseconds."""
    return entries.dtype == object and any(map(pd.api.types.is_number, entries))


def _dates(entries: Any, zone: datetime.tzinfo | None, text: bool) -> Any:
    dates: Any = pd.to_datetime(entries, format="ISO8601") if text else pd.DatetimeIndex(entries)
    if zone is None and dates.tz is not None:
        raise ValueError("it has a time zone and the index has none. Use tz_localize(None).")
    if zone is not None and dates.tz is None and not text:
        raise ValueError(f"it has no time zone and the index is in {zone}. Use tz_localize.")
    return dates.tz_localize(zone) if dates.tz is None else dates.tz_convert(zone)
