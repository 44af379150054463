"""The work of `smooth` and `fit`, apart from their flags so that those load quickly."""

import argparse
import io
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxfuse._cli import flags, report
from jaxfuse._cli.output import as_text, csv_chunks, observed_at, output_names
from jaxfuse._learn import Filled, FilledFleet, Filler, fill, learn
from jaxfuse._learn.given import apply, file
from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.model.store import lesson_text
from jaxfuse._learn.output.infer import Answer
from jaxfuse._learn.output.worked import Worked
from jaxfuse._learn.table.arguments import BoundPair, limits_of
from jaxfuse._learn.table.intake import output_times, read_table, step_of
from jaxfuse._learn.table.screening import WORDS
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._read.options import Column
from jaxfuse._read.readings import Readings, read_readings


class Logged(NamedTuple):
    """A file as it was read, and as the filler takes it."""

    file: Readings
    sheet: Sheet
    unit: str | None  # Of the rates. Numeric times count it too, and it may then be unknown.
    bounds: dict[str, BoundPair]


def fit_file(arguments: argparse.Namespace) -> None:
    logged = _logged(arguments, _read(arguments))
    filler = learn(
        logged.file.table,
        angles=dict(arguments.angle or ()),
        periods=arguments.period,
        bounds=logged.bounds,
        outliers=arguments.outliers,
    )
    report.on_filler(filler.summary())
    flags.write(arguments.output, [lesson_text(filler._lesson).encode()])
    report.on_writing(arguments.output)


def fill_file(arguments: argparse.Namespace) -> None:
    names = output_names([column for column in arguments.columns if column.kind != "input"])
    model = None if arguments.model is None else file.load(arguments.model)
    if isinstance(model, Lesson):  # It knows which inputs it needs.
        given = apply.places_of(model.used_inputs, [column.name for column in arguments.columns])
        needed = (
            name for name, place in zip(model.used_inputs, given, strict=True) if place is None
        )
        arguments.columns += [Column(str(name), "input") for name in needed]
    found = _read(arguments)
    if arguments.by is None:
        logged = _logged(arguments, found, model.time_unit if isinstance(model, Lesson) else None)
        times, columns, image = _fill_one(arguments, logged, model, names)
    else:
        (times, columns), image = _fill_fleet(arguments, found, names), None
    flags.write(arguments.output, csv_chunks(times, columns))
    if image:
        flags.write(arguments.plot, [image])
    report.on_writing(arguments.output, arguments.plot)
    report.on_table_name(arguments.output)


def _read(arguments: argparse.Namespace) -> Readings:
    options = flags.read_options(arguments)
    if arguments.outliers == "drop":  # The filler then tells a glitch in a total from a reset.
        options = options._replace(falls=options.falls or "screen")
    found = read_readings(arguments.file, arguments.columns, options)
    report.on_file(arguments.file, found)
    return found


def _logged(arguments: argparse.Namespace, found: Readings, time_unit: str | None = None) -> Logged:
    """`time_unit` is what numeric times count, unless a flag says otherwise."""
    table, kinds = found.table, found.table.attrs["jaxfuse"]["kind"]
    unit = arguments.time_unit or (time_unit if table.index.dtype == float else "h")
    sheet_for = partial(
        read_table, table[list(kinds)], kinds, unit, resets=arguments.falls == "reset"
    )
    sheet, steps = sheet_for(None), [("period", step) for step in arguments.period or ()]
    steps += [(flag, getattr(arguments, flag, None)) for flag in ("interval", "longest")]
    for flag, step in (pair for pair in steps if pair[1]):  # So that a fault names its flag.
        step_of(sheet, f"--{flag}", step)
    sheet = sheet_for(arguments.interval) if arguments.interval else sheet
    report.on_sheet(arguments, sheet, unit)
    return Logged(found, sheet, unit, _bounds(arguments, table))


def _bounds(arguments: argparse.Namespace, table: pd.DataFrame) -> dict[str, BoundPair]:
    bounds = dict(table.attrs["jaxfuse"].get("bounds", {}))
    for name, pair in arguments.bounds or ():
        bounds |= dict.fromkeys([name] if name else table.attrs["jaxfuse"]["kind"], pair)
    return bounds


def _fill(
    arguments: argparse.Namespace, table: pd.DataFrame, bounds: dict[str, BoundPair]
) -> Filled[pd.DataFrame] | FilledFleet[pd.DataFrame]:
    return fill(
        table,
        angles=dict(arguments.angle or ()),
        every=arguments.every,
        level=arguments.level,
        periods=arguments.period,
        bounds=bounds,
        outliers=arguments.outliers,
        longest=arguments.longest,
        progress=True if arguments.by else None,
    )


