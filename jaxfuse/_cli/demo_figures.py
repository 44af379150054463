"""The five figures of `jaxfuse demo`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfuse._base.atomic import replacing
from jaxfuse.plot import draw

STATES = ("position $x_1$", "velocity $x_2$")
COLOURS = {
    "forward_filter": "#009e73",
    "backward_filter": "#aa4499",
    "fuse": "#d55e00",
    "smooth": "#0072b2",
}
SINGLES = {
    "forward": ("forward_filter", "Forward filter: the readings up to each time"),
    "backward": ("backward_filter", "Backward filter: the readings after each time"),
    "fused": ("fuse", "The two filters, fused"),
}


def write_figures(
    folder: Path, times: Any, in_gap: Any, states: Any, output: Any, estimates: dict[str, Any]
) -> Iterator[Path]:
    """Draw one path, and yield each file once it is written."""
    gaps = draw.find_gaps(times, ~in_gap)
    figures = {"sample_paths": _sample_paths(times, gaps, states, output)}
    for name, (estimator, title) in SINGLES.items():
        figures[name], axes = _figure(title, 2)
        for j, ax in enumerate(axes):
            _state(ax, times, gaps, states, estimates, estimator, j)
        draw.draw_legend(axes[0], axes)
    figures["fuse_and_smooth"] = _comparison(times, in_gap, gaps, states, output, estimates)
    for name, figure in figures.items():
        path = folder / f"{name}.png"
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=120)
        yield path


def _figure(title: str, panels: int, **layout: Any) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, 2.6 + 1.1 * panels), layout="constrained")
    axes = list(figure.subplots(panels, sharex=True, squeeze=False, **layout)[:, 0])
    axes[0].set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes[-1].set_xlabel("time")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels(axes)
    return figure, axes


def _line(ax: Any, times: Any, gaps: Any, values: Any, name: str, label: str) -> None:
    draw.band(times, values, gaps=gaps, ax=ax, color="0.1", label=label, legend=False)
    ax.set_ylabel(name)


def _sample_paths(times: Any, gaps: Any, states: Any, output: Any) -> Figure:
    figure, axes = _figure("One sample path", 4)
    lines = (output, np.diff(output, prepend=np.nan), *states.T)
    for ax, values, name in zip(
        axes, lines, ("output $y$", "increment $dy$", *STATES), strict=True
    ):
        _line(ax, times, gaps, values, name, "truth")
    axes[1].lines[0].set_linewidth(0.3)
    draw.draw_legend(axes[0], axes)
    return figure


def _state(
    ax: Any, times: Any, gaps: Any, states: Any, estimates: dict[str, Any], estimator: str, j: int
) -> None:
    mean, std = estimates[estimator]
    style = {"color": COLOURS[estimator], "label": estimator, "legend": False}
    draw.band(times, mean[:, j], std[:, j], gaps=gaps, ax=ax, **style)
    ax.plot(times, states[:, j], color="0.1", linewidth=0.8, label="truth", zorder=2.5)
    # The same scale in every figure, so that their bands can be compared.
    reach = max(np.max(np.abs(mean[:, j]) + 2 * std[:, j]) for mean, std in estimates.values())
    limit = 1.03 * max(reach, np.abs(states[:, j]).max())
    ax.set(ylabel=STATES[j], ylim=(-limit, limit))


def _comparison(
    times: Any, in_gap: Any, gaps: Any, states: Any, output: Any, estimates: dict[str, Any]
) -> Figure:
    figure, axes = _figure("The readings: a running total of the position, with gaps", 3)
    _line(axes[0], times, gaps, np.where(in_gap, np.nan, output), "total $y$", "readings")
    titles = {
        "fuse": "fuse: inside a gap, neither filter sees the rise across it",
        "smooth": "smooth: uses that rise too",
    }
    for ax, (estimator, title) in zip(axes[1:], titles.items(), strict=True):
        _state(ax, times, gaps, states, estimates, estimator, 0)
        ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
        draw.draw_legend(ax, [ax])
    return figure
