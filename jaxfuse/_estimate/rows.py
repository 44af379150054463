"""A record's arrays as those of a `Problem`, and ways to handle their rows in NumPy or JAX.

Every array is `(*paths, rows, a, b)`. Times have two entries a row whose sum is the time, the
second being what float32 drops. To a type checker, the arrays of either library are JAX's.
"""

from types import ModuleType
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxfuse._base.arrays import Numeric, constant, namespace
from jaxfuse._base.types import HostOrDevice
from jaxfuse._record.record import Record

Arrays: TypeAlias = dict[str, Array]  # Fields of a `Problem` or a `Result`, by name.


def readings_of(xp: ModuleType, record: Record, continuous: bool, axes: int) -> Arrays:
    """The record's part of a problem that has so many `axes` of paths. Nothing is copied."""
    given = vars(record)  # A module's attributes are slow to read.
    arrays = {"observed": by_row(xp, given["mask"], axes, 2)}
    for name in ("values", "low", "error", "reset", "inputs"):
        if given[name] is not None:
            arrays[name] = by_row(xp, given[name], axes, 2)
    if continuous:
        clock = given["clock"]
        arrays["steps"] = by_row(xp, clock.steps, axes, 1)
        if clock.index is not None:
            arrays["slot"] = by_row(xp, clock.index, axes, 1)
    return arrays


def by_row(xp: ModuleType, array: HostOrDevice, axes: int, rank: int) -> Array:
    """An array whose last `rank` axes are its own, starting with the rows. See `over_paths`."""
    shape, cut = array.shape, array.ndim - rank
    paths = shape[:cut] + (1,) * (axes - cut)
    return xp.asarray(array).reshape(paths + shape[cut:] + (1,) * (3 - rank))


def split_times(
    xp: ModuleType, times: HostOrDevice, low: HostOrDevice | None, dtype: np.dtype
) -> Array:
    """`(..., rows)` as `(..., rows, 2)`."""
    exact = xp.asarray(times)
    high = exact.astype(dtype)
    if low is None or exact.dtype == np.float64:  # A record may be older than JAX's float64.
        low = constant(exact - high.astype(exact.dtype))
    return xp.stack([high, xp.asarray(low).astype(dtype)], -1)


def elapsed(
    later: Float[Numeric, "*_later 2 1"], earlier: Float[Numeric, "*_earlier 2 1"]
) -> Float[Numeric, "*_both 1 1"]:
    apart = later - earlier
    return apart[..., :1, :] + apart[..., 1:, :]


def steps_between(times: Float[Numeric, "*paths rows 2 1"]) -> Float[Numeric, "*paths _steps 1 1"]:
    return elapsed(times[..., 1:, :, :], times[..., :-1, :, :])


def row_numbers(xp: ModuleType, count: int, ndim: int) -> Array:
    return xp.arange(count, dtype=np.int32).reshape((1,) * (ndim - 3) + (count, 1, 1))


def marked_rows(marks: Bool[Numeric, "..."], count: int) -> Int[Numeric, "..."]:
    """Each entry's row where it is marked, and -1 elsewhere."""
    xp = namespace(marks)
    return xp.where(marks, row_numbers(xp, count, marks.ndim), -1)


def by_channel(flags: Bool[np.ndarray, " m"], ndim: int) -> Bool[np.ndarray, "*_paths 1 m 1"]:
    return flags.reshape((1,) * (ndim - 2) + (-1, 1))


def take_rows(array: Shaped[Numeric, "..."], rows: Int[Numeric, "..."]) -> Shaped[Numeric, "..."]:
    """These `rows` of the array. They may differ between paths, and between channels."""
    xp = namespace(array, rows)
    if rows.size == rows.shape[-3]:
        return xp.take(array, rows.ravel(), -3, mode="clip")
    return xp.take_along_axis(array, rows, -3)


def joined_rows(
    first: Shaped[Numeric, "..."], second: Shaped[Numeric, "..."]
) -> Shaped[Numeric, "..."]:
    """The rows of one and then of the other, in the dtype of the second."""
    xp, parts = namespace(first, second), (first.astype(second.dtype), second)
    *paths, a, b = np.broadcast_shapes(*(x.shape[:-3] + x.shape[-2:] for x in parts))
    return xp.concatenate([xp.broadcast_to(x, (*paths, x.shape[-3], a, b)) for x in parts], -3)


def finite_part(array: Float[Numeric, "*shape"]) -> Float[Numeric, "*shape"]:
    """Zero in place of whatever is not finite."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)
