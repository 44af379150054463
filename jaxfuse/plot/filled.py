"""The figure of a filled table: each column across the record, and its longest gaps close up."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from jaxfuse._learn.model.calibration import normal_quantile
from jaxfuse._learn.output.infer import Answer
from jaxfuse._learn.output.worked import Worked
from jaxfuse._learn.table.screening import WORDS
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._record.units import UNIT_NAMES
from jaxfuse.plot.draw import band, draw_legend

_CLOSE_UPS = 3
_MARKERS = " xosD^v<>P*"  # One for each reason.


class Strip(NamedTuple):
    """What one axes shows. Each array has offsets in its first row."""

    place: int
    name: str
    line: np.ndarray  # Then the estimate and the two edges of its band.
    readings: np.ndarray
    suspects: np.ndarray  # Then the estimate, and the reason.


class Scene(NamedTuple):
    """A sheet with each column's answer at the offsets `at`."""

    sheet: Sheet
    at: np.ndarray
    lines: Sequence[Answer]
    reasons: np.ndarray
    level: float


def scene_of(worked: Worked, level: float) -> Scene:
    """A suspect is marked on the estimate, since an error code would flatten the rest."""
    worked = worked._replace(drops=True)
    sheet, (at, lines) = worked.shown, worked.everywhere(level)
    resets = [np.isin(sheet.offsets, at[column.track.resets]) for column in worked.columns]
    return Scene(sheet._replace(resets=np.stack(resets, 1)), at, lines, worked.reasons, level)


def draw_worked(worked: Worked, places: Sequence[int], level: float, close_ups: bool) -> Figure:
    from matplotlib import pyplot

    unit = worked.lesson.time_unit or ("h" if worked.lesson.timed else None)
    return draw_scene(pyplot.figure(), scene_of(worked, level), places, unit, close_ups)


def draw_scene(
    figure: Figure, scene: Scene, places: Sequence[int], unit: str | None, close_ups: bool = True
) -> Figure:
    """Draw some columns on an empty figure. Rates are per `unit`."""
    sheet, rows = scene.sheet, []
    for place in places:
        panels, gaps = _panels(scene, place, unit), _longest(scene, place) if close_ups else []
        rows += [(panel, []) for panel in panels] + [(panel, gaps) for panel in panels if gaps]
    figure.set_size_inches(11, 0.8 + 2.3 * len(rows))
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(len(rows), 6)
    for row, (panel, gaps) in enumerate(rows):
        if not gaps:
            _draw_panel(figure.add_subplot(grid[row, :]), scene, panel, *scene.at[[0, -1]])
        for k, (start, end) in enumerate(gaps):
            width, margin = 6 // len(gaps), max(end - start, 10 * sheet.usual_step)
            axes = figure.add_subplot(grid[row, k * width : (k + 1) * width])
            named = panel._replace(name="" if k else panel.name)
            _draw_panel(axes, scene, named, start - margin, end + margin)
            axes.xaxis.offsetText.set_visible(not sheet.dated)  # It would date the last tick.
            if rows[row - 1][1] is not gaps:
                day = (
                    f"\nfrom {sheet.index_of(np.array([start]))[0]:%Y-%m-%d %H:%M}"
                    if sheet.dated
                    else ""
                )
                axes.set_title(
                    f"Gap of {sheet.say_gap(panel.place, start, end)}{day}", fontsize="medium"
                )
    draw_legend(figure.axes[0], figure.axes)
    return figure


def _longest(scene: Scene, place: int) -> list[tuple[float, float]]:
    """The longest gaps, in order of time, if they are too short to be seen across the record."""
    starts, ends = np.clip(scene.sheet.gaps(place), *scene.at[[0, -1]])
    lengths = ends - starts
    longest = np.sort(np.argsort(-lengths, kind="stable")[:_CLOSE_UPS])
    shown = (lengths.max(initial=0) / 10 < lengths) & (lengths < np.ptp(scene.at) / 10)
    return [(float(starts[k]), float(ends[k])) for k in longest if shown[k]]


def _panels(scene: Scene, place: int, unit: str | None) -> list[Strip]:
    (sheet, at, lines, reasons, level), kind = scene, scene.sheet.kinds[place]
    name, answer = textwrap.fill(str(sheet.names[place]), 26), lines[place]
    line, read = np.array([at, *answer[:3]]), np.array([sheet.offsets, sheet.values[:, place]])
    marks, rows = np.zeros(len(at)), np.flatnonzero(reasons[:, place])
    # A far stamp is marked at the nearer end of the record.
    marks[np.searchsorted(at, sheet.offsets[rows]).clip(max=len(at) - 1)] = reasons[rows, place]
    itself = Strip(place, name, line, read, np.vstack([line[:2], marks])[:, marks > 0])
    if kind == "sample" or len(at) < 2:
        return [itself]
    per, middles = sheet.length(unit), (at[1:] + at[:-1]) / 2
    if kind == "increment":
        rates = line[1:, 1:] / np.diff(at)
    else:
        mean, half = (
            np.diff(answer.filled) / np.diff(at),
            normal_quantile(level) * answer.rate_std[1:],
        )
        half = half * ~(answer.observed[1:] & answer.observed[:-1])
        restarts = np.isin(at[1:], sheet.offsets[sheet.resets[:, place]])
        restarts |= (mean < 0) & restarts.any()
        mean = np.where(restarts, answer.rate[1:], mean)
        rates = np.array(
            [mean, np.maximum(mean - half, -np.inf if (mean < 0).any() else 0), mean + half]
        )
    first, last, amount = sheet.spans(place)
    start, end = sheet.offsets[first], sheet.offsets[last]
    # No dot stands where only the rise across a gap was read.
    dots = np.where(np.isin(start, sheet.gaps(place)[0]), np.nan, per * amount / (end - start))
    line, label = (
        np.array([middles, *(per * rates)]),
        f"{name}\nper {UNIT_NAMES.get(str(unit), 'unit of time')}",
    )
    suspects = np.vstack([line[:2], marks[1:]])[:, marks[1:] > 0]
    rate = Strip(place, label, line, np.array([(start + end) / 2, dots]), suspects)
    return [itself, rate] if kind == "total" else [rate]


def _draw_panel(axes: Axes, scene: Scene, panel: Strip, since: float, until: float) -> None:
    sheet = scene.sheet

    def placed(offsets: np.ndarray) -> pd.Index:
        index = sheet.index_of(offsets)
        return index.total_seconds() if isinstance(index, pd.TimedeltaIndex) else index

    line, readings, suspects = (x[:, (since <= x[0]) & (x[0] <= until)] for x in panel[2:])
    starts, ends = np.clip(sheet.gaps(panel.place), since, until)
    gaps = placed(starts[starts < ends]), placed(ends[starts < ends])
    x, dots = placed(line[0]), (placed(readings[0]), readings[1])
    band(x, line[1], readings=dots, gaps=gaps, ax=axes, name=panel.name, color="C0", legend=False)
    label = f"{100 * scene.level:g}% band"
    axes.fill_between(x, line[2], line[3], facecolor="C0", alpha=0.28, linewidth=0, label=label)
    for reason in np.unique(suspects[2]).astype(int):
        (at, value, _), label = suspects[:, suspects[2] == reason], f"suspect: {WORDS[reason]}"
        axes.plot(
            placed(at), value, _MARKERS[reason], color="C3", mfc="none", label=label, zorder=5
        )
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    axes.tick_params(labelsize="small")
