"""Find the separator and the header of a table, under whatever stands above it."""

import contextlib
import itertools
import re
from collections.abc import Callable, Sequence

from jaxfuse._read.containers import Source
from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, names_time, part_named, places_called, places_starting
from jaxfuse._read.numbers import is_no_reading, is_number
from jaxfuse._read.rows import (
    SEPARATORS,
    Row,
    count_values,
    is_comment,
    is_value,
    raw_rows,
    trimmed,
)
from jaxfuse._read.times.stamps import is_clock_cell, is_stamp_cell, is_stamp_or_clock
from jaxfuse._read.times.zones import is_zone

_SEARCHED_ROWS = 2000
_SEARCHED_CHARACTERS = 2**22
_SAMPLE_ROWS = 200
_HEADER_ROWS = 6  # The most rows of names, units and formats that stand together above the data.
# Another separator in a cell, or numbers between spaces that were cut at a decimal comma.
_SEVERAL_CELLS = re.compile(r'[;\t|]|^,|,$|[\d"],[\d"]|^[-+\d.:/ ]+ [-+]?\d+$')


def find_header(source: Source, wanted: Sequence[str]) -> Header:
    """The row that has the wanted names or, failing that, the one that looks most like a header."""
    tables = {mark: _first_rows(source, mark) for mark in (SEPARATORS if source.text else ",")}
    if source.names is not None:
        return _header(source, ",", [Row(1, source.names), *tables[","]], 0, named=True)
    scores = {mark: _cleanness(rows) for mark, rows in tables.items()}
    # Spaces part any table in some way, so they come after the separators that part it well.
    marks = sorted(tables, key=lambda mark: (scores[mark] <= 0, mark == " ", -scores[mark]))
    if " " in marks and (scores[" "] <= 0 or (marks[0] != " " and _by_shape(tables[marks[0]]))):
        marks.remove(" ")
    for mark in sorted(marks, key=lambda mark: mark == " "):
        rows = tables[mark]
        if wanted and (place := _by_names(rows, wanted)) >= 0:
            if mark == " " and _by_shape(rows) == [place + 1]:  # The upper halves of the names.
                place += not _has_time_name(rows[place].cells)
            is_as_wide = _usual_width(rows[place + 1 :]) == len(rows[place].cells)
            if scores[mark] > 0 or scores[marks[0]] <= 0 or is_as_wide:
                return _stacked(_header(source, mark, rows, place, named=True), wanted)
    for mark in marks:
        if run := _longest_run(tables[mark]):
            above = _by_shape(tables[mark])
            place = above[0] if above else run[0] - 1
            return _stacked(_header(source, mark, tables[mark], place, bool(above)), wanted)
    raise ValueError(
        "found no table. It needs rows with a time and a reading, separated by commas, "
        "semicolons, tabs or spaces."
    )


def _first_rows(source: Source, separator: str) -> list[Row]:
    rows: list[Row] = []
    start = source._replace(text=source.text[:_SEARCHED_CHARACTERS])
    found = (Row(line, trimmed(cells)) for line, cells in raw_rows(start, separator))
    # An error may come of the wrong separator. If not, reading the body meets it again.
    with contextlib.suppress(ValueError):
        rows.extend(itertools.islice((row for row in found if row.cells), _SEARCHED_ROWS))
    return rows


