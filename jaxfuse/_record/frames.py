"""Turn a table of pandas, polars, Arrow or xarray into a pandas DataFrame indexed by time.

Only pandas is imported. The others' objects are known by their modules and used by their methods.
"""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from jaxfuse._base import containers
from jaxfuse._record.index import looks_like_times


def as_frame(data: object, time: Hashable | None = None) -> tuple[pd.DataFrame, Hashable | None]:
    """The table, and which level of its index is time if that is known and there are several.

    `time` names a column, a level or a dimension. Without it, a table that has no index of its
    own is indexed by its one column of dates.
    """
    if containers.library_of(data) == "xarray" and hasattr(data, "coords"):
        data, time = _from_xarray(data, time)
    frame = _to_pandas(data)
    if frame.empty:
        raise ValueError(f"data has shape {frame.shape}. Give at least one row and one column.")
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"data has two columns called {twice!r}. Rename or drop one.")
    if isinstance(frame.index, pd.MultiIndex) and frame.index.nlevels == 1:
        frame = frame.set_axis(frame.index.get_level_values(0))
    if isinstance(frame.index, pd.MultiIndex) and (time is None or time not in frame.columns):
        return frame, time
    if time is None and frame.index.name is None and frame.index.dtype.kind in "iu":
        time = _date_column(frame)
    if time is None or (time == frame.index.name and time not in frame.columns):
        return frame, None
    if time not in frame.columns:
        raise ValueError(f"time: there is no column {time!r}. Choose from {list(frame.columns)}.")
    in_panel = isinstance(frame.index, pd.MultiIndex)
    return frame.set_index(time, append=in_panel), time if in_panel else None


def _date_column(frame: pd.DataFrame) -> Hashable | None:
    others = (pair for pair in frame.items() if pair[1].dtype.kind not in "biuf")
    dated = [name for name, column in others if looks_like_times(pd.Index(column))]
    if len(dated) > 1:
        raise ValueError(
            f"data has dates or times in the columns {dated}. Keep one, which is then the time of "
            "each row: join them into one, or drop the others."
        )
    return dated[0] if dated else None


def _to_pandas(data: object) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return data.to_frame("y0") if data.name is None else data.to_frame()
    if isinstance(data, pd.DataFrame):
        return data
    table: Any = data
    library, kind = containers.library_of(data), type(data).__name__
    if library == "pyarrow" and hasattr(data, "column_names"):
        return table.to_pandas()
    if library == "polars" and kind != "LazyFrame" and hasattr(data, "to_numpy"):
        columns = {}
        for column in table.get_columns() if hasattr(data, "get_columns") else [table]:
            entries = pd.Series(column.to_numpy())  # polars' own to_pandas needs pyarrow.
            if zone := getattr(column.dtype, "time_zone", None):
                entries = entries.dt.tz_localize("UTC").dt.tz_convert(zone)
            columns[column.name or "y0"] = entries
        return pd.DataFrame(columns)
    home = type(data).__module__.partition(".")[0]
    advice = "For arrays, use Record(values, times)."
    if kind == "LazyFrame":
        advice = "Call its collect() first."
    elif hasattr(data, "columns") or kind in ("DataFrame", "Series"):
        advice = "Convert it first, as with its to_pandas()."
    raise ValueError(
        "data must be a pandas Series or DataFrame, or a table of polars, Arrow or xarray, but is "
        f"a {kind if home == 'builtins' else f'{home}.{kind}'}. {advice}"
    )


def _from_xarray(data: object, time: Hashable | None) -> tuple[pd.DataFrame, Hashable]:
    """A Dataset's variables are channels, and so is the last dimension of an array besides time."""
    table: Any = data
    if time is None:
        along_one = {name: x for name, x in table.coords.items() if x.ndim == 1}
        dated = [name for name, x in along_one.items() if looks_like_times(pd.Index(x.values))]
        dims = list(table.sizes)
        found = [x for x in dated if x in dims] or dated or (["time"] if "time" in dims else dims)
        if len(found) != 1:
            raise ValueError(f"data has the dimensions {dims}. Say which is time, with time=.")
        time = found[0]
    if time not in table.sizes:
        if time not in table.coords or table[time].ndim != 1:
            raise ValueError(f"time is {time!r}. Give a dimension: one of {list(table.sizes)}.")
        table = table.swap_dims({table[time].dims[0]: time})
    table = table.reset_coords(drop=True)
    if not hasattr(table, "data_vars"):
        others = [dim for dim in table.dims if dim != time]
        name = "y0" if table.name is None else table.name
        table = table.to_dataset(dim=others[-1]) if others else table.to_dataset(name=name)
    if timeless := [name for name, x in table.data_vars.items() if time not in x.dims]:
        raise ValueError(f"data has variables that do not vary with {time!r}: drop {timeless}.")
    return table.to_dataframe([*(dim for dim in table.sizes if dim != time), time]), time
