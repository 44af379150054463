"""Read the file of a command, and learn from it."""

import argparse
from typing import NamedTuple, cast

from jaxfuse._base.types import Kind
from jaxfuse._cli import flags
from jaxfuse._fit.progress import showing
from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.study import study
from jaxfuse._learn.table.arguments import Limits, limits_of, shows_progress
from jaxfuse._learn.table.intake import make_sheet, step_of
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._read.readings import Readings, read_readings


class Logged(NamedTuple):
    """A file as it was read, and as the filler takes it."""

    file: Readings
    sheet: Sheet
    unit: str | None  # Of the rates. Numeric times count it too, and it may then be unknown.
    limits: Limits


def read_logged(arguments: argparse.Namespace, time_unit: str | None = None) -> Logged:
    """`time_unit` is what numeric times count, unless a flag says otherwise."""
    file = read_readings(arguments.file, arguments.columns, flags.read_options(arguments))
    table = file.table
    names = tuple(table.columns)
    kinds = cast(tuple[Kind, ...], tuple(column.kind for column in arguments.columns))
    unit = arguments.time_unit or (time_unit if table.index.dtype == float else "h")
    falls = (table.ffill().diff() < 0).to_numpy() & [kind == "total" for kind in kinds]
    sheet = make_sheet(
        table.index,
        names,
        kinds,
        table.to_numpy(),
        falls & (arguments.falls == "reset"),
        unit,
        arguments.interval,
        interval_name="--interval",
    )
    if sheet.offsets[0] < 0 and not arguments.interval:
        table.attrs["notes"].append(
            f"took the first increment to cover {sheet.say(sheet.usual_step)}"
        )
    lifted = arguments.falls == "allow"
    bounds = {
        name: None for name, kind in zip(names, kinds, strict=True) if lifted and kind == "total"
    }
    typed = dict(zip((column.name for column in arguments.columns), names, strict=True))
    for name, pair in arguments.bounds or ():
        bounds = bounds | dict.fromkeys([typed.get(name, name)] if name else names, pair)
    return Logged(file, sheet, unit, limits_of(bounds, names))


def learn_logged(arguments: argparse.Namespace, logged: Logged) -> Lesson:
    periods = [step_of(logged.sheet, "--period", period) for period in arguments.period or ()]
    with showing(shows_progress(None)):
        return study(logged.sheet, periods, logged.limits, arguments.outliers)
