"""Read a million cells quickly, by their shapes.

A cell's shape is its text with the digits made alike: 2024-03-31 has the shape 1111-11-11. A column
has few shapes however long it is, so a pattern need only be tried on those.
"""

import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

# A zero that starts a cell is kept, since 0,123 cannot have a thousands mark while 1,123 can.
_ALIKE = str.maketrans("0123456789\0", "11111111110")


class ShapedCells(NamedTuple):
    """Cells in lower case and plain characters, and for each the place of its shape."""

    cells: np.ndarray
    codes: np.ndarray
    distinct: list[str]

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """For each cell, whether its shape passes the test."""
        return np.array([bool(test(shape)) for shape in self.distinct], bool)[self.codes]

    def groups(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each shape, with the places of its cells."""
        ends = np.cumsum(np.bincount(self.codes))[:-1]
        places = np.split(np.argsort(self.codes, kind="stable"), ends)
        return zip(self.distinct, places, strict=False)


def plain_text(text: str) -> str:
    """Text in lower case, with ASCII for the other forms of digits, spaces and minus signs."""
    return unicodedata.normalize("NFKC", text).lower().replace("−", "-")


def shapes_of(cells: Iterable[str], tidy: Callable[[str], str] = plain_text) -> ShapedCells:
    """Group cells by shape. `tidy` gets them all at once, one on each line."""
    cells = cells.tolist() if isinstance(cells, pd.Series | np.ndarray) else list(cells)
    text = tidy("\n".join(["", *cells]))
    marked = text.replace("\n0", "\n\0").replace("\n-0", "\n-\0").replace("\n+0", "\n+\0")
    codes, distinct = pd.factorize(np.array(marked.translate(_ALIKE).split("\n")[1:], object))
    return ShapedCells(np.array(text.split("\n")[1:], object), codes, list(distinct))
