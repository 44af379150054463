"""What filling a table gives."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar, cast

import numpy as np

from jaxfuse._base import checks
from jaxfuse._fit.result import Table
from jaxfuse._learn.output.draws import drawn_paths
from jaxfuse._learn.output.infer import answers
from jaxfuse._learn.study import Worked

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfuse._learn.filler import Filler

Tabular = TypeVar("Tabular", "pd.Series", "pd.DataFrame")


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
        self._like, names = table.iloc[:0], worked.sheet.names
        if driven := [name for name in worked.sheet.inputs.names if name in frame_of(table)]:
            self._like = self._like.drop(columns=driven)
        own = frame_of(self._like).columns
        self._places = [0] if len(names) == 1 else [names.index(name) for name in own]
        index = table.index if grid is None else grid.rename(table.index.name)
        self._rows = worked.sheet.rows if grid is None else slice(None)
        found = answers(worked.lesson, worked.columns, edges, level)
        self.filled, self.low, self.high, self.observed = (
            self._table(np.stack([getattr(one, name) for one in found], 1)[self._rows], index)
            for name in ("filled", "low", "high", "observed")
        )
        self.suspect = self._table(worked.suspect[worked.sheet.rows], table.index)
        if driven and grid is None:
            given, order = table[driven], list(table.columns)
            for name in ("filled", "low", "high"):
                setattr(self, name, getattr(self, name).join(given)[order])
            self.observed = self.observed.join(given.notna())[order]
        if driven:
            self.suspect = self.suspect.reindex(columns=table.columns, fill_value=False)

    def _table(self, values: np.ndarray, index: pd.Index) -> Tabular:
        import pandas as pd

        if isinstance(self._like, pd.Series):
            return cast(Tabular, pd.Series(values[:, self._places[0]], index, name=self._like.name))
        return cast(Tabular, pd.DataFrame(values[:, self._places], index, self._like.columns))

    def __repr__(self) -> str:
        gaps, suspects = np.sum(~self.observed.to_numpy()), np.sum(self.suspect.to_numpy())
        return f"Filled({len(self.filled):,} rows, {gaps:,} values filled, {suspects:,} suspect)"

    def summary(self) -> str:
        """Say what was filled, and how well the filler did on stretches hidden from its own record.

        Returns:
            A few lines of text.
        """
        return Table(f"{self!r}\n{self.filler.summary()}")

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
        drawn = drawn_paths(self._worked.lesson, self._worked.columns, self._edges, seed)
        index = pd.MultiIndex.from_product([pd.RangeIndex(paths, name="path"), self.filled.index])
        return self._table(
            np.concatenate([one[self._rows] for one in itertools.islice(drawn, paths)]), index
        )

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
