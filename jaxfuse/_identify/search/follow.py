"""Follow an optax optimiser of the user's choice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxfuse._identify.search.newton import RETREATS
from jaxfuse._identify.search.state import Point, choose

PATIENCE = 20  # This many steps in a row that leave the loss as it was end the run.


class Run(NamedTuple):
    point: Point
    update: Any
    memory: Any
    steps: Any  # -1 until the start is found valid.
    retreats: Any
    still: Any


def follow(
    optimiser: Any, loss: Callable[[Any], Any], free: Any, max_steps: Any, report: Any
) -> tuple[Point, Any]:
    """The last valid point, and the steps to it. A step to an invalid model is halved."""
    optimiser = optax.with_extra_args_support(optimiser)
    eps = float(jnp.finfo(free.dtype).eps)

    def finite_loss(free: Any) -> Any:
        value = loss(free)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def turn(run: Run) -> Run:
        trial = run.point.free + run.update
        seen = Point(trial, *jax.value_and_grad(loss)(trial))
        if report is not None:
            report(run.steps, run.point.value)
        extras = {"value": seen.value, "grad": seen.gradient, "value_fn": finite_loss}
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types.
            update, memory = optimiser.update(seen.gradient, run.memory, trial, **extras)
        memory = jax.tree.map(lambda old, new: new.astype(old.dtype), run.memory, memory)
        same = jnp.abs(seen.value - run.point.value) <= 4 * eps * jnp.abs(seen.value)
        still = jnp.where(same, run.still + 1, 0)
        onward = Run(seen, update, memory, run.steps + 1, jnp.int32(0), still)
        back = run._replace(update=run.update / 2, retreats=run.retreats + 1)
        return choose(seen.valid, onward, back)

    def goes_on(run: Run) -> Any:
        return (run.steps < max_steps) & (run.retreats <= RETREATS) & (run.still < PATIENCE)

    zeros, zero = jnp.zeros_like(free), jnp.int32(0)
    point = Point(free, jnp.full((), jnp.nan, free.dtype), zeros)
    memory = jax.tree.map(jnp.asarray, optimiser.init(free))
    end = lax.while_loop(goes_on, turn, Run(point, zeros, memory, zero - 1, zero, zero))
    return end.point, jnp.maximum(end.steps, 0)
