"""Look into the arrays and tables of other libraries, without importing those libraries."""

import datetime
from typing import Any

import numpy as np

from jaxfuse._base.faults import is_traced

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def library_of(value: object) -> str | None:
    """Which library of tables a value comes from, if any. A subclass counts as its parent."""
    homes = {cls.__module__.partition(".")[0] for cls in type(value).__mro__}
    return min(homes & {"pandas", "polars", "pyarrow", "xarray"}, default=None)


def holds_times(value: object) -> bool:
    """Whether there are dates or durations in it, which NumPy might turn into plain numbers."""
    foreign: Any = value
    library = library_of(value)
    if library == "polars" and hasattr(value, "schema"):
        return any(dtype.is_temporal() for dtype in foreign.collect_schema().values())
    if library == "pyarrow" and hasattr(value, "columns"):
        return any(map(holds_times, foreign.columns))
    if library == "pandas" and hasattr(value, "columns"):
        return any(holds_times(column) for _, column in foreign.items())
    dtype = getattr(value, "dtype", None)
    if (kind := getattr(dtype, "kind", "O")) != "O":
        return kind in "mM"
    if is_traced(value):
        return False
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # It is no array at all, which the caller will report.
        return False
    if array.dtype.kind != "O":
        return array.dtype.kind in "mM"
    return any(isinstance(x, _TIMES) or hasattr(x, "to_timestamp") for x in array.ravel())


def to_numpy(value: object) -> np.ndarray:
    """A concrete value as an array in native byte order. It is masked if the value has masks."""
    table: Any = value
    if library_of(value) != "pandas" or not hasattr(value, "isna"):
        return native(_with_masks(value))
    dtypes = list(table.dtypes) if hasattr(value, "columns") else [table.dtype]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fc" for dtype in dtypes):
        return native(table.to_numpy())
    if any(dtype.kind in "OU" for dtype in dtypes):  # Text must stay text, to be refused.
        return np.where(table.isna(), np.nan, table.to_numpy(object))
    return table.astype(float).to_numpy()  # This turns pandas' NA into NaN.


def native(array: np.ndarray) -> np.ndarray:
    """Readers of FITS and netCDF-3 give big-endian arrays, which neither JAX nor pandas takes."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _with_masks(value: object) -> np.ndarray:
    """NumPy looks for masked arrays only one list deep, so deeper lists are stacked here."""
    parts = value if isinstance(value, list | tuple) else ()
    depth = np.ndim(parts[0]) if parts else 0
    if depth > 1:
        return np.ma.stack([_with_masks(part) for part in parts])
    return np.ma.asanyarray(value) if depth or np.ma.isMaskedArray(value) else np.asarray(value)
