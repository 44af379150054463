"""The columns of the output, and how they are written as CSV."""

import csv
import io
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxfuse._learn.table.sheet import Sheet

_ROWS_AT_ONCE = 50_000
_ESTIMATES = ("", "_std", "_observed", "_rate", "_rate_std")  # A sample has the first three.
_FILLS = ("_filled", "_low", "_high", "_suspect", "_flag")


def output_names(columns: Sequence[tuple[str, str]]) -> list[tuple[list[str], list[str]]]:
    """For each column, the names of its estimates and of its fills."""
    groups = [
        [name + end for end in _ESTIMATES[: 3 if kind == "sample" else 5]] for name, kind in columns
    ]
    taken = ["time"] + [name for group in groups for name in group]
    for name in taken:
        if taken.count(name) > 1:
            raise ValueError(
                f"the output would have two columns {name!r}. Name each column once, and rename "
                "one in the file if its name is taken."
            )

    def free(name: str) -> str:
        """A file may well have both `price` and `price_low`, so a fill gives way."""
        while name in taken:
            name += "_"
        taken.append(name)
        return name

    return [(group, [free(group[0] + end) for end in _FILLS]) for group in groups]


def observed_at(sheet: Sheet, place: int, edges: np.ndarray, step: float | None) -> np.ndarray:
    """Whether each time has a reading: on a grid, one within half a step of it."""
    read, at = sheet.offsets[~np.isnan(sheet.values[:, place])], edges[1:]
    if step is None:
        return np.isin(at, read)
    reach = min(step, sheet.usual_step) / 2
    near = np.searchsorted(read, at + reach) > np.searchsorted(read, at - reach)
    if sheet.kinds[place] != "increment":
        return near
    (starts, ends), since = sheet.gaps(place), edges[:-1] + 1e-6 * reach
    begun = np.searchsorted(starts, at - 1e-6 * reach)
    return near & (begun == np.searchsorted(ends, since)) & (since >= sheet.offsets[0])


def csv_chunks(times: pd.Index, columns: dict[str, np.ndarray]) -> Iterator[bytes]:
    """The file in pieces, in UTF-8. Every number reads back exactly."""
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(["time", *map(as_text, columns)])
    yield header.getvalue().encode(errors="replace")
    places, distinct = pd.factorize(times)
    stamps = iso(pd.Index(distinct))
    for start in range(0, len(times), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        piece = pd.DataFrame(
            dict(enumerate(x[rows] for x in columns.values())), stamps[places[rows]]
        )
        yield piece.to_csv(header=False, lineterminator="\n").encode()


def as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def iso(times: pd.Index) -> pd.Index:
    """Dates in ISO form, all to the same precision. Numbers stay as they are."""
    if isinstance(times, pd.TimedeltaIndex):  # Like any clock with no date.
        times = pd.Timestamp(0).as_unit("us") + times
    if not isinstance(times, pd.DatetimeIndex):
        return times
    precision = "microseconds" if (times.as_unit("us").asi8 % 10**6).any() else "seconds"
    return pd.Index([time.isoformat(timespec=precision) for time in times])
