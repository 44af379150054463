"""Fill each meter of a long table, and gather the results in tables of the same shape."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Generic, NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfuse._fit.progress import report_stage
from jaxfuse._fit.result import Table
from jaxfuse._learn.filler import Filled, Tabular, tally
from jaxfuse._learn.fleet.workers import spread
from jaxfuse._learn.model.lesson import Scorecard
from jaxfuse._learn.table.arguments import Names, names_in
from jaxfuse._learn.table.screening import WORDS

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED = 5


class _Meter(NamedTuple):
    """What a worker sends back, which is far less than a `Filled` holds."""

    names: tuple[Hashable, ...]
    times: pd.Index | None  # Of a grid.
    parts: Float[np.ndarray, "3 rows columns"]  # The fill and the edges of its band.
    observed: Bool[np.ndarray, "rows columns"]
    reasons: Int[np.ndarray, "given columns"]
    scores: Float[np.ndarray, "columns 5"]


def _fill_meter(
    fill: Callable[[pd.DataFrame], Filled[pd.DataFrame]], gridded: bool, table: pd.DataFrame
) -> _Meter | str:
    """One meter's result, or what is wrong with it."""
    try:
        result = fill(table)
    except Exception as error:  # Whatever stops one meter must not stop the fleet.
        return str(error) if isinstance(error, ValueError) else repr(error)
    parts = np.stack([np.array(answer[:4], float) for answer in result._answers], -1)[
        :, result._rows
    ]
    sheet, times = result._worked.sheet, result.filled.index if gridded else None
    reasons, scores = result._worked.reasons[sheet.rows], result.filler.scores.to_numpy(float)
    return _Meter(sheet.names, times, parts[:3], parts[3] > 0, reasons, scores)


