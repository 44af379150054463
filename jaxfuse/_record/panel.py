"""Read an index of several levels as a panel: one level is time, and the others name the paths."""

import calendar
import dataclasses
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxfuse._base.pickles import storable
from jaxfuse._record.index import looks_like_times, readings_of, refuse_missing, unclear_times

_NAME_OF_A_TIME = re.compile(
    r"(?:^|[\W_])(?:t|time|timestamp|date|datetime|year|yr|quarter|month|week|day|hour|hr|minute"
    r"|second|period|step)s?$",
    re.IGNORECASE,
)
_MONTH_NAMES = {name.lower() for name in (*calendar.month_abbr, *calendar.month_name)}
_YEARS = (1800, 2200)  # Whole numbers in this range may well be years.
_PARTS_OF_A_TIME = (
    0,
    96,
)  # And these the months of a year, or the hours or quarter hours of a day.


@storable
@dataclasses.dataclass(frozen=True, eq=False)
class PanelKeys:
    """What a table of results needs to be indexed like the panel that it came from."""

    keys: pd.MultiIndex  # The entries of the other levels, for each path.
    time_level: int
    lengths: tuple[int, ...] | None  # The rows of each path, where the shorter ones are padded.

    def same_as(self, other: "PanelKeys | None") -> bool:
        return (
            other is not None
            and (self.time_level, self.lengths) == (other.time_level, other.lengths)
            and self.keys.identical(other.keys)
        )


class Arrangement(NamedTuple):
    """Where the rows of a panel go in a record."""

    panel: PanelKeys
    times: pd.Index  # The times that all paths share, or else those of each path in turn.
    source: Int[np.ndarray, "paths rows"]  # The row of the table, where `present`.
    present: Bool[np.ndarray, "paths rows"]


def arrange_panel(index: pd.MultiIndex, time: Hashable | None, discrete: bool) -> Arrangement:
    """Paths keep the order in which they first appear, and their rows are sorted by time.

    In a discrete record all paths get every time that any has. In a continuous one each keeps its
    own, since an increment covers the step from its own path's row before.
    """
    level = _guess_time_level(index) if time is None else _level_called(index, time)
    entries = index.get_level_values(level)
    readings = readings_of(entries)
    if len(readings) != 1:
        raise unclear_times(entries, "the order of a panel's rows cannot be told from them")
    refuse_missing(readings[0])
    others = [index.get_level_values(k) for k in range(index.nlevels) if k != level]
    if any(other.hasnans for other in others):
        raise ValueError("The index of data has a row that names no path. Drop that row.")
    keys = pd.MultiIndex.from_arrays(others)
    path = keys.factorize()[0]
    keys = keys.take(np.unique(path, return_index=True)[1])
    rank, distinct = readings[0].factorize(sort=True)
    order, lengths = np.lexsort((rank, path)), np.bincount(path)
    if discrete:
        if index.has_duplicates:
            raise ValueError(
                f"The index of data has {index[index.duplicated()][0]} twice, and a discrete "
                "record has one row for each time. Drop one, or give kind for a continuous record."
            )
        source = np.full((len(keys), len(distinct)), -1)
        source[path, rank] = np.arange(len(index))
        shared = entries[source.max(0)]
        return Arrangement(PanelKeys(keys, level, None), shared, np.maximum(source, 0), source >= 0)
    row, firsts = np.arange(lengths.max()), np.cumsum(lengths) - lengths
    source = order[firsts[:, None] + np.minimum(row, lengths[:, None] - 1)]
    present = row < lengths[:, None]
    if present.all() and (rank[source] == rank[source[0]]).all():
        return Arrangement(PanelKeys(keys, level, None), entries[source[0]], source, present)
    panel = PanelKeys(keys, level, tuple(lengths.tolist()))
    return Arrangement(panel, entries[source.ravel()], source, present)


def _level_called(index: pd.MultiIndex, time: Hashable) -> int:
    if time in index.names:
        return list(index.names).index(time)
    if isinstance(time, int) and -index.nlevels <= time < index.nlevels:
        return time % index.nlevels
    raise ValueError(f"time is {time!r}. Give a level of the index: one of {list(index.names)}.")


def _guess_time_level(index: pd.MultiIndex) -> int:
    """Refuse where the levels might together make one time, as a year and a month do."""
    levels = [index.unique(k) for k in range(index.nlevels)]
    numeric = [k for k, level in enumerate(levels) if level.dtype.kind in "iuf"]
    timed = [k for k, level in enumerate(levels) if _is_about_time(level)]
    if not timed and not any(_within(levels[k], *_YEARS) for k in numeric[:-1]):
        timed = numeric[-1:]
    parts = any(_within(levels[k], *_PARTS_OF_A_TIME) for k in numeric if timed and k > timed[0])
    months = any(all(str(entry).lower() in _MONTH_NAMES for entry in x) for x in levels)
    if len(timed) == 1 and not (parts or months):
        return timed[0]
    names = [k if name is None else name for k, name in enumerate(index.names)]
    raise ValueError(
        f"The index of data has the levels {names}, and it is not clear which is time. For a "
        f"panel, name that level, as in time={names[(timed or [-1])[0]]!r}: the others then name "
        "the paths. If the levels together make one time, join them with pd.to_datetime, or use "
        "data.reset_index(drop=True)."
    )


def _is_about_time(level: pd.Index) -> bool:
    return looks_like_times(level) or bool(_NAME_OF_A_TIME.search(str(level.name)))


def _within(level: pd.Index, low: int, high: int) -> bool:
    return len(level) > 1 and bool(((level >= low) & (level <= high)).all())
