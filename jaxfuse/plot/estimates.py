"""Draw a result with its band, its readings and its gaps."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxfuse._base import checks
from jaxfuse._estimate.impute import Imputed
from jaxfuse._estimate.result import Estimate, column_names
from jaxfuse._record.gaps import find_gaps
from jaxfuse._record.record import Record, require_record
from jaxfuse.plot.draw import band, draw_legend, new_axes


class _Readings(NamedTuple):
    """One path of a record, on the host."""

    times: np.ndarray
    values: np.ndarray
    reset: np.ndarray
    kinds: tuple[str, ...]


def estimate(
    result: Any,
    record: Any = None,
    *,
    ax: Any = None,
    path: Any = None,
    columns: Any = None,
    rate: Any = False,
    readings: Any = True,
    level: Any = 0.95,
    label: Any = "estimate",
    color: Any = None,
) -> Any:
    """Draw a result with its band: a panel for each state, or each channel of an `Imputed`.

    Args:
        result: an `Estimate` or an `Imputed`.
        record: adds its readings, and shades its gaps. Under a state, that is where no channel
            has a reading.
        ax: one Axes for each panel. None makes a pyplot figure.
        path: which path to draw, where there are several: a number, or a tuple of them.
        columns: which states or channels to draw, by number or by name. None draws all.
        rate: draw the `rate` of an `Imputed` instead of its `mean`.
        readings: whether to draw the readings. Channel j goes on the panel of state j, which suits
            C = [I 0]; for any other C, draw `impute` instead. Beside a state or a rate, totals and
            increments are drawn as their mean rate between readings.
        level, label, color: as for `band`.

    Returns:
        The Axes, or an array of them if there are several panels.
    """
    checks.require_flag("rate", rate)
    checks.require_flag("readings", readings)
    path, mean, std = _moments(result, path, rate)
    imputed, names = isinstance(result, Imputed), _names(result)
    chosen = _choose(columns, names)
    data = None if record is None else _readings(record, result, path)
    place = (lambda times: times) if result.labels is None else result.labels.positions
    x, axes = place(_of_path(result.times, result.mean.shape[:-1], path)), _axes(ax, len(chosen))
    for panel, j in zip(axes, chosen, strict=True):
        dots = gaps = None
        if data is not None:
            gaps = tuple(map(place, _gaps(data, [j] if imputed else list(range(len(data.kinds))))))
            if readings and j < len(data.kinds):
                times, values = _dots(data, j, as_rate=rate or not imputed)
                dots = place(times), values
        name = f"{names[j]}, rate" if rate else names[j]
        style = {"level": level, "name": name, "label": label, "color": color, "legend": False}
        spread = None if std is None else std[:, j]
        band(x, mean[:, j], spread, readings=dots, gaps=gaps, ax=panel, **style)
    draw_legend(axes[0], axes)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _moments(result: Any, path: Any, rate: Any) -> tuple[tuple[int, ...], np.ndarray, Any]:
    if not isinstance(result, Estimate | Imputed):
        raise ValueError(
            "result must be what smooth, impute, fuse or a filter returns, but is a "
            f"{type(result).__name__}. For plain arrays, use plot.band."
        )
    if rate and not isinstance(result, Imputed):
        raise ValueError("rate=True needs the result of impute: a state has no rate.")
    path = checks.one_path(path, result.ok.shape)
    if not result.ok[path]:
        raise ValueError(
            "result has ok == False, so it holds only NaN. Run it outside jit to see why."
        )
    if isinstance(result, Imputed):
        mean, std = (result.rate, result.rate_std) if rate else (result.mean, result.std)
    else:
        mean, std = result.mean, None if result.stored_cov is None else result.std
    return path, np.asarray(mean)[path], None if std is None else np.asarray(std)[path]


def _names(result: Estimate | Imputed) -> list[Any]:
    if isinstance(result, Imputed) and result.labels is not None:
        return list(result.labels.columns)
    return column_names(None, "y" if isinstance(result, Imputed) else "x", result.mean.shape[-1])


def _choose(columns: Any, names: list[Any]) -> list[int]:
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


def _axes(ax: Any, panels: int) -> list[Axes]:
    if ax is None:
        return new_axes(panels)
    axes = list(np.ravel(ax))
    if len(axes) != panels or not all(isinstance(one, Axes) for one in axes):
        raise ValueError(
            f"ax must hold one matplotlib Axes for each of the {panels} panels. Pass that many, "
            "or choose fewer panels with columns=."
        )
    return axes


def _of_path(array: Any, shape: tuple[int, ...], path: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(array), shape)[path]


def _readings(record: Record | Any, result: Estimate | Imputed, path: Any) -> _Readings:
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
    values = _of_path(record.values, shape, path).astype(float)
    if record.low is not None:
        values = values + _of_path(record.low, shape, path)
    reset = _of_path(False if record.reset is None else record.reset, shape, path)
    return _Readings(times, values, reset, record.kind or ("sample",) * shape[-1])


def _gaps(data: _Readings, channels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    kinds = [data.kinds[j] for j in channels]
    return find_gaps(data.times, ~np.isnan(data.values[:, channels]), kinds)


def _dots(data: _Readings, channel: int, as_rate: Any) -> tuple[Any, np.ndarray]:
    values, kind = data.values[:, channel], data.kinds[channel]
    if kind == "sample" or not as_rate:
        return data.times, values
    rows = np.flatnonzero(~np.isnan(values)) if kind == "total" else np.arange(len(values))
    rises = np.diff(values[rows]) if kind == "total" else values[1:]
    if kind == "total":
        rises[np.diff(np.cumsum(data.reset[:, channel])[rows]) > 0] = np.nan
    steps = np.diff(data.times[rows])
    middles = data.times[rows[:-1]] + steps / 2
    return middles, rises / np.where(steps > 0, steps, np.nan)
