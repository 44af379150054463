"""What the user can say about a table. The command line imports this without pandas."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxfuse._record.units import Duration


class Column(NamedTuple):
    """A column as the user names it, and its kind: "total", "increment", "sample" or "input"."""

    name: str
    kind: str


class ReadOptions(NamedTuple):
    """Each field is the flag of the same name, and settles what a file may leave open."""

    time: Sequence[str] = ()
    order: str | None = None  # From --day-first, --month-first or --year-first.
    timezone: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    repeats: str | None = None
    falls: str | None = None  # "reset", "allow" or, to leave it to the filler, "screen".
    where: Sequence[tuple[str, str]] = ()
    sheet: str | None = None
    stamps: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    interval: Duration | None = None
    keep_extremes: bool = False
    extra_cells: bool = False
    keep_flagged: bool = False
    by: str | None = None
