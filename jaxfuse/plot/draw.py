"""A line with its band, the readings and the gaps, from plain arrays."""

import datetime
from collections.abc import Hashable

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.typing import ColorType

from jaxfuse._base import checks
from jaxfuse._base.types import Numbers, TimesOrDates
from jaxfuse._estimate.imputed import reach_of
from jaxfuse._record.gaps import as_positions, runs_of_steps


def band(
    x: TimesOrDates,
    mean: Numbers,
    std: Numbers | None = None,
    *,
    edges: tuple[Numbers, Numbers] | None = None,
    readings: tuple[TimesOrDates, Numbers] | None = None,
    gaps: tuple[TimesOrDates, TimesOrDates] | None = None,
    ax: Axes | None = None,
    level: float = 0.95,
    name: Hashable | None = None,
    label: str = "estimate",
    color: ColorType | None = None,
    legend: bool = True,
) -> Axes:
    """Draw one line with its band, from plain arrays.

    Args:
        x: `(N,)` numbers or dates, in any order. Dates are shown in their own time zone.
        mean: `(N,)`, the line.
        std: `(N,)`, or None for no band. Where it is infinite, the panel is hatched and the line
            is left out.
        edges: a pair `(low, high)`, for a band that is not symmetric. It takes the place of `std`.
        readings: a pair `(x, values)`, drawn as dots. NaN is skipped.
        gaps: a pair `(starts, ends)` to shade, such as `find_gaps` returns.
        ax: the axes to draw on. None makes a pyplot figure.
        level: the probability inside the band.
        name: the label of the y axis, shown as plain text.
        label: the line's entry in the legend.
        color: of the line and the band. None takes the next of the axes' cycle.
        legend: whether to draw a legend above the panel.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import jaxfuse as jf
        >>> ax = jf.plot.band([0, 1, 2], [1.0, 2.0, 1.5], [0.1, 0.4, 0.1], name="level")
        >>> ax.get_legend_handles_labels()[1]
        ['estimate', '95% band']
    """
    reach = reach_of(level)
    if ax is not None and not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, but is a {type(ax).__name__}.")
    places, zone = as_positions("x", x)
    if not len(places):
        raise ValueError("x is empty. Give at least one point.")
    order = np.argsort(places, kind="stable")
    places, centre = places[order], _value_at_each("mean", mean, places)[order]
    bounds = None
    if edges is not None:
        _require_pair("edges", edges)
        bounds = np.stack([_value_at_each("edges", edge, places)[order] for edge in edges])
    elif std is not None:
        spread = _value_at_each("std", std, places)[order]
        bounds = np.where(np.isinf(spread), 0, centre) + np.outer([-reach, reach], spread)
    if bounds is not None:
        centre = np.where(np.isinf(bounds).any(0), np.nan, centre)
    ax = new_axes(1)[0] if ax is None else ax
    _set_up(ax, places, zone, name)
    marker = "_" if len(places) == 1 else None
    (line,) = ax.plot(
        places, centre, color=color, lw=1.2, marker=marker, label=_escaped(label), zorder=3
    )
    if bounds is not None:
        _draw_band(ax, places, bounds, float(level), line.get_color())
    if readings is not None:
        _require_pair("readings", readings)
        _draw_readings(ax, *readings)
    if gaps is not None:
        _require_pair("gaps", gaps)
        starts, ends = (as_positions("gaps", edge).values for edge in gaps)
        _shade(ax, starts, ends, "gap", facecolor="0.5", alpha=0.18, linewidth=0)
    if legend:
        draw_legend(ax, [ax])
    return ax


def new_axes(panels: int) -> list[Axes]:
    """A pyplot figure of panels above each other, which share their axis of time."""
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


def _value_at_each(name: str, values: Numbers, x: np.ndarray) -> np.ndarray:
    column = np.asarray(checks.numbers(name, values), float)
    if column.shape != x.shape:
        raise ValueError(
            f"{name} has shape {column.shape}. Give one number for each of {len(x)} x."
        )
    return column


def _require_pair(name: str, pair: object) -> None:
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise ValueError(f"{name} must be a tuple of two arrays, but is a {type(pair).__name__}.")


def _escaped(text: object) -> str:
    """Matplotlib reads text between dollar signs as mathematics, in every legend that shows it."""
    return str(text).replace("$", r"\$")


def _set_up(ax: Axes, x: np.ndarray, zone: datetime.tzinfo | None, name: Hashable | None) -> None:
    if x.dtype.kind == "M" and not ax.xaxis.have_units():
        ax.xaxis_date(zone)
        fewest, most = (2, 6) if ax.bbox.width < 5 * ax.figure.dpi else (5, None)
        locator = dates.AutoDateLocator(zone, fewest, most)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    ax.margins(x=0.005)
    if name is not None:
        ax.set_ylabel(str(name), parse_math=False, usetex=False)


def _draw_band(ax: Axes, x: np.ndarray, edges: np.ndarray, level: float, color: ColorType) -> None:
    unknown = np.asarray(np.isinf(edges).any(0))
    style = {"facecolor": color, "alpha": 0.28, "linewidth": 0, "zorder": 2}
    ax.fill_between(x, *np.where(unknown, np.nan, edges), label=f"{100 * level:g}% band", **style)
    starts, ends = runs_of_steps(unknown[:-1] | unknown[1:], joined=unknown)
    hatched = {"facecolor": "none", "edgecolor": color, "hatch": "///", "alpha": 0.5}
    _shade(ax, x[starts], x[ends], "unbounded", linewidth=0, **hatched)
    # The axis must span all the times, also those where nothing finite is drawn.
    ax.update_datalim([(at, 0) for at in ax.convert_xunits(x[[0, -1]])], updatey=False)
    ax.autoscale_view()


def _draw_readings(ax: Axes, at: TimesOrDates, readings: Numbers) -> None:
    x = as_positions("readings", at).values
    values = _value_at_each("readings", readings, x)
    read = ~np.isnan(values)
    size = float(np.clip(120 / np.sqrt(1 + read.sum()), 2, 7))  # Many dots are drawn smaller.
    style = {"color": "0.15", "markersize": size, "markeredgewidth": 0, "zorder": 4}
    ax.plot(x[read], values[read], ".", label="readings", **style)


def _shade(ax: Axes, starts: np.ndarray, ends: np.ndarray, label: str, **style: object) -> None:
    """Spans of the panel's full height, as one artist however many there are."""
    if len(starts):
        edges = zip(ax.convert_xunits(starts), ax.convert_xunits(ends), strict=True)
        boxes = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in edges]
        spans = PolyCollection(boxes, transform=ax.get_xaxis_transform(), label=label)
        spans.update(style)
        ax.add_collection(spans, autolim=False)
