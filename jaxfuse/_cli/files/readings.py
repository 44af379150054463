"""From a logger's file to readings in order of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._cli.errors import reworded
from jaxfuse._cli.files import long_tables
from jaxfuse._cli.files.codes import without_codes
from jaxfuse._cli.files.containers import Source, read_source
from jaxfuse._cli.files.header import Header, find_header
from jaxfuse._cli.files.long_tables import Selection
from jaxfuse._cli.files.names import loose, places_starting
from jaxfuse._cli.files.numbers import parse_numbers
from jaxfuse._cli.files.options import Column, ReadOptions
from jaxfuse._cli.files.periods import RowTimes, row_times
from jaxfuse._cli.files.refusal import refuse
from jaxfuse._cli.files.repeats import column_that_parts, one_for_each_time
from jaxfuse._cli.files.rows import SEPARATORS
from jaxfuse._cli.files.strays import drop_strays
from jaxfuse._cli.files.table import read_cells
from jaxfuse._cli.files.time_columns import find_time_columns


class Readings(NamedTuple):
    """Some columns of a table, in order of time.

    An increment's time is the end of what it covers, and it starts at the time before. Where the
    file shows that it starts later than that, `times` has its start too, with no reading.
    """

    columns: Sequence[Column]
    times: pd.Index  # Distinct and rising: dates or floats.
    values: np.ndarray  # (times, columns), with NaN for a missing reading.
    resets: np.ndarray  # Like `values`: where a total starts from a new baseline.
    rows: np.ndarray  # For each row of the file, in order of time, its place in `times`.
    notes: list[str]  # How the file was read.


def read_readings(path: str, columns: Sequence[Column], options: ReadOptions) -> Readings:
    """Read some columns of a table. What the file leaves open raises a `ValueError`."""
    with reworded(before=f"{path}: "):
        wanted = [*(column.name for column in columns), *options.time]
        source = read_source(path, options.sheet, wanted)
        return _read(source, find_header(source, wanted), columns, options)


def _read(
    source: Source, header: Header, columns: Sequence[Column], options: ReadOptions
) -> Readings:
    layout = "" if source.typed else f", {SEPARATORS[header.separator]}"
    notes = [
        f"{source.origin}{layout}, "
        + (f"header in line {header.line}" if header.line else "no header")
    ]
    kinds = {column.kind for column in columns}
    covers = kinds != {"sample"} or options.stamps == "end"
    selections, filters = _select(source, header, columns, options, notes)
    places = list(dict.fromkeys(selection.place for selection in selections))
    timing = find_time_columns(header, [*places, *filters], options, covers)
    whole = [selection.place for selection in selections if selection.rows is None]
    for place in [*whole, *timing.places()]:
        if whole.count(place) + (place in timing.places()) > 1:
            raise ValueError(f"column {header.name_of(place)!r} is named twice. Name it once.")

    used = [*timing.places(), *places]
    labels = long_tables.label_columns(header, [*used, *filters])
    # A column that is given by its number is where the user says, however long the row is.
    is_counted = all(
        column.name.isdecimal() and column.name not in header.names for column in columns
    )
    checked = [] if options.extra_cells or (is_counted and header.line) else used
    everything = list(dict.fromkeys([*used, *labels, *filters]))
    table = read_cells(source.text, header, everything, checked, notes)
    table = long_tables.rows_where(table, header, options.where)
    if len(whole) < len(selections):
        picked = [s.rows[table.index] for s in selections if s.rows is not None]
        table = table if whole else table.loc[np.any(picked, 0)]
    table = drop_strays(table, header, timing, places, options.time_format, notes)
    cells = {place: table.loc[:, place].rename(header.name_of(place)) for place in everything}

    times = row_times(cells, timing, header, kinds, options, notes)
    distinct, rows = _distinct_times(times, kinds, notes)

    def explain(shared: pd.Series) -> str | None:
        free = [place for place in range(len(header.names)) if place not in used]
        others = read_cells(source.text, header, free, [], []) if free else pd.DataFrame()
        return column_that_parts(shared, others, header, list(timing.parts.values()))

    values = np.full((len(distinct), len(columns)), np.nan)
    resets = np.zeros(values.shape, bool)
    hints = header.decimal_hints()
    for k, (column, (place, picked, label)) in enumerate(zip(columns, selections, strict=True)):
        own = slice(None) if picked is None else picked[table.index].to_numpy()
        text = cells[place].loc[own]
        at = (times.ends if column.kind == "increment" else times.stamps).loc[own]
        others = {other: cells[other].loc[own] for other in labels if other != label}
        try:
            numbers = parse_numbers(text, options.decimal, hints, options.missing)
        except ValueError:  # The cell that is no number may belong to another series.
            blank = pd.Series(0.0, text.index, name=column.name)
            long_tables.check_one_series(blank, at, others, header, column.kind)
            raise
        numbers = numbers.rename(column.name)
        long_tables.check_one_series(numbers, at, others, header, column.kind)
        if not options.keep_extremes:
            numbers = without_codes(numbers, text, column.kind, notes)
        found = distinct.get_indexer(pd.Index(at))
        merged = one_for_each_time(numbers, found, times.cells, options.repeats, explain)
        values[merged.index, k] = merged["value"]
        if column.kind == "total":
            resets[merged.index, k] = _resets(merged, text, options.falls)
    if len(np.unique(rows)) < 2:
        name = times.cells.name
        raise ValueError(f"column {name!r} has only one time. A record needs two or more.")
    return Readings(columns, distinct, values, resets, rows, notes)


def _select(
    source: Source,
    header: Header,
    columns: Sequence[Column],
    options: ReadOptions,
    notes: list[str],
) -> tuple[list[Selection], list[int]]:
    """Where each of `columns` is, and the columns that --where looks at."""
    is_latin = source.origin.endswith("Latin-1")
    hint = " The file was read as Latin-1: if it is not, save it as UTF-8." if is_latin else ""
    selections = []
    with reworded(after=hint):
        filters = [header.find(name) for name, _ in options.where]
        times = [header.find(name) for name in options.time]
        unknown = [column.name for column in columns if not header.find_whole(column.name)]
        labels = long_tables.label_columns(header, times) if unknown else []
        table = read_cells(source.text, header, labels, [], []) if labels else pd.DataFrame()
        for name, _ in columns:
            series = {}
            if name in unknown:
                series = {k: long_tables.rows_labelled(table.loc[:, k], name) for k in labels}
            if label := next(([k] for k, rows in series.items() if rows.sum() > 1), None):
                taken = find_time_columns(header, label, options, covers=True).places()
                place = _value_column(header, name, label[0], [*taken, *label, *filters])
                selections.append(Selection(place, series[label[0]], label[0]))
                source_name, label_name = header.name_of(place), header.name_of(label[0])
                notes.append(
                    f"{name!r} is {source_name!r} in the rows where {label_name!r} says so"
                )
                continue
            more = ""
            if series and not places_starting(header.names, name):
                listing = long_tables.say_labels(table.loc[:, labels[0]])
                more = f"\nColumn {header.name_of(labels[0])!r} has the labels {listing}."
            with reworded(after=more):
                selections.append(Selection(place := header.find(name, readings=True)))
            if loose(header.name_of(place)) != loose(name):
                notes.append(f"{name!r} is column {place + 1}, {header.name_of(place)!r}")
    return selections, filters


def _value_column(header: Header, name: str, label: int, taken: Sequence[int]) -> int:
    places = long_tables.value_columns(header, taken)
    if len(places) != 1:
        listing = ", ".join(repr(header.name_of(place)) for place in places)
        flag = long_tables.where_flag(header, label, pd.Series([name]))
        raise ValueError(
            f"{name!r} is a label in column {header.name_of(label)!r}, and it is not clear which "
            f"column has its values{f' ({listing})' if places else ''}. Name that, and pass {flag}."
        )
    return places[0]


def _distinct_times(
    times: RowTimes, kinds: set[str], notes: list[str]
) -> tuple[pd.Index, np.ndarray]:
    """The `times` and the `rows` of `Readings`."""
    main = pd.Index(times.ends if "increment" in kinds else times.stamps).rename(None)
    if not main.is_monotonic_increasing:
        notes.append("sorted the rows by time")
    distinct = main.unique().sort_values()
    if len(distinct) < len(main):
        notes.append(f"{len(main) - len(distinct)} rows repeat the time of another")
    if "increment" in kinds and times.starts is not None:
        if kinds != {"increment"}:  # The other columns may stay at the starts, which are rows too.
            main = main.append(pd.Index(times.stamps).difference(distinct))
        starts = pd.Index(times.starts).unique().sort_values()
        # A first period of the usual length needs no start, and then the record begins at a row.
        steps = pd.Series(distinct).diff().dropna()
        if len(steps) and distinct[0] - starts[0] == steps.quantile(0.5, interpolation="lower"):
            starts = starts[1:]
        distinct = main.append(starts).unique().sort_values().rename(None)
    return distinct, np.sort(distinct.get_indexer(main))


def _resets(merged: pd.DataFrame, cells: pd.Series, falls: str | None) -> np.ndarray:
    fell = (merged["value"].diff() < 0).to_numpy()
    if falls is None and fell.any():
        before, low, *after = merged["value"].iloc[fell.argmax() - 1 :][:3]
        advice = "Pass"
        if len(fell) > 12 and fell.mean() > 0.25:
            advice = "If each row holds its own amount, use --increment. Otherwise pass"
        elif after and after[0] >= before:
            advice = f"If that one reading is a glitch, pass --missing {low:.15g}. Otherwise pass"
        refuse(
            cells,
            pd.Series(fell, merged["line"]),
            f"is a total that falls, from {before:.15g}. {advice} --resets if the meter was reset, "
            "replaced or rolled over, or --allow-falls if it can run backwards.",
        )
    return fell & (falls == "reset")