def _worked(
    arguments: argparse.Namespace,
    logged: Logged,
    model: file.ModelFile | Lesson | None,
    edges: np.ndarray,
) -> tuple[Worked | apply.Applied, list[int], list[Answer]]:
    """The sheet under its model, the places of the file's columns there, and their answers."""
    table, sheet = logged.file.table, logged.sheet
    if isinstance(model, file.ModelFile):
        if (
            arguments.outliers == "drop"
            or arguments.longest
            or len(table.columns) > len(sheet.names)
        ):
            raise ValueError("a model of version 1 takes no --drop-outliers, --longest or --input.")
        jobs = apply.jobs_for(model, sheet, logged.unit, len(edges) - 1)
        for job in jobs:
            report.on_given_model(job, sheet, model.time_unit or logged.unit)
        given = apply.Applied(jobs, sheet, limits_of(logged.bounds, sheet.names))
        return given, list(range(len(sheet.names))), given.answers(edges, arguments.level)
    if model is None:
        filled = cast(Filled, _fill(arguments, table, logged.bounds))
    else:
        known = [*(habit.name for habit in model.habits), *model.inputs]
        own = {}
        for name, place in zip(table, apply.places_of(list(table), known), strict=True):
            if place is None or (name in sheet.names) != (place < len(model.habits)):
                raise ValueError(f"the model has not learned the column {name!r}, but {known}.")
            if name in sheet.names:
                apply.require_kind(sheet, sheet.names.index(name), model.habits[place].kind)
            own[name] = known[place]
        table = table.rename(columns=own)
        table.attrs = {}
        filled = Filler(model._replace(time_unit=sheet.time_unit)).fill(
            table,
            bounds={own.get(name, name): pair for name, pair in logged.bounds.items()},
            interval=arguments.interval,
            resets=arguments.falls == "reset",
            every=arguments.every,
            level=arguments.level,
            outliers=arguments.outliers,
            longest=arguments.longest,
        )
    report.on_filler(filled.filler.summary())
    return filled._worked, filled._places, filled._answers


def _fill_one(
    arguments: argparse.Namespace,
    logged: Logged,
    model: file.ModelFile | Lesson | None,
    names: Sequence[tuple[list[str], list[str]]],
) -> tuple[pd.Index, dict[str, np.ndarray], bytes | None]:
    """The times and the columns of the output, and its picture."""
    sheet, grid, edges = output_times(logged.sheet, "--every", arguments.every)
    if grid is not None and "increment" in sheet.kinds:
        report.on_ends(logged.sheet, edges)
    report.say("Filling the gaps")
    worked, places, answers = _worked(arguments, logged._replace(sheet=sheet), model, edges)
    report.on_filler("\n".join(worked.notes()))
    step = arguments.every and (
        np.inf if isinstance(arguments.every, str) else step_of(sheet, "--every", arguments.every)
    )
    rows = sheet.rows[logged.file.rows] if grid is None else slice(None)
    first, later, last, per = {}, {}, {}, sheet.length(logged.unit)
    for k, (answer, (estimates, fills)) in enumerate(zip(answers, names, strict=True)):
        observed = observed_at(logged.sheet, k, edges, step).astype(int)
        parts = (answer.mean, answer.std, observed, per * answer.rate, per * answer.rate_std)
        first |= dict(zip(estimates, parts, strict=False))
        # Each suspect goes to the step that holds it.
        own, reasons = worked.reasons[:, places[k]], np.zeros(len(edges), int)
        reasons[np.searchsorted(edges[1:], sheet.offsets[own > 0])] = own[own > 0]
        later |= dict(zip(fills, (*answer[:3], np.sign(reasons[:-1])), strict=False))
        if own.any():
            last[fills[-1]] = np.array(WORDS, object)[reasons[:-1]]
    times = logged.file.table.index[logged.file.rows] if grid is None else grid
    columns = {name: column[rows] for name, column in (first | later | last).items()}
    return times, columns, arguments.plot and _picture(arguments, worked, places, logged.unit)


def _fill_fleet(
    arguments: argparse.Namespace, found: Readings, names: Sequence[tuple[list[str], list[str]]]
) -> tuple[pd.Index, dict[str, np.ndarray]]:
    table, by = found.table, arguments.by
    report.say(f"Filling the gaps of {table[by].nunique():,} series")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are said below.
        fleet = cast(FilledFleet, _fill(arguments, table, _bounds(arguments, table)))
    report.on_filler(fleet.summary())
    for label, why in (found.failures | fleet.failed).items():
        report.warn(f"{by} {label!r} is not filled: {why}")
    rows = found.rows if arguments.every is None else slice(None)
    columns = {by: fleet.filled[by].map(as_text)}
    for estimates, fills in names:
        name = estimates[0]
        columns[estimates[2]] = fleet.observed[name].astype(int)
        columns |= {fills[k]: x[name] for k, x in enumerate((fleet.filled, fleet.low, fleet.high))}
        if arguments.every is None:
            columns |= {fills[3]: fleet.suspect[name].astype(int), fills[4]: fleet.flags[name]}
    return fleet.filled.index[rows], {name: x.to_numpy()[rows] for name, x in columns.items()}


def _picture(
    arguments: argparse.Namespace,
    worked: Worked | apply.Applied,
    places: list[int],
    unit: str | None,
) -> bytes:
    from matplotlib.figure import Figure

    from jaxfuse.plot.filled import Scene, draw_scene, scene_of

    if isinstance(worked, Worked):
        scene = scene_of(worked, arguments.level)
    else:
        everywhere = worked.everywhere(arguments.level)
        scene = Scene(worked.sheet, *everywhere, worked.reasons, arguments.level)
    figure = draw_scene(Figure(dpi=130), scene, places, unit)
    figure.axes[0].set_title(
        Path(arguments.file).name, loc="left", fontweight="bold", parse_math=False
    )
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # It is drawn as a box.
        figure.savefig(image, format=Path(str(arguments.plot)).suffix[1:].lower())
    return image.getvalue()
