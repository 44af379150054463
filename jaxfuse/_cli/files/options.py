"""What the user can say about a table. The command line imports this without pandas."""

from collections.abc import Sequence
from typing import NamedTuple

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "w": 604800.0}
UNIT_NAMES: dict[str | None, str] = {
    "ms": "millisecond",
    "s": "second",
    "min": "minute",
    "h": "hour",
    "d": "day",
    "w": "week",
    None: "unit of the time column",
}


class Column(NamedTuple):
    name: str
    kind: str


class ReadOptions(NamedTuple):
    """Each field is the flag of the same name, and settles what a file may leave open."""

    time: Sequence[str] = ()
    order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    repeats: str | None = None
    falls: str | None = None
