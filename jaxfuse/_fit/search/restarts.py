"""Search again where a minimum is suspect, and keep the best end.

Two kinds of end pass every local test and yet are often not the best. One is a start that is flat
by symmetry, such as a coefficient of zero of which the readings show only the cube. The other has a
variance on zero because a rival has taken over its work. Several parameters must move together to
leave either, so only a new descent can tell.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfuse._base.types import HostOrDevice
from jaxfuse._fit.search.bfgs import STRIDE
from jaxfuse._fit.search.newton import Search
from jaxfuse._fit.search.state import Minimum, Point, Scalar, Status, Vector

MOST_RESTARTS = 6  # For each start.


class _Attempts(NamedTuple):
    made: Scalar
    best: Minimum
    queue: Float[HostOrDevice, "starts size"]  # The user's start, then those its end calls for.
    wanted: Bool[HostOrDevice, " starts"]  # Which of them are still to be tried.


def with_restarts(search: Search, descend: Callable[[Vector], Minimum], start: Vector) -> Minimum:
    """`descend(start)`, or a better end from near it. `descend` is traced once."""
    on, xp = search.on, search.xp
    rows = np.arange(search.size + 3)

    def attempt(so_far: _Attempts) -> _Attempts:
        row, best = xp.argmax(so_far.wanted), so_far.best
        end = descend(so_far.queue[row])

        def first() -> _Attempts:
            return _Attempts(so_far.made + 1, end, *_restarts(search, start, end))

        def later() -> _Attempts:
            size = abs(best.point.value)
            unit = 1 if search.in_nats else size / 100
            margin = 10 * search.precision.loose * unit + 64 * search.eps * size
            better = (end.status == int(Status.CONVERGED)) & (
                end.point.value < best.point.value - margin
            )
            kept = on.select(better, lambda: end, lambda: best)
            return _Attempts(so_far.made + 1, kept, so_far.queue, so_far.wanted & (rows != row))

        return on.select(so_far.made == 0, first, later)

    def goes_on(so_far: _Attempts) -> Scalar:
        return so_far.wanted.any() & (so_far.made <= MOST_RESTARTS)

    zero, queue = np.zeros((), np.int32), xp.broadcast_to(start[None], (len(rows), search.size))
    return on.while_loop(
        goes_on, attempt, _Attempts(zero, unsearched(start), queue, rows == 0)
    ).best


def _restarts(
    search: Search, start: Vector, end: Minimum
) -> tuple[Float[HostOrDevice, "starts size"], Bool[HostOrDevice, " starts"]]:
    """The starts that an end calls for, in the form of `_Attempts.queue` and `wanted`."""
    xp, free = search.xp, end.point.free
    strayed = end.weak & search.bounded & (abs(free - start) > STRIDE)
    flat = end.weak & ~strayed
    # The flat parameters are pushed both ways: a plain one by most of its size, or to 0.9.
    push = xp.where(flat, xp.where(search.bounded, STRIDE, 0.9 * search.magnitude(free)), 0)
    # Each that strayed to a bound starts afresh in turn, with its rivals weakened.
    weakened = xp.where(search.bounded, xp.where(strayed, start - 2 * STRIDE, free - STRIDE), free)
    afresh = xp.where(np.eye(search.size, dtype=bool), start[None], weakened[None])
    queue = xp.concatenate([xp.stack([start, free + push, free - push]), afresh])
    wanted = xp.concatenate([xp.array([False, flat.any(), flat.any()]), strayed])
    return queue, wanted & (end.status == int(Status.CONVERGED))


def unsearched(free: Vector) -> Minimum:
    """The form of a result, for a start that has not been evaluated."""
    zeros, none = np.zeros(len(free), free.dtype), np.zeros(len(free), bool)
    point = Point(free, np.full((), np.nan, free.dtype), zeros)
    status = np.full((), int(Status.INVALID), np.int32)
    return Minimum(point, status, np.zeros((), np.int32), none, none, none, zeros)


def best_of(search: Search, ends: Minimum) -> Minimum:
    """The lowest loss. Among those that rounding cannot tell apart, one that converged."""
    xp, value = search.xp, ends.point.value
    slack = xp.where(ends.status == int(Status.CONVERGED), 64 * search.eps * abs(value), 0)
    best = xp.argmin(xp.where(ends.status == int(Status.INVALID), xp.inf, value - slack))
    return jax.tree.map(lambda leaf: leaf[best], ends)
