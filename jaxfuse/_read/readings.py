"""From a logger's file to readings in order of time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._base.errors import is_deliberate, reworded
from jaxfuse._read import long_tables
from jaxfuse._read.codes import without_codes
from jaxfuse._read.containers import Source, read_source
from jaxfuse._read.day_rows import from_day_rows, from_nem12
from jaxfuse._read.header import Header
from jaxfuse._read.header_search import find_header
from jaxfuse._read.numbers import parse_numbers
from jaxfuse._read.options import Column, ReadOptions
from jaxfuse._read.refusal import refuse_cells
from jaxfuse._read.repeats import column_that_parts, one_for_each_time
from jaxfuse._read.rows import SEPARATORS
from jaxfuse._read.selection import Selection, numeric_columns, select_series
from jaxfuse._read.status import status_of, without_flagged
from jaxfuse._read.strays import drop_strays, stand_for_readings
from jaxfuse._read.table import read_cells
from jaxfuse._read.times.columns import TimeColumns, find_time_columns
from jaxfuse._read.times.periods import RowTimes, open_starts, row_times
from jaxfuse._read.times.wall_clock import join_cells

_MARKUP = {"JSON": r'\s*(\{\s*"|\[\s*[\[{])', "XML or HTML": r"(?s)\s*<[?!\w].*(</|/>)"}


class Readings(NamedTuple):
    """Some columns of a table, in order of time.

    An increment's time is the end of what it covers, and it starts at the time before. Where the
    file shows that it starts later than that, the table has its start too, with no reading.
    """

    table: pd.DataFrame  # As `read` gives it.
    rows: np.ndarray  # For each row of the file, in order of time, its place in the table.
    failures: dict[str, str]  # Why some of the series of --by could not be read.


class _Plan(NamedTuple):
    """Which columns of a table are read, and for what."""

    header: Header
    columns: Sequence[Column]  # An input is a sample here.
    selections: list[Selection]
    timing: TimeColumns
    filters: list[int]  # The columns that --where and --by look at.
    labels: list[int]  # The columns that might show a long table.
    options: ReadOptions

    @property
    def readings(self) -> list[int]:
        return list(dict.fromkeys(selection.place for selection in self.selections))

    @property
    def used(self) -> list[int]:
        return [*self.timing.places(), *self.readings]


def read_readings(path: str, columns: Sequence[Column], options: ReadOptions) -> Readings:
    """Read some columns, or else all with numbers. What is left open raises a `ValueError`."""
    with reworded(before=f"{path}: "):
        wanted = [*(column.name for column in columns), *options.time]
        source = read_source(path, options.sheet, wanted)
        try:
            return _read_source(source, wanted, columns, options)
        except ValueError:
            for what in (k for k, start in _MARKUP.items() if re.match(start, source.text[:9999])):
                raise ValueError(
                    f"the file is {what}, and not a table. Export it as CSV."
                ) from None
            raise


def _read_source(
    source: Source, wanted: list[str], columns: Sequence[Column], options: ReadOptions
) -> Readings:
    header, columns = from_nem12(source, columns) or (find_header(source, wanted), columns)
    notes = [header.source.origin]
    if header.source.names is None:
        notes[0] += f", {SEPARATORS[header.separator]}" if source.text else ""
        no_header = f", no header, data from line {header.sample[0].line}"
        notes[0] += f", header in line {header.line}" if header.line else no_header
    header, columns, options = from_day_rows(header, columns, options, notes)
    plan = _make_plan(header, columns, options, notes)
    cells, empty = _data_rows(plan, notes)
    if options.by is None:
        found = Readings(*_read(cells, empty, plan, notes), {})
    else:
        found = _read_each(cells, empty, plan, notes)
    table, kinds = found.table, dict(columns or plan.columns)
    durations = [header.typed(k, cells.index[:1]).dtype.kind == "m" for k in plan.timing.places()]
    if all(durations) and not options.timezone and "for want of a date" in "".join(notes):
        table.index -= pd.Timestamp(0).as_unit("us")
    totals, step = [name for name in kinds if kinds[name] == "total"], options.interval
    settings = {
        "kind": {name: kind for name, kind in kinds.items() if kind != "input"},
        "inputs": [name for name, kind in kinds.items() if kind == "input"],
        "resets": options.falls == "reset",
        "bounds": dict.fromkeys(totals if options.falls == "allow" else ()),
        "interval": step and (f"{step.size!r}{step.unit}" if step.unit else step.size),
        "time_unit": options.time_unit if table.index.dtype == float else None,
        "by": options.by,
    }
    table.attrs = {"jaxfuse": {key: x for key, x in settings.items() if x}, "notes": notes}
    return found


def _make_plan(
    header: Header, columns: Sequence[Column], options: ReadOptions, notes: list[str]
) -> _Plan:
    is_latin = header.source.origin.endswith("Latin-1")
    hint = "\nThe file was read as Latin-1: if it is not, save it as UTF-8." if is_latin else ""
    with reworded(after=hint):
        filters = [header.find(name) for name, _ in options.where]
        filters += [] if options.by is None else [header.find(options.by)]
        selections = select_series(header, [column.name for column in columns], options, notes)
    columns = [Column(name, kind.replace("input", "sample")) for name, kind in columns]
    taken = [*(selection.place for selection in selections), *filters]
    covers = any(column.kind != "sample" for column in columns) or options.stamps == "end"
    timing = find_time_columns(header, taken, options, covers)
    labels = long_tables.label_columns(header, taken := [*taken, *timing.places()])
    if not columns:
        selections = [Selection(place) for place in numeric_columns(header, taken)]
        columns = [Column(header.flag_value(place), "sample") for place, *_ in selections]
    named = [*(s.place for s in selections if s.rows is None), *timing.places()]
    for place in (named := named + filters[len(options.where) :]):
        if named.count(place) > 1:
            raise ValueError(f"column {header.name_of(place)!r} is named twice. Name it once.")
    return _Plan(header, columns, selections, timing, filters, labels, options)


def _data_rows(plan: _Plan, notes: list[str]) -> tuple[pd.DataFrame, pd.Index]:
    """The planned columns' cells in the rows that were asked for, and the lines with no reading."""
    header, options = plan.header, plan.options
    # A column that is given by its number is where the user says, whatever the header's length.
    is_counted = all(name.isdecimal() and name not in header.names for name, _ in plan.columns)
    checked = [] if options.extra_cells or (is_counted and header.line) else plan.used
    statuses = [k for place in plan.readings for k in status_of(header, place)]
    places = list(dict.fromkeys([*plan.used, *plan.labels, *plan.filters, *statuses]))
    table = read_cells(header, places, checked, notes)
    table = long_tables.rows_where(table, header, options.where)
    picked = [s.rows.loc[table.index] for s in plan.selections if s.rows is not None]
    if len(picked) == len(plan.selections):
        table = table.loc[np.any(picked, 0)]
    table, events, empty = drop_strays(table, header, plan.timing, plan.readings, options, notes)
    if events.any():
        times = row_times(table, empty[:0], plan.timing, header, {"sample"}, options, [])
        table = table.loc[~events | stand_for_readings(times.stamps, events)]
    return table, empty


