"""Draw a path of a nonlinear model."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, earliest, fault
from jaxfuse._estimate.approximate.nonlinear.linearise import System
from jaxfuse._estimate.approximate.nonlinear.rows import Row
from jaxfuse._estimate.rows import Arrays, finite_part
from jaxfuse._model.nonlinear import State

PARTS = 8  # In continuous time, the noise enters so many times between two rows.


def draw_path(system: System, rows: Row, key: Array) -> Arrays:
    """The `states`, the `readings` and the `fault`. A channel with a family gets its signal."""
    model, prior = system.model, system.model.start
    assert prior.mean is not None and prior.cov is not None
    parts, (count, m), n = PARTS if model.continuous else 1, rows.values.shape, model.states
    shapes = ((n,), (count, parts, n), (count, m))
    first, kicks, errors = (
        jax.random.normal(key, shape, rows.t.dtype)
        for key, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    )

    def one_row(carry: tuple[State, Array], given: tuple) -> tuple[tuple, tuple[State, Array]]:
        (x, code), (row, kicks, errors) = carry, given
        sensor = system.sensor(row, x)
        sensor = sensor._replace(C=jnp.zeros_like(sensor.C))  # No slope is needed, so none fails.
        R = system.R(sensor) + (0 if row.error is None else la.diagonal_matrix(row.error**2))
        reading = sensor.signal + la.matvec(la.root(R), errors)

        def one_part(carry: tuple[State, Array], given: tuple) -> tuple[tuple[State, Array], None]:
            (x, code), (share, kick) = carry, given
            part = row._replace(
                t=row.t + share * row.length,
                length=jnp.where(code == NONE, row.length / parts, 0),
                u=row.u + share * row.ramp,
                ramp=row.ramp / parts,
            )
            step = system.step(part, x)
            step = step if model.continuous else step._replace(F=jnp.zeros_like(step.F))
            W = system.W(step)
            wrong = (
                jnp.isfinite(W).all()
                & jnp.isfinite(R).all()
                & ~(la.is_covariance(W) & la.is_covariance(R))
            )
            code = earliest(
                code, system.fault(row, step, sensor), fault(Cause.NOISE, wrong, row.number)
            )
            return (finite_part(step.end + la.matvec(la.root(W), kick)), code), None

        shares = jnp.arange(parts, dtype=x.dtype) / parts
        return lax.scan(one_part, (x, code), (shares, kicks))[0], (
            x,
            reading - system.turns(reading),
        )

    start = prior.mean + la.matvec(la.root(prior.cov), first)
    code = fault(Cause.PRIOR, ~(jnp.isfinite(start).all() & la.is_covariance(prior.cov)))
    (_, code), (states, readings) = lax.scan(one_row, (start, code), (rows, kicks, errors))
    return {"states": states, "readings": readings, "fault": code}
