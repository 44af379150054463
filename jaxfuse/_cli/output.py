"""Write a table of estimates as CSV."""

import csv
import io
from collections.abc import Iterator

import numpy as np
import pandas as pd

_ROWS_AT_ONCE = 50_000


def csv_chunks(times: pd.Index, columns: dict[str, np.ndarray]) -> Iterator[bytes]:
    """The file in pieces, in UTF-8. Every number reads back exactly."""
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(["time", *map(as_text, columns)])
    yield header.getvalue().encode(errors="replace")
    places, distinct = pd.factorize(times)
    stamps = iso(distinct)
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
