"""The times of a record, kept so that float32 loses nothing that matters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfuse._base import checks
from jaxfuse._base.pickles import storable

_TABLE_SIZES = (64, 512)  # Few sizes, so that few records need a compilation of their own.


@storable
class Clock(eqx.Module):
    """Times, and the steps between them as they were before any cast.

    `steps` has one entry when they are all equal, is a table that `index` points into when few
    differ, and otherwise has one entry for each pair of rows. Each distinct entry costs one
    discretisation.
    """

    times: Any  # NumPy float64 when concrete.
    low: Float[Array, "..."] | None
    steps: Float[Array, "..."]
    index: Int[Array, "..."] | None


def remainder(array: Any) -> Any:
    """What casting float64 or integers to JAX's float32 drops, or None without a cast."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return None
    if checks.is_whole(array):
        rounded = checks.floats(array).astype(array.dtype)
        return checks.floats((array - rounded).astype(jnp.int32))
    if not isinstance(array, np.ndarray):
        return jnp.zeros_like(array)
    return checks.to_jax(np.nan_to_num(array - array.astype(np.float32)))


def is_blurred(span: Any, largest: Any, rows: int, dtype: Any) -> Any:
    """Whether times of this size, held in `dtype` alone, are too rough to tell the rows apart.

    The part of their size that a better origin would remove is judged more strictly.
    """
    rounding = float(jnp.finfo(dtype).eps) * (100 * abs(largest - span) + 4 * span)
    return (span > 0) & (rounding * rows > span)


def make_clock(times: Any) -> Clock:
    if not isinstance(times, np.ndarray):
        low, times = remainder(times), checks.floats(times)
        steps = jnp.diff(times) + (0 if low is None else jnp.diff(low).astype(times.dtype))
        return Clock(times, low, steps if steps.size else jnp.zeros_like(times), None)
    times = times.astype(np.float64)
    times.flags.writeable = False
    checks.require_finite("times", times, "Drop the rows that have no time.")
    steps = np.diff(times, prepend=times[..., :1])
    checks.refuse("times", steps < 0, "is earlier than the time before it. Sort the rows by time.")
    steps, index = _distinct(steps[..., 1:] if steps.shape[-1] > 1 else steps)
    return Clock(times, remainder(times), checks.to_jax(steps), checks.to_jax(index))


def _distinct(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    first = steps[(0,) * (steps.ndim - 1)]
    if not (steps == first).all():
        return steps, None
    steps = first
    # Steps of an even grid differ by the rounding of its times.
    if np.ptp(steps) <= 1e-10 * steps[0]:
        return steps.mean(keepdims=True), None
    if len(np.unique(steps[: 8 * _TABLE_SIZES[-1]])) <= _TABLE_SIZES[-1]:
        table, index = np.unique(steps, return_inverse=True)
        for size in _TABLE_SIZES:
            if len(table) <= size <= len(steps) // 8:
                return np.pad(table, (0, size - len(table)), "edge"), index.astype(np.int32)
    return steps, None
