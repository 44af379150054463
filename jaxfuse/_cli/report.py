"""What the commands say on standard error."""

import argparse
import sys

import numpy as np

from jaxfuse._cli.given import Job
from jaxfuse._cli.output import iso
from jaxfuse._cli.series import Logged
from jaxfuse._fit.diagnostics import diagnose, doubts
from jaxfuse._learn.model.describe import lesson_lines
from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.table.sheet import LONG_STEP, Sheet
from jaxfuse._record.units import UNIT_NAMES

_MOST_NAMED = 3  # Gaps, or suspect readings, of one column.
_OTHER_FORMATS = (".gz", ".bz2", ".xz", ".zip", ".xlsx", ".xls", ".parquet", ".json")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def detail(*lines: str) -> None:
    for line in lines:
        say(f"  {line}")


def warn(text: str) -> None:
    say(f"warning: {text}")


def on_file(arguments: argparse.Namespace, logged: Logged) -> None:
    file, sheet = logged.file, logged.sheet
    first, last = iso(file.table.index[[0, -1]])
    say(f"Read {arguments.file}: {len(file.rows):,} rows, from {first} to {last}")
    detail(*file.table.attrs["notes"], f"the usual step is {sheet.say(sheet.usual_step)}")
    if set(sheet.kinds) != {"sample"}:
        detail(f"rates are per {_unit_name(logged.unit)}")
    for place, kind in enumerate(sheet.kinds):
        _on_column(sheet, place)
        if kind == "increment" and not arguments.interval:
            _on_long_increments(sheet, place)


def _on_column(sheet: Sheet, place: int) -> None:
    starts, ends = sheet.gaps(place)
    counts = [f"{np.count_nonzero(~np.isnan(sheet.values[:, place])):,} readings"]
    if resets := sheet.resets[:, place].sum():
        counts.append(_counted(resets, "reset"))
    counts.append(_counted(len(starts), "gap"))
    if len(starts) > 1:
        counts.append(f"{sheet.say((ends - starts).sum())} in all")
    say(f"{sheet.names[place]!r} ({sheet.kinds[place]}): {', '.join(counts)}")
    for k in np.sort(np.argsort(starts - ends, kind="stable")[:_MOST_NAMED]).tolist():
        edges = float(starts[k]), float(ends[k])
        start, end = iso(sheet.index_of(np.array(edges)))
        detail(f"gap of {sheet.say_gap(place, *edges)}, from {start} to {end}")
    if len(starts) > _MOST_NAMED:
        detail(f"and {len(starts) - _MOST_NAMED:,} more, none longer")


def _counted(number: int | np.integer, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _on_long_increments(sheet: Sheet, place: int) -> None:
    first, last, _ = sheet.spans(place)
    lengths = sheet.offsets[last] - sheet.offsets[first]
    if lengths.max() > LONG_STEP * sheet.usual_step:
        (end,) = iso(sheet.index_of(sheet.offsets[last[[lengths.argmax()]]]))
        warn(
            f"the increment at {end} is taken to cover all {sheet.say(lengths.max())} since the "
            "row before. If rows are missing there, pass --interval with what one row covers."
        )


def on_ends(sheet: Sheet, edges: np.ndarray) -> None:
    """Say where the steps of a grid of increments do not line up with the record."""
    slack = 1e-6 * sheet.usual_step
    if (early := sheet.offsets[0] - edges[0]) > slack:
        detail(f"the first step starts {sheet.say(early)} before the record; that is estimated")
    if (late := sheet.offsets[-1] - edges[-1]) > slack:
        detail(f"the last {sheet.say(late)} of the record make no whole step, and are left out")


def on_lesson(lesson: Lesson) -> None:
    heading, *lines = lesson_lines(lesson)
    say(heading)
    detail(*lines)


def on_suspects(sheet: Sheet, suspect: np.ndarray, dropped: bool) -> None:
    for name, flags in zip(sheet.names, suspect.T, strict=True):
        if count := flags.sum():
            times = ", ".join(map(str, iso(sheet.index_of(sheet.offsets[flags][:_MOST_NAMED]))))
            done = "treated as gaps" if dropped else "kept; --drop-outliers makes them gaps"
            more = " and later" if count > _MOST_NAMED else ""
            detail(f"{name!r} has {_counted(count, 'suspect reading')} ({done}): at {times}{more}")


def on_given_model(job: Job, logged: Logged, time_unit: str | None) -> None:
    """Name a model, and warn if its errors one step ahead are not what it says they should be."""
    entry, names = job.entry, [repr(logged.sheet.names[place]) for place in job.places]
    what = entry.description or _counted(entry.model.states, "state")
    unit = _unit_name(time_unit or logged.unit)
    say(f"Model for {', '.join(names)}: {what}, with coefficients per {unit}")
    if entry.description == "constant":
        return
    checks = diagnose(entry.model, job.record(logged.sheet))
    errors, correlations = np.asarray(checks.innovations).T, np.asarray(checks.autocorrelation).T
    for name, column, correlation in zip(names, errors, correlations, strict=True):
        if faults := doubts(column[np.isfinite(column)], correlation):
            warn(f"the error bars of {name} cannot be trusted: its innovations {faults}.")


def on_writing(*paths: str | None) -> None:
    if written := [path for path in paths if path not in (None, "-")]:
        say(f"Wrote {' and '.join(map(str, written))}")


def on_table_name(path: str | None) -> None:
    if path is not None and path.lower().endswith(_OTHER_FORMATS):
        warn(f"{path} is plain CSV, whatever its name suggests.")


def _unit_name(unit: str | None) -> str:
    return UNIT_NAMES[unit] if unit else "unit of the time column"
