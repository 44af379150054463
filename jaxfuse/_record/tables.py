"""From the arrays of a result to a pandas table."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import HostOrDevice
from jaxfuse._record.labels import Labels


def make_table(
    groups: Sequence[tuple[Hashable, Mapping[str, HostOrDevice]]],
    times: HostOrDevice,
    labels: Labels | None,
) -> pd.DataFrame:
    """A table with a row for each time of each path.

    Group j gives the columns of state or channel j. It has a name and, for each suffix of that
    name, the array `(..., N, m)` from which to take entry j.
    """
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
    times = np.broadcast_to(np.asarray(times), columns[0][1].shape)
    values = np.stack([column.ravel() for _, column in columns], -1)
    table = pd.DataFrame(values, table_index(times, labels), pd.Index(names, tupleize_cols=False))
    if labels and labels.panel and labels.panel.lengths and labels.are_own(times.ravel()):
        unpadded = np.arange(times.shape[-1]) < np.array(labels.panel.lengths)[:, None]
        return table.loc[unpadded.ravel()]
    return table


def table_index(times: np.ndarray, labels: Labels | None) -> pd.Index:
    """The times, with a level for each axis of paths, or with the other levels of a panel."""
    *paths, rows = times.shape
    by_path = times.reshape(-1, rows)
    shared = (by_path == by_path[0]).all()
    distinct = by_path[0] if shared else by_path.ravel()
    index = pd.Index(distinct, name="time") if labels is None else labels.to_index(distinct)
    if not paths:
        return index
    index = index[np.tile(np.arange(rows), len(by_path))] if shared else index
    numbers = [level.ravel() for level in np.indices(times.shape)[:-1]]
    if labels and labels.panel and paths == [len(labels.panel.keys)]:
        levels = _level_values(labels.panel.keys.take(numbers[0]))
        levels.insert(labels.panel.time_level, index)
        return pd.MultiIndex.from_arrays(levels)
    words = ["path"] if len(paths) == 1 else [f"path_{k}" for k in range(len(paths))]
    return pd.MultiIndex.from_arrays(
        [*numbers, *_level_values(index)], names=[*words, *index.names]
    )


def _level_values(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(k) for k in range(index.nlevels)]
