"""The extended Kalman filter, which chooses the states to linearise at as it goes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import Index, repeat
from jaxfuse._engine.scan.kalman.update import Belief, update
from jaxfuse._engine.scan.step import ScalarReadings
from jaxfuse._estimate.approximate.nonlinear.damping import advance
from jaxfuse._estimate.approximate.nonlinear.linearise import Sensor, Step, System, Tangent
from jaxfuse._estimate.approximate.nonlinear.rows import Row
from jaxfuse._estimate.rows import finite_part

WIDE = 100.0  # Here a diffuse state's standard deviation is this many times its guess, or 1.


def extended_filter(system: System, rows: Row, damped: bool) -> tuple[Tangent, Tangent]:
    """Each row's tangent at its filtered state, and its sensor at the predicted one.

    `damped` makes a start for the smoother. It shortens an update that overshoots, and saves time
    by taking the channels' noises as independent.
    """
    model, prior = system.model, system.model.start
    assert prior.mean is not None and prior.cov is not None
    diffuse = np.array(prior.diffuse or (False,) * model.states)
    wide = jnp.diag((WIDE * jnp.maximum(abs(prior.mean), 1)) ** 2)
    cov = jnp.where(diffuse[:, None] | diffuse[None], wide, prior.cov)
    blank = jnp.zeros_like(cov)
    no_step = Step(blank[0], blank, blank if model.continuous or callable(model.Q) else None)
    arrays, rest = eqx.partition(rows, eqx.is_array)

    def one_row(carry: tuple[Vector, Matrix, Array], row: Row) -> tuple[tuple, tuple]:
        (x, P, sound), row = carry, eqx.combine(row, rest)
        row = row._replace(length=jnp.where(sound, row.length, 0))  # A solver gives up only once.
        before = Tangent(x, no_step, system.sensor(row, x, P))
        move, P = _update(system, row, jax.tree.map(finite_part, before.sensor), P, damped)
        if damped:
            scale = la.safe_sqrt(la.diagonal(P))
            after, _ = advance(system, row, before, move, scale, jnp.array(True))
        else:
            after = before._replace(x=x + move, step=system.step(row, x + move))
        sound &= system.fault(row, after.step, after.sensor) == NONE
        step = jax.tree.map(finite_part, after.step)
        P = la.symmetrise(la.sandwich(step.F, P)) + system.W(step)
        return (step.end, P, sound), (after, before)

    return lax.scan(one_row, (prior.mean, cov, jnp.array(True)), arrays)[1]


def _update(
    system: System, row: Row, sensor: Sensor, P: Matrix, independent: bool
) -> tuple[Vector, Matrix]:
    """How far the row's readings move the mean, and the covariance after them."""
    seen = row.observed
    H, miss = (
        jnp.where(seen[:, None], sensor.C, 0),
        jnp.where(seen, sensor.values - sensor.signal, 0),
    )
    own = jnp.zeros_like(miss) if sensor.error is None else sensor.error**2
    if independent:
        readings = ScalarReadings(H, miss, jnp.where(seen, la.diagonal(system.R(sensor)) + own, 1))
    else:
        R = system.R(sensor) + la.diagonal_matrix(own)
        R = jnp.where(seen[:, None] & seen[None], R, la.eye_like(R))
        variances, (H, miss) = la.eliminate(R, H, miss[:, None])
        readings = ScalarReadings(H, miss[:, 0], variances)

    def one_channel(j: Index, belief: Belief) -> Belief:
        return update(belief, readings.pick(j))[0]

    move, P = repeat(len(H), one_channel, Belief(jnp.zeros_like(P[:, :1]), P))
    return finite_part(move[:, 0]), P
