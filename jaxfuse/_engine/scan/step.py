"""One row as a step, then scalar readings, all with independent noises."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import Index
from jaxfuse._engine.scan.rows import Look, Meters, Rows


class ScalarReadings(NamedTuple):
    """value = H s + independent noises of the given variance, which may be zero.

    A missing entry has a zero row and a unit variance, so it changes nothing.
    """

    H: Matrix
    value: Vector
    variance: Vector

    def pick(self, j: Index) -> "ScalarReadings":
        return ScalarReadings(self.H[j], self.value[j], self.variance[j])


class Move(NamedTuple):
    """s' = F s + c + noise of covariance W. `scale` is the noise before readings revealed any."""

    F: Matrix
    c: Vector
    W: Matrix
    scale: Vector


def move_of(row: Rows) -> Move:
    """The step that leads to a row, whether or not the row `moves`."""
    assert row.transition is not None
    F, W, G, ramp = row.transition
    c = la.matvec(G, row.inputs)
    if row.change is not None:
        c = c + la.matvec(ramp, row.change)
    move = Move(F, c, W, la.diagonal(W))
    if row.meters is not None:
        move = _metered(move, row.meters)
    if row.before is not None:
        move = _revealed(move, *whiten(row.before))
    if row.noise is not None:
        # Smoothing a problem whose every noise has been drawn anew gives a posterior draw.
        move = move._replace(c=move.c + la.matvec(la.root(move.W), row.noise[: len(c)]))
    return move


def look_of(row: Rows) -> Look:
    """A row's readings, with their errors drawn anew if the row has `noise`."""
    look = row.look
    if row.noise is None:
        return look
    errors = la.matvec(la.root(masked(look)[2]), row.noise[-len(look.used) :])
    return look._replace(value=look.value + errors)


def unpack(row: Rows) -> tuple[Move, ScalarReadings]:
    """The step, which stands still if the row does not move, and independent readings."""
    move = move_of(row)
    parts = zip(move, standing_still(move.F), strict=True)
    move = Move(*(jnp.where(row.moves[(None,) * (a.ndim - 1)], a, b) for a, b in parts))
    return move, whiten(look_of(row))[0]


def standing_still(like: Matrix) -> Move:
    eye = la.eye_like(like)
    return Move(eye, 0 * eye[0], 0 * eye, 0 * eye[0])


def noise_of(look: Look) -> Matrix:
    """The covariance of the row's readings, given the state."""
    if look.variance is None:
        return look.sensor.V
    return look.sensor.V + la.diagonal_matrix(look.variance)


def masked(look: Look) -> tuple[Matrix, Vector, Matrix, Matrix | None]:
    """H, the readings less their known part, V and S'. Missing ones are zero, of unit variance."""
    used, (H, _, feed, S), V = look.used, look.sensor, noise_of(look)
    return (
        jnp.where(used[:, None], H, 0),
        jnp.where(used, look.value - la.matvec(feed, look.inputs), 0),
        jnp.where(used[:, None] & used[None], V, la.eye_like(V)),
        None if S is None else jnp.where(used[:, None], la.transpose(S), 0),
    )


def whiten(look: Look) -> tuple[ScalarReadings, Matrix | None]:
    """Independent readings, and their covariance with the next step's noise, if any."""
    H, value, V, S = masked(look)
    variance, (H, value, *rest) = la.eliminate(V, H, value[:, None], *([] if S is None else [S]))
    return ScalarReadings(H, value[:, 0], variance), la.transpose(rest[0]) if rest else None


def _revealed(move: Move, readings: ScalarReadings, S: Matrix | None) -> Move:
    """In discrete time, y(k) reveals part of w(k). Move that part out of the noise."""
    assert S is not None
    K = la.divide(S, readings.variance[None], readings.variance[None] > 0)
    W = la.symmetrise(move.W - la.matmul(K, la.transpose(S)))
    return move._replace(
        F=move.F - la.matmul(K, readings.H),
        c=move.c + la.matvec(K, readings.value),
        W=la.pinned(W, la.cancelled(la.diagonal(W), move.scale)),
    )


def _metered(move: Move, meters: Meters) -> Move:
    F, c, W, _ = move

    def for_state(array: Array) -> Array:
        return jnp.pad(array, [(len(F) - len(array), 0)] + [(0, 0)] * (array.ndim - 1))

    restart: Bool[Array, "..."] = for_state(meters.restart)
    if meters.clear is not None:
        F = jnp.where(for_state(meters.clear)[None], 0, F)
    W = jnp.where(restart[:, None] | restart[None], 0, W)
    if meters.variance is not None:
        W = W + la.diagonal_matrix(jnp.where(restart, for_state(meters.variance), 0))
    c = jnp.where(restart, 0, c) - for_state(meters.rise)
    return Move(jnp.where(restart[:, None], 0, F), c, W, la.diagonal(W))
