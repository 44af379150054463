"""A record's arrays, arranged for the engine."""

from typing import (
    NamedTuple,
)

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, earliest, first_fault, one_row_earlier
from jaxfuse._base.types import HostOrDevice
from jaxfuse._engine.rows.system import Layout
from jaxfuse._record.record import Record


class Carried(NamedTuple):
    """What the earlier pieces of a stream say of row 0, which is their last."""

    mean: Float[Array, "..."]
    b: Float[Array, "..."] | None  # With S, the evidence on the diffuse states.
    log_density: Float[Array, "..."]
    cov: Float[Array, "..."]
    S: Float[Array, "..."] | None


class Data(NamedTuple):
    """Each array is `(*paths, rows, columns)` until `map_paths` makes it `(rows, columns, lanes)`.

    Times are two columns whose sum is the time, the second being what float32 drops.
    """

    values: Float[Array, "..."]
    observed: Bool[Array, "..."]
    low: Float[Array, "..."] | None = None
    error: Float[Array, "..."] | None = None
    reset: Bool[Array, "..."] | None = None
    inputs: Float[Array, "..."] | None = None
    times: Float[Array, "..."] | None = None
    steps: Float[Array, "..."] | None = None
    slot: Int[Array, "..."] | None = None
    at: Shaped[Array, "..."] | None = None
    keys: Shaped[Array, "..."] | None = None
    carried: Carried | None = None
    entry: Int[Array, "..."] | None = None  # The record's row that holds at each of these rows.
    inserted: Bool[Array, "..."] | None = None


def data_of(record: Record, dtype: DTypeLike) -> Data:
    def converted(array: Array | None) -> Array | None:
        return None if array is None else array.astype(dtype)

    data = Data(
        record.values.astype(dtype),
        record.mask,
        converted(record.low),
        converted(record.error),
        record.reset,
        converted(record.inputs),
    )
    if record.clock is None:
        return data
    index = record.clock.index
    return data._replace(
        times=split_times(record.clock.times, record.clock.low, dtype),
        steps=record.clock.steps.astype(dtype)[..., None],
        slot=None if index is None else index[..., None],
    )


def split_times(times: HostOrDevice, low: Array | None, dtype: DTypeLike) -> Float[Array, "... 2"]:
    times = jnp.asarray(times)
    high = times.astype(dtype)
    if low is None or times.dtype == jnp.float64:  # A record may be older than JAX's float64.
        low = lax.stop_gradient(times - high.astype(times.dtype))
    return jnp.stack([high, low.astype(dtype)], -1)


def elapsed(later: Float[Array, "rows 2 _a"], earlier: Float[Array, "#rows 2 _b"]) -> Array:
    return (later[:, :1] - earlier[:, :1]) + (later[:, 1:] - earlier[:, 1:])


def screened_data(data: Data, layout: Layout) -> tuple[Data, Int[Array, " lanes"]]:
    """Data that is safe to compute with, and the fault of each path whose own was not.

    A bad number would put NaN into the gradient of the model that all paths share.
    """
    faults = []

    def mend(cause: Cause, array: Array, good: Array, needed: Array | bool = True) -> Array:
        faults.append(first_fault(cause, ~good & needed))
        return jnp.where(good, array, 0)

    squarable = jnp.abs(data.values) < float(jnp.finfo(data.values.dtype).max) ** 0.5 / 16
    data = data._replace(values=mend(Cause.VALUES, data.values, squarable, data.observed))
    if data.error is not None:
        good = jnp.isfinite(data.error) & (data.error >= 0)
        data = data._replace(error=mend(Cause.ERROR, data.error, good, data.observed))
    if data.inputs is not None:
        data = data._replace(inputs=mend(Cause.INPUTS, data.inputs, jnp.isfinite(data.inputs)))
    if data.steps is not None:
        good = jnp.isfinite(data.steps) & (data.steps >= 0)
        faults.append(first_fault(Cause.TIMES, jnp.pad(~good, [(1, 0), (0, 0), (0, 0)])))
        data = data._replace(steps=jnp.where(good, data.steps, 0))
    if "increment" in layout.kinds:
        early = data.observed[:1] & la.lift(layout.is_kind("increment")[None], data.observed)
        faults.append(first_fault(Cause.FIRST_INCREMENT, early))
    code = earliest(*faults)
    return data, code if data.carried is None else one_row_earlier(code)


def take_rows(array: Shaped[Array, "..."], rows: Int[Array, "count 1 _lanes"]) -> Array:
    """`array[rows]`, where both have lanes and `array` may hold one row for all."""
    if len(array) == 1:
        return array
    if rows.shape[-1] == 1:
        return array[rows[:, 0, 0]]
    rows = rows.reshape(len(rows), *(1,) * (array.ndim - 2), -1)
    return jnp.take_along_axis(array, rows, 0, mode="clip")