def _read_each(cells: pd.DataFrame, empty: pd.Index, plan: _Plan, notes: list[str]) -> Readings:
    """The series that --by tells apart, one below the other. One that fails is left out."""
    name, options = str(plan.options.by), plan.options
    labels = plan.header.column(cells, plan.filters[-1])
    refuse_cells(labels, labels == "", "names no series. Give every row its label.")
    # The whole file shows what one series may leave open, such as the order in its dates.
    stamps, whole = cells.drop_duplicates(plan.timing.places()), options._replace(timezone=None)
    order = row_times(stamps, empty, plan.timing, plan.header, {"sample"}, whole, []).order
    plan = plan._replace(options=options._replace(order=order))
    tables, rows, failures, said, count = [], [], {}, {}, 0
    for label, own in cells.groupby(labels, sort=False):
        try:
            table, places = _read(own, empty, plan, more := [])
        except ValueError as error:
            if not is_deliberate(error):
                raise
            failures[str(label)] = str(error)
            continue
        for note in more:
            said.setdefault(note, []).append(label)
        table.insert(0, name, label)
        tables.append(table)
        rows.append(places + count)
        count += len(table)
    for label in list(failures)[: not tables]:
        raise ValueError(f"{name} {label!r}: {failures[label]}")
    for note, some in said.items():
        which = f"{name} {long_tables.say_labels(pd.Series(some))}: "
        notes.append(which * (len(some) < len(tables)) + note)
    if len({table.index.dtype for table in tables}) > 1:  # Each has an offset of its own.
        tables = [table.tz_convert("UTC") for table in tables]
    return Readings(pd.concat(tables), np.concatenate(rows), failures)


