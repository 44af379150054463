"""Under a trace, let the careful passes take over from a faster route that gave up."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Int

from jaxfuse._base.faults import NONE, Cause
from jaxfuse._base.loop import checkpointed, largest
from jaxfuse._base.types import HostOrDevice, Tree


def gave_up(faults: HostOrDevice) -> HostOrDevice:
    """For each path, whether its fault is one that another route might not have."""
    cause = faults % 32
    rounding = (cause == int(Cause.OVERFLOW)) | (cause == int(Cause.PRECISION))
    return (faults != NONE) & (rounding | (cause == int(Cause.LAYOUT)))


def _any_gave_up(faults: Int[Array, "..."]) -> Bool[Array, ""]:
    return largest(jnp.asarray(gave_up(faults), jnp.int32)) > 0


def or_else(
    first: Callable[[], tuple[Tree, Array]], second: Callable[[], tuple[Tree, Array]]
) -> tuple[Tree, Array]:
    """The result and faults of `first`, or of `second` if `first` gave up on any path.

    A route that gave up may hold NaN, and zero times NaN would reach a gradient. So its tangents
    are set to zero on the way in, which under `grad` discards whatever comes back out.
    """
    traced, shapes = jax.make_jaxpr(first, return_shape=True)()

    def run(*inputs: Array) -> list[Array]:
        return eval_jaxpr(traced.jaxpr, inputs)

    def tangents(inputs: Sequence[Array], changes: Sequence[Array]) -> tuple[list[Array], ...]:
        places = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def of_moving(*moving: Array) -> list[Array]:
            given = dict(zip(places, moving, strict=True))
            return run(*(given.get(k, x) for k, x in enumerate(inputs)))

        outputs, linear = jax.linearize(of_moving, *(inputs[k] for k in places))
        failed = _any_gave_up(outputs[-1])
        return outputs, linear(*(jnp.where(failed, 0, changes[k]) for k in places))

    guarded = jax.custom_jvp(run)
    guarded.defjvp(tangents, symbolic_zeros=True)  # pyright: ignore[reportArgumentType]
    results = jax.tree.unflatten(jax.tree.structure(shapes), guarded(*traced.consts))
    # Recomputing means that the branch not taken needs no room for what `grad` would store.
    return lax.cond(_any_gave_up(results[1]), lambda: checkpointed(second), lambda: results)
