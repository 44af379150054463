"""Follow an optax optimiser of the user's choice."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfuse._fit.search.backend import TRACED
from jaxfuse._fit.search.bfgs import BACKTRACKS
from jaxfuse._fit.search.state import Point

Optimiser: TypeAlias = optax.GradientTransformation | optax.MultiSteps

PATIENCE = 20  # This many moves in a row that leave the loss as it was end the run.


class Descent(NamedTuple):
    point: Point
    update: Float[Array, " size"]  # The step to try next.
    slow: Float[Array, " size"]  # The second set of parameters that `optax.lookahead` keeps.
    memory: optax.OptState
    steps: Int[Array, ""]  # -1 until the start is found valid.
    backtracks: Int[Array, ""]
    still: Int[Array, ""]  # Steps since the loss last changed.
    rhythm: Int[Array, ""]  # The most steps that a change has taken, or zero before the first.

    def goes_on(self, max_steps: Int[Array, ""] | int) -> Bool[Array, ""]:
        # An optimiser that gathers gradients, or warms up, moves only now and then.
        patient = (self.still < PATIENCE * self.rhythm) | (self.rhythm == 0)
        patient &= (self.steps < 0) | (self.point.gradient != 0).any()
        return (self.steps < max_steps) & (self.backtracks <= BACKTRACKS) & patient


def _looks_ahead(memory: optax.OptState) -> bool:
    def found(part: object) -> bool:
        return isinstance(part, optax.LookaheadState)

    return any(map(found, jax.tree.leaves(memory, is_leaf=found)))


def _like(old: Array, new: Array) -> Array:
    return jnp.asarray(new, old.dtype).reshape(old.shape)


@contextlib.contextmanager
def _blaming_optimiser() -> Iterator[None]:
    try:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types.
            yield
    except Exception as error:
        raise ValueError(
            f"optimiser cannot be used here: it raised {type(error).__name__}: {error}\nfit calls "
            "it under jit, with one gradient shaped like the fitted parameters, and offers it "
            "value, grad, value_fn, obj_fn and grad_fn. Choose another, or leave it out."
        ) from error


class Follower:
    """Shows an optimiser the free vector as a pytree, since it may treat each leaf differently."""

    def __init__(
        self,
        optimiser: Optimiser,
        loss: Callable[[Array], Array],
        as_tree: Callable[[Array], PyTree],
    ) -> None:
        if isinstance(optimiser, optax.MultiSteps):
            optimiser = optimiser.gradient_transformation()
        self.optimiser = optax.with_extra_args_support(optimiser)
        self.loss, self.as_tree = loss, as_tree

    def begin(self, free: Float[Array, " size"]) -> Descent:
        zeros, zero = jnp.zeros_like(free), jnp.int32(0)
        point = Point(free, jnp.full((), jnp.nan, free.dtype), zeros)
        with _blaming_optimiser():
            memory = jax.tree.map(jnp.asarray, self._first_memory(self.as_tree(free)))
        return Descent(point, zeros, free, memory, zero - 1, zero, zero, zero)

    def _first_memory(self, params: PyTree) -> optax.OptState:
        # Only its state shows that an optimiser wants a pair of parameters. Others may refuse one.
        with contextlib.suppress(ValueError, TypeError, AttributeError, LookupError):
            if _looks_ahead(memory := self.optimiser.init(optax.LookaheadParams(params, params))):
                return memory
        return self.optimiser.init(params)

    def advance(self, run: Descent, max_steps: Int[Array, ""] | int) -> Descent:
        """Go on to `max_steps`, or the end. A step to an invalid model is halved."""
        return lax.while_loop(lambda run: run.goes_on(max_steps), self._turn, run)

    def _turn(self, run: Descent) -> Descent:
        trial = run.point.free + run.update
        seen = Point(trial, *jax.value_and_grad(self.loss)(trial))
        with _blaming_optimiser():
            update, slow, memory = self._update(run, seen)
        eps = float(jnp.finfo(trial.dtype).eps)
        moved = jnp.abs(seen.value - run.point.value) > 4 * eps * jnp.abs(seen.value)
        still = jnp.where(moved, 0, run.still + 1)
        rhythm = jnp.where(moved, jnp.maximum(run.rhythm, run.still + 1), run.rhythm)
        onward = Descent(seen, update, slow, memory, run.steps + 1, jnp.int32(0), still, rhythm)
        back = run._replace(update=run.update / 2, backtracks=run.backtracks + 1)
        return TRACED.select(seen.valid, lambda: onward, lambda: back)

    def _update(self, run: Descent, seen: Point) -> tuple[Array, Array, optax.OptState]:
        """The optimiser's next step, its slow parameters and its state."""

        def finite_loss(tree: PyTree) -> Array:
            value = self.loss(ravel_pytree(tree)[0])
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        params, gradient = (self.as_tree(jnp.asarray(x)) for x in (seen.free, seen.gradient))
        paired = _looks_ahead(run.memory)
        params = optax.LookaheadParams(params, self.as_tree(run.slow)) if paired else params
        extras = {"value": seen.value, "grad": gradient, "value_fn": finite_loss}
        extras |= {"obj_fn": finite_loss, "grad_fn": lambda tree, _: jax.grad(finite_loss)(tree)}
        while True:  # Only by refusing an argument does an optimiser show that it takes none such.
            try:
                update, memory = self.optimiser.update(gradient, run.memory, params, **extras)
                break
            except TypeError as error:
                refused = {name for name in extras if f"'{name}'" in str(error)}
                if not refused or "keyword argument" not in str(error):
                    raise
                del extras[refused.pop()]
        memory = jax.tree.map(_like, run.memory, memory)
        update = ravel_pytree(jax.tree.map(_like, params, update))[0]
        if not paired:
            return update, run.slow, memory
        fast, slow = jnp.split(update, 2)
        return fast, run.slow + slow, memory
