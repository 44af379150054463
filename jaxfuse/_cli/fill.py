"""The work of `jaxfuse smooth`, apart from its flags so that they load quickly."""

import argparse
from pathlib import Path

import numpy as np

from jaxfuse._cli import estimates, flags, picture, report
from jaxfuse._cli.choose import fit_columns
from jaxfuse._cli.estimates import Filled, Job
from jaxfuse._cli.files import model_file
from jaxfuse._cli.files.output import csv_chunks
from jaxfuse._cli.series import Series, read_series


def fill_file(arguments: argparse.Namespace) -> None:
    names = estimates.output_names(arguments.columns)
    given = None if arguments.model is None else model_file.load(arguments.model)
    series = read_series(arguments)
    timeline = series.timeline
    step = arguments.every and timeline.step("--every", arguments.every)
    grid = timeline.grid(step) if step else None
    times = series.file.times[series.file.rows] if grid is None else grid[1:]
    at = np.clip(timeline.offsets_of(times), 0, timeline.offsets[-1])

    report.on_file(arguments, series)
    jobs = fit_columns(series) if given is None else _given_jobs(given, series, len(at))
    report.say("Filling the gaps")
    base, whole = series.offsets if grid is None else at, series
    if grid is not None and any(column.kind == "increment" for column in series.columns):
        # The first increment covers a whole step too, even if that starts before the record.
        base = np.append(timeline.offsets_of(grid[:1]), at)
        whole = series.reaching(base[0])
        report.on_ends(series, base)
    drawn = None if arguments.plot is None else picture.offsets_to_draw(series)
    filled, lines = _fill(jobs, whole, base, drawn)

    table, rows = {}, np.searchsorted(base, at)
    for place, group in enumerate(names):
        mean, std, *rates = (part[rows] for part in filled[place])
        observed = estimates.observed(series, place, base, step)[rows].astype(int)
        table |= dict(zip(group, (mean, std, observed, *rates), strict=False))
    image = None
    if drawn is not None:
        suffix = Path(str(arguments.plot)).suffix[1:].lower()
        image = picture.render(series, drawn, lines, Path(arguments.file).name, suffix)
    flags.write(arguments.output, csv_chunks(times, table))
    if image is not None:
        flags.write(arguments.plot, [image])
    report.on_writing(arguments.output, arguments.plot)


def _given_jobs(file: model_file.ModelFile, series: Series, rows: int) -> list[Job]:
    pairs = estimates.match(file, series.columns)
    jobs = [estimates.make_job(entry, places, series, file.time_unit) for entry, places in pairs]
    for job in jobs:
        job.check_size(rows)
    for job in jobs:
        report.on_given_model(job, series, file.time_unit)
        report.on_innovations(job, series)
    return jobs


def _fill(
    jobs: list[Job], series: Series, base: np.ndarray, drawn: np.ndarray | None
) -> tuple[dict[int, Filled], dict[int, Filled]]:
    """Each column at `base` and at `drawn`, in one pass where the times between do not matter."""
    filled, lines = {}, {}
    for job in jobs:
        if drawn is None or any(series.columns[k].kind == "increment" for k in job.places):
            filled |= job.fill(series, base)
            lines |= {} if drawn is None else job.fill(series, drawn)
            continue
        both = np.union1d(base, drawn)
        for place, whole in job.fill(series, both).items():
            filled[place], lines[place] = (
                Filled(*(part[np.searchsorted(both, at)] for part in whole)) for at in (base, drawn)
            )
    return filled, lines
