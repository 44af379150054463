"""Find the separator and the header of a table, under whatever stands above it."""

import csv
import difflib
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SEARCHED = 2000  # Rows.
_VALUE = re.compile(r"[-+−(]?[.,]?\d|[A-Za-z]{3,9}[.,]? \d|[A-Za-z]{3}, \w+ \w+,? \d")


class Row(NamedTuple):
    line: int
    cells: list[str]  # Trimmed, and without the empty ones at the end.


class Header(NamedTuple):
    separator: str
    line: int
    names: list[str]
    sample: list[Row]  # The first rows of data.

    def find(self, name: str) -> int:
        """The place of the column that the user calls `name`."""
        places = _places(self.names, name)
        if len(places) > 1:
            numbers = " and ".join(str(place + 1) for place in places)
            raise ValueError(
                f"line {self.line}: columns {numbers} are both called {name!r}. Rename one."
            )
        if not places:
            names = [name for name in self.names if name]
            close = difflib.get_close_matches(name, names, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            listing = "".join(f"\n  {name!r}" for name in names[:200])
            raise ValueError(f"there is no column {name!r}.{hint} The columns are:{listing}")
        return places[0]

    def sample_of(self, place: int) -> list[str]:
        """The first cells of a column, without the empty ones."""
        return [cells[place] for _, cells in self.sample if place < len(cells) and cells[place]]


def split(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Look for a quote that is not closed.") from None


def count_values(cells: Sequence[str]) -> int:
    """How many cells start as a number or a date does."""
    return sum(bool(_VALUE.match(cell)) for cell in cells)


def find_header(text: str, wanted: Sequence[str]) -> Header:
    """The row that has the wanted names or, failing that, the one that looks most like a header."""
    tables = {mark: _first_rows(text, mark) for mark in SEPARATORS}
    for mark, rows in tables.items():
        if (place := _by_names(rows, wanted)) is not None:
            return _header(mark, rows, place)
    guesses = [(score, mark, at) for mark, rows in tables.items() for score, at in _by_shape(rows)]
    if not guesses:
        raise ValueError(
            "found no table. It needs a row of column names, then rows with a time and a reading, "
            "separated by commas, semicolons or tabs."
        )
    _, mark, place = max(guesses, key=lambda guess: guess[0])
    return _header(mark, tables[mark], place)


def _first_rows(text: str, separator: str) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(itertools.islice(split(text[: 2**22], separator), _SEARCHED))
    except ValueError:  # Perhaps the wrong separator. If not, reading the body meets it again.
        return rows
    return rows


def _header(separator: str, rows: list[Row], place: int) -> Header:
    sample = [row for row in rows[place + 1 :] if count_values(row.cells)]
    if not sample and len(rows) < _SEARCHED:
        raise ValueError(f"there are no rows of data under the header in line {rows[place].line}.")
    return Header(separator, rows[place].line, rows[place].cells, sample[:200])


def _places(names: Sequence[str], name: str) -> list[int]:
    exact = [place for place, found in enumerate(names) if found == name.strip()]
    return exact or [place for place, found in enumerate(names) if loose(found) == loose(name)]


def loose(name: str) -> str:
    """A name without its case, its spacing and the `#` that may start a header."""
    return re.sub(r"^#|[\s_]", "", unicodedata.normalize("NFKC", name)).casefold()


def _by_names(rows: list[Row], wanted: Sequence[str]) -> int | None:
    places = [
        place
        for place, (_, cells) in enumerate(rows)
        if len(cells) > 1 and all(_places(cells, name) for name in wanted)
    ]
    # A preamble may name the columns too, but it is not followed by their data.
    for place, end in itertools.pairwise([*places, len(rows)]):
        if sum(count_values(cells) > 1 for _, cells in rows[place + 1 : end]) >= 3:
            return next(other for other in places if rows[other].cells == rows[place].cells)
    return places[-1] if places else None


def _by_shape(rows: list[Row]) -> Iterator[tuple[tuple[int, int], int]]:
    """The fullest row of words above each run of data, scored by the run's length."""
    runs = itertools.groupby(range(len(rows)), lambda k: _is_data(rows[k].cells))
    for (is_data, above), (_, run) in itertools.pairwise((key, list(ks)) for key, ks in runs):
        if not is_data:
            width, place = max((sum(map(bool, rows[k].cells)), -k) for k in above[-3:])
            if width > 1:
                yield (len(run), width), -place


def _is_data(cells: list[str]) -> bool:
    return count_values(cells) > 1 or count_values(cells[:1]) == 1
