"""The figure of a forecast."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxfuse._base import checks
from jaxfuse._base.types import HostOrDevice, PathIndex
from jaxfuse._estimate.arguments import times_of
from jaxfuse._estimate.result import column_names
from jaxfuse._record.gaps import as_positions
from jaxfuse._record.record import Record
from jaxfuse._record.rises import exact_values
from jaxfuse.plot.draw import band, draw_legend
from jaxfuse.plot.estimates import axes_for, choose_panels


def draw(
    record: Record,
    times: HostOrDevice,
    curves: tuple[HostOrDevice, HostOrDevice, HostOrDevice],
    level: float,
    ax: Axes | Sequence[Axes] | np.ndarray | None,
    path: PathIndex | None,
    columns: Hashable | Sequence[Hashable] | None,
    history: int | None,
) -> Axes | np.ndarray:
    """`curves` has the mean and the two edges of the band. The rest is as in `Forecast.plot`."""
    (*paths, _, channels), labels = record.values.shape, record.labels
    path = checks.one_path(path, tuple(paths))
    mean, low, high = (np.asarray(curve)[path] for curve in curves)
    history = (
        max(5 * len(mean), 60) if history is None else checks.require_count("history", history)
    )

    def positions(times: HostOrDevice, count: int) -> np.ndarray:
        own = np.broadcast_to(np.asarray(times), (*paths, times.shape[-1]))[path][-count:]
        return own if labels is None else labels.positions(own)  # pyright: ignore[reportReturnType]

    past, ahead = positions(times_of(record), history), positions(times, len(mean))
    values = exact_values(record)[path][-history:]
    names = column_names(labels and labels.columns, "y", channels)
    chosen = choose_panels(columns, names)
    axes, x = axes_for(ax, len(chosen)), as_positions("x", ahead).values
    for panel, j in zip(axes, chosen, strict=True):
        style = {"name": names[j], "label": "forecast", "legend": False}
        band(ahead, mean[:, j], readings=(past, values[:, j]), ax=panel, **style)
        line = next(line for line in reversed(panel.lines) if line.get_label() == "forecast")
        style = {"color": line.get_color(), "alpha": 0.28, "linewidth": 0 if len(x) > 1 else 6}
        panel.fill_between(x, low[:, j], high[:, j], label=f"{100 * level:g}% band", **style)
    draw_legend(axes[0], axes)
    return axes[0] if len(axes) == 1 else np.array(axes)
