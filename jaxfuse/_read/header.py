"""A table's header: the names of its columns, and how the user may call them."""

import difflib
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from jaxfuse._read.containers import Source
from jaxfuse._read.names import places_called, places_starting
from jaxfuse._read.numbers import marks_of
from jaxfuse._read.rows import Row
from jaxfuse._read.times.stamps import is_stamp_or_clock


class Header(NamedTuple):
    """The names of a table's columns, and enough of its rows to tell what they hold."""

    separator: str
    line: int  # Zero if the table has no header.
    names: list[str]
    sample: list[Row]  # The first rows of data.
    above: list[Row]  # Everything before them, the header included.
    source: Source

    def find(self, name: str, readings: bool = False) -> int:
        """The place of the column with this name, number, or start of a name."""
        places = self.find_whole(name) or places_starting(self.names, name)
        if readings and len(places) > 1:  # T is not the start of "Time", if that holds no readings.
            places = [k for k in places if not self.holds(k, is_stamp_or_clock)] or places
        if len(places) > 1:
            numbers = " and ".join(str(place + 1) for place in places)
            names = ", ".join(dict.fromkeys(repr(self.names[place]) for place in places))
            raise ValueError(
                f"line {self.line}: {name!r} fits columns {numbers} ({names}). Give the number of "
                "the one that you mean."
            )
        if not places:
            close = difflib.get_close_matches(name, self.names, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            if not self.line:
                hint = f" The table has no header, so give a number from 1 to {len(self.names)}."
                raise ValueError(f"there is no column {name!r}.{hint}")
            listing = "".join(f"\n  {name!r}" for name in self.names[:200] if name)
            raise ValueError(f"there is no column {name!r}.{hint} The columns are:{listing}")
        return places[0]

    def find_whole(self, name: str) -> list[int]:
        """The places of the columns with this whole name or, failing that, this number."""
        width = max([len(self.names), *(len(row.cells) for row in self.sample)])
        is_place = name.isdecimal() and 1 <= int(name) <= width
        return places_called(self.names, name) or ([int(name) - 1] if is_place else [])

    def name_of(self, place: int) -> str:
        """What to call a column in a message."""
        return (self.names[place] if place < len(self.names) else "") or str(place + 1)

    def flag_value(self, place: int) -> str:
        """How to name a column in a flag: by its name if that is enough, or else its number."""
        name = self.name_of(place)
        return name if self.find_whole(name) == [place] and "=" not in name else str(place + 1)

    def sample_of(self, place: int) -> list[str]:
        """The first cells of a column, without the empty ones."""
        return [cells[place] for _, cells in self.sample if place < len(cells) and cells[place]]

    def holds(self, place: int, test: Callable[[str], bool]) -> bool:
        """Whether most of the first rows have a cell in this column that passes the test."""
        return sum(map(test, self.sample_of(place))) > len(self.sample) / 2

    def column(self, cells: pd.DataFrame, place: int) -> pd.Series:
        """One column of a table's cells, under its name."""
        return cells.loc[:, place].rename(self.name_of(place))

    def typed(self, place: int, lines: pd.Index) -> pd.Series:
        """A column's cells in their own types. In a file of text, they are all None."""
        grid = self.source.grid
        if grid is None or place not in grid:
            return pd.Series(None, lines, object)
        return grid.loc[lines, place].infer_objects()

    def decimal_hints(self) -> tuple[str, str]:
        """For a column that leaves it open: the likely decimal mark, and one that raises doubt."""
        if not self.source.text:
            return ".", ","
        cells = {cell for row in self.sample for cell in row.cells if "." in cell or "," in cell}
        shown = {"".join(marks_of(cell)) for cell in cells} & set(".,")
        if len(shown) == 1:
            return shown.pop(), ""
        return (",", ".") if self.separator == ";" else (".", ",")