class FilledFleet(Generic[Tabular]):
    """A long table of many meters with its gaps filled, from `fill(table, by=...)`.

    `result[meter]` fills one meter again and gives its `Filled`, which can be plotted or drawn
    from. The fleet itself keeps no models, so that it takes little more memory than its tables.

    Attributes:
        filled: as for `Filled`, with the rows and the columns of the long table. With `every`, the
            meters' grids stand one below the other.
        low: the lower edge of the band.
        high: the upper edge.
        observed: True where `filled` is a reading.
        suspect: True for each reading that screening suspects.
        flags: the reason for each of those, and elsewhere `""`.
        failed: what was wrong with each meter that could not be filled, by its name. Such a meter
            keeps its readings and its gaps.
        scores: `Filler.scores`, with a row for each column of each meter that was filled.

    Examples:
        >>> import jaxfuse as jf, pandas as pd
        >>> columns = {"site": list("aaabbb"), "x": [1, None, 1, 5, None, 5]}
        >>> table = pd.DataFrame(columns, index=[0, 1, 2, 0, 1, 2])
        >>> jf.fill(table, by="site").filled.x.tolist()
        [1.0, 1.0, 1.0, 5.0, 5.0, 5.0]
    """

    filled: Tabular
    low: Tabular
    high: Tabular
    observed: Tabular
    failed: dict[Hashable, str]
    scores: pd.DataFrame

    def __init__(
        self,
        table: Tabular,
        by: Names,
        fill: Callable[[pd.DataFrame], Filled[pd.DataFrame]],
        gridded: bool,
        executor: Executor | None,
    ) -> None:
        import pandas as pd

        from jaxfuse._learn.table.intake import frame_of

        if executor is not None and not isinstance(executor, Executor):
            raise ValueError(
                "executor must be a concurrent.futures.Executor, as Dask's get_executor() gives."
            )
        frame, self._table, self._fill = frame_of(table), table.copy(deep=False), fill
        self._by = list(names_in("by", by, [*frame.columns, *frame.index.names]))
        if not len(frame) or not self._by:
            raise ValueError("a fleet needs a table with rows, and by= to name a column of it.")
        meters = self._meters()
        tasks = (self._one(rows) for rows in meters.values())
        keys, self.failed, grids, scores = list(meters), {}, {}, {}
        self._names: list[Hashable] = []
        job = functools.partial(_fill_meter, fill, gridded)
        with contextlib.closing(spread(job, tasks, len(keys), executor)) as results:
            for done, (number, found) in enumerate(results, 1):
                key = keys[number]
                if isinstance(found, _Meter):
                    self._keep(self._in_order(meters[key]), found)
                    scores[number] = found.scores
                    grids |= {number: found} if gridded else {}
                else:
                    self.failed[key] = str(found) or repr(found)
                report_stage(f"{done:,} of {len(keys):,} meters, {len(self.failed):,} failed")
        self.failed = {key: self.failed[key] for key in keys if key in self.failed}
        if not scores:
            raise ValueError(f"no meter could be filled. {self._failures()[0]}")
        numbers = sorted(scores)
        self.scores = pd.DataFrame(
            np.concatenate([scores[number] for number in numbers]),
            pd.MultiIndex.from_tuples([(keys[k], name) for k in numbers for name in self._names]),
            pd.Index(Scorecard._fields),
        ).rename_axis([self._by[0] if len(self._by) == 1 else "meter", "column"])
        if gridded:
            self._stack([(meters[keys[k]][0], grids[k]) for k in numbers])
        else:
            self._gather([meters[key] for key in self.failed])
        if self.failed:
            warnings.warn(
                f"{len(self.failed):,} of {len(keys):,} meters could not be filled, and `failed` "
                f"says why. {self._failures()[0]}",
                stacklevel=3,
            )

    @property
    def _frame(self) -> pd.DataFrame:
        from jaxfuse._learn.table.intake import frame_of

        return frame_of(self._table)

    def _meters(self) -> dict[Hashable, Int[np.ndarray, " _"]]:
        """The rows of each meter, in the order in which the meters first come."""
        by = self._by[0] if len(self._by) == 1 else self._by
        groups = self._frame.groupby(by, sort=False, observed=True)
        if nameless := len(self._table) - int(groups.size().to_numpy().sum()):
            raise ValueError(f"{nameless:,} rows have no {by!r}. Name their meter, or drop them.")
        return dict(groups.indices)

    def _times(self, index: pd.Index) -> pd.Index:
        levels = [name for name in self._by if name in index.names]
        return index.droplevel(levels) if levels and index.nlevels > len(levels) else index

    def _in_order(self, rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        times = self._times(self._table.index[rows])
        return (
            rows
            if times.is_monotonic_increasing or times.dtype.kind == "O"
            else rows[times.argsort()]
        )

    def _one(self, rows: Int[np.ndarray, " rows"]) -> pd.DataFrame:
        table = self._frame.take(self._in_order(rows)).drop(columns=self._by, errors="ignore")
        return table.set_axis(self._times(table.index))

    def _keep(self, rows: Int[np.ndarray, " rows"], found: _Meter) -> None:
        if not self._names:
            self._names, shape = list(found.names), (len(self._table), len(found.names))
            self._reasons, self._read = np.zeros(shape, np.int8), np.zeros(shape, bool)
            self._parts = np.empty((3, 0 if found.times is not None else shape[0], shape[1]))
        self._reasons[rows] = found.reasons
        if found.times is None:
            self._parts[:, rows], self._read[rows] = found.parts, found.observed

    def _gather(self, failed: list[Int[np.ndarray, " _"]]) -> None:
        import pandas as pd

        for rows in failed:
            given = self._frame.take(rows)[self._names].apply(pd.to_numeric, errors="coerce")
            self._parts[:, rows] = given.to_numpy(float, na_value=np.nan)
            self._read[rows] = given.notna()
        self.filled, self.low, self.high = (self._like(self._frame, x) for x in self._parts)
        self.observed = self._like(self._frame.notna(), self._read)
        del self._parts, self._read

    def _stack(self, grids: list[tuple[int, _Meter]]) -> None:
        """`grids` has a row of each meter in the long table, from which its name is copied."""
        import pandas as pd

        first, *others = [cast("pd.Index", found.times) for _, found in grids]
        times, sizes = first.append(others), [len(found.observed) for _, found in grids]
        columns = [name for name in self._frame if name in self._by or name in self._names]
        like = self._frame.loc[:, columns].take(np.repeat([row for row, _ in grids], sizes))
        levels = [
            like.index.get_level_values(k) if name in self._by else times
            for k, name in enumerate(like.index.names)
        ]
        like.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else times
        parts = np.concatenate([found.parts for _, found in grids], 1)
        self.filled, self.low, self.high = (self._like(like, x) for x in parts)
        self.observed = self._like(
            like.notna(), np.concatenate([found.observed for _, found in grids])
        )

    def _like(self, frame: pd.DataFrame, values: np.ndarray) -> Tabular:
        """A table with `values` in the columns that were filled, and the others of `frame`."""
        import pandas as pd

        columns = {name: frame[name].array for name in frame} | dict(
            zip(self._names, values.T, strict=True)
        )
        table = pd.DataFrame(columns, frame.index, copy=False).set_axis(frame.columns, axis=1)
        return cast(
            Tabular, table if self._table.ndim > 1 else table.iloc[:, 0].rename(self._table.name)
        )

    @functools.cached_property
    def suspect(self) -> Tabular:
        return self._like(self._frame.isna() & False, self._reasons > 0)

    @functools.cached_property
    def flags(self) -> Tabular:
        others = [name for name in self._frame if name not in self._by]
        blank = self._frame.copy(deep=False)
        blank[others] = ""
        return self._like(blank, np.array(WORDS, object)[self._reasons])

    def __getitem__(self, meter: Hashable) -> Filled[pd.DataFrame]:
        return self._fill(self._one(self._meters()[meter]))

    def __repr__(self) -> str:
        meters = len(self.scores) // len(self._names) + len(self.failed)
        counts = tally(self.filled, self.observed, self.suspect, self._names)
        return f"FilledFleet({meters:,} meters, {len(self.failed):,} failed, {counts})"

    def _failures(self) -> list[str]:
        return [f"{key!r}: {why}" for key, why in self.failed.items()]

    def summary(self) -> str:
        """Say which meters failed, what was suspected, and how the fills did in hidden stretches.

        Returns:
            A few lines of text.
        """
        lines = [repr(self), *(f"Failed {line}" for line in self._failures()[:_MOST_NAMED])]
        for place, name in enumerate(self._names):
            counts = np.bincount(self._reasons[:, place], minlength=len(WORDS))
            if found := [
                f"{n:,} {word}" for word, n in zip(WORDS, counts, strict=True) if word and n
            ]:
                lines.append(f"{name!r} has suspect readings: {', '.join(found)}")
            scores = self.scores.iloc[place :: len(self._names)]
            tested = scores[scores.stretches > 0]
            if len(tested):
                lines.append(
                    f"{name!r} in hidden stretches: the median error is "
                    f"{(tested.error / tested.line_error).median():.0%} of a straight line's; the "
                    f"95% band held {tested.covered.mean():.1%}, or {tested.covered.min():.0%}"
                    " at worst"
                )
            if untested := len(scores) - len(tested):
                lines.append(
                    f"{name!r} is constant, or has too few readings to test, in {untested:,} meters"
                )
        return Table("\n".join(lines))
