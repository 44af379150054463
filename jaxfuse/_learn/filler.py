"""The public face of the filler: `learn`, `Filler` and `fill`."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxfuse._base import checks
from jaxfuse._base.atomic import replacing
from jaxfuse._base.types import Kind
from jaxfuse._fit.progress import showing
from jaxfuse._fit.result import Table
from jaxfuse._learn.model import store
from jaxfuse._learn.model.blocks import model_of
from jaxfuse._learn.model.describe import lesson_lines
from jaxfuse._learn.model.lesson import Lesson, Scorecard
from jaxfuse._learn.output.filled import Filled, Tabular
from jaxfuse._learn.output.parts import Standardised, standardise
from jaxfuse._learn.study import study, work
from jaxfuse._learn.table.arguments import (
    Bounds,
    ColumnKinds,
    Names,
    Outliers,
    TimeLength,
    check_level,
    limits_of,
    shows_progress,
)
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._model.model import ContinuousModel

if TYPE_CHECKING:
    import pandas as pd


class Filler:
    """A model of some columns, which fills the gaps in any table that has them.

    Get one from `learn` or `Filler.load`. Each column is `offset(t) + scale(t) * residual(t)`, and
    the residuals follow a jaxfuse model.

    Attributes:
        kind: the kind of each column, by name.
        model: the `ContinuousModel` of the residuals, with one channel for each column.
            `standardise` gives the record that goes with it.
        step: the model's unit of time: in seconds, or in the index's numbers if they have no unit.
        scores: a DataFrame with a row for each column, on stretches that were hidden from the table
            it learned from: their number, their `readings`, the root mean square `error`, that of a
            straight line (`line_error`), and the share that the 95% band `covered`.

    Examples:
        >>> import jaxfuse as jf, pandas as pd
        >>> filler = jf.learn(pd.DataFrame({"level": [1.0, 2.0, None, 4.0, 5.0]}))
        >>> filler.kind, filler.model.channels
        ({'level': 'sample'}, 1)
    """

    def __init__(self, lesson: Lesson) -> None:
        self._lesson = lesson

    def __repr__(self) -> str:
        return f"Filler({self.kind})"

    @property
    def kind(self) -> dict[Hashable, str]:
        return {habit.name: habit.kind for habit in self._lesson.habits}

    @property
    def step(self) -> float:
        return self._lesson.step

    @property
    def model(self) -> ContinuousModel:
        with jax.enable_x64(True):
            return model_of(self._lesson.clusters, range(len(self._lesson.habits)))

    @property
    def scores(self) -> pd.DataFrame:
        import pandas as pd

        untested = Scorecard(0, 0, np.nan, np.nan, np.nan)
        rows = [habit.score or untested for habit in self._lesson.habits]
        return pd.DataFrame(rows, pd.Index(list(self.kind)))

    def summary(self) -> str:
        """Say what was learned of each column, and how well it was filled in hidden stretches.

        Returns:
            A few lines of text.
        """
        return Table("\n".join(lesson_lines(self._lesson)))

    def fill(
        self,
        table: Tabular,
        *,
        every: TimeLength | None = None,
        level: float = 0.95,
        bounds: Bounds = "auto",
        outliers: Outliers = "flag",
        interval: TimeLength | None = None,
        resets: bool = False,
        progress: bool | None = None,
    ) -> Filled[Tabular]:
        """Fill the gaps in a table, however short.

        Args:
            table: a Series or a DataFrame with some or all of the columns that were learned.
            every: give the result at round times this far apart, such as `"1h"`, and not at the
                table's rows. An increment is then the amount in the step that ends at its time.
            level: the probability inside the band.
            bounds: as for `learn`. `"auto"` keeps the filler's.
            outliers: `"drop"` treats suspect readings as gaps. `"flag"` only marks them.
            interval: as for `learn`.
            resets: as for `learn`.
            progress: as for `learn`.

        Returns:
            A `Filled`, with the tables `filled`, `low` and `high`.
        """
        from jaxfuse._learn.table.intake import output_times

        check_level(level)
        checks.require_word("outliers", outliers, ("flag", "drop"))
        sheet, times, edges = output_times(self._sheet(table, interval, resets), "every", every)
        with showing(shows_progress(progress)):
            worked = work(self._lesson, sheet, edges, limits_of(bounds, sheet.names), outliers)
            return Filled(self, table, worked, times, edges, level)

    def standardise(
        self,
        table: pd.Series | pd.DataFrame,
        *,
        interval: TimeLength | None = None,
        resets: bool = False,
    ) -> Standardised:
        """Turn a table into the record that `model` describes, for use with the rest of jaxfuse.

        Args:
            table: as for `fill`.
            interval: as for `learn`.
            resets: as for `learn`.

        Returns:
            A `Standardised`: the `record` of residuals, with the `offset` and `scale` at its rows.
        """
        return standardise(self._lesson, self._sheet(table, interval, resets))

    def _sheet(
        self, table: pd.Series | pd.DataFrame, interval: TimeLength | None, resets: bool
    ) -> Sheet:
        from jaxfuse._learn.table.intake import frame_of, read_table

        frame, habits = frame_of(table), {habit.name: habit for habit in self._lesson.habits}
        if table.ndim == 1 and table.name is None and len(habits) == 1:
            frame = frame.set_axis(list(habits), axis=1)
        inputs = [name for name in getattr(self._lesson, "inputs", ()) if name in frame.columns]
        for name in (names := [name for name in frame.columns if name not in inputs]):
            if name not in habits:
                raise ValueError(
                    f"the filler has not learned the column {name!r}. It knows {list(habits)}. "
                    "Drop or rename the column, or learn again."
                )
        kinds: list[Kind] = [habits[name].kind for name in names]
        return read_table(frame, kinds, self._lesson.time_unit, interval, resets, self.step, inputs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filler as a model file, which `jaxfuse smooth --model` also reads.

        Args:
            path: where to write the JSON. The file is replaced whole or not at all.
        """
        text = store.lesson_text(self._lesson)
        with replacing(path) as file:
            file.write(text.encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Filler:
        """Read a filler that `save` or `jaxfuse fit` wrote. Nothing in the file is run.

        Args:
            path: a model file of version 2 or 3.

        Returns:
            A filler that gives the same numbers as the one that was saved.
        """
        with open(path, "rb") as file:
            data = file.read(store.LARGEST_FILE + 1)
        try:
            if len(data) > store.LARGEST_FILE:
                raise ValueError(f"it is over the limit of {store.LARGEST_FILE // 2**20} MB.")
            whole = store.from_json(data.decode("utf-8-sig"))
            if whole["version"] == 1:
                raise ValueError(
                    "it is a model file of version 1, which holds matrices and no filler. Use it "
                    "with `jaxfuse smooth --model`, or learn again."
                )
            return cls(store.lesson_from(whole))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None


def learn(
    table: pd.Series | pd.DataFrame,
    *,
    kind: ColumnKinds = "sample",
    inputs: Names = None,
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
            before, or `"total"` for a running total. Give one word, or a dict by column.
        inputs: the names of known columns that drive the others, such as rain or temperature. They
            may have gaps, and come back as they were given.
        periods: further periods to learn, such as `["12.42h"]`, or numbers for a numeric index.
        bounds: with `"auto"`, a column that is never negative is not filled below zero, and a total
            that never falls does not fall. None lifts that, and `(low, high)` sets the bounds, with
            None for an open end. A dict gives these by column. The bounds of an increment or a
            total are for its amount in one usual step.
        outliers: `"drop"` learns without the readings that the rest of the record contradicts.
        interval: the most that one increment covers. Without it, an increment after absent rows is
            taken to cover all the time since the row before.
        resets: whether a total that falls has started a new baseline. Otherwise it ran backwards.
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
    from jaxfuse._learn.table.intake import read_table, step_of

    checks.require_word("outliers", outliers, ("flag", "drop"))
    sheet = read_table(table, kind, time_unit, interval, resets, inputs=inputs)
    given = [] if periods is None else np.ravel(np.array(periods, object)).tolist()
    lengths = [step_of(sheet, "periods", period) for period in given]
    with showing(shows_progress(progress)):
        return Filler(study(sheet, lengths, limits_of(bounds, sheet.names), outliers))


def fill(
    table: Tabular,
    *,
    kind: ColumnKinds = "sample",
    inputs: Names = None,
    every: TimeLength | None = None,
    level: float = 0.95,
    periods: TimeLength | Sequence[TimeLength] | None = None,
    bounds: Bounds = "auto",
    outliers: Outliers = "flag",
    interval: TimeLength | None = None,
    resets: bool = False,
    time_unit: str | None = None,
    progress: bool | None = None,
) -> Filled[Tabular]:
    """Fill the gaps in a table with a model learned from it. This is `learn(table).fill(table)`.

    Args:
        table: a Series or a DataFrame of numbers, by time, with NaN or absent rows for gaps.
        kind: `"sample"` for a value at an instant, `"increment"` for the amount since the row
            before, or `"total"` for a running total. Give one word, or a dict by column.
        inputs: the names of known columns that drive the others, such as rain or temperature. They
            may have gaps, and come back as they were given.
        every: give the result at round times this far apart, such as `"1h"`. It fills absent rows.
        level: the probability inside the band.
        periods: periods to learn besides the day, the week and the year.
        bounds: `"auto"` allows no negative fill in a column that is never negative, and no fall in
            a total that never falls. None lifts that; `(low, high)` or a dict sets bounds.
        outliers: `"drop"` treats suspect readings as gaps. `"flag"` only marks them.
        interval: the most that one increment covers, where rows are absent.
        resets: whether a total that falls has started a new baseline.
        time_unit: what a numeric index counts, such as `"h"`.
        progress: whether to show progress when the work is long. The default is on a terminal.

    Returns:
        A `Filled`, with the tables `filled`, `low` and `high`, and the `filler`.

    Examples:
        >>> import jaxfuse as jf, pandas as pd
        >>> jf.fill(pd.Series([1.0, 2.0, None, 4.0, 5.0])).filled.round().tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    from jaxfuse._learn.table.intake import output_times, read_table

    check_level(level)
    output_times(
        read_table(table, kind, time_unit, interval, resets, inputs=inputs), "every", every
    )  # Fail early.
    filler = learn(
        table,
        kind=kind,
        inputs=inputs,
        periods=periods,
        bounds=bounds,
        outliers=outliers,
        interval=interval,
        resets=resets,
        time_unit=time_unit,
        progress=progress,
    )
    return filler.fill(
        table,
        every=every,
        level=level,
        outliers=outliers,
        interval=interval,
        resets=resets,
        progress=progress,
    )
