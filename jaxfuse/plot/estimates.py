"""Draw a result with its band, its readings and its gaps."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxfuse._base import checks
from jaxfuse._base.types import HostOrDevice, PathIndex
from jaxfuse._estimate.imputed import ApproximateImputed, Imputed
from jaxfuse._estimate.result import Estimate, column_names
from jaxfuse._record.gaps import as_positions, find_gaps
from jaxfuse._record.record import Record, require_record
from jaxfuse._record.rises import exact_values, spans_of
from jaxfuse.plot.draw import band, draw_legend, new_axes

DISCOUNTED = 0.15  # A reading of less weight is ringed.


class _PathReadings(NamedTuple):
    """One path of a record, on the host."""

    times: np.ndarray
    values: np.ndarray
    reset: np.ndarray
    kinds: tuple[str, ...]


class _Curves(NamedTuple):
    """One path of a result, on the host."""

    path: tuple[int, ...]
    mean: np.ndarray
    std: np.ndarray | None


def estimate(
    result: Estimate | Imputed,
    record: Record | None = None,
    *,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    path: PathIndex | None = None,
    columns: Hashable | Sequence[Hashable] | np.ndarray | None = None,
    rate: bool = False,
    readings: bool = True,
    level: float = 0.95,
    label: str = "estimate",
    color: ColorType | None = None,
) -> Axes | np.ndarray:
    """Draw a result with its band: a panel for each state, or each channel of an `Imputed`.

    Args:
        result: what `smooth`, `impute`, `fuse` or a filter returns.
        record: adds its readings, and shades its gaps. Under a state, that is where no channel
            has a reading. Readings that a robust model discounted are ringed.
        ax: one Axes for each panel. None makes a pyplot figure.
        path: which path to draw, where there are several: a number, or a tuple of them.
        columns: which states or channels to draw, by number or by name. None draws all.
        rate: draw the `rate` of an `Imputed` instead of its `mean`.
        readings: whether to draw the readings. Channel j goes on the panel of state j, which suits
            C = [I 0]; for any other C, draw `impute` instead. Beside a state or a rate, totals and
            increments are drawn as their mean rate between readings.
        level: the probability inside the band.
        label: the line's entry in the legend.
        color: of the line and the band.

    Returns:
        The Axes, or an array of them if there are several panels.

    Examples:
        >>> import jaxfuse as jf
        >>> model = jf.DiscreteModel.from_covariances(0.9, 1.0, 1.0, 0.1)
        >>> record = jf.Record([1.0, None, 3.0])
        >>> ax = jf.plot.estimate(jf.smooth(model, record), record)
        >>> sorted(ax.get_legend_handles_labels()[1])
        ['95% band', 'estimate', 'gap', 'readings']
    """
    checks.require_flag("rate", rate)
    checks.require_flag("readings", readings)
    path, mean, std = _curves(result, path, rate)
    imputed, names = isinstance(result, Imputed), _panel_names(result)
    chosen = choose_panels(columns, names)
    data = None if record is None else _readings_of(record, result, path)
    place = (lambda times: times) if result.labels is None else result.labels.positions
    x = place(_of_path(result.times, result.mean.shape[:-1], path))
    axes, edges = axes_for(ax, len(chosen)), None
    if isinstance(result, ApproximateImputed):
        if not rate:
            edges = np.asarray(result.band(level))[(slice(None), *path)]
        readings = readings and not (rate and result.groups)  # The signal is on another scale.
    weights = getattr(result, "weights", None)
    for panel, j in zip(axes, chosen, strict=True):
        dots = gaps = None
        if data is not None:
            starts, ends = _shared_gaps(data, [j] if imputed else list(range(len(data.kinds))))
            gaps = place(starts), place(ends)
            if readings and j < len(data.kinds):
                times, values = _dots(data, j, as_rate=rate or not imputed)
                dots = place(times), values
        name = f"{names[j]}, rate" if rate else names[j]
        style = {"level": level, "name": name, "label": label, "color": color, "legend": False}
        spread = None if std is None else std[:, j]
        own = None if edges is None else tuple(edges[..., j])
        band(x, mean[:, j], spread, edges=own, readings=dots, gaps=gaps, ax=panel, **style)
        if dots is not None and weights is not None:
            light = np.flatnonzero(np.asarray(weights)[path][:, j] < DISCOUNTED)
            if light.size:
                places = as_positions("x", dots[0]).values[light], dots[1][light]
                panel.plot(*places, "o", c="tab:red", markerfacecolor="none", label="discounted")
    draw_legend(axes[0], axes)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _curves(result: object, path: PathIndex | None, rate: bool) -> _Curves:
    if not isinstance(result, Estimate | Imputed):
        raise ValueError(
            "result must be what smooth, impute, fuse or a filter returns, but is a "
            f"{type(result).__name__}. For plain arrays, use plot.band."
        )
    if rate and not isinstance(result, Imputed):
        raise ValueError("rate=True needs the result of impute: a state has no rate.")
    path = checks.one_path(path, result.ok.shape)
    if not result.ok[path]:
        raise ValueError("result has ok == False, so it holds no answer. Its .message says why.")
    if isinstance(result, Imputed):
        mean, std = (result.rate, result.rate_std) if rate else (result.mean, result.std)
    else:
        mean, std = result.mean, None if result.stored_cov is None else result.std
    return _Curves(path, np.asarray(mean)[path], None if std is None else np.asarray(std)[path])


def _panel_names(result: Estimate | Imputed) -> list[Hashable]:
    if isinstance(result, Imputed) and result.labels is not None:
        return list(result.labels.columns)
    letter = "y" if isinstance(result, Imputed) else "x"
    return list(column_names(None, letter, result.mean.shape[-1]))


def choose_panels(columns: object, names: list[Hashable]) -> list[int]:
    if columns is None:
        return list(range(len(names)))
    chosen = []
    for column in columns if isinstance(columns, list | range | np.ndarray) else [columns]:
        if column in names:
            chosen.append(names.index(column))
        elif isinstance(column, int | np.integer) and 0 <= column < len(names):
            chosen.append(int(column))
        else:
            raise ValueError(f"columns has {column!r}. Give numbers from 0, or names from {names}.")
    if not chosen:
        raise ValueError("columns is empty. Leave it out to draw them all.")
    return chosen


def axes_for(ax: Axes | Sequence[Axes] | np.ndarray | None, panels: int) -> list[Axes]:
    if ax is None:
        return new_axes(panels)
    axes = list(np.array(ax, object).ravel())
    if len(axes) != panels or not all(isinstance(one, Axes) for one in axes):
        raise ValueError(
            f"ax must hold one matplotlib Axes for each of the {panels} panels. Pass that many, "
            "or choose fewer panels with columns=."
        )
    return axes


def _of_path(
    array: HostOrDevice | bool, shape: tuple[int, ...], path: tuple[int, ...]
) -> np.ndarray:
    return np.broadcast_to(np.asarray(array), shape)[path]


def _readings_of(
    record: Record, result: Estimate | Imputed, path: tuple[int, ...]
) -> _PathReadings:
    require_record(record)
    shape = record.values.shape
    other_channels = isinstance(result, Imputed) and shape[-1] != result.mean.shape[-1]
    if shape[:-2] not in ((), result.ok.shape) or other_channels:
        raise ValueError(
            f"record has values of shape {shape}, which do not go with a result of shape "
            f"{result.mean.shape}. Pass the record that the result came from."
        )
    path = path[: len(shape) - 2]
    times = np.arange(shape[-2]) if record.times is None else record.times
    times = _of_path(times, shape[:-1], path)
    values = exact_values(record)[path]
    reset = _of_path(False if record.reset is None else record.reset, shape, path)
    return _PathReadings(times, values, reset, record.kind or ("sample",) * shape[-1])


def _shared_gaps(data: _PathReadings, channels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    kinds = [data.kinds[j] for j in channels]
    return find_gaps(data.times, ~np.isnan(data.values[:, channels]), kinds)


def _dots(data: _PathReadings, channel: int, as_rate: bool) -> tuple[np.ndarray, np.ndarray]:
    """The times and values to draw. A mean rate stands midway between its two readings."""
    values, kind = data.values[:, channel], data.kinds[channel]
    if kind == "sample" or not as_rate:
        return data.times, values
    first, last, rises = spans_of(values, kind, data.reset[:, channel])
    steps = data.times[last] - data.times[first]
    return data.times[first] + steps / 2, rises / np.where(steps > 0, steps, np.nan)
