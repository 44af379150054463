"""The figure of `--plot`: each column across the record, and its longest gaps close up."""

import io
import textwrap
import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from jaxfuse._cli.estimates import Filled
from jaxfuse._cli.series import Series
from jaxfuse.plot.draw import band, draw_legend

_CLOSE_UPS = 3
_POINTS = 2000  # Across the record, besides its rows. Each close-up has a tenth as many more.


class Panel(NamedTuple):
    """What one axes shows, with times as offsets."""

    place: int
    name: str
    at: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    readings: tuple[np.ndarray, np.ndarray]
    gaps: tuple[np.ndarray, np.ndarray]


def offsets_to_draw(series: Series) -> np.ndarray:
    """The rows, and enough times inside the gaps for a band to open there."""
    across = np.linspace(series.offsets[0], series.offsets[-1], _POINTS)
    parts = [series.offsets]
    for place in range(len(series.columns)):
        starts, ends = series.gaps(place)
        parts.append(across[np.searchsorted(starts, across) > np.searchsorted(ends, across)])
        parts += [np.linspace(*gap, _POINTS // 10)[1:-1] for gap in _longest(series, place)]
    return np.unique(np.concatenate(parts))


def _longest(series: Series, place: int) -> list[tuple[float, float]]:
    """The longest gaps, in order of time, if they are too short to be seen across the record."""
    starts, ends = series.gaps(place)
    lengths = ends - starts
    longest = np.sort(np.argsort(-lengths, kind="stable")[:_CLOSE_UPS])
    small = lengths.max(initial=0) / 10 < lengths[longest]
    return [(starts[k], ends[k]) for k in longest[small] if lengths[k] < series.offsets[-1] / 10]


def render(
    series: Series, at: np.ndarray, lines: dict[int, Filled], title: str, suffix: str
) -> bytes:
    """The file's bytes. `lines` has each column at the offsets `at`."""
    rows: list[tuple[Panel, list[tuple[float, float]]]] = []
    for place in range(len(series.columns)):
        panels, gaps = _panels(series, place, at, lines[place]), _longest(series, place)
        rows += [(panel, []) for panel in panels] + [(panel, gaps) for panel in panels if gaps]
    figure = Figure(figsize=(11, 0.8 + 2.3 * len(rows)), dpi=130, layout="constrained")
    grid = figure.add_gridspec(len(rows), 6)
    for row, (panel, gaps) in enumerate(rows):
        if not gaps:
            _draw(figure.add_subplot(grid[row, :]), series, panel)
        for k, gap in enumerate(gaps):
            width = 6 // len(gaps)
            axes = figure.add_subplot(grid[row, k * width : (k + 1) * width])
            _draw(axes, series, _around(panel._replace(name="" if k else panel.name), gap, series))
            axes.xaxis.offsetText.set_visible(not series.timeline.dated)  # It dates the last tick.
            if rows[row - 1][1] is not gaps:
                axes.set_title(_caption(series, panel.place, gap), fontsize="medium")
    figure.axes[0].set_title(title, loc="left", fontweight="bold", parse_math=False)
    draw_legend(figure.axes[0], figure.axes)
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # It is drawn as a box.
        figure.savefig(file, format=suffix)
    return file.getvalue()


def _caption(series: Series, place: int, gap: tuple[float, float]) -> str:
    start = series.timeline.times_of(np.array(gap))[0]
    day = f"\nfrom {start:%Y-%m-%d %H:%M}" if series.timeline.dated else ""
    return f"Gap of {series.say_gap(place, *gap)}{day}"


def _panels(series: Series, place: int, at: np.ndarray, line: Filled) -> list[Panel]:
    (name, kind), gaps = series.columns[place], series.gaps(place)
    name = textwrap.fill(name, 26)
    itself = Panel(
        place, name, at, line.mean, line.std, (series.offsets, series.values[:, place]), gaps
    )
    if kind == "sample":
        return [itself]
    start, end, rate = series.rates(place).to_numpy().T
    rate = np.where(np.isin(start, gaps[0]), np.nan, rate)  # No dot where nothing was read.
    dots = (start + end) / 2, rate * series.timeline.length()
    rates = Panel(
        place, f"{name}\nper {series.timeline.unit_name}", at, line.rate, line.rate_std, dots, gaps
    )
    return [itself, rates] if kind == "total" else [rates]


def _around(panel: Panel, gap: tuple[float, float], series: Series) -> Panel:
    margin = max(gap[1] - gap[0], 10 * series.timeline.usual_step)
    low, high = gap[0] - margin, gap[1] + margin

    def within(at: np.ndarray, *others: np.ndarray) -> Any:
        return tuple(part[(low <= at) & (at <= high)] for part in (at, *others))

    starts, ends = np.clip(panel.gaps, low, high)
    line = within(panel.at, panel.mean, panel.std)
    gaps = starts[starts < ends], ends[starts < ends]
    return Panel(panel.place, panel.name, *line, readings=within(*panel.readings), gaps=gaps)


def _draw(axes: Axes, series: Series, panel: Panel) -> None:
    times = series.timeline.times_of
    dots, gaps = (times(panel.readings[0]), panel.readings[1]), tuple(map(times, panel.gaps))
    options = {"readings": dots, "gaps": gaps, "name": panel.name, "legend": False}
    band(times(panel.at), panel.mean, panel.std, ax=axes, **options)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    axes.tick_params(labelsize="small")
