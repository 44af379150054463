"""What two records from pandas must share to be stacked, or to follow each other in a stream."""

from typing import NamedTuple

from jaxfuse._base.pickles import storable


@storable
class Outline(NamedTuple):
    """Plain values from a record's labels. Dates are in seconds."""

    columns: tuple[str, ...]
    # Of a continuous record: its time unit in nanoseconds, and the date of its time zero.
    unit: float | None = None
    origin: float | None = None
    # Of a discrete record: the dates of its first and last rows.
    first: float | None = None
    last: float | None = None
    due: float | None = None  # The row after the last, if the index has a frequency.

    def clash(self, other: "Outline") -> str | None:
        """How `other` would be misread beside this one. Columns may be renamed, but not swapped."""
        if self.columns != other.columns and sorted(self.columns) == sorted(other.columns):
            return f"the columns {list(other.columns)}, not {list(self.columns)}"
        return "another time_unit" if self.unit != other.unit else None

    def breach(self, later: "Outline") -> str | None:
        """Why `later` cannot be the next piece."""
        if self.origin != later.origin:
            return "another origin"
        back = self.last is not None and later.first is not None and later.first <= self.last
        if back or self.due not in (None, later.first):
            return "a first row that is not the next one"
        return self.clash(later)
