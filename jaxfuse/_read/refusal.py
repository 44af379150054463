"""Name the place of a fault in a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_LINES_LISTED = 5


def refuse_cells(cells: pd.Series, bad: pd.Series | np.ndarray, problem: str) -> None:
    """Stop at the first bad cell. `bad` has a flag for each cell, or is indexed by some lines."""
    if bad.any():
        lines = (bad.index if isinstance(bad, pd.Series) else cells.index)[np.asarray(bad)]
        others = f" ({len(lines)} rows are like this.)" if len(lines) > 1 else ""
        cell = cells.loc[lines[0]][:60]
        raise ValueError(
            f"{say_lines(lines[:1])}: {cell!r} in column {cells.name!r} {problem}{others}"
        )


def say_lines(lines: Sequence[int] | pd.Index) -> str:
    """Some lines of the file. The readings of a day in one row are at fractions of its line."""
    lines = list(dict.fromkeys(map(int, lines)))
    more = f" and {len(lines) - _LINES_LISTED:,} more" if len(lines) > _LINES_LISTED else ""
    return f"line {', '.join(map(str, lines[:_LINES_LISTED]))}{more}"
