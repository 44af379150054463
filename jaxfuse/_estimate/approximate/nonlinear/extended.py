"""The extended Kalman filter, which chooses the states to linearise at as it goes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import Index, repeat
from jaxfuse._estimate.approximate.nonlinear.linearise import Sensor, System, Tangent
from jaxfuse._estimate.approximate.nonlinear.rows import Row
from jaxfuse._estimate.rows import finite_part
from jaxfuse._model.nonlinear import value_of

WIDE = 100.0  # Here a diffuse state's standard deviation is this many times its guess, or 1.


def first_belief(system: System) -> tuple[Vector, Matrix]:
    prior = system.model.start
    assert prior.mean is not None and prior.cov is not None
    if not any(prior.diffuse or ()):
        return prior.mean, prior.cov
    diffuse, wide = np.array(prior.diffuse), WIDE * jnp.maximum(abs(prior.mean), 1)
    return prior.mean, jnp.where(diffuse[:, None] | diffuse[None], jnp.diag(wide**2), prior.cov)


def extended_filter(system: System, rows: Row) -> tuple[Tangent, Tangent]:
    """Each row's tangent with its step at the filtered state, and its sensor at the predicted."""
    arrays, rest = eqx.partition(rows, eqx.is_array)

    def one_row(carry: tuple[Vector, Matrix, Array], row: Row) -> tuple[tuple, tuple]:
        (x, P, sound), row = carry, eqx.combine(row, rest)
        sensor = system.sensor(row, x, P)
        move, P = _update(system, row, sensor, P, False)
        # A solver gives up only once, since that takes long.
        step = system.step(row._replace(length=jnp.where(sound, row.length, 0)), x + move)
        P = la.sandwich(step.F, P) + system.W(step)
        carry = finite_part(step.end), finite_part(P), sound & jnp.isfinite(step.end).all()
        return carry, (Tangent(x + move, step, sensor), Tangent(x, step, sensor))

    return lax.scan(one_row, (*first_belief(system), jnp.array(True)), arrays)[1]


def guess(
    system: System, rows: Row, path: Float[Array, "rows n"], first: Int[Array, ""], x: Vector
) -> Float[Array, "rows n"]:
    """`path`, with the filter's states from the row `first` on, where it predicts x.

    As a start for the smoother, this filter takes the channels' noises as independent, shortens an
    update that overshoots, and stands still where the dynamics are not finite.
    """
    arrays, rest = eqx.partition(rows, eqx.is_array)

    def one_row(k: Array, carry: tuple[Array, Vector, Matrix, Array]) -> tuple[Array, ...]:
        (path, x, P, failures), row = carry, eqx.combine(jax.tree.map(lambda x: x[k], arrays), rest)
        sensor = system.sensor(row, x, P)
        move, updated = _update(system, row, sensor, P, True)
        share = _share_of_update(system, row, sensor, x, move)
        filtered, updated = x + share * move, share * updated + (1 - share) * P
        step = system.step(row._replace(length=jnp.where(failures < 10, row.length, 0)), filtered)
        updated = la.sandwich(step.F, updated) + system.W(step)
        sound = jnp.isfinite(step.end[:, None] + updated).all()
        filtered, x, P = (
            jnp.where(sound, *pair) for pair in ((filtered, x), (step.end, x), (updated, P))
        )
        return path.at[k].set(filtered), x, P, jnp.where(sound, failures, failures + 1)

    start = (path, x, first_belief(system)[1], jnp.int32(0))
    return lax.fori_loop(first.astype(np.uint32), np.uint32(len(path)), one_row, start)[0]


def _share_of_update(system: System, row: Row, sensor: Sensor, x: Vector, move: Vector) -> Array:
    """One, unless a reading would be missed by more than before, and by more than its noise."""
    miss = sensor.values - value_of(system.model, "reading", x + move, row.u, row.t)
    after, before = (miss - system.turns(miss)) ** 2, (sensor.values - sensor.signal) ** 2
    promised = (sensor.values - sensor.signal - la.matvec(sensor.C, move)) ** 2
    allowed = before + 2 * promised + system.variances(sensor)
    shares = jnp.where(after < np.inf, jnp.sqrt(before / after) / 4, 0)
    return jnp.where(row.observed & ~(after <= allowed), shares, 1).min()


def _update(
    system: System, row: Row, sensor: Sensor, P: Matrix, independent: bool
) -> tuple[Vector, Matrix]:
    """How far the row's readings move the mean, and the covariance after them, in Joseph's form."""
    seen, noises = row.observed, system.variances(sensor)
    H, misses = (
        jnp.where(seen[:, None], finite_part(x), 0)
        for x in (sensor.C, (sensor.values - sensor.signal)[:, None])
    )
    if not independent:
        R = jnp.where(np.eye(len(H), dtype=bool), noises[None], system.R(sensor))
        R = jnp.where(seen[:, None] & seen[None], R, la.eye_like(R))
        noises, (H, misses) = la.eliminate(R, H, misses)
    noises = finite_part(noises)

    def one_channel(j: Index, belief: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        (move, P), h = belief, H[j]
        shared = la.matvec(P, h)
        variance = la.dot(h, shared) + noises[j]
        K = la.divide(shared, variance, variance > 0)
        P = P - la.outer(K, shared)
        P = P - la.outer(la.matvec(P, h) - K * noises[j], K)
        return move + K * (misses[j, 0] - la.dot(h, move)), P

    return repeat(len(H), one_channel, (jnp.zeros_like(P[0]), la.symmetrise(P)))
