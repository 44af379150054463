"""A record's rows as a nonlinear model takes them, with a blank row for each time in `at`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base.faults import NONE, Cause, fault, first_cause
from jaxfuse._estimate.approximate import sites
from jaxfuse._estimate.arguments import Options, Times, working_dtype
from jaxfuse._estimate.at import insert_times, times_fault
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.functions import blurred
from jaxfuse._estimate.rows import (
    Arrays,
    by_row,
    finite_part,
    joined_rows,
    readings_of,
    row_numbers,
    split_times,
    steps_between,
    take_rows,
)
from jaxfuse._model.nonlinear import NonlinearModel
from jaxfuse._record.record import Record


class Row(NamedTuple):
    """A row and the step that follows it; or a path's rows; or those of many paths."""

    number: Int[Array, "*rows"]  # In the record, for faults.
    t: Float[Array, "*rows"]
    length: Float[Array, "*rows"]  # The time that the step takes.
    steps: Bool[Array, "*rows"]  # False for the last row.
    u: Float[Array, "*rows k"]
    ramp: Float[Array, "*rows k"]  # How much the inputs change during the step.
    values: Float[Array, "*rows m"]
    observed: Bool[Array, "*rows m"]
    error: Float[Array, "*rows m"] | None
    families: sites.Readings | None = None


class Grid(NamedTuple):
    """The rows of all paths. The other fields are shaped as in a `Problem`."""

    rows: Row
    times: Array  # In two parts.
    fault: Array
    entry: Array  # As in `Query`.
    places: Array | None
    families: sites.Readings | None  # At the record's own rows.


def grid_of(
    options: Options,
    model: NonlinearModel,
    record: Record,
    at: Times | None = None,
    start: FilterState | None = None,
) -> Grid:
    """With `start`, the last row of the piece before comes first, without its readings."""
    (*paths, count, _), layout = record.values.shape, options.layout
    axes, dtype = len(paths), working_dtype(model, record.values)
    arrays = readings_of(jnp, record, False, axes)
    entry, places, families = row_numbers(jnp, count, axes + 3), None, None
    arrays.setdefault("inputs", jnp.zeros((*entry.shape[:-2], 0, 1), dtype))
    unknown = ~jnp.isfinite(arrays["inputs"]).all(-2, keepdims=True)
    code = fault(Cause.INPUTS, unknown, entry).min(-3, keepdims=True)
    if model.family is not None:
        values, observed = record.values.astype(dtype), arrays["observed"][..., 0]
        families = sites.readings_of(model.family, values, observed, options.batch)
        code = first_cause(code, families.fault())
    if record.clock is None:
        first = 0 if start is None else start.arrays["times"][..., 0] + 1
        times = split_times(jnp, first + entry[..., 0, 0].astype(dtype), None, dtype)
    else:
        times = split_times(jnp, record.clock.times, record.clock.low, dtype)
    times = by_row(jnp, times, axes, 2)
    if start is not None:
        numbers, inputs = row_numbers(jnp, count + 1, axes + 3), arrays["inputs"]
        entry = jnp.maximum(numbers - 1, 0)
        arrays = _at_entries(arrays, entry, numbers > 0)
        times = joined_rows(by_row(jnp, start.arrays["times"], axes, 2), times)
        if "inputs" in start.arrays:
            arrays["inputs"] = joined_rows(by_row(jnp, start.arrays["inputs"], axes, 2), inputs)
    if layout.continuous and times.shape[-3] > 1:
        backwards = times_fault(jnp, steps_between(times))
        backwards = jnp.where(backwards == NONE, NONE, backwards - 32 * (start is not None))
        code = first_cause(backwards, first_cause(blurred(times), code))
    if at is not None and layout.continuous:
        wanted = by_row(jnp, split_times(jnp, *at, dtype), axes, 2)
        arrays, times, entry, places, refused = insert_times(jnp, arrays, times, wanted, layout)
        code = first_cause(code, refused)
    elif at is not None:
        numbers = row_numbers(jnp, count + (options.beyond or 0), axes + 3)
        entry, places = jnp.minimum(numbers, count - 1), by_row(jnp, at.given, axes, 1)
        arrays = _at_entries(arrays, entry, numbers < count)
        times = jnp.concatenate([numbers, 0 * numbers], -2).astype(dtype)
        outside = ((places < 0) | (places >= numbers.size)).any(-3, keepdims=True)
        code = first_cause(code, fault(Cause.AT, outside))
    assert times is not None
    rows = _as_rows(arrays, times, entry, tuple(paths), layout.linear)

    def at_rows(x: Array) -> Array:
        places = rows.number.reshape(rows.number.shape + (1,) * (x.ndim - axes - 1))
        return x if places.shape[axes] == count else jnp.take_along_axis(x, places, axes)

    tables, rest = eqx.partition(families, eqx.is_array)
    rows = rows._replace(families=eqx.combine(jax.tree.map(at_rows, tables), rest))
    return Grid(rows, times, code, entry, places, families)


def _at_entries(arrays: Arrays, entry: Array, read: Array) -> Arrays:
    """These rows of the arrays, which have readings only where `read` holds."""
    arrays = {name: take_rows(x, entry) for name, x in arrays.items()}
    return arrays | {"observed": arrays["observed"] & read}


def _as_rows(
    arrays: Arrays, times: Array, entry: Array, paths: tuple[int, ...], linear: bool
) -> Row:
    count, m, _ = arrays["values"].shape[-3:]

    def each(x: Array, width: int) -> Array:
        x = x.astype(times.dtype) if x.dtype.kind == "f" else x
        return jnp.broadcast_to(x[..., 0], (*paths, count, width))

    numbers = row_numbers(jnp, count, times.ndim)
    following = jnp.minimum(numbers + 1, count - 1)
    times, inputs = finite_part(times), finite_part(arrays["inputs"])
    length = (take_rows(times, following) - times).sum(-2, keepdims=True)
    ramp = take_rows(inputs, following) - inputs if linear else jnp.zeros_like(inputs)
    scalars = (entry, times[..., :1, :], jnp.maximum(length, 0), numbers < count - 1)
    number, t, length, steps = (each(x, 1)[..., 0] for x in scalars)
    return Row(
        number,
        t,
        length,
        steps,
        u=each(inputs, inputs.shape[-2]),
        ramp=each(ramp, inputs.shape[-2]),
        values=each(arrays["values"], m),
        observed=each(arrays["observed"], m),
        error=each(arrays["error"], m) if "error" in arrays else None,
    )
