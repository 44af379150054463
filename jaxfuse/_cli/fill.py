"""The work of `jaxfuse smooth`, apart from its flags so that they load quickly."""

import argparse
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfuse._cli import flags, given, model_file, report
from jaxfuse._cli.output import csv_chunks
from jaxfuse._cli.series import Logged, learn_logged, read_logged
from jaxfuse._fit.progress import showing
from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.model.residuals import make_mesh
from jaxfuse._learn.output.infer import Answer
from jaxfuse._learn.study import work
from jaxfuse._learn.table.arguments import shows_progress
from jaxfuse._learn.table.intake import output_times, step_of
from jaxfuse._learn.table.sheet import Sheet

_ESTIMATES = ("", "_std", "_observed", "_rate", "_rate_std")  # A sample has the first three.
_FILLS = ("_filled", "_low", "_high", "_suspect")


class Findings(NamedTuple):
    """Each column of the file at the times of the output, and at `drawn_at` if there is a plot."""

    columns: Sequence[Answer]
    suspect: np.ndarray  # Shaped like the sheet's values.
    drawn_at: np.ndarray
    drawn: Sequence[Answer]


def fill_file(arguments: argparse.Namespace) -> None:
    _output_names([(column.name, column.kind) for column in arguments.columns])
    model = None if arguments.model is None else model_file.load(arguments.model)
    if isinstance(model, model_file.ModelFile) and arguments.outliers == "drop":
        raise ValueError("--drop-outliers needs a learned model, and this one is of version 1.")
    logged = read_logged(arguments, model.time_unit if isinstance(model, Lesson) else None)
    names = _output_names(list(zip(map(str, logged.sheet.names), logged.sheet.kinds, strict=True)))
    sheet, grid, edges = output_times(logged.sheet, "--every", arguments.every)
    report.on_file(arguments, logged)
    if grid is not None and "increment" in sheet.kinds:
        report.on_ends(logged.sheet, edges)
    if isinstance(model, model_file.ModelFile):
        found = _by_matrices(arguments, model, logged, sheet, edges)
    else:
        lesson = model or learn_logged(arguments, logged)
        found = _by_lesson(arguments, lesson, logged._replace(sheet=sheet), edges)

    step = arguments.every and step_of(sheet, "--every", arguments.every)
    rows = sheet.rows[logged.file.rows] if grid is None else slice(None)
    first, later, per = {}, {}, sheet.length(logged.unit)
    for place, (answer, (estimates, fills)) in enumerate(zip(found.columns, names, strict=True)):
        observed = _observed(logged.sheet, place, edges, step).astype(int)
        parts = (answer.mean, answer.std, observed, per * answer.rate, per * answer.rate_std)
        first |= dict(zip(estimates, parts, strict=False))
        since = np.searchsorted(sheet.offsets[found.suspect[:, place]], edges, "right")
        suspect = np.diff(np.append(0, since[1:])) > 0
        later |= dict(zip(fills, (*answer[:3], suspect.astype(int)), strict=True))
    image = arguments.plot and _picture(arguments, logged._replace(sheet=sheet), found)
    table = {name: column[rows] for name, column in (first | later).items()}
    times = logged.file.table.index[logged.file.rows] if grid is None else grid
    flags.write(arguments.output, csv_chunks(times, table))
    if image:
        flags.write(arguments.plot, [image])
    report.on_writing(arguments.output, arguments.plot)
    report.on_table_name(arguments.output)


