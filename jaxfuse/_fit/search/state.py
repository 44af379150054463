"""What a search carries from one turn to the next, and how it ends."""

from enum import IntEnum
from typing import NamedTuple, Protocol, TypeAlias

from jaxtyping import Bool, Float

from jaxfuse._base.types import HostOrDevice

Scalar: TypeAlias = HostOrDevice  # NumPy's own scalars pass no check of a shape.
Vector: TypeAlias = Float[HostOrDevice, " size"]  # An entry for each parameter.
Square: TypeAlias = Float[HostOrDevice, "size size"]
Flags: TypeAlias = Bool[HostOrDevice, " size"]


class Status(IntEnum):
    """Why a fit stopped. Fits store these numbers, so new ones go at the end."""

    CONVERGED = 0
    STEPS = 1
    STALLED = 2
    EDGE = 3
    INVALID = 4
    UNCHECKED = 5
    EMPTY = 6
    EXACT = 7
    COARSE = 8
    UNBOUNDED = 9


class Point(NamedTuple):
    """A free vector, with the loss and its gradient there."""

    free: Vector
    value: Scalar
    gradient: Vector

    @property
    def valid(self) -> Scalar:
        return (abs(self.value) < float("inf")) & (abs(self.gradient) < float("inf")).all()


class Evaluate(Protocol):
    """The loss and its gradient."""

    def __call__(self, free: Vector) -> Point: ...


class Minimum(NamedTuple):
    """Where a search ended."""

    point: Point
    status: Scalar
    steps: Scalar
    on_bound: Flags  # The loss is flat on one side of these,
    flat: Flags  # and on both sides of these.
    weak: Flags  # The curvature is too slight in these to show that this is a minimum.
    scale: Vector  # The step that would raise the loss by half a unit.


class Iterate(NamedTuple):
    """Of BFGS. `move` and `inverse` are in the coordinates of the metric's columns."""

    point: Point  # The best so far.
    metric: Float[HostOrDevice, "size axes"]
    inverse: Float[HostOrDevice, "axes axes"]  # The estimate of the inverse Hessian.
    move: Float[HostOrDevice, " axes"]  # The step that is being tried.
    steps: Scalar
    backtracks: Scalar  # In this step.
    over: Scalar


class State(NamedTuple):
    """Of the whole search. `newton.py` describes its phases."""

    phase: Scalar
    trial: Vector  # The free vector to evaluate next.
    best: Point
    first: Point
    status: Scalar
    steps: Scalar
    stalls: Scalar  # Descents in a row that gained nothing.
    # HESSIAN
    row: Scalar  # The parameter whose difference is being taken.
    scale: Vector
    hessian: Square  # In steps of `scale`, so that it cannot overflow.
    blocked: Flags  # A small step downhill in these makes the model invalid.
    idle: Flags  # These have no effect on the loss.
    downward: Vector  # The direction of negative curvature, or zeros.
    # DESCENT
    descent: Iterate
    before: Scalar  # The loss when it began.
    # RAYS: two for each parameter, and two for `downward`.
    wanted: Bool[HostOrDevice, " rays"]
    rose: Bool[HostOrDevice, " rays"]  # Whether each ended because the loss rose.
    ray: Scalar
    ray_steps: Scalar
