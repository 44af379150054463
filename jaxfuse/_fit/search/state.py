"""What a search carries from one turn to the next, and how it ends."""

from enum import IntEnum
from typing import NamedTuple, Protocol

from jaxfuse._base.types import HostOrDevice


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


class Point(NamedTuple):
    """A free vector, with the loss and its gradient there."""

    free: HostOrDevice
    value: HostOrDevice
    gradient: HostOrDevice

    @property
    def valid(self) -> HostOrDevice:
        return (abs(self.value) < float("inf")) & (abs(self.gradient) < float("inf")).all()


class Evaluate(Protocol):
    """The loss and its gradient."""

    def __call__(self, free: HostOrDevice) -> Point: ...


class Minimum(NamedTuple):
    """Where a search ended. The last four have an entry for each parameter."""

    point: Point
    status: HostOrDevice
    steps: HostOrDevice
    on_bound: HostOrDevice  # The loss is flat on one side of these,
    flat: HostOrDevice  # and on both sides of these.
    weak: HostOrDevice  # The curvature is too slight in these to show that this is a minimum.
    scale: HostOrDevice  # The step that would raise the loss by half a unit.


class SearchState(NamedTuple):
    phase: HostOrDevice
    trial: HostOrDevice  # The free vector to evaluate next.
    best: Point
    first: Point
    status: HostOrDevice
    steps: HostOrDevice
    tally: HostOrDevice  # Parameters probed, steps of this descent, or ladders climbed.
    tries: HostOrDevice  # Retreats in this step, or rungs of this ladder.
    stalls: HostOrDevice  # Descents in a row that gained nothing.
    before: HostOrDevice  # The loss when this descent began.
    scale: HostOrDevice
    hessian: HostOrDevice  # In steps of `scale`, so that it has no units to overflow with.
    blocked: HostOrDevice  # A small step downhill in these makes the model invalid.
    idle: HostOrDevice  # These have no effect on the loss.
    metric: HostOrDevice  # Its columns are steps along which the measured Hessian is the identity.
    move: HostOrDevice  # The step being tried, in those columns.
    inverse: HostOrDevice  # BFGS's estimate of the inverse Hessian, in those columns.
    downward: HostOrDevice  # The direction of negative curvature, or zeros.
    climb: HostOrDevice  # Which ladders to climb: two for each parameter, and two for `downward`.
    rose: HostOrDevice  # Whether each ladder ended because the loss rose.
