"""Find what the user named: a column, or a series in a long table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._base.errors import reworded
from jaxfuse._read import long_tables
from jaxfuse._read.codes import looks_like_code
from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, names_time, places_starting
from jaxfuse._read.numbers import is_no_reading, is_number, is_quantity
from jaxfuse._read.options import ReadOptions
from jaxfuse._read.shapes import shapes_of
from jaxfuse._read.table import read_cells
from jaxfuse._read.times.columns import find_time_columns
from jaxfuse._read.times.stamps import is_stamp_cell


class Selection(NamedTuple):
    """Where a series' readings are: in one column, and in all its rows or some."""

    place: int
    rows: pd.Series | None = None  # Flags, by line.
    label: int | None = None  # The column that picked the rows.


def select_series(
    header: Header, names: Sequence[str], options: ReadOptions, notes: list[str]
) -> list[Selection]:
    """Look each name up: as a column's name or number, as a label, or as the start of a name."""
    labels = pd.DataFrame()
    if not all(map(header.find_whole, names)):
        places = long_tables.label_columns(header, [header.find(name) for name in options.time])
        labels = read_cells(header, places) if places else labels
    selections = []
    for name in names:
        series = None if header.find_whole(name) else _series_called(name, labels, header, options)
        if series is not None and series.label is not None:
            values, label = header.name_of(series.place), header.name_of(series.label)
            notes.append(f"{name!r} is {values!r}, in the rows that have it as their {label!r}")
        else:
            series = Selection(_column_called(name, labels, header))
            if loose(whole := header.name_of(series.place)) != loose(name):
                notes.append(f"{name!r} is column {series.place + 1}, {whole!r}")
        selections.append(series)
    return selections


def numeric_columns(header: Header, taken: Sequence[int]) -> list[int]:
    """The columns, but for those `taken`, in which most of what is written is numbers."""
    free = [place for place in range(len(header.names)) if place not in taken]
    found, table = [], read_cells(header, free)
    for place in free:
        shapes = shapes_of(table[place])
        numbers = shapes.where(lambda x: is_number(x) or (is_quantity(x) and not is_stamp_cell(x)))
        distinct = np.asarray(pd.to_numeric(pd.unique(shapes.cells[numbers])[:2], errors="coerce"))
        is_code = len(distinct) == 1 and looks_like_code(distinct[0])
        is_time = names_time(header.names[place]) and header.holds(place, is_stamp_cell)
        is_time |= header.names[place] == "index" and not header.source.text  # That of pandas.
        if numbers.sum() > np.sum(~shapes.where(is_no_reading)) / 2 and not (is_code or is_time):
            found.append(place)
    if not found:
        raise ValueError("no column holds numbers, but for the time. Name one with --sample.")
    return found


def _column_called(name: str, labels: pd.DataFrame, header: Header) -> int:
    more = ""
    if len(labels.columns) and not places_starting(header.names, name):
        place = int(labels.columns.to_numpy()[0])
        listing = long_tables.say_labels(labels.loc[:, place])
        more = f"\nColumn {header.name_of(place)!r} has the labels {listing}."
    with reworded(after=more):
        return header.find(name, readings=True)


def _series_called(
    name: str, labels: pd.DataFrame, header: Header, options: ReadOptions
) -> Selection | None:
    for label in map(int, labels.columns):
        rows = long_tables.rows_labelled(labels.loc[:, label], name)
        if rows.sum() < 2:  # One such cell is rather a row of units, or a remark.
            continue
        times = find_time_columns(header, [label], options, covers=True).places()
        filters = [header.find(column) for column, _ in options.where]
        places = long_tables.value_columns(header, [*times, label, *filters])
        if len(places) == 1:
            return Selection(places[0], rows, label)
        listing = ", ".join(repr(header.name_of(place)) for place in places) or "none has numbers"
        flag = long_tables.where_flag(header, label, pd.Series([name]))
        raise ValueError(
            f"{name!r} is a label in column {header.name_of(label)!r}, and it is not clear which "
            f"column has its values ({listing}). Name that column, and pass {flag}."
        )
    return None
