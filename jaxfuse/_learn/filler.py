"""A learned `Filler`, and the `Filled` table that it gives."""

from __future__ import annotations

import functools
import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar, cast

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
from jaxfuse._learn.output.parts import Standardised, standardise
from jaxfuse._learn.output.worked import Worked
from jaxfuse._learn.study import in_order_of, screened_for, work
from jaxfuse._learn.table.arguments import (
    Bounds,
    Outliers,
    TimeLength,
    check_choices,
    limits_of,
    shows_progress,
)
from jaxfuse._learn.table.defaults import Description
from jaxfuse._learn.table.screening import WORDS
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._model.model import ContinuousModel

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Tabular = TypeVar("Tabular", "pd.Series", "pd.DataFrame")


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
        longest: TimeLength | None = None,
        progress: bool | None = None,
    ) -> Filled[Tabular]:
        """Fill the gaps in a table, however short.

        Args:
            table: a Series or a DataFrame with some or all of the columns that were learned, and
                the inputs that they use.
            every: give the result at round times this far apart, such as `"1h"`, and not at the
                table's rows. `"MS"` gives the starts of months. An increment is then the amount in
                the step that ends at its time.
            level: the probability inside the band.
            bounds: as for `learn`. `"auto"` keeps the filler's.
            outliers: what the result has at a suspect reading: the reading with `"flag"`, and an
                estimate with `"drop"`. Neither lets it into the fill elsewhere. `"keep"` trusts
                every reading.
            interval: as for `learn`.
            resets: as for `learn`.
            longest: leave a gap empty if more than this is missing, such as `"6h"`.
            progress: as for `learn`.

        Returns:
            A `Filled`, with the tables `filled`, `low` and `high`.
        """
        from jaxfuse._learn.table.intake import longest_gap, output_times

        check_choices(outliers, level)
        sheet, told = self._sheet(table, Description((), (), bounds, interval, resets))
        sheet, times, edges = output_times(sheet, "every", every)
        limits, most = limits_of(told.bounds, sheet.names), longest_gap(sheet, longest)
        with showing(shows_progress(progress)):
            worked = work(self._lesson, sheet, edges, limits, outliers, most)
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
        sheet = in_order_of(
            self._lesson, self._sheet(table, Description((), (), "auto", interval, resets))[0]
        )
        return standardise(self._lesson, screened_for(self._lesson, sheet, {}, "flag")[0])

    def _sheet(
        self, table: pd.Series | pd.DataFrame, told: Description
    ) -> tuple[Sheet, Description]:
        from jaxfuse._learn.table.intake import frame_of, read_table

        frame, habits = frame_of(table), {habit.name: habit for habit in self._lesson.habits}
        if table.ndim == 1 and table.name is None and len(habits) == 1:
            frame = frame.set_axis(list(habits), axis=1)
        inputs = [name for name in self._lesson.inputs if name in frame.columns]
        for name in (names := [name for name in frame.columns if name not in inputs]):
            if name not in habits:
                raise ValueError(
                    f"the filler has not learned the column {name!r}. It knows {list(habits)}. "
                    "Drop or rename the column, or learn again."
                )
        kinds: list[Kind] = [habits[name].kind for name in names]
        told, unit = told.for_table(table, names), self._lesson.time_unit
        sheet = read_table(frame, kinds, unit, told.interval, told.resets, self.step, inputs)
        return sheet, told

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


