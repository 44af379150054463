"""Split a table into rows of cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxfuse._read.containers import Source
from jaxfuse._read.typed import text_of

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# Between spaces, a cell is something in quotes, a clock with its AM or PM, or any other word.
SPACED_CELL = re.compile(r'"[^"]*"|\S+:\d\d [AaPp][Mm]\b|\S+')
_VALUE = re.compile(r"[-+−(]?[.,]?\d|[A-Za-z]{3,9}[.,]? \d|[A-Za-z]{3},? \w+ +\w+,? \d")


class Row(NamedTuple):
    """A row that starts in `line`. Its cells are trimmed, without the empty ones at the end."""

    line: int
    cells: list[str]


def raw_rows(source: Source, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line and its cells, as quickly as they can be had."""
    _, text, grid, _ = source
    if grid is not None:
        yield from ((line, list(map(text_of, cells))) for line, *cells in grid.itertuples())
        return
    if separator == " ":
        for line, content in enumerate(io.StringIO(text), 1):
            if '"' in content or "M" in content or "m" in content:
                yield line, [cell.strip('"') for cell in SPACED_CELL.findall(content)]
            else:
                yield line, content.split()
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Look for a quote that is not closed.") from None


def trimmed(cells: Sequence[str]) -> list[str]:
    """Cells without the spaces around them, and without the empty ones at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_value(cell: str) -> bool:
    """Whether a cell starts as a number or a date does."""
    return bool(_VALUE.match(cell))


def count_values(cells: Sequence[str]) -> int:
    """How many cells start as a number or a date does."""
    return sum(map(is_value, cells))


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row is marked as a comment. #N/A and the like are a spreadsheet's errors."""
    is_id = re.fullmatch(r"#\w*\d\w*", cells[0]) and count_values(cells) > 1  # As in #12.
    is_error = re.fullmatch(r"#(N/A|NV|\S+[!?])", cells[0])
    return cells[0].startswith(("#", "//")) and not (is_id or is_error)
