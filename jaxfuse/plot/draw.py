"""A line with its band, the readings and the gaps, from plain arrays."""

from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from jaxfuse._base import checks
from jaxfuse._record.gaps import as_positions, runs_of_steps
from jaxfuse._record.gaps import find_gaps as find_gaps


def band(
    x: Any,
    mean: Any,
    std: Any = None,
    *,
    readings: Any = None,
    gaps: Any = None,
    ax: Any = None,
    level: Any = 0.95,
    name: Any = None,
    label: Any = "estimate",
    color: Any = None,
    legend: Any = True,
) -> Axes:
    """Draw one line with its band, and return the axes.

    Args:
        x: `(N,)` numbers or dates, in any order. Dates are shown in their own time zone.
        mean, std: `(N,)`. Where `std` is infinite the panel is hatched and the line left out.
        readings: a pair `(x, values)`, drawn as dots. NaN is skipped.
        gaps: a pair `(starts, ends)` to shade, such as `find_gaps` returns.
        ax: the axes to draw on. None makes a pyplot figure.
        level: the probability inside the band.
        name: the label of the y axis, shown as plain text.
        label, color: of the line.
        legend: whether to draw a legend above the panel.
    """
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a probability such as 0.95, but is {level!r}.")
    if ax is not None and not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, but is a {type(ax).__name__}.")
    x, zone = as_positions("x", x)
    if not len(x):
        raise ValueError("x is empty. Give at least one point.")
    order = np.argsort(x, kind="stable")
    x, mean = x[order], _column("mean", mean, x)[order]
    if std is not None:
        std = _column("std", std, x)[order]
        mean = np.where(np.isinf(std), np.nan, mean)
    ax = new_axes(1)[0] if ax is None else ax
    _set_up(ax, x, zone, name)
    marker = "_" if len(x) == 1 else None
    (line,) = ax.plot(x, mean, color=color, lw=1.2, marker=marker, label=_plain(label), zorder=3)
    if std is not None:
        _draw_band(ax, x, mean, std, float(level), line.get_color())
    if readings is not None:
        _draw_readings(ax, *_pair("readings", readings))
    if gaps is not None:
        starts, ends = (as_positions("gaps", edge)[0] for edge in _pair("gaps", gaps))
        _shade(ax, starts, ends, "gap", facecolor="0.5", alpha=0.18, linewidth=0)
    if legend:
        draw_legend(ax, [ax])
    return ax


def new_axes(panels: int) -> list[Axes]:
    from matplotlib import pyplot  # Only here, so that drawing on given axes needs no back end.

    size = (9, 1.2 + 2.2 * panels)
    _, axes = pyplot.subplots(
        panels, sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    return list(axes[:, 0])


def draw_legend(ax: Axes, panels: list[Axes]) -> None:
    """One legend for all the panels, above `ax` so that it hides no data."""
    entries = {}
    for panel in reversed(panels):
        handles, labels = panel.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}
    ax.legend(entries.values(), entries, ncols=6, frameon=False, fontsize="small", **place)


def _column(name: str, values: Any, x: np.ndarray) -> np.ndarray:
    values = np.asarray(checks.numbers(name, values), float)
    if values.shape != x.shape:
        raise ValueError(
            f"{name} has shape {values.shape}. Give one number for each of {len(x)} x."
        )
    return values


def _pair(name: str, pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise ValueError(f"{name} must be a tuple of two arrays, but is a {type(pair).__name__}.")
    return pair


def _plain(text: Any) -> str:
    """Escaped rather than flagged, so that it stays text in a legend that is drawn again."""
    return str(text).replace("$", r"\$")


def _set_up(ax: Axes, x: np.ndarray, zone: Any, name: Any) -> None:
    if x.dtype.kind == "M" and not ax.xaxis.have_units():
        ax.xaxis_date(zone)
        fewest, most = (2, 6) if ax.bbox.width < 5 * ax.figure.dpi else (5, None)
        locator = dates.AutoDateLocator(zone, fewest, most)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    ax.margins(x=0.005)
    if name is not None:
        ax.set_ylabel(str(name), parse_math=False, usetex=False)


def _draw_band(ax: Axes, x: Any, mean: Any, std: Any, level: float, color: Any) -> None:
    unknown = np.isinf(std)
    half = NormalDist().inv_cdf((1 + level) / 2) * np.where(unknown, np.nan, std)
    style = {"facecolor": color, "alpha": 0.28, "linewidth": 0, "zorder": 2}
    ax.fill_between(x, mean - half, mean + half, label=f"{100 * level:g}% band", **style)
    starts, ends = runs_of_steps(unknown[:-1] | unknown[1:], joined=unknown)
    hatched = {"facecolor": "none", "edgecolor": color, "hatch": "///", "alpha": 0.5}
    _shade(ax, x[starts], x[ends], "unbounded", linewidth=0, **hatched)
    ax.update_datalim([(at, 0) for at in ax.convert_xunits(x[[0, -1]])], updatey=False)
    ax.autoscale_view()


def _draw_readings(ax: Axes, x: Any, values: Any) -> None:
    x = as_positions("readings", x)[0]
    values = _column("readings", values, x)
    read = ~np.isnan(values)
    size = float(np.clip(120 / np.sqrt(1 + read.sum()), 2, 7))
    style = {"color": "0.15", "markersize": size, "markeredgewidth": 0, "zorder": 4}
    ax.plot(x[read], values[read], ".", label="readings", **style)


def _shade(ax: Axes, starts: Any, ends: Any, label: str, **style: Any) -> None:
    """Spans of the panel's full height, as one artist however many there are."""
    if len(starts):
        edges = zip(ax.convert_xunits(starts), ax.convert_xunits(ends), strict=True)
        boxes = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in edges]
        spans = PolyCollection(boxes, transform=ax.get_xaxis_transform(), label=label, **style)
        ax.add_collection(spans, autolim=False)
