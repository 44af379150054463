"""Turn coefficients that are functions of t into arrays of a problem. This always takes JAX."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfuse._base.faults import Cause, fault
from jaxfuse._base.linalg import over_paths
from jaxfuse._engine.devices import over_first_axis
from jaxfuse._engine.rows.varying import Source, Steps, transitions
from jaxfuse._estimate.arguments import Options
from jaxfuse._estimate.rows import Arrays, elapsed, finite_part, joined_rows, row_numbers, take_rows
from jaxfuse._model.model import Model
from jaxfuse._record.clock import is_blurred


def blurred(times: Float[Array, "*paths rows 2 1"]) -> Int[Array, "*paths 1 1 1"]:
    """A function gets t in the working dtype, without the part that float32 drops."""
    span = elapsed(times[..., -1:, :, :], times[..., :1, :, :])
    largest = jnp.abs(times).max((-3, -2), keepdims=True)
    return fault(Cause.BLURRED, is_blurred(span, largest, times.shape[-3], span.dtype))


def steps_to_rows(arrays: Arrays, times: Array, entry: Array | None) -> Steps:
    """The step that leads to each row, with each field `(*paths, rows, 1, 1)`."""
    count, steps = times.shape[-3], arrays["steps"].astype(times.dtype)
    steps = take_rows(steps, arrays["slot"]) if "slot" in arrays else steps
    steps = jnp.broadcast_to(steps, (*steps.shape[:-3], max(count - 1, 1), 1, 1))
    lengths = joined_rows(jnp.zeros_like(steps[..., :1, :, :]), jnp.maximum(finite_part(steps), 0))
    before = jnp.maximum(row_numbers(jnp, count, times.ndim) - 1, 0)
    start, entry = (take_rows(x, before) for x in _times_and_entries(times, entry))
    return Steps(start, lengths[..., :count, :, :], entry)


def _times_and_entries(times: Array, entry: Array | None) -> tuple[Array, Array]:
    """Each row's time, and its entry in the stacks."""
    entry = row_numbers(jnp, times.shape[-3], times.ndim) if entry is None else entry
    return finite_part(times[..., :1, :]), entry


def evaluated(
    options: Options, model: Model, times: Array, entry: Array | None, steps: Steps | None
) -> Arrays:
    """The coefficients at each row. With `steps`, also F, W, `drive`, `ramp` and a `fault`."""
    axes, layout = times.ndim - 3, options.layout
    own, rest = eqx.partition(model, eqx.is_array if options.batch else False)

    def one_path(given: tuple[Model, tuple[Array, Array], Steps | None]) -> Arrays:
        source = Source(eqx.combine(given[0], rest), options.solver)
        rows, steps = jax.tree.map(jnp.ravel, given[1:])
        arrays = {name: x[:, 0] for name, x in jax.vmap(source.matrices)(*rows).items()}
        if steps is None:
            return arrays
        (F, W, drive, ramp), code = transitions(source, steps, layout)
        arrays |= {"F": F, "W": W, "drive": drive, "fault": code.reshape(1, 1, 1)}
        return arrays | ({"ramp": ramp} if layout.linear else {})

    def each_path(given: tuple[Model, tuple[Array, Array], Steps | None]) -> Arrays:
        paths = np.broadcast_shapes(*(x.shape[:axes] for x in jax.tree.leaves(given)))

        def in_a_line(x: Array) -> Array:
            own = x.shape[axes:]
            return jnp.broadcast_to(x, paths + own).reshape(math.prod(paths), *own)

        found = lax.map(one_path, jax.tree.map(in_a_line, given))
        return {name: x.reshape(paths + x.shape[1:]) for name, x in found.items()}

    own = jax.tree.map(lambda x: over_paths(x, axes, x.ndim - options.batch), own)
    given = (own, _times_and_entries(times, entry), steps)
    spread = options.sharding is not None and any(len(x) > 1 for x in jax.tree.leaves(given))
    return over_first_axis(each_path, given, options.sharding if spread else None)