class Filled(Generic[Tabular]):
    """A table with its gaps filled. Each table here is a Series or a DataFrame, like the one given.

    Attributes:
        filled: the reading wherever there is one, and the estimate elsewhere.
        low: the lower edge of the band for what the instrument would have read, noise included.
            At a reading it is the reading.
        high: the upper edge.
        observed: True where `filled` is a reading, or a sum of readings.
        suspect: True for each reading that the rest of the record contradicts. It has the rows of
            the table that was given, also with `every`.
        flags: the reason for each of those, and elsewhere `""`. It is `"code"`, `"spike"`,
            `"zeros"`, `"stuck"`, `"catch-up"`, `"blip"`, `"tick back"`, `"jump"`, `"reset"` or
            `"far stamp"`.
        level: the probability inside the band.
        filler: the `Filler` that did the work.

    Examples:
        >>> import jaxfuse as jf, pandas as pd
        >>> result = jf.fill(pd.Series([1.0, 2.0, None, 4.0, 5.0]))
        >>> result.observed.tolist()
        [True, True, False, True, True]
        >>> bool(result.low[2] < 3 < result.high[2])
        True
    """

    filled: Tabular
    low: Tabular
    high: Tabular
    observed: Tabular
    suspect: Tabular
    level: float
    filler: Filler

    def __init__(
        self,
        filler: Filler,
        table: Tabular,
        worked: Worked,
        grid: pd.Index | None,
        edges: np.ndarray,
        level: float,
    ) -> None:
        from jaxfuse._learn.table.intake import frame_of

        self.filler, self.level, self._worked, self._edges = filler, level, worked, edges
        frame, names = frame_of(table), worked.sheet.names
        driven = [name for name in worked.sheet.inputs.names if name in frame]
        self._like = table.iloc[:0].drop(columns=driven) if driven else table.iloc[:0]
        own = [name for name in frame.columns if name not in driven]
        self._places = [0] if len(names) == 1 else [names.index(name) for name in own]
        index = table.index if grid is None else grid.rename(table.index.name)
        self._rows = worked.sheet.rows if grid is None else slice(None)
        found = worked.answers(edges, level)
        self._answers = [found[place] for place in self._places]
        for name in ("filled", "low", "high", "observed"):
            part = self._table(np.stack([getattr(x, name) for x in found], 1)[self._rows], index)
            if driven and grid is None:
                given = frame[driven].notna() if name == "observed" else frame[driven]
                part = part.join(given)[frame.columns]
            setattr(self, name, part)
        self.suspect = self._table(worked.suspect[worked.sheet.rows], table.index)
        if driven:
            self.suspect = _with_columns(self.suspect, frame.columns, False)

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "_answers"}

    @functools.cached_property
    def flags(self) -> Tabular:
        words = np.array(WORDS, object)[self._worked.reasons[self._worked.sheet.rows]]
        flags = self._table(words, self.suspect.index)
        return _with_columns(flags, self.suspect.columns, "") if flags.ndim > 1 else flags

    def _table(self, values: np.ndarray, index: pd.Index) -> Tabular:
        import pandas as pd

        if isinstance(self._like, pd.Series):
            return cast(Tabular, pd.Series(values[:, self._places[0]], index, name=self._like.name))
        return cast(Tabular, pd.DataFrame(values[:, self._places], index, self._like.columns))

    def __repr__(self) -> str:
        names = [self._worked.sheet.names[place] for place in self._places]
        counts = tally(self.filled, self.observed, self.suspect, names)
        return f"Filled({len(self.filled):,} rows, {counts})"

    def summary(self) -> str:
        """Say what was filled or suspected, and how the filler did on hidden stretches.

        Returns:
            A few lines of text.
        """
        return Table("\n".join([repr(self), *self._worked.notes(), self.filler.summary()]))

    def draw(self, paths: int = 100, *, seed: int = 0) -> Tabular:
        """Draw whole paths through the gaps, so that a sum or a peak can have a band.

        Each path meets the readings and keeps within the bounds.

        Args:
            paths: how many to draw.
            seed: the same seed gives the same paths.

        Returns:
            The paths one below the other, with the index level `path` in front of the table's.
        """
        import pandas as pd

        paths, seed = checks.require_count("paths", paths), checks.require_count("seed", seed, 0)
        drawn = self._worked.paths(self._edges, paths, seed)[:, self._rows]
        index = pd.MultiIndex.from_product([pd.RangeIndex(paths, name="path"), self.filled.index])
        return self._table(np.concatenate(drawn), index)

    def plot(self, columns: Sequence[Hashable] | None = None, *, close_ups: bool = True) -> Figure:
        """Draw each column across the record, with its band, its gaps and its suspect readings.

        Args:
            columns: the names of those to draw. The default is all.
            close_ups: whether to show the three longest gaps enlarged.

        Returns:
            A pyplot figure.
        """
        from jaxfuse.plot.filled import draw_worked

        names = [self._worked.sheet.names[place] for place in self._places]
        chosen = names if columns is None else [columns] if columns in names else list(columns)
        if not chosen or any(name not in names for name in chosen):
            raise ValueError(f"columns must be some of {names}, but is {columns!r}.")
        places = [self._worked.sheet.names.index(name) for name in chosen]
        return draw_worked(self._worked, places, self.level, close_ups)


def tally(filled: Tabular, observed: Tabular, suspect: Tabular, names: list[Hashable]) -> str:
    """How many values of some columns were filled, left empty and suspected."""
    marks = filled.isna(), ~observed, suspect
    empty, gaps, suspects = (np.sum(np.asarray(x[names] if x.ndim > 1 else x)) for x in marks)
    left = f", {empty:,} left empty" if empty else ""
    return f"{gaps - empty:,} values filled{left}, {suspects:,} suspect"


def _with_columns(table: Tabular, columns: "pd.Index", blank: bool | str) -> Tabular:
    """A DataFrame with `blank` in those of the columns that it lacks."""
    return cast("Tabular", cast("pd.DataFrame", table).reindex(columns=columns, fill_value=blank))
