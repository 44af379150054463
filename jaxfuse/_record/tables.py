"""From a pandas table to the arguments of a record, and from a result to a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced

_DEFAULTS = {"observed": True, "error": 0.0, "reset": False}


def split_table(data: Any, kind: Any, inputs: Any, **per_entry: Any) -> tuple[Any, tuple, dict]:
    """The index, the names of the channels, and the keywords of `Record` as arrays."""
    frame = _frame(data)
    taken = [name for given in (inputs, *per_entry.values()) for name in _names_in(given)]
    _require_among("data", taken, list(frame.columns))
    channels = [name for name in frame.columns if name not in taken]
    if not channels:
        raise ValueError("data has no column left for the readings. Add one.")
    if isinstance(kind, Mapping):
        _require_among("kind", list(kind), channels)
        if unnamed := [name for name in channels if name not in kind]:
            raise ValueError(f"kind leaves out the columns {unnamed}. Name them, or drop them.")
        kind = [kind[name] for name in channels]
    arrays = {name: _per_entry(name, given, frame, channels) for name, given in per_entry.items()}
    if _names_in(inputs):
        inputs = inputs if isinstance(inputs, list | tuple) else [inputs]
        inputs = np.stack([_column("inputs", given, frame) for given in inputs], -1)
    elif isinstance(inputs, pd.Series | pd.DataFrame):
        _require_same_index("inputs", inputs, frame)
    values = np.stack([_numbers(f"column {name!r}", frame[name]) for name in channels], -1)
    values = values[:, 0] if len(channels) == 1 else values
    return frame.index, tuple(channels), arrays | {"values": values, "kind": kind, "inputs": inputs}


def make_table(groups: list[tuple[Any, dict[str, Any]]], times: Any, labels: Any) -> pd.DataFrame:
    """Group j is a name and, for each suffix of it, an array `(..., N, m)` to take column j of."""
    if is_traced(groups[0][1]):
        raise ValueError("to_pandas needs concrete numbers. Call it outside jit, vmap and grad.")
    columns = [
        (f"{name}{suffix}" if suffix else name, np.asarray(array)[..., j])
        for j, (name, parts) in enumerate(groups)
        for suffix, array in parts.items()
    ]
    names = [name for name, _ in columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two columns would be called {twice[0]!r}. Pass other names=.")
    *paths, rows = shape = columns[0][1].shape
    times = np.broadcast_to(np.asarray(times), shape).reshape(-1, rows)
    shared = (times == times[0]).all()
    index = _index(times[0] if shared else times.ravel(), labels)
    if paths:
        index = index[np.tile(np.arange(rows), len(times))] if shared else index
        numbers = [level.ravel() for level in np.indices(shape)[:-1]]
        words = ["path"] if len(paths) == 1 else [f"path_{k}" for k in range(len(paths))]
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        index = pd.MultiIndex.from_arrays([*numbers, *levels], names=[*words, *index.names])
    table = np.stack([column.ravel() for _, column in columns], -1)
    return pd.DataFrame(table, index, pd.Index(names, tupleize_cols=False))


def _index(times: np.ndarray, labels: Any) -> Any:
    return pd.Index(times, name="time") if labels is None else labels.to_index(times)


def _frame(data: Any) -> Any:
    if isinstance(data, pd.Series):
        data = data.to_frame("y0") if data.name is None else data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise ValueError(
            f"data must be a pandas Series or DataFrame, but is a {type(data).__name__}. For "
            "arrays, use Record(values, times)."
        )
    if data.empty:
        raise ValueError(f"data has shape {data.shape}. Give at least one row and one column.")
    if data.columns.has_duplicates:
        twice = data.columns[data.columns.duplicated()][0]
        raise ValueError(f"data has two columns called {twice!r}. Rename or drop one.")
    return data


def _names_in(given: Any) -> list[str]:
    """Only text names a column, since a number could as well be a value."""
    parts = list(given.values()) if isinstance(given, Mapping) else given
    parts = parts if isinstance(parts, list | tuple) else [parts]
    return [part for part in parts if isinstance(part, str)]


def _require_among(argument: str, names: list[Any], known: list[Any]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{argument}: there is no column {name!r}. Choose from {known}.")


def _require_same_index(name: str, given: Any, frame: pd.DataFrame) -> None:
    if not given.index.equals(frame.index):
        raise ValueError(f"{name} has another index than data. Use {name}.reindex(data.index).")


def _per_entry(name: str, given: Any, frame: pd.DataFrame, channels: list[Any]) -> Any:
    if isinstance(given, pd.DataFrame):
        given = dict(given.items())
    elif isinstance(given, list | tuple) and _names_in(given):
        if len(given) != len(channels):
            raise ValueError(f"{name} has {len(given)} entries. Give one for each of {channels}.")
        given = dict(zip(channels, given, strict=True))
    if isinstance(given, Mapping):
        _require_among(name, list(given), channels)
        parts = [given.get(channel, _DEFAULTS[name]) for channel in channels]
        return np.stack([_column(name, part, frame) for part in parts], -1)
    return _column(name, given, frame)[:, None] if isinstance(given, str | pd.Series) else given


def _column(name: str, given: Any, frame: pd.DataFrame) -> np.ndarray:
    """One entry a row, from the name of a column, a Series, an array or a constant."""
    given = frame[given] if isinstance(given, str) else given
    if isinstance(given, pd.Series):
        _require_same_index(name, given, frame)
    if is_traced(given):
        raise ValueError(f"{name} is traced, so it cannot go by column. Pass it as one array.")
    column = checks.flags(name, given) if name in ("observed", "reset") else _numbers(name, given)
    if column.shape not in ((), (1,), (len(frame),)):
        raise ValueError(f"{name} has shape {column.shape}, but data has {len(frame)} rows.")
    return np.broadcast_to(column, len(frame))


def _numbers(name: str, given: Any) -> np.ndarray:
    if isinstance(given, pd.Series) and pd.api.types.is_object_dtype(given):
        given = given.to_numpy(na_value=np.nan)
    return np.asarray(checks.numbers(name, given))
