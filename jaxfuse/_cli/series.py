"""A file's readings, laid out for the engine, with their gaps."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._cli import flags
from jaxfuse._cli.files.options import Column
from jaxfuse._cli.files.readings import Readings, read_readings
from jaxfuse._cli.timeline import Timeline
from jaxfuse._record.record import Record
from jaxfuse.plot import find_gaps


class Series(NamedTuple):
    """The file's distinct times, and an empty row wherever an increment starts without one."""

    file: Readings
    timeline: Timeline
    offsets: np.ndarray
    values: np.ndarray
    resets: np.ndarray

    @property
    def columns(self) -> Sequence[Column]:
        return self.file.columns

    def record(self, places: list[int], times: np.ndarray, error: Any) -> Record:
        """Some columns, at `times`."""
        kinds, resets = [self.columns[k].kind for k in places], self.resets[:, places]
        reset = resets if resets.any() else None
        return Record(self.values[:, places], times, kind=kinds, error=error, reset=reset)

    def reaching(self, offset: float) -> "Series":
        """With an empty row in front, if the record starts after `offset`."""
        if offset >= self.offsets[0]:
            return self
        return self._replace(
            offsets=np.append(offset, self.offsets),
            values=np.pad(self.values, [(1, 0), (0, 0)], constant_values=np.nan),
            resets=np.pad(self.resets, [(1, 0), (0, 0)]),
        )

    def gaps(self, place: int) -> tuple[Any, Any]:
        """The offsets at which a column's gaps start and end."""
        return find_gaps(self.offsets, ~np.isnan(self.values[:, place]), self.columns[place].kind)

    def say_gap(self, place: int, start: float, end: float) -> str:
        """How long a gap lasts and, where it is known, how far a total rose across it."""
        words, rows = self.timeline.say(end - start), np.searchsorted(self.offsets, [start, end])
        before, after = self.values[rows, place]
        known = np.isfinite(after - before) and not self.resets[rows[1], place]
        if self.columns[place].kind == "total" and known:
            return f"{words} with a rise of {after - before:,.7g}"
        return words

    def rates(self, place: int) -> pd.DataFrame:
        """The mean `rate` for one unit of offset from each `start` to its `end`, or the samples."""
        values, kind = self.values[:, place], self.columns[place].kind
        rows = np.flatnonzero(~np.isnan(values))
        before, amounts = (rows - 1 if kind == "increment" else rows), values[rows]
        if kind == "total":
            kept = ~self.resets[rows[1:], place]
            before, amounts, rows = rows[:-1][kept], np.diff(amounts)[kept], rows[1:][kept]
        start, end = self.offsets[before], self.offsets[rows]
        rate = amounts if kind == "sample" else amounts / (end - start)
        return pd.DataFrame({"start": start, "end": end, "rate": rate})


def read_series(arguments: argparse.Namespace) -> Series:
    file = read_readings(arguments.file, arguments.columns, flags.read_options(arguments))
    timeline = Timeline(file.times, arguments.time_unit)
    interval = arguments.interval and timeline.step("--interval", arguments.interval)
    offsets = np.union1d(timeline.offsets, _starts_of_increments(file, timeline, interval))
    rows = np.searchsorted(offsets, timeline.offsets)
    values = np.full((len(offsets), len(file.columns)), np.nan)
    resets = np.zeros(values.shape, bool)
    values[rows], resets[rows] = file.values, file.resets
    return Series(file, timeline, offsets, values, resets)


def _starts_of_increments(file: Readings, timeline: Timeline, interval: float | None) -> np.ndarray:
    increments = [column.kind == "increment" for column in file.columns]
    read = np.isfinite(file.values[:, increments]).sum(1) > 0
    steps = np.diff(timeline.offsets, prepend=-np.inf)
    if read[0] and not interval:
        file.notes.append(f"took the first increment to cover {timeline.say(timeline.usual_step)}")
    apart = steps > 1.5 * interval if interval else np.isinf(steps)
    return timeline.offsets[read & apart] - (interval or timeline.usual_step)
