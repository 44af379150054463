"""What the commands say on standard error."""

import argparse
import sys

import numpy as np

from jaxfuse._cli.estimates import Job
from jaxfuse._cli.files.options import UNIT_NAMES
from jaxfuse._cli.files.output import iso
from jaxfuse._cli.series import Series
from jaxfuse._identify.diagnostics import diagnose

_GAPS_LISTED = 3


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def detail(*lines: str | None) -> None:
    for line in filter(None, lines):
        say(f"  {line}")


def warn(text: str) -> None:
    say(f"warning: {text}")


def on_file(arguments: argparse.Namespace, series: Series) -> None:
    file, timeline = series.file, series.timeline
    first, last = iso(file.times[[0, -1]])
    say(f"Read {arguments.file}: {len(file.rows):,} rows, from {first} to {last}")
    detail(*file.notes, f"the usual step is {timeline.say(timeline.usual_step)}")
    if any(column.kind != "sample" for column in series.columns):
        detail(f"rates are per {timeline.unit_name}")
    for place in range(len(series.columns)):
        _on_column(series, place)
        if series.columns[place].kind == "increment" and not arguments.interval:
            _on_long_increments(series, place)


def _on_column(series: Series, place: int) -> None:
    (name, kind), timeline = series.columns[place], series.timeline
    starts, ends = series.gaps(place)
    counts = [f"{np.count_nonzero(~np.isnan(series.values[:, place])):,} readings"]
    if resets := series.resets[:, place].sum():
        counts.append(_count(resets, "reset"))
    in_all = f", {timeline.say((ends - starts).sum())} in all" if len(starts) > 1 else ""
    say(f"{name!r} ({kind}): {', '.join(counts)}, {_count(len(starts), 'gap')}{in_all}")
    for k in np.sort(np.argsort(starts - ends, kind="stable")[:_GAPS_LISTED]):
        start, end = iso(timeline.times_of(np.array([starts[k], ends[k]])))
        detail(f"gap of {series.say_gap(place, starts[k], ends[k])}, from {start} to {end}")
    if len(starts) > _GAPS_LISTED:
        detail(f"and {len(starts) - _GAPS_LISTED:,} more, none longer")


def _count(number: int | np.integer, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _on_long_increments(series: Series, place: int) -> None:
    spans, timeline = series.rates(place), series.timeline
    lengths = (spans["end"] - spans["start"]).to_numpy()
    if lengths.max() > 1.5 * timeline.usual_step:
        end = iso(timeline.times_of(spans["end"].to_numpy()[[lengths.argmax()]]))[0]  # pyright: ignore[reportCallIssue, reportArgumentType]
        warn(
            f"the increment at {end} is taken to cover all {timeline.say(lengths.max())} since the "
            "row before. If rows are missing there, pass --interval with what one row covers."
        )


def on_ends(series: Series, edges: np.ndarray) -> None:
    """Say where the steps of a grid of increments do not line up with the record."""
    timeline, slack = series.timeline, 1e-6 * series.timeline.usual_step
    if (early := series.offsets[0] - edges[0]) > slack:
        detail(f"the first step starts {timeline.say(early)} before the record; that is estimated")
    if (late := series.offsets[-1] - edges[-1]) > slack:
        detail(f"the last {timeline.say(late)} of the record make no whole step, and are left out")


def on_given_model(job: Job, series: Series, time_unit: str | None) -> None:
    unit = UNIT_NAMES[time_unit or series.timeline.unit]
    states = _count(job.entry.model.states, "state")
    names = ", ".join(repr(series.columns[place].name) for place in job.places)
    say(f"Model for {names}: {job.entry.description or states}, with coefficients per {unit}")


def on_innovations(job: Job, series: Series) -> None:
    """Warn if the model's errors one step ahead are not what it says they should be."""
    if job.entry.description == "constant":
        return
    checks = diagnose(job.entry.model, job.record(series))
    errors, correlations = np.asarray(checks.innovations).T, np.asarray(checks.autocorrelation).T
    for place, column, correlation in zip(job.places, errors, correlations, strict=True):
        if faults := doubts(column[np.isfinite(column)], correlation):
            name = series.columns[place].name
            warn(f"the error bars of {name!r} cannot be trusted: its innovations {faults}.")


def doubts(errors: np.ndarray, correlations: np.ndarray) -> str:
    """How standardised innovations differ from white noise, by more than chance and by much.

    A p-value alone would condemn every long record, for faults too small to move an error bar.
    """
    count, found = len(errors), []
    if count < 2:
        return ""
    size, limit = np.sqrt(np.mean(errors**2)), max(1.25, np.exp(3.5 / np.sqrt(2 * count)))
    if not 1 / limit < size < limit:
        found.append(f"are {size:.2g} times their predicted size")
    if size and (kurtosis := np.mean((errors / size) ** 4)) > 3 + max(3, 8 * np.sqrt(24 / count)):
        found.append(f"come in bursts (kurtosis {kurtosis:.0f}, against 3)")
    worst = max(np.nan_to_num(correlations), key=abs)
    if abs(worst) > max(0.25, 4 / np.sqrt(count)):
        found.append(f"are correlated ({worst:.2f})")
    return " and ".join(found)


def on_writing(*paths: str | None) -> None:
    if written := [path for path in paths if path not in (None, "-")]:
        say(f"Wrote {' and '.join(map(str, written))}")
