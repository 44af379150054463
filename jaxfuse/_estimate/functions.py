"""Turn coefficients that are functions of t into arrays of a problem. This always takes JAX."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfuse._base.faults import Cause, fault
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.loop import Item
from jaxfuse._base.types import Tree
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
    layout = options.layout

    def one_path(model: Model, given: tuple[tuple[Array, Array], Steps | None]) -> Arrays:
        source = Source(model, options.solver)
        rows, steps = jax.tree.map(jnp.ravel, given)
        arrays = {name: x[:, 0] for name, x in jax.vmap(source.matrices)(*rows).items()}
        if steps is None:
            return arrays
        (F, W, drive, ramp), code = transitions(source, steps, layout)
        arrays |= {"F": F, "W": W, "drive": drive, "fault": code.reshape(1, 1, 1)}
        return arrays | ({"ramp": ramp} if layout.linear else {})

    given = (_times_and_entries(times, entry), steps)
    return path_by_path(one_path, options, model, given, times.ndim - 3)


def path_by_path(
    function: Callable[[Tree, Item], Arrays], options: Options, model: Tree, given: Item, axes: int
) -> Arrays:
    """`function(model, given)` for each path in turn, with its own model if it has one.

    The first `axes` of each array that is `given` are paths, and broadcast.
    """
    if not axes:
        return function(model, given)
    own, rest = eqx.partition(model, eqx.is_array if options.batch else False)
    own = jax.tree.map(lambda x: over_paths(x, axes, x.ndim - options.batch), own)
    arrays, static = eqx.partition((own, given), eqx.is_array)

    def one_path(arrays: tuple[Tree, Item]) -> Arrays:
        own, given = eqx.combine(arrays, static)
        return function(eqx.combine(own, rest), given)

    def each_path(arrays: tuple[Tree, Item]) -> Arrays:
        paths = np.broadcast_shapes(*(x.shape[:axes] for x in jax.tree.leaves(arrays)))

        def in_a_line(x: Array) -> Array:
            own = x.shape[axes:]
            return jnp.broadcast_to(x, paths + own).reshape(math.prod(paths), *own)

        found = lax.map(one_path, jax.tree.map(in_a_line, arrays))
        return {name: x.reshape(paths + x.shape[1:]) for name, x in found.items()}

    spread = options.sharding is not None and any(len(x) > 1 for x in jax.tree.leaves(arrays))
    return over_first_axis(each_path, arrays, options.sharding if spread else None)
