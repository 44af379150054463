"""What the commands say on standard error."""

import argparse
import re
import sys

import numpy as np

from jaxfuse._cli.output import iso
from jaxfuse._learn.given.apply import Job
from jaxfuse._learn.table.sheet import LONG_STEP, Sheet
from jaxfuse._read.readings import Readings
from jaxfuse._record.units import UNIT_NAMES

_MOST_NAMED = 3  # Gaps of one column.
_KEPT = "kept as read (--drop-outliers would fill over it)"
_OTHER_FORMATS = (".gz", ".bz2", ".xz", ".zip", ".xlsx", ".xls", ".parquet", ".json")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def detail(*lines: str) -> None:
    for line in lines:
        say(f"  {line}")


def warn(text: str) -> None:
    say(f"warning: {text}")


def on_file(path: str, file: Readings) -> None:
    times = file.table.index
    first, last = iso(times[[times.argmin(), times.argmax()]])
    say(f"Read {path}: {len(file.rows):,} rows, from {first} to {last}")
    detail(*file.table.attrs["notes"])


def on_sheet(arguments: argparse.Namespace, sheet: Sheet, unit: str | None) -> None:
    if sheet.offsets[0] < 0 and not arguments.interval:
        detail(f"took the first increment to cover {sheet.say(sheet.usual_step)}")
    detail(f"the usual step is {sheet.say(sheet.usual_step)}")
    if set(sheet.kinds) != {"sample"}:
        detail(f"rates are per {_unit_name(unit)}")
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


def on_filler(text: str) -> None:
    """Pass on what the filler says, with flags in place of its keywords."""
    text = re.sub(r"angles=\{(.*): None\}", r"--angle \1=none", text)
    if text := text.replace("resets=True", "--resets").replace("kept as read", _KEPT):
        say(text)


def on_given_model(job: Job, sheet: Sheet, unit: str | None) -> None:
    names = ", ".join(repr(sheet.names[place]) for place in job.places)
    what = job.entry.description or _counted(job.entry.model.states, "state")
    say(f"Model for {names}: {what}, with coefficients per {_unit_name(unit)}")


def on_writing(*paths: str | None) -> None:
    if written := [path for path in paths if path not in (None, "-")]:
        say(f"Wrote {' and '.join(map(str, written))}")


def on_table_name(path: str | None) -> None:
    if path is not None and path.lower().endswith(_OTHER_FORMATS):
        warn(f"{path} is plain CSV, whatever its name suggests.")


def _unit_name(unit: str | None) -> str:
    return UNIT_NAMES[unit] if unit else "unit of the time column"
