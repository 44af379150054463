"""The step of a model in continuous time from one row to the next, by diffrax."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._engine.rows.ode import Solver, Stretch, integrate
from jaxfuse._engine.rows.transition import Generator, fastest_rate
from jaxfuse._engine.rows.varying import transition_scales
from jaxfuse._estimate.approximate.nonlinear.rows import Row
from jaxfuse._model.nonlinear import NonlinearModel, State, value_of


def with_slope(
    model: NonlinearModel, name: str, x: State, u: Vector, t: Scalar
) -> tuple[Float[Array, " size"], Float[Array, "size n"]]:
    """`dynamics` or `reading`, and its Jacobian in the state."""
    slope, value = jax.jacfwd(lambda x: (value_of(model, name, x, u, t),) * 2, has_aux=True)(x)
    return value, slope


def flow(
    model: NonlinearModel, solver: Solver, row: Row, x: State
) -> tuple[State, Float[Array, "n n"], Float[Array, "n n"]]:
    """Where x flows to without noise, the slope F of that in x, and the noise W on the way.

    Along the flow, with A the Jacobian of the dynamics, dF/dt = A F and dW/dt = A W + W A' + Q.
    If the solver gives up, the state is NaN, and F and W are finite unless the model is not at x.
    """
    n = len(x)

    def local(x: State, t: Scalar, share: Scalar | float) -> tuple[State, Matrix, Matrix]:
        u = row.u + share * row.ramp
        return *with_slope(model, "dynamics", x, u, t), value_of(model, "Q", x, u, t)

    f, A, Q, start, length = lax.stop_gradient((*local(x, row.t, 0.0), x, row.length))
    sound = jnp.isfinite(f).all() & jnp.isfinite(A).all() & jnp.isfinite(Q).all()
    rate, terms = fastest_rate(A), abs(f) + la.matvec(abs(A), abs(start))
    typical = Generator(abs(A), abs(Q), terms[:, None])
    scales = transition_scales(typical, jnp.minimum(length, 1 / rate), False)
    scales = scales.at[:, -1].add(abs(start))

    def field(t: Scalar, share: Scalar, state: Matrix) -> Matrix:
        F, W, x = jnp.split(state * scales, [n, 2 * n], 1)
        f, A, Q = local(x[:, 0], t, share)
        spread = la.matmul(A, W)
        return jnp.concatenate([la.matmul(A, F), spread + spread.T + Q, f[:, None]], 1) / scales

    first = jnp.concatenate([jnp.eye(n, 2 * n, dtype=x.dtype), x[:, None]], 1)
    stretch = Stretch(row.t, jnp.where(sound, row.length, 0), None)
    last, solved = integrate(field, first / scales, stretch, rate, solver)
    F, W, end = jnp.split(jnp.where(sound, last * scales, jnp.nan), [n, 2 * n], 1)
    return jnp.where(solved, end[:, 0], jnp.nan), F, la.symmetrise(W)
