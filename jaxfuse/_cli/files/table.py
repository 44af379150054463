"""The cells under a header, as text."""

from collections.abc import Sequence

import pandas as pd

from jaxfuse._cli.files.header import Header, Row, count_values, split

_LABEL_ROWS = 5  # The most rows of units under a header, or of sums under the data.


def read_cells(
    text: str, header: Header, times: Sequence[int], readings: Sequence[int], notes: list[str]
) -> pd.DataFrame:
    """The cells of some columns, labelled by their place and indexed by their line in the file."""
    places = [*times, *readings]
    lines, rows = [], []
    for row in split(text, header.separator):
        if row.line <= header.line or row.cells == header.names or _is_comment(row.cells):
            continue
        _check_row(row, header)
        cells = [row.cells[place] if place < len(row.cells) else "" for place in places]
        if any(cells):
            lines.append(row.line)
            rows.append(cells)
    first, end = _extent(rows, len(times))
    if first == end:
        raise ValueError(f"there are no rows of data under the header in line {header.line}.")
    if skipped := lines[:first] + lines[end:]:
        notes.append(f"skipped for having no time: line {', '.join(map(str, skipped))}")
    return pd.DataFrame(rows[first:end], pd.Index(lines[first:end]), pd.Index(places), object)


def refuse(cells: pd.Series, bad: pd.Series, problem: str) -> None:
    """Stop at the first bad cell. The name of `cells` is that of its column."""
    if bad.any():
        line = bad.idxmax()
        others = f" ({bad.sum()} rows are like this.)" if bad.sum() > 1 else ""
        raise ValueError(
            f"line {line}: {cells[line][:60]!r} in column {cells.name!r} {problem}{others}"
        )


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//")) and count_values(cells) < 2 and cells[0] != "#N/A"


def _check_row(row: Row, header: Header) -> None:
    width, mark = len(header.names), header.separator
    if len(row.cells) > width:
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, but the header in line {header.line} has "
            f"{width}. Name every column, and put quotes around a cell that holds {mark!r}."
        )
    for cell in row.cells:
        if "\n" in cell and any(count_values(part.split(mark)) > 1 for part in cell.split("\n")):
            raise ValueError(
                f"line {row.line} opens a quote that swallows the rows after it. Close it."
            )


def _extent(rows: list[list[str]], times: int) -> tuple[int, int]:
    """Where the data start and end, between rows of units above and rows of sums below."""

    def has_time(cells: list[str]) -> bool:
        return any(letter.isdigit() for cell in cells[:times] for letter in cell)

    first, end = 0, len(rows)
    while first < min(end, _LABEL_ROWS) and not count_values(rows[first]):
        first += 1
    while end > max(first, len(rows) - _LABEL_ROWS) and not has_time(rows[end - 1]):
        end -= 1
    return first, end