def _read(
    cells: pd.DataFrame, empty: pd.Index, plan: _Plan, notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The `table` and the `rows` of `Readings`."""
    header, options, kinds = plan.header, plan.options, {column.kind for column in plan.columns}
    try:
        times = row_times(cells, empty, plan.timing, header, kinds, options, notes)
    except ValueError:  # Several series that share their times can look like a fault in the clock.
        stamps = join_cells([cells.loc[:, place] for place in plan.timing.parts.values()])
        ranks = pd.Series(pd.factorize(stamps, sort=True)[0], stamps.index, float)
        _check_labels(cells, plan, plan.columns[0], plan.selections[0], ranks)
        raise
    distinct, rows = _distinct_times(times, kinds, notes)

    def explain(shared: pd.Series) -> str | None:
        others = read_cells(header, [k for k in range(len(header.names)) if k not in plan.used])
        return column_that_parts(shared, others, header, list(plan.timing.parts.values()))

    values = np.full((len(distinct), len(plan.columns)), np.nan)
    for k, (column, selection) in enumerate(zip(plan.columns, plan.selections, strict=True)):
        at = times.ends if column.kind == "increment" else times.stamps
        if selection.rows is not None:
            at = at.loc[selection.rows.loc[at.index]]
        found = distinct.get_indexer(pd.Index(at))
        if column.kind == "increment" and selection.rows is not None:
            _check_own_periods(column.name, np.unique(found), np.unique(rows))
        numbers = _numbers(cells, plan, column, selection, at, notes)
        merged = one_for_each_time(numbers, found, times.cells, options.repeats, explain)
        values[merged.index, k] = merged["value"]
        if column.kind == "total" and options.falls is None and options.by is None:
            _refuse_falls(merged, header.column(cells, selection.place))
    if rows[0] == rows[-1]:
        name = times.cells.name
        raise ValueError(f"column {name!r} has only one time. A record needs two or more.")
    names = pd.Index([column.name for column in plan.columns])
    return pd.DataFrame(values, distinct.rename("time"), names), rows


def _numbers(
    cells: pd.DataFrame,
    plan: _Plan,
    column: Column,
    selection: Selection,
    at: pd.Series,
    notes: list[str],
) -> pd.Series:
    """The readings of one series, by line. `at` has its times."""
    header, options, place = plan.header, plan.options, selection.place
    own, typed = header.column(cells, place).loc[at.index], header.typed(place, at.index)
    try:
        numbers = parse_numbers(
            own, typed, options.decimal, header.decimal_hints(), options.missing
        )
    except ValueError:  # The cell that is no number may belong to another series.
        _check_labels(cells, plan, column, selection, at)
        raise
    numbers = numbers.rename(column.name)
    _check_labels(cells, plan, column, selection, at, numbers)
    judges = [k for k in status_of(header, place) if k not in plan.timing.places()]
    for k in () if options.keep_flagged else dict.fromkeys([*judges, *plan.labels]):
        flags = header.column(cells, k).loc[at.index]
        numbers = without_flagged(numbers, flags, k in judges, options.missing, notes)
    return numbers if options.keep_extremes else without_codes(numbers, own, column.kind, notes)


def _check_labels(
    cells: pd.DataFrame,
    plan: _Plan,
    column: Column,
    selection: Selection,
    at: pd.Series,
    numbers: pd.Series | None = None,
) -> None:
    """Stop if the rows of `at` hold several series. Without `numbers`, only the times show that."""
    own = selection.place, selection.label
    labels = {k: cells.loc[at.index, k] for k in plan.labels if k not in own}
    numbers = pd.Series(0.0, at.index, name=column.name) if numbers is None else numbers
    long_tables.check_one_series(numbers, at, labels, plan.header, column.kind)


def _check_own_periods(name: str, own: np.ndarray, rows: np.ndarray) -> None:
    """An increment runs from the row before, so other series' rows would cut it short."""
    if np.count_nonzero(np.diff(np.searchsorted(rows, own)) > 1) > len(own) / 2:
        raise ValueError(
            f"the increments of {name!r} have other times than the other series. Read it alone."
        )


def _distinct_times(
    times: RowTimes, kinds: set[str], notes: list[str]
) -> tuple[pd.Index, np.ndarray]:
    """The index of the table, and the `rows` of `Readings`."""
    main = pd.Index(times.ends if "increment" in kinds else times.stamps).rename(None)
    if not main.is_monotonic_increasing:
        notes.append("sorted the rows by time")
    distinct = main.unique().sort_values()
    if len(distinct) < len(main):
        notes.append(f"{len(main) - len(distinct)} rows repeat the time of another")
    if "increment" in kinds and (starts := open_starts(times, notes)) is not None:
        if kinds != {"increment"}:  # The other columns may stay at the starts, which are rows too.
            main = main.append(pd.Index(times.stamps).difference(distinct))
        distinct = main.append(starts).unique().sort_values().rename(None)
    return distinct, np.sort(distinct.get_indexer(main))


def _refuse_falls(merged: pd.DataFrame, cells: pd.Series) -> None:
    if not (fell := (merged["value"].diff() < 0).to_numpy()).any():
        return
    before, low, *after = merged["value"].iloc[fell.argmax() - 1 :][:3]
    advice = "Pass"
    if len(fell) > 12 and fell.mean() > 0.25:
        advice = "If each row holds its own amount, use --increment. Otherwise pass"
    elif after and after[0] >= before:
        advice = f"If that one reading is a glitch, pass --missing {low:.15g}. Otherwise pass"
    refuse_cells(
        cells,
        pd.Series(fell, merged["line"]),
        f"is a total that falls, from {before:.15g}. {advice} --resets if the meter was reset, "
        "replaced or rolled over, or --allow-falls if it can run backwards.",
    )
