"""A record's times as numbers: for the engine, for a grid, and back again."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxfuse._cli.files import limits
from jaxfuse._cli.files.options import SECONDS, UNIT_NAMES
from jaxfuse._cli.flags import Duration


class Timeline:
    """Offsets count from the first time: in microseconds for dates, and otherwise as given.

    `unit` is that of the rates. Plain numbers are in that unit, which may be unknown.
    """

    def __init__(self, times: pd.Index, unit: str | None) -> None:
        self.dated = isinstance(times, pd.DatetimeIndex)
        self.unit = unit or ("h" if self.dated else None)
        self.unit_name = UNIT_NAMES[self.unit]
        self.origin: Any = times[0]
        self.offsets = self.offsets_of(times)
        self.usual_step = float(np.quantile(np.diff(self.offsets), 0.5, method="lower"))

    def offsets_of(self, times: Any) -> np.ndarray:
        since = times - self.origin
        return np.asarray(since / pd.Timedelta(1, "us") if self.dated else since, float)

    def times_of(self, offsets: np.ndarray) -> pd.Index:
        if not self.dated:
            return pd.Index(self.origin + offsets)
        since = pd.TimedeltaIndex(np.round(offsets).astype("int64").astype("timedelta64[us]"))
        return (self.origin + since).as_unit("us")

    def length(self, unit: str | None = None) -> float:
        """The length of a unit, by default that of the rates, as an offset."""
        if self.dated:
            return 1e6 * SECONDS[unit or str(self.unit)]
        return SECONDS[unit] / SECONDS[self.unit] if unit and self.unit else 1.0

    def step(self, flag: str, duration: Duration) -> float:
        if self.dated and duration.unit is None:
            raise ValueError(
                f"{flag} needs a unit, as in {duration.size:g}h or {duration.size:g}min."
            )
        if duration.unit and not self.unit:
            raise ValueError(
                f"{flag} has a unit, but the times are plain numbers. Give it a plain number, or "
                "say what they count with --time-unit."
            )
        step = duration.size * self.length(duration.unit)
        if self.dated and step < 1:
            raise ValueError(f"{flag} is under the limit of a microsecond. Give a longer step.")
        return float(round(step)) if self.dated and step < 1e18 else step

    def grid(self, step: float) -> pd.Index:
        """The round times within the record, after the one before it.

        They are whole steps from midnight, or from zero. Whole days follow the local clock.
        """
        span = float(self.offsets[-1])
        if span / step >= limits.ROWS:
            raise ValueError(
                f"--every would make {span / step + 1:,.0f} rows, and the limit is "
                f"{limits.ROWS:,}. Give a longer step."
            )
        daily = self.dated and self.origin.tz is not None and step % self.length("d") == 0
        times = pd.Index([])
        if step <= span:
            times = self._local_days(step) if daily else self._whole_steps(step, span)
        if len(times) < 2:
            raise ValueError(f"--every is longer than the record, which lasts {self.say(span)}.")
        return times

    def _whole_steps(self, step: float, span: float) -> pd.Index:
        zero = -self.origin if not self.dated else self._to_midnight()
        first, last = math.ceil(-zero / step - 1e-9), math.floor((span - zero) / step + 1e-9)
        steps = step * np.arange(first - 1, last + 1, dtype=float)
        if self.dated:
            return self.times_of(zero + steps)
        return pd.Index([float(f"{time:.15g}") for time in steps])  # 0.3 for 3 × 0.1.

    def _local_days(self, step: float) -> pd.Index:
        ends: Any = self.times_of(self.offsets[[0, -1]])
        (first, last), stride = ends.tz_localize(None), pd.Timedelta(step, "us")
        days = pd.date_range(first.ceil("D") - stride, last, freq=stride, unit="us")
        earlier = np.ones(len(days), bool)
        return days.tz_localize(ends.tz, ambiguous=earlier, nonexistent="shift_forward")

    def _to_midnight(self) -> float:
        wall = self.origin.tz_localize(None)
        return (wall.ceil("D") - wall) / pd.Timedelta(1, "us")

    def say(self, length: float) -> str:
        """A length of time in words."""
        if self.unit is None:
            return _rounded(length)
        least = {"d": 4, "h": 1, "min": 1, "s": 0}
        unit = next(unit for unit, count in least.items() if length >= count * self.length(unit))
        return f"{_rounded(length / self.length(unit))} {unit}"


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if 100 <= number < 1e9 else f"{number:.3g}"


def in_units(offsets: np.ndarray, length: float) -> np.ndarray:
    """`offsets / length` from zero, rounded so that equal steps stay exactly equal.

    The engine discretises once for each distinct step, and a plain division would make many.
    """
    steps = np.diff(offsets, prepend=offsets[0]) / length
    grain = 2.0 ** (math.frexp(steps.sum())[1] - 50)
    return np.cumsum(np.round(steps / grain) * grain)
