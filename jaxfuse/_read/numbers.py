"""Numbers as people write them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfuse._read.refusal import refuse_cells
from jaxfuse._read.shapes import plain_text, shapes_of
from jaxfuse._read.text import DAMAGE

_DECIMAL_MARKS = {"point": ".", "comma": ","}
_ADVICE = "Correct it, or pass it to --missing if it stands for no reading."
_LARGEST = 1e100  # The square of a reading must not overflow.
_NO_READING = re.compile(
    r"[-–—?.*_/]*|[-+]?[qs]?nan[qs]?(\(\w*\))?|n[./]?[ad]\.?|n/e|<na>|nat|\(?null\)?|none|nil"
    r"|missing|no ?(data|value|reading)|\\n|k\.a\.|mm?|unavailable|unknown|undefined|not available"
    r"|offline|#(na|nv|\w/\w|[^\W\d][\w/]*[!?]|¡[\w/]*!)|#{3,}|err:\d+"
    rf"|[-+]?1[.,]#[a-z]*\d*(e[-+]\d+)?|.*{DAMAGE}.*"  # 1.#QNAN is how Microsoft's C prints NaN.
)
_GROUPING = re.compile(r"[ '’](?<=\d.)(?=\d{3}(?!\d))")
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d[.,]? ?((?!e[-+]?\d)[^\d\s.,:+#/-][^:]*)")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])([1-9][0-9]{{0,2}}([{other}][0-9]{{2,3}})*[{other}][0-9]{{3}}"
        rf"|[0-9]*)([{mark}][0-9]*)?(e[-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def tidy_numbers(text: str) -> str:
    """Plain text without the spaces and apostrophes that part thousands."""
    return _GROUPING.sub("", plain_text(text))


def marks_of(cell: str) -> set[str]:
    """The decimal marks with which a cell is a number: none, one or both."""
    return {mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(tidy_numbers(cell))}


def is_number(cell: str) -> bool:
    """Whether a cell is a number and nothing else."""
    return bool(marks_of(cell))


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a unit after it."""
    return is_number(cell) or bool(_WITH_UNIT.fullmatch(tidy_numbers(cell)))


def is_no_reading(cell: str) -> bool:
    """Whether a cell is one of the usual ways to say that there is no reading."""
    return bool(_NO_READING.fullmatch(plain_text(cell)))


def parse_numbers(
    cells: pd.Series,
    typed: pd.Series,
    decimal: str | None,
    hints: tuple[str, str],
    missing: Sequence[str] = (),
) -> pd.Series:
    """Floats, with NaN for a missing reading. A cell that is `typed` as a number is not parsed.

    `decimal` is "point" or "comma" if the user gave it. `hints` is `Header.decimal_hints()`.
    """
    if typed.dtype.kind not in "iuf":
        typed = pd.Series([x if type(x) in (int, float) else np.nan for x in typed.tolist()])
    values = typed.to_numpy(float, copy=True)
    if (is_text := ~np.isfinite(values)).any():
        values[is_text] = _from_text(cells.loc[is_text], decimal, hints, missing)
    codes = pd.to_numeric(pd.Series([m.replace(",", ".") for m in missing]), errors="coerce")
    values[np.isin(values, np.asarray(codes, float))] = np.nan
    refuse_cells(cells, np.abs(values) > _LARGEST, f"is too large for a reading. {_ADVICE}")
    return pd.Series(values, cells.index)


def _from_text(
    cells: pd.Series, decimal: str | None, hints: tuple[str, str], missing: Sequence[str]
) -> np.ndarray:
    shapes = shapes_of(cells, tidy_numbers)
    is_read = ~shapes.where(_NO_READING.fullmatch)
    for word in missing:
        is_read &= shapes.cells != tidy_numbers(word.strip())
    values = np.full(len(cells), np.nan)
    if not is_read.any():
        return values
    text = shapes.cells[is_read]
    unit = _WITH_UNIT.fullmatch(text[0])
    if unit and all(cell.endswith(unit[1]) for cell in text):
        text = shapes.cells[is_read] = [cell.removesuffix(unit[1]).rstrip() for cell in text]
        shapes = shapes_of(shapes.cells)

    unfit = {mark: is_read & ~shapes.where(form.fullmatch) for mark, form in _WRITTEN_WITH.items()}
    refuse_cells(cells, unfit["."] & unfit[","], f"is not a finite number. {_ADVICE}")
    if decimal:
        mark = _DECIMAL_MARKS[decimal]
    elif unfit["."].any() or unfit[","].any():
        mark = min(unfit, key=lambda mark: unfit[mark].sum())
    else:  # Such as 1,234, which either mark fits.
        mark, other = hints
        doubtful = is_read & shapes.where(lambda shape: other and other in shape)
        problem = "could have a decimal mark or a thousands mark."
        refuse_cells(cells, doubtful, f"{problem} Pass --decimal point or --decimal comma.")
    refuse_cells(
        cells, unfit[mark], f"is not a number with {mark!r} as its decimal mark. {_ADVICE}"
    )
    plain = str.maketrans({".": None, ",": None} | {mark: "."})
    values[is_read] = list(map(float, "\n".join(text).translate(plain).split("\n")))
    return values
