"""`learn` and `fill`, the filler's public functions."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple, TypedDict, Unpack, overload

import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._fit.progress import showing
from jaxfuse._learn.filler import Filled, Filler, Tabular
from jaxfuse._learn.fleet.fleet import FilledFleet
from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.study import study, work
from jaxfuse._learn.table.arguments import (
    Angles,
    Bounds,
    ColumnKinds,
    Names,
    Outliers,
    TimeLength,
    check_choices,
    limits_of,
    shows_progress,
    turns_of,
)
from jaxfuse._learn.table.defaults import UNSAID, Description
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._record.units import Duration

if TYPE_CHECKING:
    import pandas as pd


@storable
class _Request(NamedTuple):
    """The arguments of one call, which a fleet's workers get with each meter."""

    told: Description
    periods: TimeLength | Sequence[TimeLength] | None
    angles: Angles | None
    outliers: Outliers
    every: TimeLength | None = None
    level: float = 0.95
    longest: TimeLength | None = None

    def read(self, table: pd.Series | pd.DataFrame) -> Sheet:
        from jaxfuse._learn.table.intake import read_table

        kind, inputs, _, interval, resets, time_unit, _ = self.told
        return read_table(table, kind, time_unit, interval, resets, inputs=inputs)

    def learn(self, sheet: Sheet) -> Lesson:
        from jaxfuse._learn.table.intake import longest_gap, step_of

        given = [] if self.periods is None else self.periods
        given = [given] if isinstance(given, Duration) else given
        given = given if isinstance(given, list | tuple) else np.ravel(np.array(given, object))
        periods = [step_of(sheet, "periods", period) for period in given]
        limits = limits_of(self.told.bounds, sheet.names)
        turns = turns_of(self.angles, sheet.names, sheet.kinds)
        return study(sheet, periods, limits, self.outliers, turns, longest_gap(sheet, self.longest))

    def fill(self, table: Tabular) -> Filled[Tabular]:
        from jaxfuse._learn.table.intake import longest_gap, output_times

        sheet = self.read(table)
        wider, times, edges = output_times(sheet, "every", self.every)
        lesson, limits = self.learn(sheet), limits_of(self.told.bounds, sheet.names)
        worked = work(lesson, wider, edges, limits, self.outliers, longest_gap(sheet, self.longest))
        return Filled(Filler(lesson), table, worked, times, edges, self.level)


def _completed(told: Description, table: pd.Series | pd.DataFrame) -> Description:
    from jaxfuse._learn.table.intake import frame_of

    columns = list(frame_of(table).columns)
    return told.for_table(table, columns)


def learn(
    table: pd.Series | pd.DataFrame,
    *,
    kind: ColumnKinds = UNSAID,
    inputs: Names = None,
    angles: Angles | None = None,
    periods: TimeLength | Sequence[TimeLength] | None = None,
    bounds: Bounds = "auto",
    outliers: Outliers = "flag",
    interval: TimeLength | None = None,
    resets: bool = False,
    time_unit: str | None = None,
    progress: bool | None = None,
) -> Filler:
    """Learn a model of a table's columns, and test it on stretches hidden from the table.

    It learns the daily, weekly and yearly shapes that the record supports, and how the columns move
    together. It computes in float64 whatever JAX's setting.

    Args:
        table: a Series or a DataFrame of numbers, with NaN or absent rows for the gaps. Its index
            holds rising dates, periods, durations or numbers, evenly spaced or not.
        kind: `"sample"` for a value at an instant, `"increment"` for the amount since the row
            before, or `"total"` for a running total. Give one word, or a dict by column. The
            default is what `read` was told, or else `"sample"`.
        inputs: the names of known columns that drive the others, such as rain or temperature. They
            may have gaps, and come back as they were given.
        angles: the full turn of each column that wraps, such as `{"wind": 360}`. A column that
            plainly wraps at 360 is taken to be an angle, unless it is given None here.
        periods: further periods to learn, such as `["12.42h"]`, or numbers for a numeric index.
        bounds: with `"auto"`, a column that is never negative is not filled below zero, and a total
            that never falls does not fall. None lifts that, and `(low, high)` sets the bounds, with
            None for an open end. A dict gives these by column. The bounds of an increment or a
            total are for its amount in one usual step.
        outliers: `"keep"` trusts every reading. Otherwise it learns without those that screening
            suspects: error codes, spikes, runs of zeros, stuck stretches and the like.
        interval: the most that one increment covers. Without it, an increment after absent rows is
            taken to cover all the time since the row before.
        resets: whether a total that falls has started a new baseline. Otherwise that is flagged.
        time_unit: what a numeric index counts, such as `"h"`. That allows daily and weekly shapes.
        progress: whether to show a line of progress once the work takes two seconds. The default
            is to show it on a terminal.

    Returns:
        A `Filler`.

    Examples:
        >>> import jaxfuse as jf, pandas as pd
        >>> filler = jf.learn(pd.Series([1.0, 2.0, None, 4.0, 5.0]))
        >>> filler.fill(pd.Series([3.0, None, 3.0])).filled.round().tolist()
        [3.0, 3.0, 3.0]
    """
    check_choices(outliers)
    told = _completed(Description(kind, inputs, bounds, interval, resets, time_unit), table)
    if told.by is not None:
        raise ValueError(f"the table has a meter for each {told.by!r}. Use fill, or pick one.")
    request = _Request(told, periods, angles, outliers)
    with showing(shows_progress(progress)):
        return Filler(request.learn(request.read(table)))