def _by_lesson(
    arguments: argparse.Namespace, lesson: Lesson, logged: Logged, edges: np.ndarray
) -> Findings:
    sheet, known = logged.sheet, [habit.name for habit in lesson.habits]
    places = []
    for k, place in enumerate(given.places_of(sheet.names, known)):
        if place is None:
            raise ValueError(
                f"the model has not learned the column {sheet.names[k]!r}. It knows {known}."
            )
        given.require_kind(sheet, k, lesson.habits[place].kind)
        places.append(place)
    report.on_lesson(lesson)
    report.say("Filling the gaps")
    renamed = dict(zip(sheet.names, (known[place] for place in places), strict=True))
    limits = {renamed[name]: pair for name, pair in logged.limits.items()}
    with showing(shows_progress(None)):
        worked = work(
            lesson, sheet._replace(names=tuple(renamed.values())), edges, limits, arguments.outliers
        )
        columns = worked.answers(edges, arguments.level)
        at, drawn = worked.everywhere(arguments.level) if arguments.plot else (edges[1:], columns)
    suspect = worked.suspect[:, places]
    report.on_suspects(sheet, suspect, arguments.outliers == "drop")
    return Findings([columns[p] for p in places], suspect, at, [drawn[p] for p in places])


def _by_matrices(
    arguments: argparse.Namespace,
    file: model_file.ModelFile,
    logged: Logged,
    sheet: Sheet,
    edges: np.ndarray,
) -> Findings:
    """`sheet` is that of `logged`, reaching back to the start of a grid's first increment."""
    jobs = given.jobs_for(file, logged, len(edges) - 1)
    for job in jobs:
        report.on_given_model(job, logged, file.time_unit)
    report.say("Filling the gaps")

    def answers_at(at: np.ndarray, rows: np.ndarray | slice) -> list[Answer]:
        found = {}
        for job in jobs:
            found |= job.answers(logged._replace(sheet=sheet), at, arguments.level)
        return [Answer(*(part[rows] for part in found[place])) for place in sorted(found)]

    at = np.unique(edges)
    columns = answers_at(at, np.searchsorted(at, edges[1:]))
    if arguments.plot:
        at = make_mesh(sheet, sheet.usual_step, None, sheet.offsets).offsets
    drawn = answers_at(at, slice(None)) if arguments.plot else columns
    return Findings(columns, np.zeros(sheet.values.shape, bool), at, drawn)


def _output_names(columns: Sequence[tuple[str, str]]) -> list[tuple[list[str], list[str]]]:
    """For each column, the names of its estimates and of its fills."""
    groups = [
        [name + end for end in _ESTIMATES[: 3 if kind == "sample" else 5]] for name, kind in columns
    ]
    taken = ["time"] + [name for group in groups for name in group]
    for name in taken:
        if taken.count(name) > 1:
            raise ValueError(
                f"the output would have two columns {name!r}. Name each column once, and rename "
                "one in the file if its name is taken."
            )

    def free(name: str) -> str:
        """A file may well have both `price` and `price_low`, so a fill gives way."""
        while name in taken:
            name += "_"
        taken.append(name)
        return name

    return [(group, [free(group[0] + end) for end in _FILLS]) for group in groups]


def _observed(sheet: Sheet, place: int, edges: np.ndarray, step: float | None) -> np.ndarray:
    """Whether each time has a reading: on a grid, one within half a step of it."""
    read, at = sheet.offsets[~np.isnan(sheet.values[:, place])], edges[1:]
    if step is None:
        return np.isin(at, read)
    reach = min(step, sheet.usual_step) / 2
    near = np.searchsorted(read, at + reach) > np.searchsorted(read, at - reach)
    if sheet.kinds[place] != "increment":
        return near
    (starts, ends), since = sheet.gaps(place), edges[:-1] + 1e-6 * reach
    begun = np.searchsorted(starts, at - 1e-6 * reach)
    return near & (begun == np.searchsorted(ends, since)) & (since >= sheet.offsets[0])


def _picture(arguments: argparse.Namespace, logged: Logged, found: Findings) -> bytes:
    from matplotlib.figure import Figure

    from jaxfuse.plot.filled import Scene, draw_scene

    scene = Scene(logged.sheet, found.drawn_at, found.drawn, found.suspect, arguments.level)
    figure = draw_scene(Figure(dpi=130), scene, range(len(found.drawn)), logged.unit)
    figure.axes[0].set_title(
        Path(arguments.file).name, loc="left", fontweight="bold", parse_math=False
    )
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # It is drawn as a box.
        figure.savefig(file, format=Path(str(arguments.plot)).suffix[1:].lower())
    return file.getvalue()
