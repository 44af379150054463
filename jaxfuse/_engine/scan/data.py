"""The readings of one tile of paths."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, earliest, first_fault
from jaxfuse._engine.problem import Layout, Problem


class Data(NamedTuple):
    """The arrays of these names in a `Problem`, without their last axis."""

    number: Int[Array, "rows 1 _lanes"]  # What a fault calls each row.
    values: Float[Array, "rows m _lanes"]
    observed: Bool[Array, "rows m _lanes"]
    low: Float[Array, "rows m _lanes"] | None
    error: Float[Array, "#rows #m _lanes"] | None
    reset: Bool[Array, "#rows #m _lanes"] | None
    inputs: Float[Array, "rows k _lanes"] | None
    steps: Float[Array, "_steps 1 _lanes"] | None
    slot: Int[Array, "rows-1 1 _lanes"] | None
    inserted: Bool[Array, "rows 1 _lanes"] | None


def data_of(problem: Problem) -> Data:
    """From a problem whose arrays are `(rows, a, b, lanes)`."""
    given = (getattr(problem, name) for name in Data._fields[1:])
    number = jnp.arange(len(problem.values), dtype=jnp.int32)[:, None, None]
    if problem.inserted is not None:
        number = number - jnp.cumsum(problem.inserted[:, 0], 0, jnp.int32)
    if problem.carried_mean is not None:
        number = jnp.maximum(number - 1, 0)
    return Data(number, *(x if x is None else x[:, :, 0] for x in given))  # pyright: ignore[reportArgumentType]


def screened_data(data: Data, layout: Layout) -> tuple[Data, Int[Array, " lanes"]]:
    """Data that is safe to compute with, and the fault of each path whose own was not.

    A bad number would put NaN into the gradient of the model that all paths share.
    """
    faults = []

    def mend(cause: Cause, array: Array, good: Array, needed: Array | bool = True) -> Array:
        faults.append(first_fault(cause, ~good & needed, data.number))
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
        if len(data.values) > 1:
            bad = ~good if data.slot is None else take_rows(~good, data.slot)
            faults.append(first_fault(Cause.TIMES, bad, data.number[1:]))
        data = data._replace(steps=jnp.where(good, data.steps, 0))
    if "increment" in layout.kinds:
        early = data.observed[:1] & la.lift(layout.is_kind("increment")[None], data.observed)
        faults.append(first_fault(Cause.FIRST_INCREMENT, early))
    return data, earliest(*faults)


def take_rows(array: Shaped[Array, "..."], rows: Int[Array, "count 1 _lanes"]) -> Array:
    """`array[rows]`, where both have lanes and `array` may hold one row for all."""
    if len(array) == 1:
        return array
    if rows.shape[-1] == 1:
        return array[rows[:, 0, 0]]
    rows = rows.reshape(len(rows), *(1,) * (array.ndim - 2), -1)
    return jnp.take_along_axis(array, rows, 0, mode="clip")
