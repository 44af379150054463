"""The times of a record, kept so that float32 loses nothing that matters."""

from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxfuse._base import checks
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice

Size = TypeVar("Size", Array, np.ndarray)

# A table of distinct steps is padded to one of these sizes, so that records share compilations.
_TABLE_SIZES = (64, 512)
_ROWS_PER_ENTRY = 8  # A table pays only when the record is this many times as long.
_EVEN = 1e-10  # The steps of an even grid differ by less than this share, from rounding alone.


@storable
class Clock(eqx.Module):
    """Times, and the steps between them as they were before any cast.

    `steps` has one entry when they are all equal, is a table that `index` points into when few
    differ, and otherwise has one entry for each pair of rows. Each distinct entry costs one
    discretisation.
    """

    times: HostOrDevice  # NumPy float64 when concrete.
    low: Float[Array, "..."] | None  # What float32 drops from the times.
    steps: Float[Array, "..."]
    index: Int[Array, "..."] | None


def remainder(array: HostOrDevice) -> Array | None:
    """What casting float64 or integers to JAX's float32 drops, or None without a cast."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return None
    if checks.is_whole(array):
        rounded = checks.floats(array).astype(array.dtype)
        return checks.to_jax(checks.floats((array - rounded).astype(jnp.int32)))
    if not isinstance(array, np.ndarray):
        return jnp.zeros_like(array)
    return checks.to_jax(np.nan_to_num(array - array.astype(np.float32)))


def is_blurred(span: Size, largest: Size, rows: int, dtype: DTypeLike) -> Size:
    """Whether times of this size, held in `dtype` alone, are too rough to tell the rows apart.

    The rounding of a time must stay under a quarter of the mean step. Where it comes from a distant
    origin, which the user can simply subtract, it must stay under a hundredth.
    """
    rounding = float(jnp.finfo(dtype).eps) * (100 * abs(largest - span) + 4 * span)
    return cast(Size, (span > 0) & (rounding * rows > span))


def make_clock(times: HostOrDevice) -> Clock:
    if not isinstance(times, np.ndarray):
        low, times = remainder(times), checks.floats(times)
        steps = jnp.diff(times) + (0 if low is None else jnp.diff(low).astype(times.dtype))
        return Clock(times, low, steps if steps.size else jnp.zeros_like(times), None)
    times = times.astype(np.float64)
    times.flags.writeable = False
    checks.require_finite("times", times, "Drop the rows that have no time.")
    steps = np.diff(times, prepend=times[..., :1])
    checks.refuse("times", steps < 0, "is earlier than the time before it. Sort the rows by time.")
    steps, index = step_table(steps[..., 1:] if steps.shape[-1] > 1 else steps)
    return Clock(times, remainder(times), checks.to_jax(steps), checks.to_jax(index))


def step_table(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """`steps` and `index` of a `Clock`, in the shortest of its three forms."""
    first = steps[(0,) * (steps.ndim - 1)]
    if not (steps == first).all():
        return steps, None
    steps = first
    if np.ptp(steps) <= _EVEN * steps[0]:
        return steps.mean(keepdims=True), None
    if len(np.unique(steps[: _ROWS_PER_ENTRY * _TABLE_SIZES[-1]])) <= _TABLE_SIZES[-1]:
        table, index = np.unique(steps, return_inverse=True)
        for size in _TABLE_SIZES:
            if len(table) <= size <= len(steps) // _ROWS_PER_ENTRY:
                return np.pad(table, (0, size - len(table)), "edge"), index.astype(np.int32)
    return steps, None
