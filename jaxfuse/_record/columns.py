"""From the columns of a table to the arrays of a record."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._base import checks, containers
from jaxfuse._base.arrays import namespace
from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import HostOrDevice, Kind
from jaxfuse._record import entries
from jaxfuse._record.frames import as_frame
from jaxfuse._record.labels import Labels, make_labels
from jaxfuse._record.panel import Arrangement, arrange_panel

_FOR_UNNAMED_CHANNELS = {"observed": True, "error": 0.0, "reset": False}


class RecordParts(NamedTuple):
    """The arguments of `Record`, and the labels that go with it."""

    labels: Labels
    kinds: tuple[Kind, ...] | None
    values: np.ndarray
    times: np.ndarray | None
    inputs: HostOrDevice | None
    per_entry: dict[str, HostOrDevice]  # Those of observed, error and reset that were given.


def split_table(
    data: object,
    time: Hashable | None,
    kind: object,
    unit: object,
    origin: object,
    inputs: object,
    **per_entry: object,
) -> RecordParts:
    """Check the arguments of `Record.from_pandas`, and look up those that name columns."""
    frame, time = as_frame(data, time)
    taken = [name for given in (inputs, *per_entry.values()) for name in _names_in(given)]
    _require_among("data", taken, list(frame.columns))
    channels = [name for name in frame.columns if name not in taken]
    if not channels:
        raise ValueError("data has no column left for the readings. Add one.")
    kinds = entries.check_kinds(_kinds_in_order(kind, channels), len(channels))
    values = np.stack([_table_numbers(f"column {x!r}", frame[x]) for x in channels], -1)
    arrays = {
        name: _by_entry(name, given, frame, channels, values)
        for name, given in per_entry.items()
        if given is not None
    }
    driving = None if inputs is None else _input_columns(inputs, frame, values)
    index, panel = frame.index, None
    if isinstance(index, pd.MultiIndex):
        layout = arrange_panel(index, time, discrete=kinds is None)
        index, panel = layout.times, layout.panel
        values = np.where(layout.present[..., None], values[layout.source], np.nan)
        driving = None if driving is None else driving[layout.source]
        if driving is not None and kinds is None:  # A row that a path lacks is a gap in its inputs.
            driving = namespace(driving).where(layout.present[..., None], driving, np.nan)
        arrays = {name: _by_path(name, array, layout) for name, array in arrays.items()}
    labels = make_labels(index, tuple(channels), kinds, unit, origin, panel)
    labels = dataclasses.replace(labels, inputs=_input_names(inputs))
    times = labels.times.reshape(values.shape[:-1]) if panel and panel.lengths else labels.times
    return RecordParts(labels, kinds, values, None if kinds is None else times, driving, arrays)


def _by_path(name: str, array: HostOrDevice, layout: Arrangement) -> HostOrDevice:
    if name == "reset":  # A row that is only padding starts no new baseline.
        return array[layout.source % len(array)] & layout.present[..., None]
    return array if len(array) == 1 else array[layout.source]


def _kinds_in_order(kind: object, channels: list[Hashable]) -> object:
    if not isinstance(kind, Mapping):
        return kind
    _require_among("kind", list(kind), channels)
    if unnamed := [name for name in channels if name not in kind]:
        raise ValueError(f"kind leaves out the columns {unnamed}. Name them, or drop them.")
    return [kind[name] for name in channels]


def _input_columns(inputs: object, frame: pd.DataFrame, values: np.ndarray) -> HostOrDevice:
    if _names_in(inputs):
        listed = inputs if isinstance(inputs, list | tuple) else [inputs]
        inputs = np.stack([_one_column("inputs", given, frame) for given in listed], -1)
    elif isinstance(inputs, pd.Series | pd.DataFrame):
        _require_same_index("inputs", inputs, frame)
    return entries.shaped_inputs(inputs, values.shape)


def _input_names(inputs: object) -> tuple[Hashable, ...] | None:
    if isinstance(inputs, pd.DataFrame):
        return tuple(inputs.columns)
    listed = inputs if isinstance(inputs, list | tuple) else [inputs]
    names = tuple(x if isinstance(x, str) else getattr(x, "name", None) for x in listed)
    return None if None in names else names


def _names_in(given: object) -> list[Hashable]:
    """Only text names a column, since a number could as well be a value."""
    parts = list(given.values()) if isinstance(given, Mapping) else given
    parts = parts if isinstance(parts, list | tuple) else [parts]
    return [part for part in parts if isinstance(part, str)]


def _require_among(argument: str, names: list[Hashable], known: list[Hashable]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{argument}: there is no column {name!r}. Choose from {known}.")


def _require_same_index(name: str, given: pd.Series | pd.DataFrame, frame: pd.DataFrame) -> None:
    if not given.index.equals(frame.index):
        raise ValueError(
            f"{name} has another index than data. Use {name}.reindex(data.index), or make it a "
            "column of data and give its name."
        )


def _by_entry(
    name: str, given: object, frame: pd.DataFrame, channels: list[Hashable], values: np.ndarray
) -> HostOrDevice:
    """`observed`, `error` or `reset` as a 2-D array that broadcasts against the values."""
    if isinstance(given, pd.DataFrame):
        given = dict(given.items())
    elif isinstance(given, list | tuple) and _names_in(given):
        if len(given) != len(channels):
            raise ValueError(f"{name} has {len(given)} entries. Give one for each of {channels}.")
        given = dict(zip(channels, given, strict=True))
    if isinstance(given, Mapping):
        _require_among(name, list(given), channels)
        parts = [given.get(channel, _FOR_UNNAMED_CHANNELS[name]) for channel in channels]
        return np.stack([_one_column(name, part, frame) for part in parts], -1)
    if isinstance(given, str | pd.Series):
        return _one_column(name, given, frame)[:, None]
    array = checks.numbers(name, given) if name == "error" else checks.flags(name, given)
    return entries.per_entry(name, array, values, len(channels) == 1)


def _one_column(name: str, given: object, frame: pd.DataFrame) -> np.ndarray:
    """One entry a row, from the name of a column, a Series, an array or a constant."""
    given = frame[given] if isinstance(given, str) else given
    if isinstance(given, pd.Series):
        _require_same_index(name, given, frame)
    if is_traced(given):
        raise ValueError(f"{name} is traced, so it cannot go by column. Pass it as one array.")
    column = (checks.flags if name in ("observed", "reset") else _table_numbers)(name, given)
    if column.shape not in ((), (1,), (len(frame),)):
        raise ValueError(f"{name} has shape {column.shape}, but data has {len(frame)} rows.")
    return np.broadcast_to(column, len(frame))


def _table_numbers(name: str, given: object) -> np.ndarray:
    if containers.holds_times(given):
        raise ValueError(
            f"{name} holds dates or durations, and readings are numbers. If it is the time of each "
            "row, give its name as time=. Otherwise drop it."
        )
    return np.asarray(checks.numbers(name, given))