class _Options(TypedDict, total=False):
    """The arguments of `fill` that do not decide the type of its result."""

    kind: ColumnKinds
    inputs: Names
    angles: Angles | None
    every: TimeLength | None
    level: float
    periods: TimeLength | Sequence[TimeLength] | None
    bounds: Bounds
    outliers: Outliers
    interval: TimeLength | None
    resets: bool
    time_unit: str | None
    longest: TimeLength | None
    executor: Executor | None
    progress: bool | None


@overload
def fill(table: Tabular, **options: Unpack[_Options]) -> Filled[Tabular]: ...
@overload
def fill(table: Tabular, *, by: Names, **options: Unpack[_Options]) -> FilledFleet[Tabular]: ...
def fill(
    table: Tabular,
    *,
    kind: ColumnKinds = UNSAID,
    inputs: Names = None,
    angles: Angles | None = None,
    every: TimeLength | None = None,
    level: float = 0.95,
    periods: TimeLength | Sequence[TimeLength] | None = None,
    bounds: Bounds = "auto",
    outliers: Outliers = "flag",
    interval: TimeLength | None = None,
    resets: bool = False,
    time_unit: str | None = None,
    longest: TimeLength | None = None,
    by: Names = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Filled[Tabular] | FilledFleet[Tabular]:
    """Fill the gaps in a table with a model learned from it. This is `learn(table).fill(table)`.

    Args:
        table: a Series or a DataFrame of numbers, by time, with NaN or absent rows for gaps.
        kind: `"sample"` for a value at an instant, `"increment"` for the amount since the row
            before, or `"total"` for a running total. Give one word, or a dict by column. The
            default is what `read` was told, or else `"sample"`.
        inputs: the names of known columns that drive the others, such as rain or temperature. They
            may have gaps, and come back as they were given.
        angles: the full turn of each column that wraps, such as `{"wind": 360}`. A column that
            plainly wraps at 360 is taken to be an angle, unless it is given None here.
        every: give the result at round times this far apart, such as `"1h"`, or `"MS"` for the
            starts of months. It fills absent rows.
        level: the probability inside the band.
        periods: periods to learn besides the day, the week and the year.
        bounds: `"auto"` allows no negative fill in a column that is never negative, and no fall in
            a total that never falls. None lifts that; `(low, high)` or a dict sets bounds.
        outliers: what the result has at a suspect reading: the reading with `"flag"`, and an
            estimate with `"drop"`. Neither lets it into the fill elsewhere. `"keep"` trusts every
            reading.
        interval: the most that one increment covers, where rows are absent.
        resets: whether a total that falls has started a new baseline.
        time_unit: what a numeric index counts, such as `"h"`.
        longest: leave a gap empty if more than this is missing, such as `"6h"`.
        by: the column or the level of the index that names each row's meter, in a long table of
            many. Each meter is learned and filled by itself, on all cores.
        executor: a `concurrent.futures.Executor` to fill the meters on, such as Dask's.
        progress: whether to show progress when the work is long. The default is on a terminal.

    Returns:
        A `Filled`, with the tables `filled`, `low` and `high`, and the `filler`. With `by`, a
        `FilledFleet`, which has the same tables.

    Examples:
        >>> import jaxfuse as jf, pandas as pd
        >>> jf.fill(pd.Series([1.0, 2.0, None, 4.0, 5.0])).filled.round().tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    check_choices(outliers, level)
    told = _completed(Description(kind, inputs, bounds, interval, resets, time_unit, by), table)
    request = _Request(told, periods, angles, outliers, every, level, longest)
    if told.by is None and executor is not None:
        raise ValueError("executor spreads the meters of a fleet. Name their column with by=.")
    with showing(shows_progress(progress)):
        if told.by is None:
            return request.fill(table)
        return FilledFleet(table, told.by, request.fill, every is not None, executor)
