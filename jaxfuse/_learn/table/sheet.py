"""A table as the filler works on it: plain arrays, with the way back to the table's own times."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Kind
from jaxfuse._record.rises import Spans, spans_of
from jaxfuse._record.units import SECONDS

if TYPE_CHECKING:
    import pandas as pd

    from jaxfuse._record.axes import Elapsed, Numbers

LONG_STEP = 1.5  # A step of more than this many usual ones has rows missing from it.
MICROSECOND = 1e-6  # Dates are counted in these, so that equal times are equal numbers.
_FIRST_MONDAY = 4 * SECONDS["d"]  # 1970 began on a Thursday.


@storable
class Inputs(NamedTuple):
    """Known drivers. They have their own offsets, so a part of a sheet keeps their history."""

    names: tuple[Hashable, ...] = ()
    offsets: np.ndarray = np.zeros(0)
    values: np.ndarray = np.zeros((0, 0))  # (offsets, names), with NaN for no reading.


@storable
class Sheet(NamedTuple):
    """Readings at distinct, rising offsets from the table's first time.

    An increment covers the step from the row before, so an empty row stands wherever one starts.
    """

    axis: Elapsed | Numbers
    time_unit: str | None  # What a numeric index counts.
    tick: float | None  # The seconds in one unit of offset, if that is known.
    offsets: np.ndarray
    names: tuple[Hashable, ...]
    kinds: tuple[Kind, ...]
    values: np.ndarray  # (rows, columns), with NaN for no reading.
    resets: np.ndarray  # Where a total starts a new baseline.
    rows: np.ndarray  # The places of the table's own rows.
    usual_step: float  # NaN for a table of one row.
    inputs: Inputs = Inputs()

    @property
    def dated(self) -> bool:
        return hasattr(self.axis.origin, "tz")

    @property
    def elapsed(self) -> bool:
        """Whether the index holds dates or durations, and not numbers."""
        return hasattr(self.axis, "unit")

    def index_of(self, offsets: np.ndarray) -> pd.Index:
        return self.axis.to_index(np.round(offsets) if self.elapsed else offsets)

    def length(self, unit: str | None) -> float:
        """A unit of time as an offset. None is the index's own unit."""
        if unit is None or self.tick is None:
            return 1.0
        return SECONDS[unit] * 1e6 if self.elapsed else SECONDS[unit] / self.tick

    def clock(self, offsets: np.ndarray, zone: str | None = None) -> np.ndarray:
        """The seconds on the local clock since a Monday's midnight, or else the index's numbers.

        Dates with a time zone are read on the clock of `zone`, if that is given.
        """
        import pandas as pd

        origin = self.axis.origin
        if isinstance(origin, pd.Timedelta):
            return origin.total_seconds() + offsets * MICROSECOND
        if not isinstance(origin, pd.Timestamp):
            return (origin + offsets) * (self.tick or 1.0)
        dates = pd.DatetimeIndex(self.index_of(offsets))
        if origin.tz is not None:
            dates = dates.tz_convert(zone or origin.tz).tz_localize(None)
        return (dates.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s") - _FIRST_MONDAY

    def spans(self, place: int) -> Spans:
        """The known amounts of a total or an increment."""
        return spans_of(self.values[:, place], self.kinds[place], self.resets[:, place])

    def without(self, hidden: np.ndarray) -> Sheet:
        """The sheet with some readings made gaps. A reset moves on to the next reading."""
        values, resets = np.where(hidden, np.nan, self.values), np.zeros_like(self.resets)
        for place in np.flatnonzero(self.resets.any(0)):
            rows = np.flatnonzero(~np.isnan(values[:, place]))
            resets[rows, place] = np.diff(self.resets[:, place].cumsum()[rows], prepend=0) > 0
        return self._replace(values=values, resets=resets)

    def part(self, start: int, stop: int) -> Sheet:
        """A run of rows, the first of which has no increment."""
        values = self.values[start:stop].copy()
        values[0, np.array(self.kinds) == "increment"] = np.nan
        return self._replace(
            offsets=self.offsets[start:stop],
            values=values,
            resets=self.resets[start:stop],
            rows=np.arange(len(values)),
        )

    def reaching(self, offset: float) -> Sheet:
        """With an empty row in front, if the record starts after `offset`."""
        if offset >= self.offsets[0]:
            return self
        return self._replace(
            offsets=np.append(offset, self.offsets),
            values=np.pad(self.values, [(1, 0), (0, 0)], constant_values=np.nan),
            resets=np.pad(self.resets, [(1, 0), (0, 0)]),
            rows=self.rows + 1,
        )

    def gaps(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The offsets at which a column's gaps start and end."""
        from jaxfuse._record.gaps import find_gaps

        return find_gaps(self.offsets, ~np.isnan(self.values[:, place]), self.kinds[place])

    def say_gap(self, place: int, start: float, end: float) -> str:
        """How long a gap lasts and, where it is known, how far a total rose across it."""
        words, rows = self.say(end - start), np.searchsorted(self.offsets, [start, end])
        before, after = self.values[rows, place]
        known = np.isfinite(after - before) and not self.resets[rows[1], place]
        if self.kinds[place] == "total" and known:
            return f"{words} with a rise of {after - before:,.7g}"
        return words

    def say(self, length: float) -> str:
        """An offset as a length of time in words."""
        return say_length(length * (self.tick or 1.0), self.tick is not None)


def say_length(length: float, in_seconds: bool) -> str:
    """A length of time in a unit that suits it."""
    least = {"d": 4, "h": 1, "min": 1, "s": -np.inf}
    unit = next(unit for unit, count in least.items() if length >= (count - 1e-9) * SECONDS[unit])
    number = length / SECONDS[unit] if in_seconds else length
    digits = f"{number:,.0f}" if 100 <= number < 1e9 else f"{number:.3g}"
    return f"{digits} {unit}" if in_seconds else digits


def densest_run(counts: np.ndarray, length: int) -> slice:
    """The run of at most `length` rows with the largest sum of `counts`; the last of equals."""
    if len(counts) <= length:
        return slice(0, len(counts))
    running = np.append(0, np.cumsum(counts))
    sums = running[length:] - running[:-length]
    start = len(sums) - 1 - int(np.argmax(sums[::-1]))
    return slice(start, start + length)
