"""What totals and increments rose by, and a channel's readings on an even grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfuse._base.pickles import storable
from jaxfuse._record.record import Record


@storable
class Spans(NamedTuple):
    """What a total or an increment is known to have gained, from row `first` to row `last`."""

    first: Int[np.ndarray, " spans"]
    last: Int[np.ndarray, " spans"]
    amount: Float[np.ndarray, " spans"]

    def of_steps(self, rows: int) -> Int[np.ndarray, " rows"]:
        """For the step that ends at each row, the span that holds it, or -1."""
        row = np.arange(rows)
        span = np.searchsorted(self.last, row)
        return np.where(np.append(self.first, rows)[span] < row, span, -1)


def exact_values(record: Record) -> Float[np.ndarray, "*paths rows channels"]:
    """The readings in float64, with what float32 dropped from the totals, and NaN at the gaps."""
    low = 0 if record.low is None else np.asarray(record.low, float)
    return np.where(np.asarray(record.observed), np.asarray(record.values, float) + low, np.nan)


def spans_of(
    values: Float[np.ndarray, " rows"], kind: str, reset: Bool[np.ndarray, " rows"] | None = None
) -> Spans:
    """The rises of a total or an increment. None crosses a reset, which may stand in a gap."""
    rows = np.flatnonzero(~np.isnan(values))
    if kind == "increment":
        return Spans(rows - 1, rows, values[rows])
    kept = slice(None) if reset is None else np.diff(np.cumsum(reset)[rows]) == 0
    return Spans(rows[:-1][kept], rows[1:][kept], np.diff(values[rows])[kept])


def samples_on_grid(
    position: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    count: int,
    average: bool = False,
) -> Float[np.ndarray, " count"]:
    """At each whole `position`, the nearest sample that rounds to it, or their mean, or NaN."""
    cells = np.round(position).astype(int)
    rows = np.flatnonzero(~np.isnan(values) & (cells < count))
    if average:
        sums, counts = (np.bincount(cells[rows], x, count) for x in (values[rows], None))
        return sums / np.where(counts > 0, counts, np.nan)
    rows = rows[np.argsort(-np.abs(position - cells)[rows], kind="stable")]
    grid = np.full(count, np.nan)
    grid[cells[rows]] = values[rows]
    return grid


def rises_on_grid(
    position: Float[np.ndarray, " rows"], spans: Spans, count: int
) -> tuple[Float[np.ndarray, " count"], Int[np.ndarray, " count"]]:
    """The mean rate in the step that ends at each whole `position`, or NaN, and its run.

    A run is several steps of which only the sum was read. Any other step has the run -1.
    """
    (first, last, amount), cells = spans, np.round(position).astype(int)
    # A span too short to reach the next cell joins the span before it, if they share a cell.
    ends, joined = np.unique(cells[last], return_inverse=True)
    starts = cells[first][np.searchsorted(joined, np.arange(len(ends)))]
    lengths = np.bincount(joined, position[last] - position[first])
    rates = np.bincount(joined, amount) / np.where(lengths > 0, lengths, np.nan)
    starts = np.maximum(np.minimum(starts, ends - 1), np.append(-1, ends[:-1]))
    run = Spans(starts, ends, rates).of_steps(count)
    return np.append(rates, np.nan)[run], np.where(np.append(ends - starts, 1)[run] == 1, -1, run)
