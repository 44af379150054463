"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfuse._cli.files.header import Header
from jaxfuse._cli.files.table import refuse

MARKS = {"point": ".", "comma": ","}
_MISSING = re.compile(
    r"[-–—?.*_/]*|[-+]?nan|n[./]?[ad]\.?|<na>|nat|null|none|nil|missing|no ?data|\\n|k\.a\."
    r"|#(n/?a|nv|value!|wert!|div/0!|num!|ref!|null!)"
)
_SENTINELS = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999)
_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_UNIT = re.compile(r"[-+]?[\d.,]+ ?([^\d\s.,:+-].*)")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])([1-9][0-9]{{0,2}}([{other}][0-9]{{2,3}})*[{other}][0-9]{{3}}"
        rf"|[0-9]*)([{mark}][0-9]*)?(e[-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def parse_numbers(
    cells: pd.Series, header: Header, decimal: str | None, missing: Sequence[str] = ()
) -> pd.Series:
    """Floats, with NaN for a missing reading. `decimal` is a key of `MARKS`, if it was given."""
    text = cells.map(_tidy)
    text = text.loc[
        ~(text.map(_MISSING.fullmatch).notna() | text.isin([_tidy(m) for m in missing]))
    ]
    if text.empty:
        return pd.Series(np.nan, cells.index)
    text = _without_unit(text)
    fits = {mark: text.map(form.fullmatch).notna() for mark, form in _WRITTEN_WITH.items()}
    advice = "Correct it, or pass it to --missing if it stands for no reading."
    refuse(cells, ~(fits["."] | fits[","]), f"is not a finite number. {advice}")
    mark = MARKS[decimal] if decimal else _decimal_mark(cells, text, fits, header)
    refuse(cells, ~fits[mark], f"is not a number with {mark!r} as its decimal mark. {advice}")
    plain = str.maketrans({".": None, ",": None} | {mark: "."})
    values = text.map(lambda cell: float(cell.translate(plain)))
    refuse(cells, values.abs() > 1e100, f"is too large for a reading. {advice}")
    codes = pd.to_numeric(pd.Series([m.replace(",", ".") for m in missing]), errors="coerce")
    return values.mask(values.isin(codes)).reindex(cells.index)


def without_sentinels(values: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """Loggers write -9999 and the like for no reading. It counts as that if none comes near it."""
    coded = values.isin(_SENTINELS)
    if not coded.any() or values[~coded].min() < values[coded].max() / 2:
        return values
    notes.append(f"{name!r}: took {values.loc[coded].iloc[0]:g} as missing, in {coded.sum()} rows")
    return values.mask(coded)


def is_number(cell: str) -> bool:
    return bool(_marks_of(cell))


def _marks_of(cell: str) -> set[str]:
    """The decimal marks with which a cell is a number."""
    return {mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(_tidy(cell))}


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-")
    return _GROUPING.sub("", cell)


def _without_unit(text: pd.Series) -> pd.Series:
    """Drop a unit that follows every number."""
    unit = _UNIT.fullmatch(text.iloc[0])
    if unit and not is_number(unit[0]) and text.str.endswith(unit[1]).all():
        return text.map(lambda cell: cell.removesuffix(unit[1]).rstrip())
    return text


def _decimal_mark(
    cells: pd.Series, text: pd.Series, fits: dict[str, pd.Series], header: Header
) -> str:
    """What the column itself shows, or else the other columns, or else the separator."""
    if not (fits["."].all() and fits[","].all()):
        return max(fits, key=lambda mark: fits[mark].sum())
    marked = text.str.contains("[.,]")
    if not marked.any():
        return "."
    shown = {"".join(_marks_of(cell)) for row in header.sample for cell in row.cells} & set(".,")
    if len(shown) == 1:
        return shown.pop()
    usual, other = ",." if header.separator == ";" else ".,"
    refuse(
        cells,
        text.str.contains(other, regex=False),
        "could have a decimal mark or a thousands mark. Pass --decimal point or --decimal comma.",
    )
    return usual
