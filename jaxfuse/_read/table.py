"""The cells under a header, as text."""

import functools
import itertools
import operator
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.numbers import is_no_reading
from jaxfuse._read.refusal import say_lines
from jaxfuse._read.rows import SPACED_CELL, count_values, is_comment, is_value, raw_rows, trimmed
from jaxfuse._read.text import DAMAGE
from jaxfuse._read.typed import texts_of


def read_cells(
    header: Header,
    places: Sequence[int],
    checked: Sequence[int] = (),
    notes: list[str] | None = None,
) -> pd.DataFrame:
    """The cells of some columns, labelled by their place and indexed by their line in the file.

    A row with more cells than the header is refused if its `checked` columns may have shifted.
    """
    top, grid = header.line or header.sample[0].line - 1, header.source.grid
    if grid is not None:
        firsts = grid.iloc[:, 0].items() if header.source.names is None else ()
        remarks = [
            k for k, cell in firsts if isinstance(cell, str) and is_comment([cell, "1", "1"])
        ]
        grid = grid.drop(remarks).loc[top + 1 :].reindex(columns=places)
        return pd.DataFrame({k: texts_of(grid.loc[:, k]) for k in places}, grid.index, dtype=object)
    layout = _Layout(header, checked)
    width = max(len(header.names), max(places, default=0) + 1)
    pick, names, first = operator.itemgetter(*places, 0, 0), header.names, header.names[0]
    lines, picked, long_rows, last_line, last_cells = [], [], [], 0, []
    for line, cells in raw_rows(header.source, header.separator):
        if line > last_line + 1:
            _check_quotes(last_line, last_cells, header)
        last_line, last_cells = line, cells
        if line <= top:
            continue
        if len(cells) != width or cells[0] == first or cells[0][:1] in "#/":
            cells = trimmed(cells)
            if not cells or cells == names or is_comment(cells):
                continue
            if len(cells) > width:
                layout.check_long(line, cells)
                long_rows.append(line)
            elif len(cells) < width and header.separator == " ":
                cells = layout.place_short(line, cells)
            cells += [""] * (width - len(cells))
        lines.append(line)
        picked.extend(pick(cells))
    _check_quotes(last_line, last_cells, header)
    if long_rows and notes is not None:
        notes.append(f"ignored the cells beyond the header's last name: {say_lines(long_rows)}")
    columns = {}
    for k, place in enumerate(places):
        column = [cell.strip().replace("\n", " ") for cell in picked[k :: len(places) + 2]]
        columns[place] = np.array(column, object)
    return pd.DataFrame(columns, pd.Index(np.array(lines, int)), dtype=object)


def _check_quotes(line: int, cells: list[str], header: Header) -> None:
    for cell in cells if line >= header.line else ():
        parts = cell.strip().split("\n")[1:]
        if any(count_values(part.split(header.separator)) > 1 for part in parts):
            raise ValueError(
                f"line {line} opens a quote that swallows the rows after it. Close it."
            )


class _Layout:
    """What the usual row is like, to make sense of rows with too many or too few cells."""

    def __init__(self, header: Header, checked: Sequence[int]) -> None:
        self.header, self.checked = header, checked

    @functools.cached_property
    def lines(self) -> list[str]:
        return self.header.source.text.split("\n")

    @functools.cached_property
    def numeric(self) -> list[bool]:
        """For each named column, whether it holds numbers or dates in rows of the right length."""
        width = len(self.header.names)
        rows = [row.cells for row in self.header.sample if len(row.cells) <= width]
        columns = ([cells[k] for cells in rows if k < len(cells)] for k in range(width))
        return [count_values(column) > len(column) / 2 for column in columns]

    def check_long(self, line: int, cells: list[str]) -> None:
        """Extra cells at the end do no harm, but a separator inside a cell shifts the rest."""
        if not self.checked or count_values(cells) < 2 or any(DAMAGE in cell for cell in cells):
            return
        if self.header.holds(0, is_value) and not is_value(cells[0]):
            return  # A row of sums, or a remark.
        mark, upto = self.header.separator, cells[: max(self.checked) + 2]
        # A decimal comma, or in a row with decimal points a thousands comma, splits a number.
        has_point = any(re.fullmatch(r"[-+]?\d*\.\d+", cell) for cell in cells)
        number = r"[-+]?\d{1,3},\d{3}(\.\d+)?" if has_point else r"[-+]?[\d.]+,\d+\D*"
        is_split = mark == "," and (
            any(re.fullmatch(number, f"{a},{b}") for a, b in itertools.pairwise(upto))
            or re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+,\d+", ",".join(upto[-2:]))
        )
        is_shifted = any(
            numeric and not (is_value(cell) or is_no_reading(cell))
            for numeric, cell in zip(self.numeric, upto[:-1], strict=False)
        )
        if is_split or (is_shifted and any(map(is_value, upto[-1:] + cells[len(upto) :]))):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the header in line {self.header.line} "
                f"has {len(self.header.names)}. Put quotes around a cell that holds {mark!r}, or "
                "pass --extra-cells if the cells at the end just have no names."
            )

    @functools.cached_property
    def edges(self) -> list[dict[int, int]]:
        """The columns by where their cells always start, and by where they always end."""
        width = len(self.header.names)
        full = [row.line for row in self.header.sample if len(row.cells) == width]
        spans = [self._spans(line) for line in full or [self.header.line]]
        spans = np.array([row for row in spans if len(row) == width]).reshape(-1, width, 2)
        fixed = (spans == spans[:1]).all(0) & bool(len(spans))
        return [
            {int(spans[0, k, side]): k for k in range(width) if fixed[k, side]} for side in (0, 1)
        ]

    @functools.cached_property
    def has_single_spaces(self) -> bool:
        """Whether full rows have one space between cells, so that two show an empty cell."""
        full = [row for row in self.header.sample if len(row.cells) == len(self.header.names)]
        return bool(full) and not any("  " in self.lines[row.line - 1] for row in full)

    def _spans(self, line: int) -> list[tuple[int, int]]:
        return [found.span() for found in SPACED_CELL.finditer(self.lines[line - 1])]

    def place_short(self, line: int, cells: list[str]) -> list[str]:
        """Between spaces an empty cell cannot be seen, so the others are placed by position."""
        width = len(self.header.names)
        is_words = not (is_value(cells[-1]) or is_no_reading(cells[-1]))
        if (
            count_values(cells) < 2
            or not self.checked
            or (is_words and len(cells) <= max(self.checked) + 1)
        ):
            return cells
        if self.has_single_spaces and len(single := self.lines[line - 1].split(" ")) == width:
            return single
        starts, ends = self.edges
        places = [ends.get(end, starts.get(start, -1)) for start, end in self._spans(line)]
        if all(a < b for a, b in zip([-1, *places], places, strict=False)):
            found = dict(zip(places, cells, strict=False))
            return [found.get(place, "") for place in range(width)]
        raise ValueError(
            f"line {line} has {len(cells)} cells for the {width} names in line {self.header.line}, "
            "and its spaces do not show which are empty. Write NA in an empty cell or, if a name "
            "has spaces in it, give the columns by their numbers."
        )