def _usual_width(rows: Sequence[Row]) -> int:
    return sorted(len(row.cells) for row in rows)[len(rows) // 2] if rows else 0


def _cleanness(rows: list[Row]) -> float:
    """How well a separator parts a row: its whole values, less the cells that hold several."""
    rows = [row for row in rows if any(map(str.isdigit, "".join(row.cells[:20])))]
    rows = rows[len(rows) // 2 :]  # A preamble says nothing of the separator.
    total, tried = 0.0, rows[:: len(rows) // 30 + 1]
    for cells in (row.cells[:20] for row in tried if len(row.cells) > 1):
        for cell in cells:
            if is_number(cell) or is_stamp_or_clock(cell):
                total += 1
            elif _SEVERAL_CELLS.search(cell):
                total -= 1
    return total / max(1, len(tried))


def _is_data(cells: list[str]) -> bool:
    return not is_comment(cells) and (count_values(cells[:1]) == 1 or count_values(cells) > 1)


def _could_be_header(rows: list[Row], place: int) -> bool:
    """Names may be numbers, such as depths, but then the row below has numbers in other places."""
    cells = rows[place].cells
    # Eight digits may be a sensor's number, but in the first column they are a date.
    dates = [cell for k, cell in enumerate(cells[:20]) if k == 0 or not cell.isdigit()]
    if len(cells) < 2 or any(map(is_stamp_cell, dates)):
        return False
    if is_no_reading(cells[0]) and len(cells) == 2 and is_number(cells[1]):
        return False  # A row of data that has lost its time.
    near = [row.cells for row in rows[max(0, place - 1) : place + 2] if row is not rows[place]]
    pattern = [is_value(cell) or (bool(cell) and is_no_reading(cell)) for cell in cells]
    return not _is_data(cells) or not (
        all(pattern) or any(pattern == list(map(is_value, other)) for other in near)
    )


def _has_time_name(cells: Sequence[str]) -> bool:
    return any(names_time(cell) and not cell.endswith(":") for cell in cells)


def _by_names(rows: list[Row], wanted: Sequence[str]) -> int:
    """The place of the header that has the wanted names, or -1."""

    def search(places_of: Callable[[Sequence[str], str], list[int]]) -> int:
        places = [
            place
            for place in sorted(likely)
            if all(places_of(rows[place].cells, name) for name in wanted)
            and _could_be_header(rows, place)
        ]
        # A preamble may name the columns too, but it is not followed by their data.
        for place, end in itertools.pairwise([*places, len(rows)]):
            if sum(count_values(cells) > 1 for _, cells in rows[place + 1 : end]) >= 3:
                return next(other for other in places if rows[other].cells == rows[place].cells)
        return places[-1] if places else -1

    likely = {k for k, row in enumerate(rows) if loose(wanted[0]) in loose("".join(row.cells))}
    whole, partial = search(places_called), search(places_starting)
    for place in (whole, partial):
        if place >= 0 and _has_time_name(rows[place].cells):
            return place
    # A number may be a column's place, and a word may be the start of a remark.
    guess = _by_shape(rows)
    if whole >= 0 and (not all(map(str.isdecimal, wanted)) or [whole] == guess):
        return whole
    heads_data = partial >= 0 and _by_shape(rows[partial:]) == [0]
    return partial if (heads_data or guess in ([], [partial])) and not wanted[0].isdecimal() else -1


def _longest_run(rows: list[Row]) -> list[int]:
    """The places of the first stretch of data that is long beside any other."""
    places = [k for k, row in enumerate(rows) if k == 0 or not is_comment(row.cells)]

    def is_data(k: int) -> bool:
        return _is_data(rows[k].cells) and not (k < 50 and _could_be_header(rows, k))

    runs = [list(run) for data, run in itertools.groupby(places, is_data) if data]
    runs = [run for run in runs if any(len(rows[k].cells) > 1 for k in run)]
    if not runs:
        return []
    longest = max(runs, key=len)
    width = len(rows[longest[-1]].cells)
    kinds = [is_value(cell) for cell in rows[longest[-1]].cells]
    # An event may interrupt the data, so an earlier run of the same form is their start.
    for run in runs:
        if len(run) > 1 and [is_value(cell) for cell in rows[run[-1]].cells] == kinds:
            return run if len(rows[run[0]].cells) > 1 or width < 2 else run[1:]
    return longest


def _by_shape(rows: list[Row]) -> list[int]:
    """The place of the row above the data that looks most like their header, if there is one."""
    if not (run := _longest_run(rows)):
        return []
    width = _usual_width([rows[k] for k in run])

    def merit(place: int) -> tuple[bool, bool, bool, bool, int, int]:
        cells = [cell for cell in rows[place].cells if cell != "#"]
        timed, remark = _has_time_name(cells), is_comment(rows[place].cells)
        fits = len(cells) == width or (len(cells) > width > 2 * count_values(cells) and not remark)
        # Only its words can make a header of a row that a title or a count parts from the data.
        between = (row.cells for row in rows[place + 1 : run[0]] if not is_comment(row.cells))
        fits &= timed or not any(len(x) == 1 and re.search(r"\w", x[0]) for x in between)
        filled = min(sum(map(bool, cells)), width)
        # Of rows that name a time, the first has the names and the later ones their units.
        return fits and timed, fits, timed, not remark, filled, -place if timed else place

    above = [k for k in range(max(0, run[0] - _HEADER_ROWS), run[0]) if _could_be_header(rows, k)]
    best = max(above, key=merit, default=None)
    return [] if best is None or not any(merit(best)[:3]) else [best]


def _header(source: Source, separator: str, rows: list[Row], place: int, named: bool) -> Header:
    below = [row for row in rows[place + 1 :] if not is_comment(row.cells)]
    sample = [row for row in below if count_values(row.cells)][:_SAMPLE_ROWS]
    if not sample and len(rows) < _SEARCHED_ROWS:
        raise ValueError(f"there are no rows of data under the header in line {rows[place].line}.")
    above = [row for row in rows if not sample or row.line < sample[0].line]
    header = Header(separator, 0, [], sample, above, source)
    if not named:
        return header._replace(names=[""] * max(len(row.cells) for row in sample))
    line, names = rows[place]
    width = _usual_width(sample)
    if separator == " ":
        names = _spaced_names(source.text.split("\n", line)[line - 1], names, width)
    header = header._replace(line=line, names=names)
    if width <= len(names) or not source.text:
        return header
    # R writes the rows' numbers in quotes, and no name over them.
    first = source.text.split("\n", sample[0].line)[sample[0].line - 1]
    if width == len(names) + 1 and re.match(r'"\d+"', first) and first.count('"') < 2 * width:
        return header._replace(names=["", *names])
    return header._replace(names=_aligned(header))


def _stacked(header: Header, wanted: Sequence[str]) -> Header:
    """Join names that run over two lines, if one line alone does not tell the columns apart."""

    def suffice(names: list[str]) -> bool:
        found = (places_called(names, name) or places_starting(names, name) for name in sought)
        return all(len(places) == 1 for places in found)

    def cells_over(row: Row) -> list[str]:
        if header.separator != " ":
            return row.cells
        lines = header.source.text.split("\n", header.line + 1)
        own, other = (list(re.finditer(r"\S+", lines[k - 1])) for k in (header.line, row.line))
        over = [[b[0] for b in other if b.start() < a.end() and a.start() < b.end()] for a in own]
        return [" ".join(words) for words in over] if len(own) == len(header.names) else []

    sought = [name for name in wanted if not name.isdecimal()]
    repeated = [name for name in header.names if name and header.names.count(name) > 1]
    if not header.line or (suffice(header.names) if wanted else not repeated):
        return header
    for row in (row for row in header.above if abs(row.line - header.line) == 1):
        pairs = itertools.zip_longest(header.names, cells_over(row), fillvalue="")
        names = [" ".join(pair[:: row.line - header.line]).strip() for pair in pairs]
        if len(row.cells) > 1 and (suffice(names) if wanted else len(set(names)) == len(names)):
            return header._replace(names=names)
    return header


def _spaced_names(content: str, words: list[str], width: int) -> list[str]:
    """Where spaces part the columns, a name may have spaces in it too."""
    if words[0] in ("#", "//", "%") and len(words) > width:
        words, content = words[1:], content.lstrip("#/% ")
    far_apart = re.split(r"\s{2,}|\t", content.strip())
    with_units = re.findall(r"\S+(?: +[(\[][^)\]]*[)\]])?", content)
    for count in (width, width - 1):  # One name may cover a date and its clock.
        for names in (words, far_apart, with_units):
            if len(names) == count:
                return names
    return with_units if len(words) > width else words


def _aligned(header: Header) -> list[str]:
    """Names for rows with more cells than the header, where the unnamed cell is not the last."""
    names, holds = header.names, header.holds
    for place, name in enumerate(names):
        following = names[place + 1] if place + 1 < len(names) else ""
        if holds(place, is_stamp_cell) and holds(place + 1, is_clock_cell):
            names_clock = names_time(following) and not re.match(r"(?i)t\b", following)
            if not (names_clock or part_named(following) or is_zone(following)):
                return [*names[: place + 1], "", *names[place + 1 :]]
        is_late = holds(place + 1, is_stamp_cell) and not holds(place, is_stamp_or_clock)
        if is_late and names_time(name) and not names_time(following):
            return ["", *names]  # The first column has labels for the rows, and no name.
    return names
