"""What a search carries from one turn to the next, and how it ends."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Status(IntEnum):
    CONVERGED = 0
    STEPS = 1
    STALLED = 2
    EDGE = 3
    INVALID = 4
    UNCHECKED = 5


class Point(NamedTuple):
    free: Any
    value: Any
    gradient: Any

    @property
    def valid(self) -> Any:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Outcome(NamedTuple):
    point: Point
    status: Any
    steps: Any
    on_bound: Any  # The loss is flat on one side of these,
    flat: Any  # and on both sides of these.


class State(NamedTuple):
    phase: Any
    trial: Any
    best: Point
    first: Point
    status: Any
    steps: Any
    count: Any  # Parameters probed, steps of this descent, or ladders climbed.
    tries: Any  # Retreats in this step, or rungs of this ladder.
    stalls: Any  # Descents in a row that gained nothing.
    before: Any  # The loss when this descent began.
    scale: Any
    hessian: Any
    blocked: Any  # A small step downhill in these makes the model invalid.
    idle: Any
    metric: Any
    position: Any  # In the metric, as is `move`.
    move: Any
    memory: Any
    downward: Any  # The direction of negative curvature, or zeros.
    climb: Any  # Which ladders to climb, two for each parameter and two for `downward`.
    rose: Any


def choose(condition: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def changed(state: State, **changes: Any) -> State:
    """`state` with new values, in the shapes and dtypes of the old."""
    cast = lambda old, new: jnp.broadcast_to(jnp.asarray(new, old.dtype), old.shape)  # noqa: E731
    return state._replace(
        **{name: jax.tree.map(cast, getattr(state, name), new) for name, new in changes.items()}
    )
