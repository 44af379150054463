"""The five figures of `jaxfuse demo`."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfuse._base.atomic import replacing
from jaxfuse._record.gaps import find_gaps
from jaxfuse.plot import draw

STATE_NAMES = ("position $x_1$", "velocity $x_2$")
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


class SamplePath(NamedTuple):
    """One simulated path, with each estimator's means and standard deviations of its states."""

    times: Float[np.ndarray, " rows"]
    in_gap: Bool[np.ndarray, " rows"]
    states: Float[np.ndarray, "rows n"]
    output: Float[np.ndarray, " rows"]
    estimates: dict[str, tuple[np.ndarray, np.ndarray]]

    @property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the ends of the gaps."""
        return find_gaps(self.times, ~self.in_gap)


def write_figures(folder: Path, path: SamplePath) -> Iterator[Path]:
    """Draw one path, and yield each file once it is written."""
    figures = {"sample_paths": _sample_paths(path)}
    for name, (estimator, title) in SINGLES.items():
        figures[name], axes = _stacked_panels(title, 2)
        for state, ax in enumerate(axes):
            _draw_state(ax, path, estimator, state)
        draw.draw_legend(axes[0], axes)
    figures["fuse_and_smooth"] = _comparison(path)
    for name, figure in figures.items():
        target = folder / f"{name}.png"
        with replacing(target) as file:
            figure.savefig(file, format="png", dpi=120)
        yield target


def _stacked_panels(title: str, panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 2.6 + 1.1 * panels), layout="constrained")
    axes = list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0])
    axes[0].set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes[-1].set_xlabel("time")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels(axes)
    return figure, axes


def _draw_line(
    ax: Axes, path: SamplePath, values: Float[np.ndarray, " rows"], name: str, label: str
) -> None:
    draw.band(path.times, values, gaps=path.gaps, ax=ax, color="0.1", label=label, legend=False)
    ax.set_ylabel(name)


def _sample_paths(path: SamplePath) -> Figure:
    figure, axes = _stacked_panels("One sample path", 4)
    lines = (path.output, np.diff(path.output, prepend=np.nan), *path.states.T)
    names = ("output $y$", "increment $dy$", *STATE_NAMES)
    for ax, values, name in zip(axes, lines, names, strict=True):
        _draw_line(ax, path, values, name, "truth")
    axes[1].lines[0].set_linewidth(0.3)
    draw.draw_legend(axes[0], axes)
    return figure


def _draw_state(ax: Axes, path: SamplePath, estimator: str, state: int) -> None:
    bands = {name: (mean[:, state], std[:, state]) for name, (mean, std) in path.estimates.items()}
    truth, (mean, std) = path.states[:, state], bands[estimator]
    draw.band(
        path.times,
        mean,
        std,
        gaps=path.gaps,
        ax=ax,
        color=COLOURS[estimator],
        label=estimator,
        legend=False,
    )
    ax.plot(path.times, truth, color="0.1", linewidth=0.8, label="truth", zorder=2.5)
    # The same scale in every figure, so that their bands can be compared.
    reach = max(np.max(np.abs(mean) + 2 * std) for mean, std in bands.values())
    limit = 1.03 * max(reach, np.abs(truth).max())
    ax.set(ylabel=STATE_NAMES[state], ylim=(-limit, limit))


def _comparison(path: SamplePath) -> Figure:
    figure, axes = _stacked_panels("The readings: a running total of the position, with gaps", 3)
    _draw_line(axes[0], path, np.where(path.in_gap, np.nan, path.output), "total $y$", "readings")
    titles = {
        "fuse": "fuse: inside a gap, neither filter sees the rise across it",
        "smooth": "smooth: uses that rise too",
    }
    for ax, (estimator, title) in zip(axes[1:], titles.items(), strict=True):
        _draw_state(ax, path, estimator, 0)
        ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
        draw.draw_legend(ax, [ax])
    return figure
