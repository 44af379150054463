"""What two records from pandas must share to be stacked, or to follow each other in a stream."""

from typing import NamedTuple

from jaxfuse._base.pickles import storable


@storable
class Outline(NamedTuple):
    """Plain values from a record's labels. Dates are in seconds."""

    columns: tuple[str, ...]
    unit: float | None = None  # These two are for a continuous record,
    origin: float | None = None
    first: float | None = None  # and the rest for a discrete one.
    last: float | None = None
    due: float | None = None  # The row after the last, if the index has a frequency.

    def clash(self, other: "Outline") -> str | None:
        """How `other` would be misread beside this one. Other names are no clash."""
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
